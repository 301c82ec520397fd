"""`call_many`. The host does the pacing; this keeps a batch in order and says how far it is."""

import asyncio
import contextlib
import inspect
import io
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import PurePath
from typing import Any

from ..core import host, values
from ..core.errors import with_hint
from . import stand_ins
from .capabilities import Capability, Command, spell, start_call, without_blocking
from .helpers import call_tool
from .items import takes_an_item

_PROGRESS_SECONDS = 0.5
_EXAMPLE = 'as in `await call_many(tracker.get_ticket, [{"id": 1}, {"id": 2}])`'
_MAX_FORESEEN_BYTES = 16 << 20

#: Whether any call could need the user's approval.
may_ask = False
_numbers = itertools.count(1)


def _arguments_of(item: Any) -> tuple[Any, Mapping[str, Any]]:
    if isinstance(item, Mapping):
        return (), item
    return item if isinstance(item, tuple) else (item,), {}


def _refuse_unforeseeable(value: Any) -> Any:
    """Reading some of these would use them up, and the others are sent in a way that depends on the source."""
    if isinstance(value, Iterator | io.IOBase | bytes | bytearray | memoryview | PurePath | values.Media):
        raise LookupError
    return value


def _announce(tool: Any, items: list[Any]) -> int:
    """The host can then ask the user once, about all of its calls. It returns the batch's number."""
    name, body = None, b""
    with contextlib.suppress(Exception):
        calls = [call for item in items if (call := spell(tool, *_arguments_of(item)))]
        encoded = values.Encoder(_refuse_unforeseeable)([arguments for _, arguments in calls])
        if calls and len(encoded) <= _MAX_FORESEEN_BYTES:
            name, body = calls[0][0], encoded
    number = next(_numbers)
    host.ask({"kind": "batch", "number": number, "items": len(items), "name": name}, body)
    return number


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
        args, keywords = _arguments_of(item)
        started = self._start(*args, **keywords)
        return await started if inspect.isawaitable(started) else started

    def _report(self) -> None:
        self._finished += 1
        if time.monotonic() - self._reported_at >= _PROGRESS_SECONDS or self._finished == len(self.results):
            self._reported_at = time.monotonic()
            host.channel.send({"op": "progress", "message": f"call_many: {self._finished}/{len(self.results)}"})

    async def work(self, number: int) -> None:
        """After a failure no more calls start, but those in flight finish, so that none has an unknown outcome."""
        host.patient.set(True)
        host.batch.set(number)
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
    listed = list(items)
    batch = _Batch(_starter(tool), listed, return_exceptions)
    number = host.batch.get()
    if may_ask and not number and stand_ins.plan is None:
        number = _announce(tool, listed)
    await asyncio.gather(*(batch.work(number) for _ in range(min(concurrency, len(batch.results)))))
    if batch.failures and not return_exceptions:
        at = min(batch.failures)
        failure = batch.failures[at]
        advice = f"That was item {at} of call_many, which stopped there; return_exceptions=True goes on past errors."
        raise with_hint(failure, f"{getattr(failure, 'hint', None) or ''} {advice}".strip())
    return batch.results
