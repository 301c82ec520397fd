"""The functions that every snippet has. Their docstrings are what `help` shows."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from ..core import host, values
from ..core.errors import with_hint
from ..core.frames import Request
from ..core.host import Call
from . import pictures
from .capabilities import Ambiguous, Binaries, Capability, Command, start_call, start_command


def _request(request: Request, body: bytes = b"") -> Call:
    kind = request["kind"]
    for name, value in request.items():
        if value is not None and not isinstance(value, str):
            raise TypeError(f"{kind}: {name} must be a string, not {type(value).__name__}")
    return Call(kind, request, body)


def call_tool(name: str = "", /, params: Mapping[str, Any] | None = None, *, raw: bool = False, **more: Any) -> Call:
    """Calls a capability by id or alias. With raw=True the result is the MCP result, untouched."""
    name = name or more.pop("name", None)
    if not isinstance(name, str) or not isinstance(params or {}, Mapping):
        raise TypeError('call_tool takes a name and a dict, as in call_tool("mcp:server/tool", {"query": "x"})')
    arguments = {**(params or {}), **more}
    if name.startswith("cli:"):
        return start_command(name.removeprefix("cli:"), (), arguments)
    return start_call(name, (), arguments, raw)


def cli_run(binary: str, subcommand: str | None = None, options: Mapping[str, Any] | None = None, **more: Any) -> Call:
    """Runs a binary: await cli_run("git", "log", {"oneline": True})."""
    if not isinstance(options or {}, Mapping):
        raise TypeError('cli_run takes its options as a dict, as in cli_run("git", "log", {"oneline": True})')
    return start_command(binary, (), {"_subcommand": (subcommand or "").split(), **(options or {}), **more})


def search_capabilities(query: str = "") -> Call:
    """Searches the catalog, as the tool of the same name does."""
    return _request({"kind": "search_capabilities", "query": query or ""})


def save_result(value: Any, label: str | None = None) -> Call:
    """Stores a JSON value on the host and returns its handle."""
    return _request({"kind": "save_result", "label": label}, values.encode(value))


def load_result(handle: str) -> Call:
    """Returns what save_result stored."""
    return _request({"kind": "load_result", "handle": handle or ""})


def save_artifact(data: Any, filename: str | None = None, label: str | None = None) -> Call:
    """Stores bytes, text, an image or a figure on the host and returns its handle."""
    if isinstance(data, str):
        data = values.utf8(data)
    elif picture := pictures.render(data, shrink=False):
        data = picture.data
    elif hasattr(data, "getvalue"):
        return save_artifact(data.getvalue(), filename, label)
    elif not isinstance(data, bytes | bytearray | memoryview | values.Media):
        error = ValueError(f"save_artifact takes bytes or text, not {type(data).__name__}")
        raise with_hint(error, "Use save_result for lists and dicts, or serialise it first, as in df.to_csv().")
    return _request({"kind": "save_artifact", "filename": filename, "label": label}, bytes(data))


def load_artifact(handle: str) -> Call:
    """Returns the bytes of an artifact, given its handle or its filename."""
    return _request({"kind": "load_artifact", "handle": handle or ""})


def list_artifacts() -> Call:
    """Lists this caller's artifacts: handle, filename, size_bytes, uri and label."""
    return _request({"kind": "list_artifacts"})


def get_run(run: str = "last") -> Call:
    """Returns an earlier run's status, code, error and calls. Each call has capability, state, arguments and result."""
    return _request({"kind": "get_run", "run": run or ""})


def finish_login(code: str) -> Call:
    """Completes a login over HTTP, with the code that its last page showed to the user. Returns the source's id."""
    return _request({"kind": "finish_login", "code": code or ""})


def log_out(source: str) -> Call:
    """Forgets this caller's own login to a server or an API. Returns whether there was one."""
    return _request({"kind": "log_out", "source": source or ""})


AWAITED: list[Callable[..., Call]] = [
    call_tool,
    cli_run,
    search_capabilities,
    save_result,
    load_result,
    save_artifact,
    load_artifact,
    list_artifacts,
    get_run,
    finish_login,
    log_out,
]


def help(subject: Any = None) -> None:
    """Prints the stub of a capability or source, or the documentation of any other object."""
    if subject is None:
        print(search_capabilities().result())
        print("await call_many(tool, items, return_exceptions)")
        for function in AWAITED:
            print(f"await {function.__name__}({', '.join(inspect.signature(function).parameters)})")
    elif isinstance(subject, Ambiguous):
        subject()
    elif isinstance(subject, str | Capability | Command | Binaries):
        print(host.ask({"kind": "help", "name": subject if isinstance(subject, str) else subject.__name__}))
    else:
        name = getattr(subject, "__name__", type(subject).__name__)
        try:
            print(f"{name}{inspect.signature(subject)}")
        except (TypeError, ValueError):
            print(name)
        print(inspect.getdoc(subject) or "")
