"""The workspace keeps no mode, time or owner that a snippet sets, so each attempt gets a note."""

import functools
import os
import stat
import sys
import time
from collections.abc import Callable
from typing import Any

from ..core import host

#: These set what nobody has asked for.
_COPYING = ("shutil", "tarfile", "tempfile")
_READ_BY_OTHERS = stat.S_IRGRP | stat.S_IROTH


def _mode_is_lost(path: Any, mode: int, **options: Any) -> bool:
    return stat.S_IMODE(os.stat(path, **options).st_mode) != stat.S_IMODE(mode)


def _privacy_is_lost(path: Any, mode: int = 0o777, **options: Any) -> bool:
    return not mode & _READ_BY_OTHERS and bool(os.stat(path, **options).st_mode & _READ_BY_OTHERS)


def _new_files_privacy_is_lost(path: Any, flags: int, mode: int = 0o777, **options: Any) -> bool:
    return bool(flags & os.O_CREAT) and _privacy_is_lost(path, mode, **options)


def _time_is_lost(path: Any, times: Any = None, *, ns: Any = None, **options: Any) -> bool:
    modified = os.stat(path, **options).st_mtime
    wanted = times[1] if times else ns[1] / 1e9 if ns else time.time()
    return bool(abs(modified - wanted) > 0.02)


def _owner_is_lost(path: Any, uid: int, gid: int, **options: Any) -> bool:
    status = os.stat(path, **options)
    return uid not in (-1, status.st_uid) or gid not in (-1, status.st_gid)


def _note_if(is_lost: Callable[..., bool], name: str, note: str) -> None:
    original = getattr(os, name)

    @functools.wraps(original)
    def noting(*args: Any, **options: Any) -> Any:
        result = original(*args, **options)
        run = host.current.get(None)
        if run and sys._getframe(1).f_globals.get("__name__") not in _COPYING and is_lost(*args, **options):
            run.note(note)
        return result

    setattr(os, name, noting)
    # Code asks these sets whether it may pass a descriptor.
    for functions in (os.supports_fd, os.supports_dir_fd, os.supports_follow_symlinks):
        if original in functions:
            functions.add(noting)


def install() -> None:
    readable = "The workspace ignores the mode of a new file or folder, so other users may be able to read it."
    checks: list[tuple[Callable[..., bool], str, str]] = [
        (_mode_is_lost, "chmod", "chmod has no effect in the workspace, so the file's mode is as it was."),
        (_mode_is_lost, "fchmod", "chmod has no effect in the workspace, so the file's mode is as it was."),
        (_new_files_privacy_is_lost, "open", readable),
        (_privacy_is_lost, "mkdir", readable),
        (_time_is_lost, "utime", "A file's time cannot be set in the workspace. To touch a file, write to it."),
        (_owner_is_lost, "chown", "chown has no effect here, so the file's owner is as it was."),
    ]
    for is_lost, name, note in checks:
        # Windows lacks some, and has no such modes.
        if hasattr(os, name) and (os.name == "posix" or name in ("chmod", "utime")):
            _note_if(is_lost, name, note)
