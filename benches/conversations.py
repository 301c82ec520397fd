"""Whole conversations of real Claude Code with its tool search on: through toolplane, and with the servers connected directly.

The model is scripted, so this counts what the shortest right conversation costs, and not how often a model finds it.
"""

import json
import os
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness import BINARY, ROOT, TOOLS, configure, environment, expect, scratch
from tokens import count

Step = tuple[str, dict[str, Any]]
NODE = TOOLS / "node/node_modules/.bin/node"
SERVERS = TOOLS / "demo/node_modules/@modelcontextprotocol"


@dataclass
class Task:
    name: str
    #: The servers' tools in their order, as a model calls them directly.
    calls: list[Step]
    query: str
    code: str
    #: What the last result must hold, when called directly and through toolplane.
    ends: tuple[str, str]


def tasks(folder: Path) -> list[Task]:
    order: Step = ("mcp__memory__open_nodes", {"names": ["order-7"]})
    customer: Step = ("mcp__memory__open_nodes", {"names": ["buyer-2"]})
    terms: Step = ("mcp__files__read_text_file", {"path": str(folder / "terms-2.txt")})
    chain = """async def last_fact(name):
    return (await memory.open_nodes(names=[name]))["entities"][0]["observations"][-1]
await files.read_text_file(path=await last_fact(await last_fact("order-7")))"""
    total = """orders = (await memory.search_nodes(query="order"))["entities"]
sum(int(order["observations"][0].split()[1]) for order in orders)"""
    lookup = 'await memory.open_nodes(names=["order-7"])'
    every_order: Step = ("mcp__memory__search_nodes", {"query": "order"})
    return [
        Task("A single lookup", [order], "open nodes", lookup, ("amount 70", "amount 70")),
        Task("A chain of three", [order, customer, terms], "open nodes, read file", chain, ("net 20", "net 20")),
        Task("100 records", [every_order], "search nodes", total, ("amount 990", "49500")),
    ]


def set_up(folder: Path) -> dict[str, list[str]]:
    """A hundred orders of five buyers in the real memory server, and each buyer's terms in the real file server."""
    facts = {f"order-{n}": [f"amount {n * 10}", f"buyer-{n % 5}"] for n in range(100)}
    for n in range(5):
        facts[f"buyer-{n}"] = [str(folder / f"terms-{n}.txt")]
        (folder / f"terms-{n}.txt").write_text(f"net {n * 10}")
    entities = [{"type": "entity", "name": name, "entityType": "record", "observations": facts[name]} for name in facts]
    (folder / "graph.jsonl").write_text("\n".join(map(json.dumps, entities)))
    memory = [f"MEMORY_FILE_PATH={folder / 'graph.jsonl'}", str(NODE), str(SERVERS / "server-memory/dist/index.js")]
    return {
        "memory": ["env", *memory],
        "files": [str(NODE), str(SERVERS / "server-filesystem/dist/index.js"), str(folder)],
    }


def converse(servers: dict[str, list[str]], steps: list[Step]) -> list[dict[str, Any]]:
    """The requests that the client sends to the model."""
    log = Path("requests.jsonl")
    log.unlink(missing_ok=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    script = [sys.executable, str(ROOT / "fixtures/scripted_model.py"), str(port), str(log), json.dumps(steps)]
    entries = {name: {"command": words[0], "args": words[1:]} for name, words in servers.items()}
    command = [str(TOOLS / "clients/node_modules/.bin/claude"), "-p", "Go."]
    command += ["--mcp-config", json.dumps({"mcpServers": entries})]
    command += ["--allowedTools", "mcp__toolplane,mcp__memory,mcp__files"]
    settings = {
        "ANTHROPIC_BASE_URL": f"http://127.0.0.1:{port}",
        "ANTHROPIC_API_KEY": "scripted",
        "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
        "ENABLE_TOOL_SEARCH": "true",
    }
    with subprocess.Popen(script, stderr=subprocess.DEVNULL) as model:
        try:
            time.sleep(0.5)
            subprocess.run(command, env=environment() | settings, input=b"", capture_output=True, check=True)
        finally:
            model.terminate()
    return [request for request in map(json.loads, log.read_text().splitlines()) if request.get("tools")]


def tokens_of(request: dict[str, Any]) -> int:
    """A deferred tool reaches the model only once a tool search has named it."""
    said = json.dumps(request["messages"])
    shown = [
        tool for tool in request["tools"] if not tool.get("defer_loading") or f'"tool_name": "{tool["name"]}"' in said
    ]
    return count([request["system"], shown, request["messages"]])


def cost(servers: dict[str, list[str]], steps: list[Step], end: str, own: int) -> tuple[int, int, int]:
    """Turns, all tokens, and those beyond the client's own prompt."""
    requests = converse(servers, steps)
    expect(len(requests), len(steps) + 1)
    blocks = [block for message in requests[-1]["messages"] for block in message["content"] if isinstance(block, dict)]
    last = json.dumps([block for block in blocks if block["type"] == "tool_result"][-1])
    expect(end if end in last else last, end)
    tokens = sum(map(tokens_of, requests))
    return len(requests), tokens, tokens - own * len(requests)


def main(folder: Path) -> None:
    direct = set_up(folder)
    configure(direct)
    subprocess.run([BINARY, "doctor"], env=environment(), capture_output=True, check=False)
    ours = {"toolplane": [BINARY, "serve", "mcp"]}
    own = tokens_of(converse({}, [])[0])
    print(f"\nTurns, tokens, and (tokens beyond the client's own {own:,} a turn)\n")
    print("| Task | Direct, deferred | toolplane | toolplane, with a search first |\n| --- | --- | --- | --- |")
    for task in tasks(folder):
        load: Step = ("ToolSearch", {"query": "select:" + ",".join(dict(task.calls))})
        run: Step = ("execute_code", {"code": task.code})
        costs = [
            cost(direct, [load, *task.calls], task.ends[0], own),
            cost(ours, [run], task.ends[1], own),
            cost(ours, [("search_capabilities", {"query": task.query}), run], task.ends[1], own),
        ]
        cells = [f"{turns}, {tokens:,} ({beyond:,})" for turns, tokens, beyond in costs]
        print(f"| {task.name} | {' | '.join(cells)} |", flush=True)


if os.environ.get("TOOLPLANE_TEST_LOOPBACK_ONLY") != "1":
    sys.exit("The client runs only where the network is closed: start this with scripts/loopback.py, on Linux.")
with scratch() as home:
    main(home.resolve())
