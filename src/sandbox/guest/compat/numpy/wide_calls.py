"""What the code that `wide_syntax` rewrote runs: a snippet's calls of NumPy, and of the libraries on top of it.

Going in, `int` as a dtype and lists of integers become 64-bit. Coming out, so does an integer array that has 32 bits
only because that is the default here. What is `int32` on any machine stays so.
"""

import builtins
import functools
import inspect
import sys
import types
import warnings
from collections.abc import Callable
from typing import Any

from ...core import hooks, host
from . import wide_arrays, wide_dtypes, wide_hints, wide_pandas, wide_source, wide_syntax
from .wide_arrays import is_narrow, widened, widened_operand
from .wide_dtypes import names_int32, widen_dtypes

_OUR_FILES = "<toolplane>/compat/numpy/wide_"

_PACKAGES = {"numpy", "pandas", "scipy", "sklearn", "skimage", "xarray"}
#: These read their caller's variables, so no frame of ours may come between.
_READ_CALLER = {"query", "eval", "bmat", "read_hdf"}

#: They compute with their arguments, so a list must be wide before they do. So do all ufuncs.
_COMPUTING = set(
    "apply_along_axis apply_over_axes around average choose clip convolve correlate cross diff dot ediff1d einsum "
    "empty_like full_like histogram inner insert kron matrix_power multi_dot nanpercentile nanquantile ones_like outer "
    "pad percentile piecewise poly1d polyadd polyder polymul polysub polyval ptp quantile round select tensordot "
    "trapezoid vander vdot vecdot where zeros_like".split()
)
#: Their compiled code computes in the type of its first two arguments.
_COMPUTING_MODULES = ("scipy.sparse", "scipy.signal", "scipy.linalg", "scipy.ndimage")
#: The functions and ufuncs that can overflow and have no effect, so that they can be run twice.
_CHECKED = set(
    "add subtract multiply power square left_shift lcm matmul convolve correlate cross dot einsum inner kron "
    "matrix_power outer tensordot vander vdot vecdot".split()
)
#: Their results are sums, counts or positions, which have the default width whatever went in.
_DEFAULT_WIDTH = set(
    "sum prod cumsum cumprod nansum nanprod nancumsum nancumprod cumulative_sum cumulative_prod trace argmax argmin "
    "argpartition argsort argwhere bincount count_nonzero digitize flatnonzero lexsort nanargmax nanargmin nonzero "
    "searchsorted unravel_index ravel_multi_index factorize cut qcut get_indexer get_indexer_for "
    "get_indexer_non_unique indexer_at_time indexer_between_time asof_locs get_slice_bound".split()
)
#: What these return is 32-bit on any machine, if it is here.
_OWN_WIDTH = {"load", "frexp", "read_array", "open_memmap", "int32", "intc"}
#: Their first argument is a function, which `int` can be too.
_TAKE_FUNCTION = {"vectorize", "apply_along_axis", "apply_over_axes", "frompyfunc", "fromfunction"}
#: These methods of pandas call their first argument with the others.
_PASS_ARGUMENTS_ON = {"pipe", "apply", "map", "agg", "aggregate", "transform"}


def _may_carry_int32(value: Any) -> bool:
    """Whether a 32-bit result could have its width from this argument."""
    if value is None or type(value) in (int, float, bool, range, slice):
        return False
    if wide_arrays.is_plain_sequence(value):
        return any(map(_may_carry_int32, value if len(value) <= 8 else (value[0], value[-1])))
    np = wide_arrays.np
    if isinstance(value, str | type | np.dtype):
        return names_int32(value)
    if isinstance(dtype := getattr(value, "dtype", None), np.dtype):
        # A record may have such a field, and NumPy adds uint16 to a signed type in 32 bits.
        return bool(dtype == np.int32 or dtype == np.uint16 or dtype.kind == "V")
    # An image, a buffer or a data frame brings its own width.
    return not (callable(value) or inspect.ismodule(value) or type(value).__module__.startswith("numpy.random"))


def _widen_operands(function: Any, name: str, args: list[Any], options: dict[str, Any]) -> None:
    np = wide_arrays.np
    count = function.nin if isinstance(function, np.ufunc) else 2 if name == "outer" else len(args)
    first = 1 if name in ("einsum", "where") else 0
    if name == "einsum" and not (args and isinstance(args[0], str)):
        return
    for at in range(first, min(count, len(args))):
        if name in ("select", "multi_dot") and type(args[at]) is list:
            args[at] = [np.int64(item) if type(item) is int else widened_operand(item) for item in args[at]]
        elif name != "piecewise" or at == 0:
            args[at] = widened_operand(args[at])
    if "weights" in options:
        options["weights"] = widened_operand(options["weights"])
    # A Python int takes the type of the array beside it. Without one it would get the default width.
    if isinstance(function, np.ufunc) or name in ("where", "dot", "outer", "polyval"):
        operands = args[first:count]
        if all(type(item) in (int, bool) or getattr(item, "dtype", None) == np.bool_ for item in operands):
            args[first:count] = [
                np.int64(item) if type(item) is int and abs(item) < 2**63 else item for item in operands
            ]


def _returning_wide(function: Any) -> Any:
    """NumPy makes room for all of a function's results by the type of the first."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        result = function(*args, **options)
        return wide_arrays.np.int64(result) if type(result) is int and abs(result) < 2**63 else widened_operand(result)

    return call


def _warn_of_invalid_cast(source: Any, result: Any) -> None:
    """WebAssembly turns NaN into 0 and clamps what is too large, with no flag for NumPy's own warning."""
    np = wide_arrays.np
    kinds = [getattr(getattr(value, "dtype", None), "kind", None) for value in (source, result)]
    if kinds == ["f", "i"] and isinstance(result.dtype, np.dtype) and source.size and result.dtype.itemsize >= 4:
        limit = 2.0 ** (8 * result.dtype.itemsize - 1)
        values = np.asarray(source)
        if not (float(values.min()) >= -limit and float(values.max()) < limit) and np.geterr()["invalid"] != "ignore":
            warnings.warn("invalid value encountered in cast", RuntimeWarning, stacklevel=1)


def _call_numpy(function: Any, name: str, /, *given: Any, **options: Any) -> Any:
    np = wide_arrays.np
    receiver = getattr(function, "__self__", None)
    args = list(given)
    has_dtype = widen_dtypes(function, name, args, options)
    if name in _TAKE_FUNCTION:
        if name in ("vectorize", "apply_along_axis") and args and inspect.isfunction(args[0]) and not has_dtype:
            args[0] = _returning_wide(args[0])
    else:
        args = [np.int64 if argument is int else argument for argument in args]
    if name == "randint" and (not has_dtype or given[3:] == (int,) or options.get("dtype") is np.int64):
        drawn = function(*args[:3], **{**options, "dtype": np.int64})
        return drawn if drawn.ndim or has_dtype else int(drawn)
    if name in ("errstate", "seterr") and not {"raise", "call"}.isdisjoint(map(str, (*args, *options.values()))):
        host.current.get().note(
            "WebAssembly has no floating-point flags, so NumPy will not raise on a division by zero, an overflow or a "
            "NaN. Test the result with np.isfinite."
        )
    if name == "binomial" and args:
        args[0] = wide_arrays.as_index(args[0])
    is_ufunc = isinstance(function, np.ufunc)
    if (is_ufunc or name in _COMPUTING) and not has_dtype:
        _widen_operands(function, name, args, options)
    elif isinstance(function, np.vectorize):
        args = [argument if isinstance(argument, tuple) else widened_operand(argument) for argument in args]
    elif isinstance(receiver, np.ufunc) and name != "at" and args and not has_dtype:
        args[0] = widened_operand(args[0])
    has_output = options.get("out") is not None or (is_ufunc and len(args) > function.nin)
    if name in _CHECKED and not (has_dtype or has_output or receiver is not None):
        result = wide_arrays.without_wrapping(functools.partial(function, **options), args, is_users=True)
    else:
        result = function(*args, **options)
    if name == "astype":
        _warn_of_invalid_cast(receiver if hasattr(receiver, "dtype") else args[0], result)
    if has_dtype or has_output or name in _OWN_WIDTH or not wide_arrays.holds_narrow(result):
        return result
    is_total = name in ("reduce", "accumulate", "reduceat") and receiver in (np.add, np.multiply)
    if name in _DEFAULT_WIDTH or is_total:
        return widened(result, unsigned=True)
    return result if any(map(_may_carry_int32, (receiver, *args, *options.values()))) else widened(result)


def _widened_data(argument: Any) -> Any:
    """A sparse matrix takes its data as `(data, (rows, columns))` too."""
    if type(argument) is tuple and argument:
        return (widened_operand(argument[0]), *argument[1:])
    return widened_operand(argument)


def _adapt_passed_function(function: Any, arguments: list[Any]) -> Any:
    """pandas looks at which function it is given, so that is replaced only if it is to get `int` as an argument."""
    if type(function) is functools.partial:
        arguments = [arguments, function.args, function.keywords]
    if not wide_dtypes.names_default_integer(arguments):
        return function
    if type(function) is str and function == "astype":
        return lambda data, *args, **options: adapt_call(data.astype)(*args, **options)
    return adapt_call(function)


def _call_library(function: Any, name: str, /, *given: Any, **options: Any) -> Any:
    receiver = getattr(function, "__self__", None)
    args = list(given)
    has_dtype = widen_dtypes(function, name, args, options)
    if name == "is_dtype_equal" or (name in ("eq", "ne", "isin") and wide_dtypes.holds_dtypes(receiver)):
        args = [wide_dtypes.wide_dtype(list(item) if type(item) in (tuple, set) else item) for item in args]
        options = {key: wide_dtypes.wide_dtype(item) for key, item in options.items()}
    if name in _PASS_ARGUMENTS_ON and args:
        args[0] = _adapt_passed_function(args[0], [args[1:], options])
    module = str(getattr(function, "__module__", None))
    if module.startswith(_COMPUTING_MODULES) and not has_dtype and not name.startswith(("bmat", "block", "diags")):
        args[:2] = [_widened_data(argument) for argument in args[:2]]
    result = function(*args, **options)
    if name == "astype" and is_narrow(result):
        _warn_of_invalid_cast(receiver, result)
    if name in _DEFAULT_WIDTH and not has_dtype and options.get("out") is None:
        return widened(result, unsigned=True)
    return result


def adapt_call(function: Any) -> Any:
    """The function itself, unless it is NumPy's or belongs to a library on top of it."""
    np = wide_arrays.np
    if np is None:
        return function
    if type(function) is np.ufunc:
        has_integer_loop = function.__name__ not in wide_arrays.float_ufuncs
        return functools.partial(_call_numpy, function, function.__name__) if has_integer_loop else function
    if type(function) is functools.partial:
        adapted = adapt_call(function.func)
        return function if adapted is function.func else functools.partial(adapted, *function.args, **function.keywords)
    # A compiled method that is taken from its class, as in `np.ndarray.astype`, has no module of its own.
    owner = function.__objclass__ if type(function) is types.MethodDescriptorType else function
    module = getattr(owner, "__module__", None)
    if module is None or module == wide_arrays.__name__:
        module = type(getattr(function, "__self__", None)).__module__
        if isinstance(getattr(function, "__self__", None), np.ndarray):
            module = "numpy"
    package = module.partition(".")[0] if type(module) is str else None
    if package not in _PACKAGES or not callable(function):
        return function
    name = getattr(function, "__name__", "")
    if type(name) is not str or name in _READ_CALLER:
        return function
    if function is np.int32:
        host.current.get().names_int32 = True
    return functools.partial(_call_numpy if package == "numpy" else _call_library, function, name)


class _Grid:
    """`np.mgrid` and its like."""

    def __init__(self, grid: Any) -> None:
        self._grid = grid

    def __getitem__(self, key: Any) -> Any:
        result = self._grid[key]
        return result if _may_carry_int32(key) else widened(result)


class _NumpyAttributes:
    def __getattr__(self, name: str) -> Any:
        found = getattr(wide_arrays.np, wide_syntax.PLATFORM_TYPES.get(name, name))
        return _Grid(found) if name in wide_syntax.GRIDS else found


def adapt_attributes(owner: Any) -> Any:
    """For `np.int_`, and for `sys.maxsize`, which snippets use as a number that is larger than any other."""
    if owner is sys:
        return types.SimpleNamespace(maxsize=2**63 - 1)
    return _NumpyAttributes() if owner is wide_arrays.np and owner is not None else owner


def _show_at_caller(show: Callable[..., None]) -> Callable[..., None]:
    """A warning names the line of its caller, which would be one of ours."""

    def showwarning(message: Any, category: Any, filename: str, lineno: int, *rest: Any, **options: Any) -> None:
        if not filename.startswith(_OUR_FILES):
            return show(message, category, filename, lineno, *rest, **options)
        frame = sys._getframe()
        while frame.f_back and (frame.f_code.co_filename, frame.f_lineno) != (filename, lineno):
            frame = frame.f_back
        while frame.f_back and frame.f_code.co_filename.startswith(_OUR_FILES):
            frame = frame.f_back
        registry = frame.f_globals.setdefault("__warningregistry__", {})
        module = frame.f_globals.get("__name__", "<unknown>")
        warnings.warn_explicit(message, category, frame.f_code.co_filename, frame.f_lineno, module, registry)

    return showwarning


def install() -> None:
    hooks.rewriters.append(wide_syntax.rewrite)
    hooks.advisers.append(wide_hints.hint_for)
    hooks.adapters["numpy"] = wide_arrays.adapt
    hooks.adapters["numpy.ma.core"] = wide_arrays.adapt_masked_arrays
    hooks.adapters["pandas.core.dtypes.cast"] = wide_pandas.adapt_casts
    hooks.adapters["pandas.core.arrays.boolean"] = wide_pandas.adapt_booleans
    vars(builtins).update(
        {
            wide_syntax.CALL: adapt_call,
            wide_syntax.ATTRIBUTES: adapt_attributes,
            wide_syntax.COMPARED: wide_dtypes.adapt_compared,
            wide_syntax.SOURCE: wide_source.adapt_arguments,
            wide_syntax.PATTERNS: types.SimpleNamespace(int=wide_dtypes.IntPattern()),
            wide_syntax.COMPILE: wide_source.adapt_compile,
        }
    )
    warnings.showwarning = _show_at_caller(warnings.showwarning)
    warnings.filterwarnings("always", module=r"_toolplane\.compat\.numpy\.wide_")
