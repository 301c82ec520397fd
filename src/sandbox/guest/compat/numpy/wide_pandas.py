"""The places where pandas itself uses `int` as a dtype, and where 32 bits would change its answer."""

import types
from typing import Any


def _with_wide_int(function: Any, numpy: Any) -> Any:
    """A copy of a function in which the name `int` means int64. It must use that name only as a dtype."""
    scope = {**function.__globals__, "int": numpy.int64}
    copy = types.FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def adapt_casts(cast: Any) -> None:
    """`convert_dtypes` takes floats for whole numbers if `astype(int)` leaves them equal."""
    cast.convert_dtypes = _with_wide_int(cast.convert_dtypes, cast.np)


def adapt_booleans(boolean: Any) -> None:
    """The running total of a nullable boolean column starts from `astype(int)`."""
    boolean.BooleanArray._accumulate = _with_wide_int(boolean.BooleanArray._accumulate, boolean.np)
