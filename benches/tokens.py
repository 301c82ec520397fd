"""The tokens that a client is sent for three scripted tasks, through toolplane and with the servers connected directly."""

import functools
import json
import subprocess
from typing import Any

from harness import (
    DOWNSTREAM,
    ROOT,
    TOOLS,
    Client,
    catalogs,
    configure,
    expect,
    scratch,
    serving,
    toolplane,
    wait_for_sources,
)

#: A search, then the tool that it must find, its arguments, and how often the task calls it.
TASKS: list[tuple[str, str, dict[str, Any], int]] = [
    ("list open pull requests", "github/list_pull_requests", {"owner": "o", "repo": "r"}, 1),
    ("search github issues", "github/search_issues", {"query": "label:bug"}, 5),
    ("get the current time in a timezone", "time/get_current_time", {"timezone": "UTC"}, 1),
]


@functools.cache
def tokenizer() -> Any:
    command = ["node", str(ROOT / "benches/count_tokens.mjs"), str(TOOLS / "tokenizer")]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def count(value: Any) -> int:
    text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"), ensure_ascii=False)
    print(json.dumps(text), file=tokenizer().stdin, flush=True)
    return int(tokenizer().stdout.readline())


def as_sent(tools: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [{key: tool.get(key) for key in ("name", "description", "inputSchema")} for tool in tools]


def main(catalog: dict[str, Any]) -> None:
    configure(serving(catalog))
    # Calls stand in the description only once the lists are cached.
    with toolplane() as first:
        wait_for_sources(first)
    with toolplane() as client, Client(DOWNSTREAM) as direct:
        wait_for_sources(client)
        theirs, ours = (
            sum(count(as_sent(tools)) for tools in catalog.values()),
            count(as_sent(client.tools)) + count(client.greeting["instructions"]),
        )
        print(
            f"\n| Tokens (o200k_base) | Direct | toolplane |\n| --- | --- | --- |\n| Tool definitions | {theirs:,} | {ours:,} |"
        )
        for (query, tool, arguments, times), size in zip(TASKS, (200, 50, 1), strict=True):
            arguments = {**arguments, "count": size}
            hits = client.call("search_capabilities", query=query)
            expect(f"[mcp:{tool}]" in hits, True)
            code = f"pages = [await call_tool('mcp:{tool}', {arguments}) for _ in range({times})]\nsum(row['amount'] >= 0 for page in pages for row in page['rows'])"
            answer = client.call("execute_code", code=code)
            expect(json.loads(answer)["value"], size * times)
            directly = times * (count(arguments) + count(direct.call("rows", count=size)))
            through_us = sum(
                map(count, (query, hits, client.call("get_capability_schemas", names=[f"mcp:{tool}"]), code, answer))
            )
            print(f"| {query}: {times} x {size} rows, beyond the definitions | {directly:,} | {through_us:,} |")


if __name__ == "__main__" and (folder := catalogs()):
    with scratch():
        main(json.loads((folder / "livemcpbench.json").read_text()) | json.loads((folder / "github.json").read_text()))
