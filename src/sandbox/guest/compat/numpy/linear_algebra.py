"""Makes `numpy.linalg` raise `LinAlgError` under Pyodide, where a singular matrix would give NaN in silence.

Its compiled code reports a failure through the processor's floating-point flags, and WebAssembly has none.
"""

import functools
import sys
import types
from typing import Any

from ...core import hooks

#: They also give NaN, and no error, for a matrix that holds one.
_PASS_NAN_ON = ("inv", "solve", "solve1", "cholesky_lo", "cholesky_up")
#: They do not converge on such a matrix, which is an error.
_FAIL_ON_NAN = ("svd", "svd_f", "svd_s", "lstsq")


def _raising(np: Any, routine: Any, fails_on_nan: bool) -> Any:
    @functools.wraps(routine)
    def checked(matrix: Any, *args: Any, **options: Any) -> Any:
        result = routine(matrix, *args, **options)
        first = np.asarray(result[0] if isinstance(result, tuple) else result)
        if np.geterr()["invalid"] == "call" and np.isnan(first).any():
            # A failure leaves the singular values NaN too, whereas a NaN on the right-hand side does not.
            has_failed = np.isnan(result[-1] if isinstance(result, tuple) else result).any()
            if has_failed and (fails_on_nan or all(np.isfinite(given).all() for given in (matrix, *args))):
                np.geterrcall()("invalid value", 8)
        return result

    return checked


def adapt(linalg: Any) -> None:
    np = sys.modules["numpy"]
    routines = types.SimpleNamespace(**vars(linalg._umath_linalg))
    for name in (*_PASS_NAN_ON, *_FAIL_ON_NAN):
        if routine := getattr(routines, name, None):
            setattr(routines, name, _raising(np, routine, name in _FAIL_ON_NAN))
    linalg._umath_linalg = routines


def install() -> None:
    hooks.adapters["numpy.linalg._linalg"] = adapt
