"""The ways in which a snippet can name NumPy's default integer as a dtype, and their 64-bit forms."""

import copy
import inspect
import re
from collections import defaultdict
from typing import Any

from ...core import host
from . import wide_arrays, wide_syntax

_DTYPE_PARAMETERS = {
    "dtype",
    "dtypes",
    "otypes",
    "formats",
    "column_dtypes",
    "index_dtypes",
    "int_type",
    "subtype",
    "arg1",
    "arg2",
}
_DTYPE_NAMES = {"int": "int64", "l": "i8", "L": "u8", **wide_syntax.PLATFORM_TYPES}
#: A name can be a part of a longer one, as in "int,float" or "Sparse[int]".
_WORD = re.compile(r"[A-Za-z_]\w*")
_INT32_NAME = re.compile(r"(.*,)?\s*[<>=]?(int32|intc|i4|i)(,.*)?")


def wide_dtype(dtype: Any) -> Any:
    """For one dtype, a dtype for each column, or the fields of a record."""
    if dtype is int:
        return wide_arrays.np.int64
    if type(dtype) is str:
        return _WORD.sub(lambda word: _DTYPE_NAMES.get(word[0], word[0]), dtype)
    if type(dtype).__name__ == "Series" and dtype.dtype.kind == "O":
        return dtype.map(wide_dtype)
    if isinstance(dtype, dict):
        changed = copy.copy(dtype)
        for key, item in dtype.items():
            # A record's fields can be given as one sequence of names and one of formats.
            if type(item) not in (list, tuple) or key not in ("names", "titles", "formats"):
                changed[key] = wide_dtype(item)
            elif key == "formats":
                changed[key] = wide_dtype(list(item))
        if isinstance(changed, defaultdict) and (make_default := changed.default_factory):
            changed.default_factory = lambda: wide_dtype(make_default())
        return changed
    if type(dtype) is list:
        return [
            (item[0], wide_dtype(item[1]), *item[2:]) if type(item) is tuple and len(item) > 1 else wide_dtype(item)
            for item in dtype
        ]
    return (wide_dtype(dtype[0]), *dtype[1:]) if type(dtype) is tuple and dtype else dtype


def names_default_integer(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(names_default_integer, value.values()))
    if type(value) in (list, tuple):
        return any(map(names_default_integer, value))
    return value is int or (type(value) is str and wide_dtype(value) != value)


_dtype_positions: dict[tuple[object, ...], list[int]] = {}


def _positions_of_dtypes(function: Any, name: str) -> list[int]:
    key = (name, getattr(function, "__qualname__", None), getattr(function, "__module__", None), type(function))
    if key not in _dtype_positions:
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            parameters = []
        names = _DTYPE_PARAMETERS if name == "issubdtype" else _DTYPE_PARAMETERS - {"arg1", "arg2"}
        positional = [parameter.name for parameter in parameters if parameter.kind < parameter.VAR_POSITIONAL]
        _dtype_positions[key] = [at for at, parameter in enumerate(positional) if parameter in names]
    return _dtype_positions[key]


def names_int32(value: Any) -> bool:
    np = wide_arrays.np
    if type(value) is str:
        return _INT32_NAME.fullmatch(value) is not None
    if type(value) in (dict, list, tuple):
        return any(map(names_int32, value.values() if type(value) is dict else value))
    return value is np.int32 or value is np.intc or (isinstance(value, np.dtype) and value == np.int32)


def widen_dtypes(function: Any, name: str, args: list[Any], options: dict[str, Any]) -> bool:
    """Changes the arguments in place, and says whether any is a dtype."""
    places: list[tuple[Any, Any]] = [(options, key) for key in options if key in _DTYPE_PARAMETERS]
    places += [(args, at) for at in _positions_of_dtypes(function, name) if at < len(args)]
    places = [(holder, key) for holder, key in places if holder[key] is not None]
    for holder, key in places:
        holder[key] = wide_dtype(holder[key])
        if names_int32(holder[key]):
            host.current.get().names_int32 = True
    return bool(places)


class _Compared:
    """A dtype, or a frame's dtypes, in a comparison with `int`."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __eq__(self, other: object) -> Any:
        return self._value == wide_dtype(other)

    def __ne__(self, other: object) -> Any:
        return self._value != wide_dtype(other)


def holds_dtypes(value: Any) -> bool:
    """Whether it is a column such as `frame.dtypes`."""
    if type(value).__name__ not in ("Series", "ndarray") or getattr(value, "ndim", 0) != 1 or value.dtype != object:
        return False
    return any(isinstance(item, wide_arrays.np.dtype) for item in value[:1000])


def adapt_compared(value: Any) -> Any:
    np = wide_arrays.np
    if np is None or isinstance(value, str | type):
        return value
    return _Compared(value) if isinstance(value, np.dtype) or holds_dtypes(value) else value


class IntPattern:
    """Stands in for the text in `case "int"`, so that the 64-bit dtype matches it as well."""

    @property
    def dtype(self) -> Any:
        """A dtype compares itself with this attribute of an object that it does not know."""
        return wide_arrays.np.dtype("int64")

    def __eq__(self, other: object) -> bool:
        return other == "int"
