"""Serves the public functions of the file in argv[1] over MCP."""

from __future__ import annotations

import asyncio
import concurrent.futures
import importlib.util
import inspect
import json
import os
import sys
import threading
from typing import Any, Callable

from toolplane._functions import call, describe


def load(path: str) -> dict[str, Callable[..., Any]]:
    sys.path.insert(0, os.path.dirname(path))
    spec = importlib.util.spec_from_file_location("toolplane_helper", path)
    if spec is None or spec.loader is None:
        sys.exit(f"{path} is not a Python file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    own = [name for name, value in vars(module).items() if getattr(value, "__module__", None) == spec.name]
    names = getattr(module, "__all__", [name for name in own if not name.startswith("_")])
    found = {name: getattr(module, name) for name in names}
    return {name: value for name, value in found.items() if callable(value) and not inspect.isclass(value)}


def serve(path: str) -> None:
    # The protocol leaves the standard descriptors, so that neither a print nor a child process can disturb it.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    loop = asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    functions = load(path)
    threads = concurrent.futures.ThreadPoolExecutor(16)
    running: dict[Any, asyncio.Task[None]] = {}

    async def answer(request: dict[str, Any]) -> None:
        result: Any = {}
        if request["method"] == "initialize":
            about = {"name": os.path.basename(path), "version": "1"}
            result = {"protocolVersion": "2025-06-18", "capabilities": {"tools": {}}, "serverInfo": about}
            result["instructions"] = sys.modules["toolplane_helper"].__doc__ or ""
        elif request["method"] == "tools/list":
            result = {"tools": [describe(name, function) for name, function in functions.items()]}
        elif request["method"] == "tools/call":
            result = await call(functions[request["params"]["name"]], request["params"].get("arguments", {}), threads)
        replies.write(json.dumps({"jsonrpc": "2.0", "id": request["id"], "result": result}).encode() + b"\n")
        replies.flush()

    def receive(message: dict[str, Any]) -> None:
        if "id" in message:
            running[message["id"]] = task = loop.create_task(answer(message))
            task.add_done_callback(lambda _: running.pop(message["id"]))
        elif message["method"] == "notifications/cancelled" and message["params"]["requestId"] in running:
            running[message["params"]["requestId"]].cancel()

    def read() -> None:
        for line in requests:
            loop.call_soon_threadsafe(receive, json.loads(line))
        os._exit(0)

    threading.Thread(target=read, daemon=True).start()
    loop.run_forever()


serve(sys.argv[1])
