"""The next step after an exception."""

import ast
import difflib
import itertools
import json
import linecache
import re
import sys
from collections.abc import Mapping
from types import TracebackType
from typing import Any

from ..core import attachments, encoded_text, hooks, host, imports
from ..core.imports import NETWORK_CLIENTS, NO_NETWORK
from ..core.snippet import parse
from . import host_paths
from .session import Session

_LAST_RESULT, _PARSED = "__last_result__", "__parsed__"
_USUAL_BINARIES = {"git", "gh", "rg", "jq", "kubectl", "docker", "npm", "cargo", "curl"}
_SQLITE_STEPS = {
    "database is locked": (
        "Another program is using it. Try again, or wait longer with `connect(..., timeout=30)`. In WAL mode it can "
        "always be read without any pragma, but written only while no other program has it open."
    ),
    "readonly database": (
        "The workspace may be read-only, and only the backends pyodide and local_unsafe can write a database there. "
        "To work on a copy, use `connection.backup(sqlite3.connect('/tmp/copy.db'))`. If even reading fails, a write was "
        "left unfinished: ask the user to open the database once with a program that may write to it."
    ),
    "disk I/O error": "The database may have been replaced, or changed since an earlier run. Close it, and connect again.",
    "locking protocol": "The database may have been replaced. Close it, and connect again.",
    "unable to open database file": "Check the path. A database in WAL mode may need a `connect` of its own in this run.",
}
_NO_PIP = (
    "There is no pip here; importing a package installs it. If that is not allowed, ask the user to run "
    "`toolplane packages allow NAME`."
)
_NO_PROCESSES = (
    'The sandbox starts no programs. Call an allowed binary instead, as in `await cli("git").status().text()`.'
)
_NO_WORKERS = (
    "The sandbox cannot fork. Use a plain loop or ThreadPoolExecutor; `asyncio.gather` runs calls concurrently."
)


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

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        is_parsing = ast.unparse(node.func) == "json.loads" and len(node.args) == 1
        return ast.Subscript(ast.Name(_PARSED, ast.Load()), node.args[0], ast.Load()) if is_parsing else node


class _Parsed:
    def __getitem__(self, text: Any) -> Any:
        return json.loads(text)


def _subscripted(error: BaseException) -> Any:
    """The object whose subscript failed, if it can be had again without any effect."""
    entry = _tracebacks(error)[-1]
    frame, filename = entry.tb_frame, entry.tb_frame.f_code.co_filename
    position = next(itertools.islice(frame.f_code.co_positions(), entry.tb_lasti // 2, None))
    if not filename.startswith("<snippet"):
        return None
    tree = _WithLastResult().visit(ast.Module(parse("".join(linecache.getlines(filename)), filename), []))
    scope = {**frame.f_globals, **frame.f_locals, _PARSED: _Parsed(), _LAST_RESULT: host.current.get().last_result}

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
    if loops and _is_harmless(failed) and isinstance(items := eval(ast.unparse(loops[-1].iter), scope), list | str):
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
    if name == "__file__":
        return "A snippet is no file. Its working directory is /workspace, so use relative paths or `Path.cwd()`."
    if name in sys.stdlib_module_names:
        return f"Add `import {name}`."
    if spelling := {"true": "True", "false": "False", "null": "None"}.get(name):
        return f"Python spells it `{spelling}`."
    if name.startswith("mcp__") and name.count("__") > 1:
        return f"Here it is `{name.replace('__', '.', 2)}`."
    if name in _USUAL_BINARIES:
        return f"If you mean the program, it is not allowed. Ask the user to run `toolplane cli allow {name}`."
    if near := difflib.get_close_matches(name, session.known_names(), 3, 0.7):
        return f"Did you mean {' or '.join(near)}?"
    if not session.sources:
        return "Define it first. There are no sources; search_capabilities with no query says why."
    sources = ", ".join(itertools.islice(session.sources, 30))
    return f"Define it first, or find the capability with search_capabilities. The sources are: {sources}."


def _missing_package_hint(error: BaseException) -> str | None:
    """A library that lacks an optional package has its own words for it, and advises pip."""
    causes = (error, error.__cause__, error.__context__)
    names = [cause.name for cause in causes if isinstance(cause, ModuleNotFoundError)]
    if isinstance(error, ImportError) or "install" in str(error):
        names += re.findall(r"\w+", str(error)[:500])
    return next((imports.missing[name] for name in names if name in imports.missing), None)


def _unparsed_text_hint(error: BaseException) -> str | None:
    """For an error that comes of taking a result's text for the data in it."""
    if isinstance(error, json.JSONDecodeError):
        return encoded_text.advice("That is", error.doc)
    if isinstance(error, AttributeError) and isinstance(error.obj, str) and len(error.obj) > 1:
        return encoded_text.advice("It is", error.obj)
    if not re.search(r"\bstr(ing)?\b|constructor not properly|to unpack|malformed node", str(error)[:500]):
        return None
    texts = [(f"{label} returned", text) for label, text in host.current.get().texts.items()]
    frames = [
        entry.tb_frame for entry in _tracebacks(error) if entry.tb_frame.f_code.co_filename.startswith("<snippet")
    ]
    for frame in frames[-1:]:
        scope = {**frame.f_globals, **frame.f_locals}
        used = (*frame.f_code.co_varnames, *frame.f_code.co_names)
        texts += [(f"`{name}` is", scope[name]) for name in used if isinstance(scope.get(name), str)]
    return next(filter(None, itertools.starmap(encoded_text.advice, texts)), None)


def hint_for(error: BaseException, session: Session) -> str | None:
    if isinstance(error, BaseExceptionGroup):
        return hint_for(error.exceptions[0], session)
    if isinstance(error, ModuleNotFoundError) and error.name in session.sources:
        return f"`{error.name}` is a source, and needs no import. Its blocking forms are in `tools.{error.name}`."
    if isinstance(error, ModuleNotFoundError) and error.name == "toolplane":
        return "`call_tool` and the sources need no import. Their blocking forms are in `tools`."
    if isinstance(hint := getattr(error, "hint", None), str):
        return hint
    message = str(error)
    modules = modules_in(error)
    if isinstance(error, NameError) and error.name:
        return _name_hint(error.name, session)
    if missing := _missing_package_hint(error):
        return missing
    if re.search(r"\b(Call|CommandCall|Reading|coroutine)\b", message) and isinstance(
        error, TypeError | AttributeError
    ):
        return "An `await` is missing, or its parentheses: to use a result at once, write `(await tool(...))[key]`."
    if "async_generator" in message:
        return "With `await` inside, a generator expression is asynchronous. Use a list: `sum([... for ...])`."
    if isinstance(error, AttributeError) and error.name in ("data", "mime_type") and attachments.media_of(error.obj):
        keys = f" The result itself is a dict. {_keys(error.obj)}" if isinstance(error.obj, dict) else ""
        return f"For the media that came with this result, write `media_of(result)[0].{error.name}`.{keys}"
    if isinstance(error, AttributeError) and isinstance(error.obj, dict):
        spelling = f": write `[{error.name!r}]`" if error.name in error.obj else ""
        return f"It is a dict{spelling}. {_keys(error.obj)}"
    line = (error.text or "").lstrip() if isinstance(error, SyntaxError) else ""
    if (isinstance(error, ImportError) and "pip" in message) or "micropip" in modules or re.match(r"[!%]?pip ", line):
        return _NO_PIP
    if line.startswith("!"):
        return _NO_PROCESSES
    if re.match(r"(const|let|var|function) \w", line):
        return "That is JavaScript, and this runs Python. None of it ran."
    if step := next((step for said, step in _SQLITE_STEPS.items() if said in message), None):
        return step
    if isinstance(error, KeyError | TypeError | IndexError):
        container = _subscripted(error)
        if isinstance(container, Mapping):
            return _keys(container)
        if isinstance(container, str):
            # One character is what indexing or looping over a text gives.
            how_to_read = _unparsed_text_hint(error) if len(container) == 1 else encoded_text.advice("It is", container)
            return how_to_read or f"It is text, not parsed data. It starts with {container[:200]!r}."
        if isinstance(container, list):
            first = container[0] if container else None
            return f"It is a list of {len(container)}." + (
                f" First item: {_keys(first)}" if isinstance(first, dict) else ""
            )
    if isinstance(error, TypeError) and _tracebacks(error)[-1].tb_frame.f_globals["__name__"] == "asyncio.tasks":
        return (
            "asyncio takes calls one by one, as in `gather(*calls)`, and `wait` takes tasks. "
            "Functions from `tools` block and give values, not calls."
        )
    if isinstance(error, TypeError | ValueError | AttributeError) and (unparsed := _unparsed_text_hint(error)):
        return unparsed
    if isinstance(error, MemoryError):
        return "The session reached limits.memory_mb. `del` large variables or `await reset_session()`, and work in pieces."
    if isinstance(error, RecursionError):
        return "Use a loop or an explicit stack in place of such deep recursion."
    if isinstance(error, SyntaxError) and "__main__" not in modules:
        return "Fix that line and send the whole snippet again; none of it ran."
    for advise in hooks.advisers:
        if (step := advise(error)) is not None:
            return step
    if isinstance(error, OSError | RuntimeError | ImportError):
        if modules & {"socket", "http", "urllib", "ssl", *NETWORK_CLIENTS}:
            return NO_NETWORK
        if imports.IN_PYODIDE and ("multiprocessing" in modules or "multiprocessing" in message):
            return _NO_WORKERS
        if "subprocess" in modules:
            return _NO_PROCESSES
    if isinstance(error, ModuleNotFoundError) and error.name in sys.stdlib_module_names:
        instead = "Keep the data with `sqlite3` or `pickle`" if error.name == "dbm" else "Do without it"
        return f"This Python lacks the standard module `{error.name}`, and no package adds it. {instead}."
    if isinstance(error, FileNotFoundError) and host_paths.alias:
        return f"Only /workspace (the working directory, also at {host_paths.alias}) and /tmp hold files; `os.listdir()` shows them. Reach other files through a capability."
    if isinstance(error, FileNotFoundError):
        return "Only /workspace (the working directory) and /tmp hold files; `os.listdir()` shows them. The project is there only if the user has set workspace.path; reach other files through a capability."
    return None
