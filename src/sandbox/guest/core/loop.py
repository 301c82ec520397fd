"""An event loop that waits in the channel, and that code running on it can enter again."""

import asyncio
import heapq
from collections.abc import Awaitable, Callable
from typing import Any


class Loop(asyncio.BaseEventLoop):
    """Always counts as running, so that `create_task` and `asyncio.run` both work anywhere in a snippet."""

    _ready: Any
    _scheduled: list[Any]

    def __init__(
        self, wait: Callable[[float | None], None], wake: Callable[[], None], has_calls: Callable[[], bool]
    ) -> None:
        self._write_to_self = wake
        super().__init__()
        self._wait = wait
        self._has_calls = has_calls
        self._busy_steps = 0

    def is_running(self) -> bool:
        return True

    def close(self) -> None:
        """Snippets close loops that they believe are their own."""

    def is_idle(self) -> bool:
        return not self._ready and not self._scheduled

    def has_ready(self) -> bool:
        return bool(self._ready)

    def has_work(self) -> bool:
        """Whether a step could ever lead to anything."""
        return bool(self._ready) or self._has_calls() or not all(timer.cancelled() for timer in self._scheduled)

    def has_due_timer(self) -> bool:
        return any(timer.when() <= self.time() and not timer.cancelled() for timer in self._scheduled)

    def step(self) -> None:
        timers = self._scheduled
        while timers and timers[0].cancelled():
            heapq.heappop(timers)
        if not self._ready:
            delay = timers[0].when() - self.time() if timers else None
            if delay is None or delay > 0:
                self._wait(delay)
        elif self._busy_steps == 100:
            # Code that polls with sleep(0) must still receive its results.
            self._busy_steps = 0
            self._wait(0)
        else:
            self._busy_steps += 1
        while timers and timers[0].when() <= self.time():
            self._ready.append(heapq.heappop(timers))
        for _ in range(len(self._ready)):
            if self._ready and not (handle := self._ready.popleft()).cancelled():
                handle._run()

    def run_while(self, condition: Callable[[], object]) -> None:
        outer = asyncio.current_task(self)
        if outer is not None:
            asyncio.tasks._leave_task(self, outer)
        try:
            while condition():
                self.step()
        finally:
            if outer is not None:
                asyncio.tasks._enter_task(self, outer)

    def run_until_complete(self, future: Awaitable[Any]) -> Any:
        task = asyncio.ensure_future(future, loop=self)
        self.run_while(lambda: not task.done())
        return task.result()
