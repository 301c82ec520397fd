"""Ranking quality, the size of stubs, and the speed of search, all through the real server."""

import json
import re
import subprocess
from pathlib import Path
from typing import Any

from harness import (
    BINARY,
    ROOT,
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
from real_catalogs import COMMANDS, catalog_of
from tokens import as_sent, count


def quality(client: Client, queries: list[dict[str, Any]]) -> str:
    first = five = 0
    for query in queries:
        hits = re.findall(
            r"^await .*\[mcp:(.*)\]$", client.call("search_capabilities", query=query["query"], limit=5), re.MULTILINE
        )
        first += bool(set(hits[:1]) & set(query["relevant"]))
        five += bool(set(hits) & set(query["relevant"]))
    return f"{first / len(queries):.2f} / {five / len(queries):.2f}"


def read_queries(path: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text().splitlines()]


def own_sets(name: str) -> dict[str, list[dict[str, Any]]]:
    queries = read_queries(ROOT / f"benches/queries/{name}.jsonl")
    return {f"{name}, {part}": [query for query in queries if query["part"] == part] for part in ("tune", "aside")}


def rank(catalog: dict[str, Any], sets: dict[str, list[dict[str, Any]]]) -> None:
    configure(serving(catalog))
    with toolplane() as client:
        wait_for_sources(client)
        by_words = {name: quality(client, queries) for name, queries in sets.items()}
    configure(serving(catalog), f"[search]\nsemantic = true\nmodel = {json.dumps(str(TOOLS / 'model'))}")
    subprocess.run([BINARY, "search", "x"], env=environment(), capture_output=True, check=True)
    with toolplane() as client:
        wait_for_sources(client)
        while "Nearest in meaning" not in client.call("search_capabilities", query="zzzqqq"):
            pass
        for name, queries in sets.items():
            print(f"| {name} | {len(queries)} | {by_words[name]} | {quality(client, queries)} |", flush=True)


def on_shared_catalogs(folder: Path) -> None:
    sets = {"LiveMCPBench's dev": read_queries(folder / "dev.jsonl"), **own_sets("everyday")}
    rank(json.loads((folder / "livemcpbench.json").read_text()), sets)
    rank(json.loads((folder / "github.json").read_text()), own_sets("github"))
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
    print("| Queries | Count | By words (hit@1 / hit@5) | With the model |\n| --- | --- | --- | --- |")
    for server in COMMANDS:
        rank(catalog_of(server), own_sets(server))
    if real:
        on_shared_catalogs(real)
    for tools in (1000, 5000, 10_000):
        speed(tools)
