"""`call_many`. The host does the pacing; this keeps a batch in order and says how far it is."""

import asyncio
import inspect
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ..core import host
from ..core.errors import with_hint
from .capabilities import Capability, Command, start_call, without_blocking
from .helpers import call_tool
from .items import takes_an_item

_PROGRESS_SECONDS = 0.5
_EXAMPLE = 'as in `await call_many(tracker.get_ticket, [{"id": 1}, {"id": 2}])`'


def _starter(tool: Any) -> Callable[..., Any]:
    """It does not block, even for a function from `tools`."""
    if isinstance(tool, str):
        return lambda *args, **kwargs: start_call(tool, args, kwargs) if args else call_tool(tool, kwargs)
    if isinstance(tool, Capability):
        return Capability(tool.__name__)
    if isinstance(tool, Command):
        return without_blocking(tool)
    if callable(tool):
        return tool  # type: ignore[no-any-return]
    raise with_hint(TypeError(f"call_many takes a tool, not {type(tool).__name__}"), f"Pass it uncalled, {_EXAMPLE}.")


class _Batch:
    def __init__(self, start: Callable[..., Any], items: list[Any], return_exceptions: bool) -> None:
        self._start = start
        self._waiting = enumerate(items)
        self._return_exceptions = return_exceptions
        self._finished = 0
        self._reported_at = time.monotonic()
        self.results: list[Any] = [None] * len(items)
        self.failures: dict[int, Exception] = {}

    @takes_an_item
    async def _call(self, item: Any) -> Any:
        if isinstance(item, Mapping):
            started = self._start(**item)
        else:
            started = self._start(*item) if isinstance(item, tuple) else self._start(item)
        return await started if inspect.isawaitable(started) else started

    def _report(self) -> None:
        self._finished += 1
        if time.monotonic() - self._reported_at >= _PROGRESS_SECONDS or self._finished == len(self.results):
            self._reported_at = time.monotonic()
            host.channel.send({"op": "progress", "message": f"call_many: {self._finished}/{len(self.results)}"})

    async def work(self) -> None:
        """After a failure no more calls start, but those in flight finish, so that none has an unknown outcome."""
        host.patient.set(True)
        for at, item in self._waiting:
            try:
                self.results[at] = await self._call(item)
            except Exception as error:
                self.results[at] = self.failures[at] = error
            self._report()
            if self.failures and not self._return_exceptions:
                return


async def call_many(
    tool: Any, items: Iterable[Any], return_exceptions: bool = False, concurrency: int = 32
) -> list[Any]:
    """Calls a tool once for each item, and returns the results in order. What is refused for rate is sent again.

    An item is a dict of keywords, a tuple of positionals, or one value. With return_exceptions=True, an error takes the
    place of its result.
    """
    if isinstance(items, str | bytes | Mapping) or hasattr(items, "columns"):
        error = TypeError(f"call_many takes a list with one item for each call, not a {type(items).__name__}")
        raise with_hint(error, f'Write it {_EXAMPLE}; for a data frame, pass df.to_dict("records").')
    if not isinstance(concurrency, int) or concurrency < 1:
        raise ValueError("concurrency is a whole number above 0")
    batch = _Batch(_starter(tool), list(items), return_exceptions)
    await asyncio.gather(*(batch.work() for _ in range(min(concurrency, len(batch.results)))))
    if batch.failures and not return_exceptions:
        at = min(batch.failures)
        failure = batch.failures[at]
        advice = f"That was item {at} of call_many, which stopped there; return_exceptions=True goes on past errors."
        raise with_hint(failure, f"{getattr(failure, 'hint', None) or ''} {advice}".strip())
    return batch.results
