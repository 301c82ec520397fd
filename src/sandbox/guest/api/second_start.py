"""The code of a plan that has ended early or raised will run again. This gives it the start that it had the first time.

Without it, `for row in rows: row["price"] *= 2` would double the prices of an earlier run's `rows` once for each stage.
"""

import collections
import contextlib
import gc
import io
import os
import pickle
import sys
from typing import Any

from ..core import host

#: For the copies of all the variables that the code names.
_MAX_BYTES = 64 << 20
_CONTAINERS = (list, dict, set, tuple, bytearray, collections.deque)
_MODULES_OF_DATA = ("pandas", "numpy", "polars")


class _Copy(io.BytesIO):
    def __init__(self, room: int) -> None:
        super().__init__()
        self.room = room

    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > self.room:
            raise OverflowError
        return super().write(data)


def _is_data(value: Any) -> bool:
    kind = type(value)
    return issubclass(kind, _CONTAINERS) or kind.__module__.partition(".")[0] in _MODULES_OF_DATA


def _pickled(value: Any, room: int) -> bytes | None:
    copy = _Copy(room)
    try:
        pickle.dump(value, copy)
    except Exception:
        return None
    return copy.getvalue()


def _connections() -> list[Any]:
    sqlite = sys.modules.get("sqlite3")
    return [it for it in gc.get_objects() if issubclass(type(it), sqlite.Connection)] if sqlite else []


def _log_files() -> list[tuple[Any, Any]]:
    """Each handler that writes a file, with its logger."""
    logging = sys.modules.get("logging")
    if logging is None:
        return []
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    pairs = ((logger, handler) for logger in loggers for handler in getattr(logger, "handlers", ()))
    return [(logger, handler) for logger, handler in pairs if isinstance(handler, logging.FileHandler)]


class Start:
    """`names` are those that the code reads or binds."""

    def __init__(self, variables: dict[str, Any], names: set[str]) -> None:
        self.variables = variables
        self.values = {name: variables[name] for name in sorted(names & variables.keys())}
        self.copies: dict[str, bytes] = {}
        self.uncopied: list[str] = []
        room = _MAX_BYTES
        for name in (name for name, value in self.values.items() if _is_data(value)):
            if (copy := _pickled(self.values[name], room)) is None:
                self.uncopied.append(name)
            else:
                self.copies[name] = copy
                room -= len(copy)
        self.connections = _connections()
        self.log_files = _log_files()
        self.folder = None
        with contextlib.suppress(OSError):
            self.folder = os.getcwd()

    def restore(self) -> None:
        for name, copy in self.copies.items():
            if _pickled(self.values[name], len(copy)) != copy:
                self.values[name] = pickle.loads(copy)
        self.variables.update(self.values)
        if self.uncopied:
            host.current.get().note(
                f"If the code has changed {', '.join(self.uncopied[:5])} in place, it will do so again when it is sent "
                "again, since no copy could be kept. Make such values in the code itself."
            )
        # What the code opened belongs to files that only this run could see.
        for connection in _connections():
            if not any(connection is earlier for earlier in self.connections):
                with contextlib.suppress(Exception):
                    connection.close()
        for logger, handler in _log_files():
            if (logger, handler) not in self.log_files:
                logger.removeHandler(handler)
                with contextlib.suppress(OSError):
                    handler.close()
        if self.folder:
            with contextlib.suppress(OSError):
                os.chdir(self.folder)
