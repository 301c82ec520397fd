"""Reading SQLite databases of the workspace from a native backend, whose SQLite cannot ask the host for anything."""

import contextlib
import functools
import os
import shutil
import tempfile
import time
import urllib.parse
from collections.abc import Callable
from types import ModuleType
from typing import Any

from ..core import hooks, host
from ..core.frames import LockAction
from . import files

#: SQLite's own bytes to lock, as src/sandbox/files/locks/sqlite.rs has them.
_TEST_RESERVED: LockAction = {"kind": "test", "mode": "exclusive", "start": 0x40000001, "length": 1}
_TAKE_SHARED: LockAction = {"kind": "range", "mode": "shared", "start": 0x40000002, "length": 510}
_WAL_MODE = b"\2\2"

#: The copies that this run has made.
_copies: list[str] = []


def _path_of(database: Any) -> str | None:
    if not isinstance(database, str | bytes | os.PathLike):
        return None
    name = os.fsdecode(database)
    if name.startswith("file:"):
        name = urllib.parse.unquote(urllib.parse.urlsplit(name).path)
    path = files.inside(name) if name not in ("", ":memory:") else None
    return path if path and os.path.isfile(path) else None


def _patiently(sqlite3: ModuleType, seconds: float, attempt: Callable[[], Any]) -> Any:
    deadline = time.monotonic() + seconds
    while True:
        with contextlib.suppress(BlockingIOError):
            return attempt()
        if time.monotonic() >= deadline:
            raise sqlite3.OperationalError("database is locked")
        time.sleep(0.005)


def _prepare(sqlite3: ModuleType, path: str, seconds: float) -> None:
    """In a folder that is read-only, SQLite reads a database in WAL mode only if its side files are there."""
    with files.HeldFile(path, is_writing=False) as held:
        if held.read_at(18, 2) == _WAL_MODE:
            _patiently(sqlite3, seconds, lambda: held.lock({"kind": "prepare_log"}))


def _copy(sqlite3: ModuleType, path: str, seconds: float) -> str | None:
    """The database as it is at one moment, in a file of this machine. There is none of a file that is no database."""
    with files.HeldFile(path, is_writing=False) as held:
        if held.read_at(0, len(files.SQLITE_HEADER)) != files.SQLITE_HEADER:
            return None
        _patiently(sqlite3, seconds, lambda: held.lock(_TAKE_SHARED))
        folder = tempfile.mkdtemp(prefix="toolplane-")
        _copies.append(folder)
        copy = os.path.join(folder, os.path.basename(path))
        if held.read_at(18, 2) == _WAL_MODE:
            view = _patiently(sqlite3, seconds, lambda: held.lock({"kind": "use_log", "is_writing": False}))
            if view["log_bytes"]:
                shutil.copyfile(f"{path}-wal", f"{copy}-wal")
                os.truncate(f"{copy}-wal", view["log_bytes"])
        elif held.lock(_TEST_RESERVED)["mode"] == "unlocked":
            # A journal that no writer has is of one that crashed, and undoes what that had begun.
            with contextlib.suppress(FileNotFoundError):
                shutil.copyfile(f"{path}-journal", f"{copy}-journal")
        shutil.copyfile(path, copy)
    if run := host.current.get(None):
        run.note(f"Here a connection reads a copy of {path}, and cannot write. Connect again to see later changes.")
    return copy


def _adapt(sqlite3: ModuleType, is_elsewhere: bool) -> None:
    real_connect = sqlite3.connect

    @functools.wraps(real_connect)
    def connect(database: Any, *args: Any, **options: Any) -> Any:
        path = None if host.is_forked else _path_of(database)
        seconds = args[0] if args else options.get("timeout", 5)
        if path and files.is_mounted and not os.access(os.path.dirname(path), os.W_OK):
            _prepare(sqlite3, path, seconds)
        elif path and not files.is_mounted and (copy := _copy(sqlite3, path, seconds)):
            with contextlib.closing(real_connect(copy)) as whole:
                whole.execute("PRAGMA journal_mode = delete")
            return real_connect(f"file:{urllib.parse.quote(copy)}?mode=ro", *args, **{**options, "uri": True})
        return real_connect(database, *args, **options)

    def refuse_attaching(action: int, name: str | None, *_: object) -> int:
        """SQLite would make an empty database of that name on this machine."""
        if action != sqlite3.SQLITE_ATTACH or not _path_of(name):
            return int(sqlite3.SQLITE_OK)
        if run := host.current.get(None):
            run.note(
                f"On this backend ATTACH cannot reach {name}. Attach a copy: `sqlite3.connect({name!r}).backup(sqlite3.connect('/tmp/copy.db'))`."
            )
        return int(sqlite3.SQLITE_DENY)

    @functools.wraps(real_connect)
    def connect_remotely(*args: Any, **options: Any) -> Any:
        connection = connect(*args, **options)
        connection.set_authorizer(refuse_attaching)
        return connection

    vars(sqlite3)["connect"] = connect_remotely if is_elsewhere else connect


def install() -> None:
    hooks.adapters["sqlite3.dbapi2"] = functools.partial(_adapt, is_elsewhere=not files.is_mounted)
    hooks.after_run.append(finish_run)


def finish_run() -> None:
    # A connection goes on reading a copy that has lost its name.
    while _copies:
        shutil.rmtree(_copies.pop(), ignore_errors=True)
