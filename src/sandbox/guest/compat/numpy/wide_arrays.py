"""Changes to NumPy itself, which let 32-bit and 64-bit default integers meet. `wide_syntax` says why there are both.

Methods that take positions accept the snippet's 64-bit arrays. And arithmetic on the 32-bit arrays that libraries make
never wraps around in silence: it gives the 64-bit answer when the 32-bit one would be wrong.
"""

import functools
import sys
from array import ArrayType
from collections import UserString
from collections.abc import Callable, Sequence
from typing import Any

from ...core import host

#: NumPy, once it has been imported.
np: Any = None
#: The names of the ufuncs that never give an integer, which need none of this.
float_ufuncs: set[str] = set()

#: NumPy numbers its types by size, and this is the number of its 32-bit default integer.
_LONG = 7
_UNSIGNED_LONG = 8
_IMMUTABLE_TYPE_FLAG = 1 << 8
#: How many pointer-sized fields of a type object come before `tp_flags`.
_FLAGS_FIELD = 21
_OPERATORS = ("add", "sub", "mul", "pow", "lshift", "matmul")
_BUFFERS = (bytearray, memoryview, ArrayType)
_TEXTS_AND_BUFFERS = (str, UserString, bytes, *_BUFFERS)
#: Where pandas carries out the arithmetic that a snippet wrote.
_ON_USERS_BEHALF = ("/pandas/core/computation/", "/pandas/core/ops/")


def _type_number(value: Any) -> int | None:
    return getattr(getattr(value, "dtype", None), "num", None)


def is_narrow(value: Any) -> bool:
    return _type_number(value) == _LONG and not isinstance(value, type)


def holds_narrow(result: Any) -> bool:
    if isinstance(result, tuple | list):
        return len(result) <= 64 and any(_type_number(item) in (_LONG, _UNSIGNED_LONG) for item in result)
    return _type_number(result) in (_LONG, _UNSIGNED_LONG)


def widened(result: Any, unsigned: bool = False) -> Any:
    """An array, a scalar, a column, a frame or a few of them, with 64-bit integers for the 32-bit ones."""
    if isinstance(result, tuple | list):
        items = [widened(item, unsigned) for item in result]
        return getattr(result, "_make", type(result))(items)
    if type(result).__name__ == "DataFrame" and result.columns.is_unique:
        narrow = [name for name, dtype in result.dtypes.items() if getattr(dtype, "num", None) == _LONG]
        return result.astype(dict.fromkeys(narrow, np.int64)) if narrow else result
    if not hasattr(result, "astype") or isinstance(result, type):
        return result
    number = _type_number(result)
    if number == _LONG:
        return result.astype(np.int64)
    return result.astype(np.uint64) if unsigned and number == _UNSIGNED_LONG else result


def is_plain_sequence(value: Any) -> bool:
    """Whether NumPy reads it item by item, as it does a list or a deque, so that it has no width of its own."""
    if type(value) in (list, tuple, range):
        return True
    return isinstance(value, Sequence) and not isinstance(value, _TEXTS_AND_BUFFERS) and not hasattr(value, "__array__")


def widened_operand(value: Any) -> Any:
    """A plain sequence of Python ints as a 64-bit array. Anything else stays as it is."""
    first = value
    while is_plain_sequence(first) and len(first):
        first = first[0]
    if first is value or type(first) is not int:
        return value
    try:
        return widened(np.asarray(value))
    except ValueError:
        # It is ragged, which the function that it is for may allow.
        return value


def as_index(value: Any) -> Any:
    """Positions or counts in the only width that NumPy's C code takes here, if they fit in it."""
    if getattr(getattr(value, "dtype", None), "kind", None) == "i" and value.dtype.itemsize == 8:
        array = np.asarray(value)
        narrow = array.astype(np.intp)
        if (narrow == array).all():
            return narrow
    return value


def without_wrapping(compute: Callable[..., Any], operands: Sequence[Any], is_users: bool) -> Any:
    """Computes again in 64 bits if the result has 32, and gives that if the two differ."""
    result = compute(*operands)
    if not is_narrow(result) or not result.size:
        return result
    wide = compute(*(_widened_for_check(operand) for operand in operands))
    if np.array_equal(np.asarray(result), np.asarray(wide)):
        return result
    run = host.current.get()
    if is_users and run.names_int32:
        run.note("Arithmetic on an int32 array overflowed and wrapped around. Use .astype('int64') first.")
        return result
    if is_users:
        run.note("Arithmetic on an int32 array would have overflowed, so its result is int64.")
    return wide


def _widened_for_check(operand: Any) -> Any:
    number = _type_number(operand)
    return operand.astype(np.int64) if number is not None and number <= _LONG else widened_operand(operand)


def _is_called_by_user() -> bool:
    filename = sys._getframe(2).f_code.co_filename
    return not filename.startswith("/packages/") or any(folder in filename for folder in _ON_USERS_BEHALF)


def _guard_operator(operator: Any) -> Any:
    @functools.wraps(operator)
    def guarded(self: Any, other: Any, *modulus: Any) -> Any:
        if self.dtype.num > _LONG or modulus:
            return operator(self, other, *modulus)
        is_users = _is_called_by_user()
        if is_users and self.dtype.num == 0 and type(other) is int and abs(other) < 2**63:
            # A mask times a number has the default width.
            other = np.int64(other)
        return without_wrapping(operator, (self, widened_operand(other) if is_users else other), is_users)

    return guarded


def _guard_in_place(operator: Any, plain: Any) -> Any:
    @functools.wraps(operator)
    def guarded(self: Any, other: Any) -> Any:
        if self.dtype.num != _LONG or not _is_called_by_user():
            return operator(self, other)
        wide = plain(np.asarray(self).astype(np.int64), other)
        result = operator(self, other)
        if result is self and wide is not NotImplemented and not np.array_equal(np.asarray(self), wide):
            host.current.get().note(
                "Arithmetic on an int32 array overflowed and wrapped around. Use .astype('int64') first."
            )
        return result

    return guarded


def _guard_total(total: Any, dtype_position: int) -> Any:
    """For `add.reduce` and its like, which are behind every sum and product."""

    @functools.wraps(total)
    def guarded(array: Any, *args: Any, **options: Any) -> Any:
        if type(array) is not np.ndarray and (is_plain_sequence(array) or isinstance(array, _BUFFERS)):
            array = np.asarray(array)
        number = _type_number(array)
        if number is None or number > _UNSIGNED_LONG or not isinstance(array, np.ndarray | np.generic):
            return total(array, *args, **options)
        given = [*args[dtype_position : dtype_position + 2], options.get("dtype"), options.get("out")]
        if any(argument is not None and argument is not ... for argument in given):
            return total(array, *args, **options)
        wide, narrow = (np.uint64, np.uintp) if array.dtype.kind == "u" else (np.int64, np.intp)
        if len(args) > dtype_position:
            result = total(array, *args[:dtype_position], wide, *args[dtype_position + 1 :], **options)
        else:
            result = total(array, *args, **{**options, "dtype": wide})
        # Libraries hand such results to compiled code that takes only the narrow type.
        narrowed = result.astype(narrow)
        return narrowed if np.array_equal(np.asarray(narrowed), np.asarray(result)) else result

    return guarded


def _taking_index(method: Any, position: int, keyword: str) -> Any:
    @functools.wraps(method)
    def lenient(*args: Any, **options: Any) -> Any:
        if len(args) > position:
            args = (*args[:position], as_index(args[position]), *args[position + 1 :])
        elif keyword in options:
            options[keyword] = as_index(options[keyword])
        return method(*args, **options)

    return lenient


def set_methods(owner: type, methods: dict[str, Any]) -> None:
    """NumPy's types are closed to changes. They are opened for a moment, so that Python updates their slots too."""
    import ctypes

    flags = ctypes.c_ulong.from_address(id(owner) + _FLAGS_FIELD * ctypes.sizeof(ctypes.c_void_p))
    if flags.value != owner.__flags__:
        raise ImportError("this Python lays out its types in an unknown way, so NumPy's integers cannot be made safe")
    flags.value &= ~_IMMUTABLE_TYPE_FLAG
    try:
        for name, method in methods.items():
            method.__module__ = __name__
            setattr(owner, name, method)
    finally:
        flags.value |= _IMMUTABLE_TYPE_FLAG


def adapt(numpy: Any) -> None:
    global np
    if np is not None:
        return
    np = numpy
    array = np.ndarray
    methods = {
        "repeat": _taking_index(array.repeat, 1, "repeats"),
        "put": _taking_index(array.put, 1, "indices"),
        "choose": _taking_index(array.choose, 0, ""),
        "searchsorted": _taking_index(array.searchsorted, 3, "sorter"),
    }
    for name in _OPERATORS:
        forward, reflected, in_place = (getattr(array, f"__{prefix}{name}__") for prefix in ("", "r", "i"))
        methods[f"__{name}__"] = _guard_operator(forward)
        methods[f"__r{name}__"] = _guard_operator(reflected)
        methods[f"__i{name}__"] = _guard_in_place(in_place, forward)
    set_methods(array, methods)
    set_methods(np.ufunc, {"reduceat": _taking_index(np.ufunc.reduceat, 2, "indices")})
    for ufunc in (np.add, np.multiply):
        for name, dtype_position in (("reduce", 1), ("accumulate", 1), ("reduceat", 2)):
            guarded = _guard_total(getattr(ufunc, name), dtype_position)
            guarded.__module__, guarded.__self__ = "numpy", ufunc
            setattr(ufunc, name, guarded)
    np._core._methods.umr_sum = np.add.reduce
    np._core._methods.umr_prod = np.multiply.reduce
    # `repr` leaves out the dtype of an array of the default integer.
    implied = np._core.arrayprint._typelessdata
    implied[implied.index(np.int_)] = np.int64
    # `genfromtxt` tries these types on each column, and makes records if one column needs a wider type than another.
    column_types = np.lib._iotools.StringConverter._mapper
    column_types[:] = [entry for entry in column_types if entry[0] is not np.int_]
    for ufunc in vars(np).values():
        if isinstance(ufunc, np.ufunc) and not any("l" in loop.partition("->")[2] for loop in ufunc.types):
            float_ufuncs.add(ufunc.__name__)


def adapt_masked_arrays(core: Any) -> None:
    """Their default fill value has the default width, which `repr` would point out."""
    core.default_filler["i"] = core.np.int64(core.default_filler["i"])
