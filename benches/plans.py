"""Whether a plan's time and memory grow in proportion to its calls. Every second call takes the result of the one before."""

import json
import sys
import time
from pathlib import Path

from harness import ROOT, expect, scratch, toolplane

CODE = """
for n in range({pairs}):
    made = await s.act(n=n, title=f'Item {{n}}')
    await s.act(parent=made['arguments']['n'], text=f"About {{made['arguments']['title']}}")
"""


def peak_mb(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def measure(calls: int) -> str:
    log = Path("log")
    log.write_text("")
    with toolplane() as client:
        client.value("len(dir(s))")
        began = time.monotonic()
        plan = json.loads(client.call("execute_code", code=CODE.format(pairs=calls // 2), plan=True))
        planned = time.monotonic()
        expect(('"call"' in log.read_text(), plan["changes"]), (False, {"mcp:s/act": calls}))
        outcome = json.loads(client.call("execute_code", apply=plan["run"]))
        applied = time.monotonic()
        expect((outcome["status"], log.read_text().count('"call"')), ("success", calls))
        peak = peak_mb(client.process.pid)
    return f"| {calls:,} | {planned - began:.2f} s | {applied - planned:.2f} s | {peak:.0f} MB |"


if __name__ == "__main__":
    with scratch():
        server = {"command": sys.executable, "args": [str(ROOT / "fixtures/faulty.py"), "log=log"]}
        Path("toolplane.toml").write_text("".join(f"mcp.servers.s.{k} = {json.dumps(v)}\n" for k, v in server.items()))
        # The first start makes the snapshot.
        measure(2)
        print("| Calls | Planning | Applying | The host's peak memory |\n| --- | --- | --- | --- |")
        for calls in (1000, 2500, 5000, 10_000):
            print(measure(calls), flush=True)
