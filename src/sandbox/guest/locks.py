"""`flock` and `lockf` on files that the host holds, and SQLite connections whose locks were lost between two runs."""

import contextlib
import errno
import functools
import gc
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any

from . import files, host, imports
from .frames import Mode

#: A command of `fcntl` that js/locks.js has for us, and what its argument means.
_FLOCK = 0x464C4B
_MODES = ["shared", "exclusive", "unlocked"]
_LONGEST_PAUSE_SECONDS = 0.05


def _lock(fcntl: ModuleType, operation: int, attempt: Callable[[Mode, int], object]) -> None:
    """The host never waits for a lock, so this does. `attempt` gets the mode, and the operation without waiting."""
    by_operation: dict[int, Mode] = {fcntl.LOCK_SH: "shared", fcntl.LOCK_EX: "exclusive", fcntl.LOCK_UN: "unlocked"}
    if (mode := by_operation.get(operation & ~fcntl.LOCK_NB)) is None:
        raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
    pause = 0.001
    while True:
        try:
            attempt(mode, operation if mode == "unlocked" else operation | fcntl.LOCK_NB)
            return
        except BlockingIOError:
            if operation & fcntl.LOCK_NB:
                raise
        time.sleep(pause)
        pause = min(pause * 2, _LONGEST_PAUSE_SECONDS)


def _adapt_fcntl(fcntl: ModuleType) -> None:
    real_flock, real_lockf = fcntl.flock, fcntl.lockf

    @functools.wraps(real_flock)
    def flock(file: Any, operation: int, /) -> None:
        if imports.IN_PYODIDE:
            _lock(fcntl, operation, lambda mode, _: fcntl.fcntl(file, _FLOCK, _MODES.index(mode)))
        elif held := files.held_file_of(file):
            _lock(fcntl, operation, lambda mode, _: held.lock({"kind": "flock", "mode": mode}))
        else:
            real_flock(file, operation)

    @functools.wraps(real_lockf)
    def lockf(file: Any, operation: int, length: int = 0, start: int = 0, whence: int = 0, /) -> None:
        if imports.IN_PYODIDE:
            _lock(fcntl, operation, lambda _, at_once: real_lockf(file, at_once, length, start, whence))
        elif held := files.held_file_of(file):
            origin = {os.SEEK_CUR: held.tell, os.SEEK_END: held.size}.get(whence, int)()
            first = max(origin + start + min(length, 0), 0)
            _lock(
                fcntl,
                operation,
                lambda mode, _: held.lock({"kind": "range", "mode": mode, "start": first, "length": abs(length)}),
            )
        else:
            real_lockf(file, operation, length, start, whence)

    vars(fcntl).update(flock=flock, lockf=lockf)


def install() -> None:
    # Windows has none.
    with contextlib.suppress(ImportError):
        import fcntl

        _adapt_fcntl(fcntl)


def _files_of(connection: Any) -> Iterator[str]:
    for _, _, file in connection.cursor().execute("PRAGMA database_list"):
        yield os.path.realpath(file)


def close_connections(path: str) -> bool:
    """Closes SQLite's connections to this file, which rolls their transactions back. It says whether there were any."""
    sqlite3: Any = sys.modules.get("_sqlite3")
    if sqlite3 is None:
        return False
    found = [it for it in gc.get_objects() if issubclass(type(it), sqlite3.Connection | sqlite3.Cursor)]
    connections = []
    for connection in (it for it in found if isinstance(it, sqlite3.Connection)):
        with contextlib.suppress(sqlite3.Error):
            connection.row_factory, factory = None, connection.row_factory
            try:
                connections += [connection] if os.path.realpath(path) in _files_of(connection) else []
            finally:
                connection.row_factory = factory
    # A connection keeps its locks for as long as one of its cursors has rows left.
    cursors = [it for it in found if isinstance(it, sqlite3.Cursor) and it.connection in connections]
    for it in cursors + connections:
        with contextlib.suppress(sqlite3.Error):
            it.close()
    return bool(connections)


def note_lost(paths: Sequence[str]) -> None:
    """Ahead of a run, for the files that another program has locked or changed since this session left them locked."""
    for path in dict.fromkeys(paths):
        what = (
            "Its connections were closed, and what they had not committed is gone. Connect again."
            if close_connections(path)
            else "This session no longer has its lock. Open and lock the file again."
        )
        host.current.get().note(f"Another program has used {path} since the last run left it locked. {what}")
