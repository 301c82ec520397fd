"""400 calls to a server that allows 30 a second, with no limit configured."""

import contextlib
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from harness import ROOT, expect, scratch, toolplane

CALLS = 400
RATE = 30
#: A bucket starts full. A window lets the last ten calls through when the fourteenth second begins.
LEAST_SECONDS = {"bucket": (CALLS - RATE) / RATE, "fixed": 13.0, "sliding": 13.0}


@contextlib.contextmanager
def limited(*options: str) -> Iterator[None]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    Path("log").write_text("")
    Path("toolplane.toml").write_text(f'mcp.servers.s.url = "http://127.0.0.1:{port}"')
    with subprocess.Popen([sys.executable, ROOT / "fixtures/faulty_http.py", str(port), "log", *options]) as server:
        time.sleep(1)
        try:
            yield
        finally:
            server.kill()


def measure(kind: str, *options: str) -> str:
    with limited(f"limit={kind}", *options), toolplane() as client:
        client.value("len(dir(s))")
        # A fixed window is met at its start, since the least time is reckoned from there.
        time.sleep(1 - time.monotonic() % 1)
        began = time.monotonic()
        results = client.value(f"[r['n'] for r in await call_many(s.act, [{{'n': n}} for n in range({CALLS})])]")
        seconds = time.monotonic() - began
    log = Path("log").read_text()
    expect((results, log.count('"call"')), (list(range(CALLS)), CALLS))
    return f"{seconds / LEAST_SECONDS[kind]:.2f} ({log.count('refused')} refused)"


if __name__ == "__main__":
    with scratch():
        print("| The server's limiter | HTTP 429 | The tool's own error |\n| --- | --- | --- |")
        for kind in LEAST_SECONDS:
            print(f"| {kind} | {measure(kind)} | {measure(kind, 'in-result')} |", flush=True)
