"""The files of `workspace.hide`, on a backend that reads the folder without the host.

bwrap and docker have something empty mounted over each, which would still be listed and could pass for an empty file.
Under local_unsafe this is all that keeps a snippet from them.
"""

import errno
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from ..core import hooks
from ..core.errors import with_hint
from ..core.frames import OrderRun
from . import files

#: As `files.inside` gives them.
_paths: set[str] = set()
_is_guarding = False
#: Resolving a path uses the functions that ask for it.
_resolving = threading.local()


def _is_hidden(path: Any) -> bool:
    if not _paths or not isinstance(path, str | bytes | os.PathLike) or getattr(_resolving, "now", False):
        return False
    _resolving.now = True
    try:
        spellings = [files.inside(path), files.inside(os.path.realpath(path))]
    finally:
        _resolving.now = False
    for spelling in filter(None, spellings):
        while spelling not in _paths and (folder := os.path.dirname(spelling)) != spelling:
            spelling = folder
        if spelling in _paths:
            return True
    return False


def _refuse(path: Any) -> None:
    if _is_hidden(path):
        error = PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
        raise with_hint(error, "The user has hidden it with workspace.hide. Do not work around that.")


def _watch(event: str, args: tuple[Any, ...]) -> None:
    if event in ("open", "os.listdir", "os.scandir", "os.chdir", "os.link", "sqlite3.connect"):
        _refuse(args[0])


class _Listing:
    """As what `os.scandir` gives."""

    def __init__(self, entries: Any, is_shown: Callable[[Any], bool]) -> None:
        self.close = entries.close
        self._shown = filter(is_shown, entries)

    def __iter__(self) -> Iterator[Any]:
        return self

    def __next__(self) -> Any:
        return next(self._shown)

    def __enter__(self) -> "_Listing":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _guard() -> None:
    real_scandir, real_listdir = os.scandir, os.listdir

    def scandir(path: Any = None) -> Any:
        folder = None if isinstance(path, int) else files.inside(os.path.realpath(path or "."))
        if folder is None:
            return real_scandir(path)

        def is_shown(entry: os.DirEntry[Any]) -> bool:
            own = os.path.join(folder, os.fsdecode(entry.name))
            return own not in _paths and not (entry.is_symlink() and _is_hidden(own))

        return _Listing(real_scandir(path), is_shown)

    def listdir(path: Any = None) -> list[Any]:
        if isinstance(path, int):
            return real_listdir(path)
        with scandir(path) as entries:
            return [entry.name for entry in entries]

    def refusing(look: Callable[..., Any]) -> Callable[..., Any]:
        def guarded(path: Any, *args: Any, **options: Any) -> Any:
            _refuse(path)
            return look(path, *args, **options)

        return guarded

    files.replace_in_os("scandir", scandir)
    files.replace_in_os("listdir", listdir)
    files.replace_in_os("stat", refusing(os.stat))
    files.replace_in_os("lstat", refusing(os.lstat))
    sys.addaudithook(_watch)


def install() -> None:
    root = os.getcwd()

    def take(order: OrderRun) -> None:
        global _paths, _is_guarding
        _paths = {os.path.join(root, path) for path in order["hidden"]}
        if _paths and not _is_guarding:
            _is_guarding = True
            _guard()

    hooks.on_run.append(take)
