"""Ranking quality, the size of stubs, and the speed of search, all through the real server."""

import json
import re
import subprocess
from pathlib import Path
from typing import Any

from harness import (
    BINARY,
    TOOLS,
    Client,
    catalogs,
    configure,
    environment,
    expect,
    median_ms,
    milliseconds,
    scratch,
    serving,
    synthetic,
    toolplane,
    wait_for_sources,
)
from tokens import as_sent, count


def quality(client: Client, queries: list[dict[str, Any]]) -> str:
    first = five = 0
    for query in queries:
        hits = re.findall(
            r"^await .*\[mcp:(.*)\]$", client.call("search_capabilities", query=query["query"], limit=5), re.MULTILINE
        )
        first += bool(set(hits[:1]) & set(query["relevant"]))
        five += bool(set(hits) & set(query["relevant"]))
    return f"hit@1 {first / len(queries):.3f}, hit@5 {five / len(queries):.3f} on {len(queries)} queries"


def on_real_catalogs(folder: Path) -> None:
    catalog = json.loads((folder / "livemcpbench.json").read_text())
    queries = [json.loads(line) for line in (folder / "dev.jsonl").read_text().splitlines()]
    configure(serving(catalog))
    with toolplane() as client:
        wait_for_sources(client)
        print(f"Lexical: {quality(client, queries)}")
    configure(serving(catalog), f"[search]\nsemantic = true\nmodel = {json.dumps(str(TOOLS / 'model'))}")
    took = milliseconds(
        lambda: subprocess.run([BINARY, "search", "x"], env=environment(), capture_output=True, check=True)
    )
    with toolplane() as client:
        wait_for_sources(client)
        while "Nearest in meaning" not in client.call("search_capabilities", query="zzzqqq"):
            pass
        print(
            f"With the model: {quality(client, queries)} (the first embedding of the catalog took {took / 1000:.0f} s)"
        )
    for name in ("livemcpbench.json", "github.json"):
        catalog = json.loads((folder / name).read_text())
        configure(serving(catalog))
        with toolplane() as client:
            wait_for_sources(client)
            ids = [f"mcp:{server}/{tool['name']}" for server, tools in catalog.items() for tool in tools]
            brief, stubs = (
                sum(count(client.call("get_capability_schemas", names=[each], detail=detail)) for each in ids)
                for detail in ("brief", "detailed")
            )
        raw = sum(count(as_sent(tools)) for tools in catalog.values())
        print(
            f"{name}: raw schemas {raw:,} tokens, stubs {stubs:,} ({stubs / raw:.0%}), search lines {brief:,} ({brief / raw:.0%})"
        )


def speed(size: int) -> None:
    configure(serving(synthetic(size)))
    with toolplane() as client:
        wait_for_sources(client)
        client.value("1")

        def search() -> None:
            expect(client.call("search_capabilities", query="w1x w2x w30x w500x").count("await "), 8)

        print(f"{size:,} tools: indexing {milliseconds(search):.0f} ms, a search {median_ms(search, 200):.2f} ms")


real = catalogs()
with scratch():
    if real:
        on_real_catalogs(real)
    for tools in (1000, 5000, 10_000):
        speed(tools)
