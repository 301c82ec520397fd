"""Python's functions that look at the workspace, answered by the host.

That is so on another machine, and in a run that plans, whose changes no mounted folder shows.
"""

import contextlib
import functools
import os
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from ..core import hooks
from ..core.frames import OrderRun
from . import files


def _read_link(path: str, **_: Any) -> str:
    return str(files.ask({"do": "read_link"}, path)["target"])


def _stat(path: str, follow_symlinks: bool = True, **_: Any) -> os.stat_result:
    with contextlib.suppress(OSError):
        if not follow_symlinks:
            size = len(_read_link(path))
            return os.stat_result((stat.S_IFLNK | 0o777, 0, 0, 1, os.getuid(), os.getgid(), size, 0, 0, 0))
    found = files.ask({"do": "stat"}, path)
    mode = found["mode"] | (stat.S_IFDIR if found["directory"] else stat.S_IFREG)
    seconds = found["modified"] / 1000
    times = {f"st_{kind}time": seconds for kind in "amc"}
    times |= {f"st_{kind}time_ns": found["modified"] * 10**6 for kind in "amc"}
    if hasattr(os.stat_result, "st_flags"):
        # On macOS, shutil copies them.
        times["st_flags"] = 0
    inode = found.get("inode") or zlib.crc32(path.encode()) << 31 ^ zlib.adler32(path.encode())
    return os.stat_result((mode, inode, 0, 1, os.getuid(), os.getgid(), found["size"], *[int(seconds)] * 3), times)


class _Entry:
    """As `os.DirEntry`."""

    def __init__(self, folder: str, name: str, kind: str) -> None:
        self.name, self.path, self._kind = name, os.path.join(folder, name), kind

    def __fspath__(self) -> str:
        return self.path

    def is_dir(self, follow_symlinks: bool = True) -> bool:
        return os.path.isdir(self) if follow_symlinks and self.is_symlink() else self._kind == "folder"

    def is_file(self, follow_symlinks: bool = True) -> bool:
        return os.path.isfile(self) if follow_symlinks and self.is_symlink() else self._kind == "file"

    def is_symlink(self) -> bool:
        return self._kind == "link"

    def is_junction(self) -> bool:
        return False

    def stat(self, follow_symlinks: bool = True) -> os.stat_result:
        return os.stat(self.path, follow_symlinks=follow_symlinks or not self.is_symlink())

    def inode(self) -> int:
        return self.stat().st_ino


class _Listing:
    def __init__(self, path: str, as_given: Any) -> None:
        entries = files.ask({"do": "list"}, path)["entries"]
        self._entries = (_Entry(os.fsdecode(as_given), *entry) for entry in entries)

    def __iter__(self) -> Iterator[_Entry]:
        return self

    def __next__(self) -> _Entry:
        return next(self._entries)

    def __enter__(self) -> "_Listing":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._entries.close()


def _access(path: str, mode: int, **_: Any) -> bool:
    try:
        found = _stat(path)
        if mode & os.W_OK and not stat.S_ISDIR(found.st_mode):
            files.ask({"do": "may_write"}, path)
    except OSError:
        return False
    return not mode & os.X_OK or bool(found.st_mode & 0o111)


def _open_descriptor(path: str, *_: Any, **__: Any) -> int:
    """A descriptor for reading needs a real file, so it gets a copy."""
    with tempfile.TemporaryFile() as copy:
        copy.write(files.Reader(path).readall())
        copy.flush()
        os.lseek(copy.fileno(), 0, os.SEEK_SET)
        descriptor = os.dup(copy.fileno())
    files.copies[descriptor] = os.fstat(descriptor).st_ino
    return descriptor


def _redirect(name: str, through_host: Callable[..., Any], wants_given: bool = False) -> None:
    original = getattr(os, name)

    def redirected(path: Any = ".", *args: Any, **options: Any) -> Any:
        given = "." if path is None else path
        # `files.py` takes what is opened for writing.
        is_ours = name != "open" or not (args[0] if args else options.get("flags", 0)) & files.WRITING
        inside = files.inside(given) if is_ours and not files.is_mounted and options.get("dir_fd") is None else None
        if inside is None:
            return original(path, *args, **options)
        return through_host(inside, given) if wants_given else through_host(inside, *args, **options)

    files.replace_in_os(name, redirected)


@functools.cache
def redirect_all() -> None:
    _redirect("stat", _stat)
    _redirect("lstat", lambda path, **_: _stat(path, follow_symlinks=False))
    _redirect("readlink", _read_link)
    _redirect("access", _access)
    _redirect("open", _open_descriptor)
    _redirect("listdir", lambda path: [name for name, _ in files.ask({"do": "list"}, path)["entries"]])
    _redirect("scandir", _Listing, wants_given=True)


def _leave_mount_if_planning(order: OrderRun) -> None:
    if order["plan"]:
        redirect_all()
        files.is_mounted = False
        files.local_folders.update({sys.prefix, sys.base_prefix})


def _use_mount() -> None:
    files.is_mounted = True
    files.local_folders.clear()


def install() -> None:
    """For a backend that mounts the workspace."""
    hooks.on_run.append(lambda _: _use_mount())
    hooks.on_run.append(_leave_mount_if_planning)
    hooks.after_run.append(_use_mount)
