"""Turns an exception into the result's `error`: the snippet's own frames, and the next step."""

import ast
import difflib
import itertools
import linecache
import sys
import traceback
from collections.abc import Callable, Mapping
from types import TracebackType
from typing import Any

from . import host
from .imports import NETWORK_CLIENTS, NO_NETWORK
from .session import Session
from .snippet import parse
from .values import utf8

MAX_TEXT = 1 << 20
_LAST_RESULT = "__last_result__"
_OWN_FILES = ("<snippet", "/workspace/")
_NO_PROCESSES = (
    'The sandbox starts no programs. Call an allowed binary instead, as in `await cli("git").status().text()`.'
)


def _keep_own_frames(summary: traceback.TracebackException, seen: set[int]) -> None:
    if id(summary) in seen:
        return
    seen.add(id(summary))
    summary.stack[:] = [frame for frame in summary.stack if frame.filename.startswith(_OWN_FILES)]
    for related in (summary.__cause__, summary.__context__, *(summary.exceptions or ())):
        if related is not None:
            _keep_own_frames(related, seen)


def _format(error: BaseException) -> str:
    summary = traceback.TracebackException.from_exception(error, limit=-100)
    _keep_own_frames(summary, set())
    lines = "".join(summary.format()).splitlines()
    # Rows of carets cost tokens, and only a syntax error needs them.
    kept = [line[:500] for line in lines if isinstance(error, SyntaxError) or line.strip(" ~^|")]
    return "\n".join(kept)


def _tracebacks(error: BaseException) -> list[TracebackType]:
    found, entry = [], error.__traceback__
    while entry is not None:
        found.append(entry)
        entry = entry.tb_next
    return found


def modules_in(error: BaseException) -> set[str]:
    return {str(entry.tb_frame.f_globals.get("__name__")).partition(".")[0] for entry in _tracebacks(error)}


def _is_harmless(node: ast.AST) -> bool:
    parts = (ast.Name, ast.Subscript, ast.Slice, ast.Constant, ast.Load, ast.UnaryOp, ast.USub)
    return all(isinstance(part, parts) for part in ast.walk(node))


class _WithLastResult(ast.NodeTransformer):
    def visit_Await(self, node: ast.Await) -> ast.expr:
        return ast.Name(_LAST_RESULT, ast.Load())


def _subscripted(error: BaseException) -> Any:
    """The object whose subscript failed, if it can be had again without any effect."""
    entry = _tracebacks(error)[-1]
    frame, filename = entry.tb_frame, entry.tb_frame.f_code.co_filename
    position = next(itertools.islice(frame.f_code.co_positions(), entry.tb_lasti // 2, None))
    if not filename.startswith("<snippet"):
        return None
    tree = _WithLastResult().visit(ast.Module(parse("".join(linecache.getlines(filename)), filename), []))
    scope = {**frame.f_globals, **frame.f_locals, _LAST_RESULT: host.current.get().last_result}

    def holds_failure(node: Any) -> bool:
        return isinstance(node, ast.Subscript) and position == (
            (node.lineno, node.end_lineno, node.col_offset, node.end_col_offset)
        )

    failed: Any = next(filter(holds_failure, ast.walk(tree)), None)
    if failed is None or not _is_harmless(failed.value):
        return None
    # A comprehension's variable is gone by now, so its items are tried again.
    loops = [
        loop
        for node in ast.walk(tree)
        for loop in getattr(node, "generators", ())
        if isinstance(loop.target, ast.Name) and _is_harmless(loop.iter) and failed in ast.walk(node)
    ]
    if loops and _is_harmless(failed) and isinstance(items := eval(ast.unparse(loops[-1].iter), scope), list):
        subscript = compile(ast.unparse(failed), "<toolplane>", "eval")
        for item in items:
            scope[loops[-1].target.id] = item
            try:
                eval(subscript, scope)
            except type(error):
                break
    return eval(ast.unparse(failed.value), scope)


def _keys(mapping: Mapping[Any, Any]) -> str:
    shown = ", ".join(repr(key)[:60] for key in itertools.islice(mapping, 40))
    return f"Its keys are: {shown}{', ...' * (len(mapping) > 40)}." if mapping else "It is empty."


def _name_hint(name: str, session: Session) -> str:
    if name in NETWORK_CLIENTS:
        return NO_NETWORK
    if name in sys.stdlib_module_names:
        return f"Add `import {name}`."
    if spelling := {"true": "True", "false": "False", "null": "None"}.get(name):
        return f"Python spells it `{spelling}`."
    if near := difflib.get_close_matches(name, session.known_names(), 3, 0.7):
        return f"Did you mean {' or '.join(near)}?"
    sources = ", ".join(itertools.islice(session.sources, 30)) or "none"
    return f"Define it first, or find the capability with search_capabilities. The sources are: {sources}."


def _hint(error: BaseException, session: Session) -> str | None:
    if isinstance(error, BaseExceptionGroup):
        return _hint(error.exceptions[0], session)
    if isinstance(hint := getattr(error, "hint", None), str):
        return hint
    message = str(error)
    modules = modules_in(error)
    if isinstance(error, NameError) and error.name:
        return _name_hint(error.name, session)
    if any(f"{kind}' object" in message for kind in ("Call", "Reading", "coroutine")):
        return "An `await` is missing. To index a result, write `(await tool(...))[key]`."
    if isinstance(error, AttributeError) and isinstance(error.obj, dict):
        return f"It is a dict: write `[{error.name!r}]`. {_keys(error.obj)}"
    if isinstance(error, KeyError | TypeError | IndexError):
        container = _subscripted(error)
        if isinstance(container, Mapping):
            return _keys(container)
        if isinstance(container, str):
            return f"It is text, not parsed data. It starts with {container[:200]!r}."
        if isinstance(container, list):
            first = container[0] if container else None
            return f"It is a list of {len(container)}." + (
                f" First item: {_keys(first)}" if isinstance(first, dict) else ""
            )
    if isinstance(error, TypeError) and _tracebacks(error)[-1].tb_frame.f_globals["__name__"] == "asyncio.tasks":
        return (
            "Functions from `tools` block and return values. For asyncio, call the source itself: `source.tool(...)`."
        )
    if isinstance(error, MemoryError):
        return "The session reached limits.memory_mb. `del` large variables or `await reset_session()`, and work in pieces."
    if isinstance(error, RecursionError):
        return "Use a loop or an explicit stack in place of such deep recursion."
    if isinstance(error, SyntaxError) and "__main__" not in modules:
        return "Fix that line and send the whole snippet again; none of it ran."
    if isinstance(error, OSError | RuntimeError | ImportError):
        if modules & {"socket", "http", "urllib", "ssl", *NETWORK_CLIENTS}:
            return NO_NETWORK
        if modules & {"subprocess", "multiprocessing"} or "support processes" in message:
            return _NO_PROCESSES
        if "start new thread" in message:
            return "There are no threads here. `asyncio.gather` runs calls concurrently."
    if isinstance(error, FileNotFoundError):
        return "Only /workspace (the working directory) and /tmp hold files; `os.listdir()` shows them. Reach others through a capability."
    return None


def describe(error: BaseException, session: Session) -> dict[str, str]:
    """Never raises: a snippet's exception can be as broken as any of its objects."""
    parts: dict[str, Callable[[], str | None]] = {
        "message": lambda: str(error),
        "traceback": lambda: _format(error),
        "hint": lambda: _hint(error, session),
    }
    described = {"type": type(error).__name__[:200]}
    for key, make in parts.items():
        try:
            described[key] = utf8((make() or "")[:MAX_TEXT]).decode()
        except Exception:
            described[key] = ""
    return described
