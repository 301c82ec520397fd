"""The code of a plan that has ended early or raised will run again. This gives it the start that it had the first time.

Without it, `for row in rows: row["price"] *= 2` would double the prices of an earlier run's `rows` once for each stage.
Each object gets its old content back, so that two names for one object stay that.
"""

import collections
import contextlib
import gc
import os
import sys
from collections.abc import Iterable
from types import CodeType, FunctionType, MethodType
from typing import Any

from ..core import host

#: For all that the code's variables hold: the items of lists and dicts, and the bytes of arrays and data frames.
_MAX_ITEMS = 3_000_000
_MAX_BYTES = 256 << 20
_PLAIN = {str, int, float, bool, bytes, type(None)}


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(it) for it in code.co_consts if isinstance(it, CodeType))
    return set(code.co_names).union(*inner)


def _is_of(kind: type, module: str, *names: str) -> bool:
    """It imports nothing."""
    return issubclass(kind, tuple(getattr(sys.modules.get(module), name, ()) for name in names))


def _put_back(value: Any, copy: Any) -> None:
    if isinstance(value, dict | set):
        value.clear()
        value.update(copy)
    elif isinstance(value, list | bytearray | collections.deque):
        value.clear()
        value.extend(copy)
    elif hasattr(value, "_update_inplace"):
        # It is what pandas' own `inplace=True` calls.
        value._update_inplace(copy)
    else:
        value[...] = copy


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
        self.values: dict[str, Any] = {}
        #: Each object with a copy of its own content.
        self.copies: list[tuple[Any, Any]] = []
        self.uncopied: list[str] = []
        self._names = names & variables.keys()
        self._seen = {id(variables)}
        self._items_left, self._bytes_left = _MAX_ITEMS, _MAX_BYTES
        while name := min(self._names - self.values.keys(), default=None):
            self.values[name] = variables[name]
            try:
                self._copy_all_in(variables[name])
            except Exception:
                self.uncopied.append(name)
        self.connections = _connections()
        self.log_files = _log_files()
        self.folder = None
        with contextlib.suppress(OSError):
            self.folder = os.getcwd()

    def _copy_all_in(self, value: Any) -> None:
        waiting = [value]
        while waiting:
            value = waiting.pop()
            if id(value) not in self._seen:
                self._seen.add(id(value))
                waiting += [part for part in self._copy(value) if type(part) not in _PLAIN]

    def _make_room(self, items: int, size: int = 0) -> None:
        if items > self._items_left or size > self._bytes_left:
            raise OverflowError
        self._items_left -= items
        self._bytes_left -= size

    def _copy(self, value: Any) -> Iterable[Any]:
        """It returns what the value holds in turn."""
        kind = type(value)
        if issubclass(kind, dict):
            self._make_room(len(value))
            self.copies.append((value, dict(value)))
            return list(value.values())
        if issubclass(kind, list | set | collections.deque | bytearray | tuple):
            self._make_room(len(value))
            parts = list(value)
            self.copies += [] if issubclass(kind, tuple) else [(value, parts)]
            return parts
        if _is_of(kind, "pandas", "DataFrame", "Series") or _is_of(kind, "numpy", "ndarray"):
            self._make_room(0, value.size * 8)
            self.copies.append((value, value.copy()))
        elif kind is FunctionType and value.__globals__ is self.variables:
            self._names |= _names_in(value.__code__) & self.variables.keys()
            return [*(cell.cell_contents for cell in value.__closure__ or ()), value.__defaults__]
        elif kind is MethodType:
            return [value.__self__, value.__func__]
        elif issubclass(kind, type) and value.__module__ == "__main__":
            return list(vars(value).values())
        elif kind.__module__ == "__main__" or kind.__name__ == "SimpleNamespace":
            return [vars(value), kind]
        elif hasattr(kind, "__next__") and not hasattr(kind, "readline"):
            raise TypeError("an iterator cannot go back")
        return ()

    def restore(self) -> None:
        for value, copy in self.copies:
            # One that cannot be changed has not been.
            with contextlib.suppress(TypeError, ValueError):
                _put_back(value, copy)
        self.variables.update(self.values)
        if self.uncopied:
            host.current.get().note(
                f"If the code has changed or used up {', '.join(self.uncopied[:5])}, that stays so when it is sent "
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
