"""Ten times the work, an idle server, and ten thousand runs."""

import time
from collections.abc import Callable

from harness import (
    DOWNSTREAM,
    Client,
    configure,
    expect,
    milliseconds,
    own_processes,
    pss_mb,
    scratch,
    serving,
    synthetic,
    toolplane,
    wait_for_sources,
)


def tools(client: Client, count: int) -> None:
    wait_for_sources(client)
    expect(client.call("search_capabilities", query="w1x w20x").count("await "), 8)


def rows(client: Client, count: int) -> None:
    expect(client.value(f"len((await d.rows({count}))['rows'])"), count)


def calls(client: Client, count: int) -> None:
    expect(client.value(f"len([await d.double(n) for n in range({count})])"), count)


def measure(work: Callable[[Client, int], None], count: int) -> str:
    configure(serving(synthetic(count)) if work is tools else {"d": DOWNSTREAM})
    with toolplane() as client:
        client.value("1")
        if work is not tools:
            work(client, 10)
        return f"{count:,}: {milliseconds(lambda: work(client, count)):.0f} ms, {pss_mb(client.process.pid):.0f} MB"


def footprint(client: Client) -> str:
    processes = own_processes(client.process.pid)
    return f"{pss_mb(client.process.pid):.0f} MB, {sum(each.num_fds() for each in processes)} descriptors, {len(processes)} processes"


with scratch():
    print("\n| Work | Usual | Ten times |\n| --- | --- | --- |")
    for title, work, count in [
        ("Tools, to the first search", tools, 500),
        ("Rows in a result", rows, 20_000),
        ("Calls in a run", calls, 1000),
    ]:
        print(f"| {title} | {measure(work, count)} | {measure(work, count * 10)} |")
    with toolplane() as client:
        for run in range(1, 10_001):
            expect(client.value(f"(await d.double({run}))['value']"), run * 2)
            if run in (1000, 5000, 10_000):
                print(f"After {run:,} runs: {footprint(client)}.")
        time.sleep(2)

        def seconds() -> float:
            return sum(sum(each.cpu_times()[:2]) for each in own_processes(client.process.pid))

        before = seconds()
        time.sleep(10)
        print(f"Idle for 10 s: {(seconds() - before) * 1000:.0f} ms of CPU.")
