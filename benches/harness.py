"""What the benchmarks share: one minimal stdio client for every contender, and a scratch home."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, cast

import psutil

ROOT = Path(__file__).resolve().parent.parent
TOOLS = ROOT / "target/tools"
BINARY = str(Path(os.environ.get("TOOLPLANE_BENCH_BINARY", ROOT / "target/release/toolplane")).resolve())
DOWNSTREAM = [sys.executable, "-IS", str(ROOT / "benches/downstream.py")]


def catalogs() -> Path | None:
    if folder := os.environ.get("TOOLPLANE_CATALOGS"):
        return Path(folder).resolve()
    print("TOOLPLANE_CATALOGS is not set, so the figures on real catalogs are left out; see docs/benchmarks.md.")
    return None


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    """Becomes the working directory and the home of all that is started."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield Path(folder)


def environment() -> dict[str, str]:
    return {"PATH": os.environ["PATH"], "HOME": os.getcwd(), "FASTMCP_CHECK_FOR_UPDATES": "off"}


def configure(servers: dict[str, list[str]], more: str = "") -> None:
    tables = [
        f"[mcp.servers.{json.dumps(name)}]\ncommand = {json.dumps(words[0])}\nargs = {json.dumps(words[1:])}\n"
        for name, words in servers.items()
    ]
    Path("toolplane.toml").write_text("".join(tables) + more)


def serving(catalog: dict[str, Any]) -> dict[str, list[str]]:
    """A downstream server for each entry of a catalog."""
    for number, tools in enumerate(catalog.values()):
        Path(f"tools-{number}.json").write_text(json.dumps(tools))
    return {name: [*DOWNSTREAM, f"tools-{number}.json"] for number, name in enumerate(catalog)}


def synthetic(count: int) -> dict[str, Any]:
    """Twenty servers' worth of tools, in words with a long-tailed frequency."""

    def words(seed: int, length: int) -> list[str]:
        return [f"w{int(1.009 ** (hash((seed, place)) % 1000))}x" for place in range(length)]

    def tool(seed: int) -> dict[str, Any]:
        fields = {word: {"type": "string", "description": " ".join(words(seed + 2, 8))} for word in words(seed + 1, 5)}
        return {
            "name": "_".join([*words(seed, 2), str(seed)]),
            "description": " ".join(words(seed, 30)),
            "inputSchema": {"type": "object", "properties": fields},
        }

    return {f"s{server}": [tool(seed) for seed in range(server, count, 20)] for server in range(20)}


def milliseconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return (time.perf_counter() - began) * 1000


def median_ms(work: Callable[[], object], times: int) -> float:
    return statistics.median(milliseconds(work) for _ in range(times))


def expect(found: object, wanted: object) -> None:
    if found != wanted:
        sys.exit(f"wrong answer: {str(found)[:500]}, not {wanted}")


def own_processes(pid: int) -> list[psutil.Process]:
    """Without downstream servers, which every contender has alike."""
    family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return [
        process
        for process in family
        if process.status() != psutil.STATUS_ZOMBIE and process.cmdline()[:3] != DOWNSTREAM
    ]


def pss_mb(pid: int) -> float:
    total = 0
    for process in own_processes(pid):
        with contextlib.suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total / 2**20


class Client:
    def __init__(self, command: list[str]) -> None:
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment()
        )
        self.input, self.output = cast(IO[bytes], self.process.stdin), cast(IO[bytes], self.process.stdout)
        about = {"name": "bench", "version": "1"}
        self.greeting = self.request(
            "initialize", {"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": about}
        )
        self.input.write(b'{"jsonrpc": "2.0", "method": "notifications/initialized"}\n')
        self.tools = self.request("tools/list", {})["tools"]

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.input.close()
        self.process.wait()

    def request(self, method: str, params: dict[str, Any]) -> Any:
        number = time.monotonic_ns() % 10**12
        self.input.write(
            json.dumps({"jsonrpc": "2.0", "id": number, "method": method, "params": params}).encode() + b"\n"
        )
        self.input.flush()
        while (message := json.loads(self.output.readline())).get("id") != number:
            pass
        return message["result"]

    def call(self, name: str, /, **arguments: Any) -> str:
        return str(self.request("tools/call", {"name": name, "arguments": arguments})["content"][0]["text"])

    def value(self, code: str, **arguments: Any) -> Any:
        outcome = json.loads(self.call("execute_code", code=code, **arguments))
        return outcome.get("error") or outcome["value"]


def toolplane() -> Client:
    return Client([BINARY, "serve", "mcp"])


def wait_for_sources(client: Client) -> None:
    while "]: starting" in client.call("search_capabilities"):
        time.sleep(0.05)


@contextlib.contextmanager
def sink() -> Iterator[str]:
    """The address of an HTTP server that accepts any request."""
    with subprocess.Popen([sys.executable, str(ROOT / "benches/sink.py")], stdout=subprocess.PIPE) as server:
        try:
            yield f"http://127.0.0.1:{int(cast(IO[bytes], server.stdout).readline())}"
        finally:
            server.terminate()


def configure_apis(specs: dict[str, Path], base_url: str) -> None:
    tables = [
        f"[openapi.{name}]\nspec = {json.dumps(str(spec))}\nbase_url = '{base_url}'\n" for name, spec in specs.items()
    ]
    configure({}, "".join(tables))
