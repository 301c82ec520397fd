"""A snippet's event loop is always running. These let code that expects to start its own use that one."""

import asyncio

from ..core import host


def install() -> None:
    asyncio.run = lambda main, **_: host.loop.run_until_complete(main)
    asyncio.new_event_loop = lambda: host.loop
    asyncio.set_event_loop = lambda loop: None
