"""A peer at its best: one lasting downstream connection, and no cap on calls. usage: peer.py toolplane|fastmcp COMMAND..."""

import asyncio
import importlib
import sys
from typing import Any

from fastmcp import Client
from fastmcp.client.transports import StdioTransport


async def main(peer: str, command: str, *args: str) -> None:
    async with Client(StdioTransport(command, list(args)), mode="legacy") as downstream:
        if peer == "toolplane":
            # The package from PyPI, not this repository's.
            package: Any = importlib.import_module("toolplane")
            runtime = await package.Toolplane.from_config(package.ToolplaneConfig())
            # It would otherwise open a session for each call, and has no setting to keep one.
            vars(importlib.import_module("toolplane.adapters.mcp"))["_client"] = lambda client: client
            await runtime.register_mcp("d", downstream)
            server = package.build_mcp_facade(runtime)
        else:
            from fastmcp.experimental.transforms.code_mode import CodeMode, MontySandboxProvider
            from fastmcp.server import create_proxy

            server = create_proxy(downstream)
            server.add_transform(CodeMode(sandbox_provider=MontySandboxProvider(limits=None), max_tool_calls=None))
        await server.run_async(show_banner=False)


asyncio.run(main(*sys.argv[1:]))
