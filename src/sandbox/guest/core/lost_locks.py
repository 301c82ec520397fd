"""What becomes of SQLite connections whose locks were lost between two runs."""

import contextlib
import gc
import os
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from . import host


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
