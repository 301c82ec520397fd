"""A snippet's event loop is always running. These let code that expects to start its own use that one."""

import asyncio
from typing import Any

from ..core import host


def _run(main: Any, **_: Any) -> Any:
    before = asyncio.all_tasks(host.loop)
    result = host.loop.run_until_complete(main)
    # To cancel them as CPython does would leave the outcome of their calls unknown.
    if asyncio.all_tasks(host.loop) - before and (run := host.current.get(None)):
        run.note("`asyncio.run` does not cancel the tasks that it leaves behind here. Await or cancel them yourself.")
    return result


def install() -> None:
    asyncio.run = _run
    asyncio.new_event_loop = lambda: host.loop
    asyncio.set_event_loop = lambda loop: None
