"""200 clients of four callers over HTTP for a minute. Each answer must be its own. usage: load.py [SECONDS]"""

import asyncio
import json
import statistics
import subprocess
import sys
import time
from typing import Any

from harness import BINARY, DOWNSTREAM, configure, environment, expect, pss_mb, scratch

CLIENTS, CALLERS = 200, [f"caller{number}" for number in range(4)]
SECONDS = float(sys.argv[1]) if sys.argv[1:] else 60
META = {"io.modelcontextprotocol/protocolVersion": "2026-07-28", "io.modelcontextprotocol/clientCapabilities": {}}
HEAD = (
    "POST /mcp HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer token-of-{}\r\nContent-Type: application/json\r\n"
    "Accept: application/json, text/event-stream\r\nMCP-Protocol-Version: 2026-07-28\r\nMcp-Method: tools/call\r\n"
    "Mcp-Name: execute_code\r\nContent-Length: {}\r\n\r\n"
)
Stream = tuple[asyncio.StreamReader, asyncio.StreamWriter]


async def execute(stream: Stream, caller: str, **arguments: Any) -> Any:
    body = json.dumps(
        {
            "jsonrpc": "2.0",
            "id": 1,
            "method": "tools/call",
            "params": {"name": "execute_code", "arguments": arguments, "_meta": META},
        }
    )
    stream[1].write((HEAD.format(caller, len(body)) + body).encode())
    events = (await stream[0].readuntil(b"\r\n0\r\n\r\n")).decode()
    outcome = json.loads(json.loads(events.rpartition("data: ")[2].splitlines()[0])["result"]["content"][0]["text"])
    return outcome.get("error") or outcome["value"]


async def client(port: int, number: int, until: float, latencies: list[float]) -> None:
    """Half of them use their caller's session, which must hold that caller's name and no other."""
    stream, caller, n = await asyncio.open_connection("127.0.0.1", port), CALLERS[number % len(CALLERS)], number * 10**6
    session = "work" if number // len(CALLERS) % 2 else None
    while (began := time.monotonic()) < until:
        n += 1
        answer = await execute(
            stream, caller, code=f"(await d.double({n}))['value'], globals().get('owner')", session=session
        )
        expect(answer, [n * 2, session and caller])
        latencies.append((time.monotonic() - began) * 1000)
    stream[1].close()


async def main(pid: int, port: int, seconds: float) -> None:
    stream = await asyncio.open_connection("127.0.0.1", port)
    for caller in CALLERS:
        expect(await execute(stream, caller, code=f"owner = {caller!r}", session="work"), None)
    latencies: list[float] = []
    clients = asyncio.gather(
        *(client(port, number, time.monotonic() + seconds, latencies) for number in range(CLIENTS))
    )
    memory = []
    for _ in range(4):
        await asyncio.sleep(seconds / 4)
        memory.append(f"{await asyncio.to_thread(pss_mb, pid):.0f}")
    await clients
    cuts = statistics.quantiles(latencies, n=100)
    print(
        f"{CLIENTS} clients for {seconds:.0f} s: {len(latencies):,} runs, none wrong; {len(latencies) / seconds:.0f} a second"
    )
    print(f"p50 {cuts[49]:.0f} ms, p99 {cuts[98]:.0f} ms; memory at each quarter: {', '.join(memory)} MB (PSS)")


with scratch() as folder, open("log", "w") as log:
    configure({"d": DOWNSTREAM}, "[http.tokens]\n" + "".join(f'{caller} = "token-of-{caller}"\n' for caller in CALLERS))
    server = subprocess.Popen(
        [BINARY, "serve", "mcp", "--transport", "http", "--port", "0"], stderr=log, env=environment()
    )
    try:
        while server.poll() is None and "\n" not in (said := (folder / "log").read_text()):
            time.sleep(0.05)
        url = json.loads(said.splitlines()[0])["url"]
        asyncio.run(main(server.pid, int(url.removesuffix("/mcp").rpartition(":")[2]), SECONDS))
    finally:
        server.terminate()
        server.wait()
