"""Gives the code that a snippet hands to `exec` or `eval` the same 64-bit integers as the snippet has."""

import ast
import builtins
import copy
import weakref
from types import CodeType
from typing import Any

from ...core.snippet import compile_users_code
from . import wide_arrays, wide_syntax

#: The source, mode and flags of what `compile` has made. That code stays as it is, since a snippet may inspect it.
_origins: weakref.WeakKeyDictionary[CodeType, tuple[Any, str, int]] = weakref.WeakKeyDictionary()
_widened: weakref.WeakKeyDictionary[CodeType, CodeType] = weakref.WeakKeyDictionary()


def _compile(source: Any, filename: Any, mode: str, flags: int = 0, *rest: Any, **options: Any) -> Any:
    code = compile(source, filename, mode, flags, *rest, **options)
    # Further arguments ask for an optimisation, which compiling again would lose.
    if isinstance(code, CodeType) and not rest and "optimize" not in options:
        _origins[code] = (source, mode, flags)
    return code


def adapt_compile(function: Any) -> Any:
    """The name `compile` may also mean another function, such as `re.compile`."""
    return _compile if function is compile else function


def _may_use_numpy(source: Any) -> bool:
    if wide_arrays.np is not None:
        return True
    if isinstance(source, ast.AST):
        return any(isinstance(node, ast.Import | ast.ImportFrom) for node in ast.walk(source))
    return "import" in str(source)


def _has_own_builtins(scope: Any) -> bool:
    """Rewritten code cannot run there, because it finds our functions among the builtins."""
    own = scope.get("__builtins__", builtins) if isinstance(scope, dict) else builtins
    return own is not builtins and own is not vars(builtins)


def _widened_code(code: CodeType) -> CodeType:
    if code not in _origins or not _may_use_numpy(_origins[code][0]):
        return code
    # It is compiled again only once, because a snippet compiles ahead to save time in a loop.
    if code not in _widened:
        source, mode, flags = _origins[code]
        # The tree is changed in place, so it must not be the snippet's own.
        tree: Any = copy.deepcopy(source) if isinstance(source, ast.AST) else ast.parse(source, code.co_filename, mode)
        wide_syntax.rewrite(list(ast.walk(tree)))
        _widened[code] = compile(tree, code.co_filename, mode, flags)
    return _widened[code]


def adapt_arguments(mode: str, source: Any, *scopes: Any) -> tuple[Any, ...]:
    """The positional arguments of `exec` or `eval`, whose name is the `mode`."""
    if scopes and _has_own_builtins(scopes[0]):
        return (source, *scopes)
    if isinstance(source, CodeType):
        source = _widened_code(source)
    elif isinstance(source, str) and _may_use_numpy(source):
        source = compile_users_code(source.lstrip(" \t") if mode == "eval" else source, "<string>", mode)
    return (source, *scopes)
