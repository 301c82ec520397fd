"""A Python workbench over an agent's tools. This package only drives the toolplane binary."""

from __future__ import annotations

import functools
import os
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeVar, overload

from . import _functions
from ._results import ExecutionError, ExecutionResult, Image, Plan, result_of
from ._wire import Handler, ToolplaneError, Wire

__all__ = ["ExecutionError", "ExecutionResult", "Image", "Plan", "Toolplane", "ToolplaneError"]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Detail = Literal["brief", "detailed", "full"]
_Names = Iterable[str] | None


def _listed(names: _Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


class Toolplane:
    """Sources, policy and sandboxed sessions, in a process that ends with `close` or with this object.

    With `ambient_cli`, snippets can run any binary on PATH; `ambient_cli_allowlist` narrows that to a list.
    """

    def __init__(
        self, *, ambient_cli: bool = True, ambient_cli_allowlist: _Names = None, default_backend: str | None = None
    ) -> None:
        if ambient_cli_allowlist is not None and not ambient_cli:
            raise ValueError("ambient_cli_allowlist needs ambient_cli=True")
        allowlist = None if ambient_cli_allowlist is None else _listed(ambient_cli_allowlist)
        self._open(ambient_cli=ambient_cli, allowlist=allowlist, backend=default_backend)

    def _open(self, **options: Any) -> None:
        self._wire = Wire()
        self._close = weakref.finalize(self, self._wire.close)
        self._wire.request_now("open", **options)

    @classmethod
    async def from_config(cls, config: str | os.PathLike[str]) -> Toolplane:
        """Reads a toolplane.toml, whose `[cli]` table decides which binaries can run."""
        runtime = cls.__new__(cls)
        runtime._open(config=os.fspath(config))
        return runtime

    def close(self) -> None:
        """Ends the workers and the servers."""
        self._close()

    async def __aenter__(self) -> Toolplane:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def _add(
        self,
        source: str,
        tool: dict[str, Any],
        handler: Handler,
        tags: _Names,
        *,
        is_mcp: bool = False,
        bare: bool = False,
    ) -> None:
        self._wire.request_now("add_function", is_mcp=is_mcp, source=source, bare=bare, tool=tool, tags=_listed(tags))
        self._wire.handlers[f"{'mcp' if is_mcp else 'py'}:{source}/{tool['name']}"] = handler

    def register(
        self, fn: Callable[..., Any], *, name: str | None = None, description: str | None = None, tags: _Names = None
    ) -> None:
        """Adds a function, sync or async, under its own name. It runs in this process. Its id is `py:host/<name>`."""
        tool = _functions.describe(name or fn.__name__, fn, description)
        self._add("host", tool, functools.partial(_functions.call, fn), tags, bare=True)

    @overload
    def tool(self, fn: _Function) -> _Function: ...

    @overload
    def tool(
        self, *, name: str | None = None, description: str | None = None, tags: _Names = None
    ) -> Callable[[_Function], _Function]: ...

    def tool(
        self, fn: Any = None, *, name: str | None = None, description: str | None = None, tags: _Names = None
    ) -> Any:
        """`register` as a decorator."""

        def decorate(function: _Function) -> _Function:
            self.register(function, name=name, description=description, tags=tags)
            return function

        return decorate if fn is None else decorate(fn)

    def register_python_namespace(
        self, name: str, tools: Mapping[str, Callable[..., Any]], *, tags: _Names = None
    ) -> None:
        """Adds functions that snippets call as `await name.function(...)`."""
        for member, function in tools.items():
            self._add(name, _functions.describe(member, function), functools.partial(_functions.call, function), tags)

    def register_cli(
        self, name: str, binary: str | os.PathLike[str], *, description: str | None = None, tags: _Names = None
    ) -> None:
        """Allows a binary, which snippets then call as `name`."""
        self._wire.request_now(
            "add_binary", name=name, binary=os.fspath(binary), description=description or "", tags=_listed(tags)
        )

    async def register_mcp_config(self, config: Mapping[str, Any], *, tags: _Names = None) -> None:
        """Adds the servers of `{"mcpServers": {name: table}}`. They connect in the background."""
        for name, table in config.get("mcpServers", config).items():
            await self._wire.request("add_server", name=name, table=_functions.jsonable(table), tags=_listed(tags))

    async def register_openapi(
        self, name: str, spec: str | os.PathLike[str], *, tags: _Names = None, **keys: Any
    ) -> None:
        """Adds a REST API from its description, a file or a URL. `keys` are those of `[openapi.NAME]` in the config."""
        table = _functions.jsonable({"spec": os.fspath(spec), **keys})
        await self._wire.request("add_api", name=name, table=table, tags=_listed(tags))

    async def register_mcp(self, name: str, server: Any, *, tags: _Names = None) -> None:
        """Adds a server: a FastMCP app, which runs in this process, or a URL, or a server's table."""
        if isinstance(server, str | Mapping):
            return await self.register_mcp_config(
                {name: {"url": server} if isinstance(server, str) else server}, tags=tags
            )
        from fastmcp import Client

        client = Client(server)

        async def call(tool: str, arguments: dict[str, Any]) -> dict[str, Any]:
            async with client:
                return (await client.call_tool_mcp(tool, arguments)).model_dump(
                    mode="json", by_alias=True, exclude_none=True
                )

        async with client:
            for tool in await client.list_tools():
                listed = tool.model_dump(mode="json", by_alias=True, exclude_none=True)
                self._add(name, listed, functools.partial(call, tool.name), tags, is_mcp=True)

    async def search(
        self, query: str = "", *, tags: _Names = None, detail: _Detail = "brief", limit: int | None = None
    ) -> str:
        """What `search_capabilities` answers."""
        return str(
            await self._wire.request(
                "search", arguments={"query": query, "tags": _listed(tags), "detail": detail, "limit": limit}
            )
        )

    async def get_schema(self, names: Iterable[str], *, detail: _Detail = "detailed") -> str:
        """What `get_capability_schemas` answers."""
        return str(await self._wire.request("schemas", arguments={"names": _listed(names), "detail": detail}))

    async def execute(
        self,
        code: str,
        *,
        backend: str | None = None,
        packages: _Names = None,
        inputs: Mapping[str, Any] | None = None,
        session: str | None = None,
        timeout_seconds: float | None = None,
        resume: str | None = None,
        plan: bool = False,
    ) -> ExecutionResult:
        """Runs a snippet. Any backend is accepted, so do not pass on an agent's choice unchecked."""
        arguments = {
            "code": code,
            "backend": backend,
            "packages": _listed(packages),
            "inputs": _functions.jsonable(inputs),
        }
        arguments |= {"session": session, "timeout_seconds": timeout_seconds, "resume": resume, "plan": plan}
        return result_of(*await self._wire.request("execute", arguments=arguments))

    async def inspect(self, run: str) -> Plan:
        """Every call and file of what `execute(code, plan=True)` has recorded."""
        return Plan(**await self._wire.request("inspect", run=run))

    async def apply(self, run: str, *, approved: bool = False, timeout_seconds: float | None = None) -> ExecutionResult:
        """Makes a plan's changes. With `approved`, the user has seen it and said yes, so its calls under `ask` are sent."""
        arguments = {"apply": run, "timeout_seconds": timeout_seconds}
        return result_of(*await self._wire.request("execute", arguments=arguments, approved=approved))
