"""Points a snippet's code at `wide_calls`, so that NumPy's default integer has 64 bits there.

In WebAssembly that integer has 32 bits, and the libraries on top of NumPy are compiled to expect it. So NumPy keeps
it for them, and the user's own code is rewritten: `f(x)` becomes `__wide_call__(f)(x)`, and so on.
"""

import ast
import builtins

from ...core.snippet import call_of

CALL = "__wide_call__"
ATTRIBUTES = "__wide_attributes__"
COMPARED = "__wide_compared__"
SOURCE = "__wide_source__"
COMPILE = "__wide_compile__"
PATTERNS = "__wide_patterns__"

#: NumPy's names for integers of the platform's width, and what they are on other machines.
PLATFORM_TYPES = {
    "int_": "int64",
    "long": "int64",
    "intp": "int64",
    "uint": "uint64",
    "ulong": "uint64",
    "uintp": "uint64",
}
#: They make arrays by indexing.
GRIDS = {"r_", "c_", "mgrid", "ogrid"}
#: These hand `sys.maxsize` to C as "no limit", where only the real one fits.
_TAKE_REAL_MAXSIZE = {"field_size_limit", "islice", "deque", "read", "split"}
#: Tight loops are full of these methods, and no array has them.
_PLAIN_METHODS = {name for kind in (str, list, dict, set) for name in dir(kind)} - {"add", "count", "copy", "partition"}
#: It refuses an array that anything else refers to, as a bound method would.
_PLAIN_METHODS.add("resize")
_NUMPY_NAMES = ("np", "numpy")


def _may_reach_numpy(function: ast.expr, own_names: set[str]) -> bool:
    if isinstance(function, ast.Name):
        return function.id not in own_names and not hasattr(builtins, function.id)
    if not isinstance(function, ast.Attribute):
        return True
    receiver = function.value
    if isinstance(receiver, ast.Name) and receiver.id in ("math", "json", "re", "os", "time", "asyncio"):
        return False
    if isinstance(receiver, ast.Attribute):
        # As in `np.strings.find`.
        receiver = receiver.value
    return function.attr not in _PLAIN_METHODS or (isinstance(receiver, ast.Name) and receiver.id in _NUMPY_NAMES)


def _names_int(node: ast.expr) -> bool:
    if isinstance(node, ast.Tuple | ast.List):
        return any(map(_names_int, node.elts))
    return (isinstance(node, ast.Name) and node.id == "int") or (isinstance(node, ast.Constant) and node.value == "int")


def _rewrite_call(node: ast.Call, own_names: set[str], untouched: set[ast.AST]) -> None:
    function = node.func
    name = getattr(function, "id", None) or getattr(function, "attr", None)
    if name in _TAKE_REAL_MAXSIZE:
        untouched.update(argument for argument in node.args if getattr(argument, "attr", None) == "maxsize")
    is_plain = isinstance(function, ast.Name)
    first = node.args[0] if node.args else None
    if is_plain and name in ("exec", "eval") and first and not isinstance(first, ast.Starred):
        adapted = call_of(SOURCE, node, ast.copy_location(ast.Constant(name), node), *node.args)
        node.args = [ast.copy_location(ast.Starred(adapted, ast.Load()), node)]
    if is_plain and name == "compile":
        node.func = call_of(COMPILE, function, function)
    # These call their first argument on the snippet's behalf. The `map` of pandas takes only that, and looks at it.
    if name in ("map", "reduce", "starmap") and isinstance(first, ast.Attribute) and (is_plain or len(node.args) > 1):
        node.args[0] = call_of(CALL, node, first)
    if _may_reach_numpy(function, own_names):
        node.func = call_of(CALL, function, function)


def _rewrite_comparison(node: ast.Compare) -> None:
    """For `array.dtype == int`."""
    if len(node.ops) == 1 and isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn):
        if _names_int(node.comparators[0]):
            node.left = call_of(COMPARED, node, node.left)
        elif _names_int(node.left) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            node.comparators[0] = call_of(COMPARED, node, node.comparators[0])


def _rewrite_pattern(node: ast.MatchValue) -> None:
    """For `case "int"` and `case np.int_`."""
    value = node.value
    if _names_int(value):
        patterns = ast.copy_location(ast.Name(PATTERNS, ast.Load()), value)
        node.value = ast.copy_location(ast.Attribute(patterns, "int", ast.Load()), value)
    elif isinstance(value, ast.Attribute) and getattr(value.value, "id", None) in _NUMPY_NAMES:
        value.attr = PLATFORM_TYPES.get(value.attr, value.attr)


def rewrite(nodes: list[ast.AST]) -> None:
    """Changes a tree in place. `nodes` are all of its nodes, each ahead of its children."""
    own_names = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef)}
    untouched: set[ast.AST] = set()
    for node in nodes:
        if node in untouched:
            continue
        if isinstance(node, ast.Call):
            _rewrite_call(node, own_names, untouched)
        elif isinstance(node, ast.Attribute):
            if (node.attr in PLATFORM_TYPES or node.attr in GRIDS or node.attr == "maxsize") and isinstance(
                node.ctx, ast.Load
            ):
                node.value = call_of(ATTRIBUTES, node.value, node.value)
        elif isinstance(node, ast.Compare):
            _rewrite_comparison(node)
        elif isinstance(node, ast.ImportFrom) and node.module == "numpy":
            for alias in node.names:
                if alias.name in PLATFORM_TYPES:
                    alias.name, alias.asname = PLATFORM_TYPES[alias.name], alias.asname or alias.name
        elif isinstance(node, ast.MatchValue):
            # A pattern must stay a dotted name.
            untouched.update(ast.walk(node))
            _rewrite_pattern(node)
        elif isinstance(node, ast.MatchClass):
            untouched.update(ast.walk(node.cls))
