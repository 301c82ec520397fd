"""toolplane beside its peers and a direct client, in one run. Every answer is checked. usage: compare.py [ROUNDS]"""

import contextlib
import functools
import json
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import psutil
from harness import (
    BINARY,
    DOWNSTREAM,
    ROOT,
    TOOLS,
    Client,
    configure,
    expect,
    median_ms,
    milliseconds,
    pss_mb,
    scratch,
    toolplane,
)

ROUNDS, CALLS, ROWS = int(sys.argv[1]) if sys.argv[1:] else 7, 300, 20_000
PEER = [str(TOOLS / "peers/bin/python"), str(ROOT / "benches/peer.py")]
LOOP = f"total = 0\nfor n in range({CALLS}):\n    total += (await call_tool('PREFIXdouble', {{'n': n}}))['value']\nreturn total"
FETCH = f"""import json
found = await call_tool('PREFIXrows', {{'count': {ROWS}}})
found = json.loads(found) if isinstance(found, str) else found
return len([row for row in found['rows'] if row['amount'] > 900])"""
SPIN = (
    "def spin():\n    total = 0\n    for n in range(1000000):\n        total += n % 7\n    return total\nreturn spin()"
)


@dataclass
class Contender:
    name: str
    command: list[str]
    prefix: str = "d_"

    def check(self, client: Client, code: str, wanted: Any) -> None:
        code = code.replace("PREFIX", self.prefix)
        expect(client.value(code) if self.prefix else json.loads(client.call("execute", code=code)), wanted)


OURS = Contender("toolplane", [BINARY, "serve", "mcp"])
PEERS = [
    Contender("Python toolplane", [*PEER, "toolplane", *DOWNSTREAM]),
    Contender("FastMCP Code Mode", [*PEER, "fastmcp", *DOWNSTREAM], ""),
]
samples: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))


def one_round(contender: Contender) -> None:
    def note(work: str, figure: float) -> None:
        samples[work][contender.name].append(figure)

    with contextlib.ExitStack() as stack:
        started: list[Client] = []
        listed = milliseconds(lambda: started.append(stack.enter_context(Client(contender.command))))

        def checking(code: str, wanted: Any) -> Callable[[], None]:
            return lambda: contender.check(started[0], code, wanted)

        note("Start to tools/list (ms)", listed)
        note("Start to the first result (ms)", listed + milliseconds(checking("return 1 + 1", 2)))
        note("A trivial snippet, warm (ms)", median_ms(checking("return 1 + 1", 2), 100))
        note(f"A call in a loop of {CALLS} (ms)", median_ms(checking(LOOP, CALLS * (CALLS - 1)), 5) / CALLS)
        note("Fetch 20,000 rows and filter (ms)", median_ms(checking(FETCH, ROWS * 99 // 1000), 3))
        note("A million steps of Python (ms)", median_ms(checking(SPIN, 2999997), 3))
        time.sleep(1)
        note("Memory after all that (MB, PSS)", pss_mb(started[0].process.pid))


def direct_round() -> None:
    with Client(DOWNSTREAM) as client:

        def loop() -> None:
            expect(sum(json.loads(client.call("double", n=n))["value"] for n in range(CALLS)), CALLS * (CALLS - 1))

        def fetch() -> None:
            expect(
                sum(row["amount"] > 900 for row in json.loads(client.call("rows", count=ROWS))["rows"]),
                ROWS * 99 // 1000,
            )

        samples[f"A call in a loop of {CALLS} (ms)"]["direct"].append(median_ms(loop, 5) / CALLS)
        samples["Fetch 20,000 rows and filter (ms)"]["direct"].append(median_ms(fetch, 3))


def print_table() -> None:
    names = [OURS.name, *(peer.name for peer in PEERS), "direct"]
    print(f"| Work | {' | '.join(names)} | Best peer / toolplane |\n|{' --- |' * (len(names) + 2)}")
    for work, by_name in samples.items():
        medians = {name: statistics.median(figures) for name, figures in by_name.items()}
        cells = [
            (f"{medians[name]:.3g}" if medians[name] < 100 else f"{medians[name]:.0f}") if name in medians else ""
            for name in names
        ]
        print(
            f"| {work} | {' | '.join(cells)} | {min(medians[peer.name] for peer in PEERS) / medians[OURS.name]:.1f} |"
        )


def print_stolen_time(before: Any, after: Any) -> None:
    """On a busy host a virtual core is slow to wake, which costs most where most processes take part."""
    if hasattr(after, "steal"):
        print(
            f"\nThe hypervisor took {(after.steal - before.steal) / (sum(after) - sum(before)):.1%} of the cores' time."
        )


def history_cost() -> None:
    figures: dict[str, list[float]] = {"true": [], "false": []}
    for enabled in [*figures] * ROUNDS:
        configure({"d": DOWNSTREAM}, f"[history]\nenabled = {enabled}")
        with toolplane() as client:
            loop = functools.partial(OURS.check, client, LOOP, CALLS * (CALLS - 1))
            figures[enabled] += [milliseconds(loop) / CALLS for _ in range(20)]
    on, off = map(statistics.median, figures.values())
    print(f"\nRecording adds {on - off:.3f} ms to a call with effects ({on:.3f} against {off:.3f} ms).")


RULES = """
[policy]
ask = ["effect:write"]
deny = ["effect:destroy", "*delete*"]
approved = ["mcp:d/*"]
rules = [{ match = "mcp:d/*", when = "args.n < 0 || has(args.to) && !args.to.endsWith('@example.com')", then = "deny" }]
[workspace]
path = "."
hide = [".env*", "*.pem"]
writable = ["reports/**"]
[effects]
guess = true
"""
SQL_LOOP = LOOP.replace("{'n': n}", "{'n': n, 'sql': f'update orders set total = total + 1 where id = {n}'}")


def rules_cost() -> None:
    """The two servers take turns, so that a change in the machine's speed meets both."""
    for name, rules, code in [
        ("Rules", RULES, LOOP),
        ("Rules and SQL", RULES + "sql = { 'mcp:d/*' = 'sql' }", SQL_LOOP),
    ]:
        with contextlib.ExitStack() as stack:
            loops = []
            for more in (rules, ""):
                configure({"d": DOWNSTREAM}, more)
                loops.append(functools.partial(OURS.check, stack.enter_context(toolplane()), code, CALLS * (CALLS - 1)))
                loops[-1]()
            rounds = [[milliseconds(loop) / CALLS for loop in loops] for _ in range(20 * ROUNDS)]
        on, off = map(statistics.median, zip(*rounds, strict=True))
        print(f"{name} add {on / off - 1:.1%} to a call in a loop ({on:.3f} against {off:.3f} ms).")


if __name__ == "__main__":
    with scratch():
        configure({"d": DOWNSTREAM})

        def first_ever() -> None:
            with toolplane() as client:
                expect(client.value("1 + 1"), 2)

        print(f"The very first start, which makes the snapshot: {milliseconds(first_ever):.0f} ms.\n")
        before = psutil.cpu_times()
        for _ in range(ROUNDS):
            for each in (OURS, *PEERS):
                one_round(each)
            direct_round()
        print_table()
        print_stolen_time(before, psutil.cpu_times())
        history_cost()
        rules_cost()
