"""Compiles a snippet so that it behaves as a file does, with top-level `await` and `return` added."""

import ast
import inspect
import linecache
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

from . import hooks

VALUE = "__value__"
AWAITABLE = "__awaitable__"
IMPORT_ALL = "__import_all__"
SOURCES_KEPT = 200

_FENCE = re.compile(r"\A(\s*)```[\w+-]*[ \t]*(\n.*?)\n?[ \t]*```\s*\Z", re.DOTALL)
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Lambda)


@dataclass
class Snippet:
    code: CodeType
    #: Names that it reads, names that it binds in any scope, and those of the first that it calls.
    reads: set[str] = field(default_factory=set)
    binds: set[str] = field(default_factory=set)
    calls: set[str] = field(default_factory=set)
    #: Whether it calls `json.loads` or its like.
    parses_text: bool = False

    @property
    def is_async(self) -> bool:
        return bool(self.code.co_flags & inspect.CO_COROUTINE)


def parse(source: str, filename: str) -> list[ast.stmt]:
    source = source.removeprefix("\ufeff").replace("\r\n", "\n")
    if fenced := _FENCE.match(source):
        source = "\n" * fenced[1].count("\n") + fenced[2]
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    try:
        return ast.parse(source, filename).body
    except IndentationError as error:
        # Parsed as a block, an indented snippet keeps the text of its strings, which dedent would change.
        try:
            block: Any = ast.parse(f"if 1:\n{source}", filename)
        except SyntaxError:
            ast.parse(textwrap.dedent(source), filename)
            raise error from None
        ast.increment_lineno(block, -1)
        return [*block.body[0].body, *block.body[1:]]


def call_of(name: str, at: ast.AST, *args: ast.expr) -> ast.Call:
    function = ast.copy_location(ast.Name(name, ast.Load()), at)
    return ast.copy_location(ast.Call(function, list(args), []), at)


def _rewrite(nodes: list[ast.AST]) -> None:
    for rewrite in hooks.rewriters:
        rewrite(nodes)


def compile_users_code(source: str | bytes, filename: str, mode: str = "exec") -> CodeType:
    """For a module of the workspace, or what a snippet hands to `exec`. It gets the patches, but no leniency."""
    tree: Any = ast.parse(source, filename, mode)
    _rewrite(list(ast.walk(tree)))
    code: CodeType = compile(tree, filename, mode, dont_inherit=True)
    return code


def _top_level(nodes: list[Any]) -> Iterator[Any]:
    """Every node outside of functions and classes."""
    for node in nodes:
        yield node
        if not isinstance(node, _SCOPES):
            yield from _top_level(list(ast.iter_child_nodes(node)))


class _AsFunctionBody(ast.NodeTransformer):
    """Rewrites the few statements that are legal in a file but not, or not the same, in a function."""

    def visit(self, node: ast.AST) -> Any:
        return node if isinstance(node, _SCOPES) else super().visit(node)

    def visit_Global(self, node: ast.Global) -> ast.stmt:
        return ast.copy_location(ast.Pass(), node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        node.simple = 0
        node.annotation = ast.Constant(None)
        return self.generic_visit(node)

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.stmt:
        if node.names[0].name != "*":
            return node
        return ast.copy_location(ast.Expr(call_of(IMPORT_ALL, node, ast.Constant(node.module))), node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = node.func.id if isinstance(node.func, ast.Name) and not node.keywords else None
        if name in ("locals", "vars", "dir") and not node.args:
            return call_of("sorted", node, call_of("globals", node)) if name == "dir" else call_of("globals", node)
        if name in ("exec", "eval") and len(node.args) == 1:
            node.args.append(call_of("globals", node))
        return self.generic_visit(node)


def _compile_with_returns(body: list[ast.stmt], filename: str, is_async: bool) -> CodeType:
    """A real `return`, unlike an exception, passes `except:` and `with` unnoticed. Every name stays global."""
    futures = [node for node in body if isinstance(node, ast.ImportFrom) and node.module == "__future__"]
    function: Any = ast.parse(f"{'async ' * is_async}def snippet(): pass").body[0]
    function.body = [_AsFunctionBody().visit(node) for node in body if node not in futures]
    module = ast.fix_missing_locations(ast.Module([*futures, function], []))

    def compiled() -> CodeType:
        constants = compile(module, filename, "exec", dont_inherit=True).co_consts
        return next(code for code in constants if isinstance(code, CodeType) and code.co_name == "snippet")

    draft = compiled()
    if names := [name for name in {*draft.co_varnames, *draft.co_cellvars} if name.isidentifier()]:
        function.body.insert(0, ast.copy_location(ast.Global(names), function))
    return compiled().replace(co_name="<module>")


def _survey(nodes: list[ast.AST], snippet: Snippet) -> int:
    """Notes the names in use, makes `await` harmless on a finished value, and counts the returns."""
    returns = 0
    for node in nodes:
        if isinstance(node, ast.Name):
            (snippet.reads if isinstance(node.ctx, ast.Load) else snippet.binds).add(node.id)
        elif isinstance(node, ast.Call):
            if isinstance(node.func, ast.Name):
                snippet.calls.add(node.func.id)
        elif isinstance(node, ast.Await):
            node.value = call_of(AWAITABLE, node.value, node.value)
        elif isinstance(node, ast.alias):
            snippet.binds.add((node.asname or node.name).partition(".")[0])
        elif isinstance(node, ast.arg):
            snippet.binds.add(node.arg)
        elif isinstance(node, ast.Return):
            returns += 1
        elif isinstance(name := getattr(node, "name", None), str):
            snippet.binds.add(name)
    return returns


def compile_script(source: str, name: str) -> Snippet:
    """A file of the scripts' folder. It gets a snippet's leniencies, but has no value."""
    filename = f"<snippet file {name}.py>"
    tree = ast.Module(parse(source, filename), [])
    script = Snippet(compile_script.__code__)
    everything = list(ast.walk(tree))
    _survey(everything, script)
    _rewrite(everything)
    script.code = compile(tree, filename, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    return script


def compile_snippet(source: str, number: int) -> Snippet:
    """Its value is what the code returns, or else what it leaves in the global `VALUE`."""
    filename = f"<snippet {number}>"
    linecache.cache.pop(f"<snippet {number - SOURCES_KEPT}>", None)
    tree = ast.Module(parse(source, filename), [])
    body = tree.body
    snippet = Snippet(compile_snippet.__code__)
    snippet.parses_text = "loads" in source or "eval" in source
    everything = list(ast.walk(tree))
    returns = _survey(everything, snippet)
    _rewrite(everything)
    if body and isinstance(last := body[-1], ast.Expr | ast.Return):
        returns -= isinstance(last, ast.Return)
        target = ast.copy_location(ast.Name(VALUE, ast.Store()), last)
        body[-1] = ast.copy_location(
            ast.Assign([target], last.value or ast.copy_location(ast.Constant(None), last)), last
        )
    nodes = list(_top_level(body)) if returns else []
    try:
        if any(isinstance(node, ast.Return) for node in nodes):
            if stray := next((node for node in nodes if isinstance(node, ast.Yield | ast.YieldFrom)), None):
                raise SyntaxError("'yield' outside function", (filename, stray.lineno, stray.col_offset + 1, None))
            waits = (ast.Await, ast.AsyncFor, ast.AsyncWith)
            is_async = any(isinstance(node, waits) or getattr(node, "is_async", False) for node in nodes)
            snippet.code = _compile_with_returns(body, filename, is_async)
        else:
            snippet.code = compile(tree, filename, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    except SyntaxError as error:
        error.text = error.text or linecache.getline(filename, error.lineno or 0)
        raise
    return snippet
