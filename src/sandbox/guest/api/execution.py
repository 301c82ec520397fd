"""One run of a snippet, from its code to the frame that ends it."""

import asyncio
import contextlib
import gc
import inspect
import io
import sys
from types import FrameType
from typing import Any

from ..core import attachments, hooks, host, lost_locks, values
from ..core.channel import STDERR, STDOUT, Output
from ..core.errors import Interrupt
from ..core.frames import OrderRun
from ..core.snippet import VALUE, compile_snippet
from . import hints, made_up, pictures, planning, report, stand_ins
from .second_start import Start
from .session import Session

#: How many turns of the loop cancelled tasks get for their `finally` blocks.
WIND_DOWN_STEPS = 50

_interruptible = False


def on_signal(number: int, frame: FrameType | None) -> None:
    if _interruptible and not (frame and frame.f_code.co_filename == "<toolplane>/core/channel.py"):
        raise Interrupt


def _settle(value: Any) -> Any:
    """Awaits what the snippet returned without awaiting, and sends its pictures."""
    if stand_ins.is_stand_in(value):
        return stand_ins.explained(value)
    if isinstance(value, host.Call) or inspect.iscoroutine(value) or asyncio.isfuture(value):
        result = host.loop.run_until_complete(value)
        host.current.get().note("An `await` is missing: the value was still a call, so it was awaited for you.")
        return attachments.show_within(result, pictures.show)
    return pictures.show(value) or value


_encode_value = values.Encoder(_settle)


class Execution:
    """One run of a snippet."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.run = host.Run()
        self.value: Any = None
        self.error: BaseException | None = None
        self.start: Start | None = None

    async def _await(self, coroutine: Any) -> None:
        try:
            self.value = await coroutine
        except BaseException as error:
            self.error = self.error or error

    def _evaluate(self, order: OrderRun, inputs: bytes) -> bytes:
        session = self.session
        lost_locks.note_lost(order["lost_locks"])
        hooks.take(hooks.before_run)
        snippet = compile_snippet(order["code"], order["number"])
        for module in order["preload"]:
            __import__(module)
        if order["plan"] is not None:
            self.start = Start(session.variables, snippet.reads | snippet.binds)
        session.prepare(snippet, values.decode("json", inputs) if inputs else {})
        try:
            self.value = eval(snippet.code, session.variables)
            if snippet.is_async:
                host.loop.run_until_complete(self._await(self.value))
        finally:
            session.note_masks(snippet, self.run)
        if self.error is not None:
            return b""
        value = session.variables.pop(VALUE, self.value)
        hooks.take(hooks.after_last_line)
        encoded = _encode_value(attachments.show_within(value, pictures.show))
        session.note_unparsed_texts(snippet, self.run)
        pictures.show_forgotten()
        return encoded

    def _finish_calls(self) -> None:
        """Calls that have started get to finish, whether or not anyone waits for them."""
        while self.run.scripts_to_run or any(call.may_be_script for call in host.pending.values()):
            if self.run.scripts_to_run and self.error is None:
                self.run.scripts_to_run.popitem()[1].run_unawaited()
            elif self.error is None:
                host.wait()
            else:
                break
        self.run.active = False
        while host.pending:
            host.wait()

    def _cancel_tasks(self) -> None:
        tasks = asyncio.all_tasks(host.loop)
        if tasks and self.error is None:
            self.run.note(
                f"{len(tasks)} background task(s) had not finished and were cancelled: an `await` is missing. "
                "Nothing runs between calls."
            )
        for task in tasks:
            task.cancel()
        host.abandon_calls()
        for _ in range(WIND_DOWN_STEPS):
            if not host.loop.has_ready():
                break
            with contextlib.suppress(BaseException):
                host.loop.step()

    def _guarded(self, step: Any, *args: Any) -> Any:
        global _interruptible
        try:
            try:
                _interruptible = True
                return step(*args)
            finally:
                _interruptible = False
        except BaseException as error:
            self.error = self.error or error
            return None

    def execute(self, order: OrderRun, inputs: bytes) -> None:
        host.current.set(self.run)
        made_up.reseed(order["seed"])
        planning.begin(order)
        encoded = self._guarded(self._evaluate, order, inputs)
        if not isinstance(self.error, Interrupt):
            self._guarded(self.session.flush_open_files)
            self._guarded(self._finish_calls)
        self.run.active = False
        unawaited = sorted(set(self.run.unawaited.values()))
        if isinstance(self.error, Interrupt) and "__main__" not in hints.modules_in(self.error):
            # It arrived while tasks were waiting. Cancelling them shows where.
            interrupt, self.error = self.error, None
            self._cancel_tasks()
            self.run.notes.clear()
            self.error = interrupt.with_traceback(getattr(self.error, "__traceback__", None))
        if not host.loop.is_idle() or host.pending or self.error is not None or asyncio.all_tasks(host.loop):
            self._guarded(self._cancel_tasks)
        if isinstance(self.error, SystemExit) and not self.error.code:
            self.error = None
        if unawaited and self.error is None:
            self.run.note(
                f"An `await` is missing on {', '.join(unawaited[:5])}. The call ran, but its result was not read."
            )
        self._guarded(pictures.close_figures)
        self._guarded(hooks.take, hooks.after_run)
        attachments.end_run(self.run.note)
        will_run_again = planning.end(self.error)
        if self.start and will_run_again:
            self._guarded(self.start.restore)
        self.start = None
        self._report(encoded or b"null")
        self.run.last_result = None
        self.run.texts.clear()

    def _report(self, encoded: bytes) -> None:
        restore_streams()
        self.session.variables.pop(VALUE, None)
        if self.error is None:
            try:
                host.channel.send({"op": "done", "notes": self.run.notes}, encoded)
                return
            except ValueError as too_large:
                self.error = too_large
        error = report.describe(self.error, self.session)
        out_of_memory = isinstance(self.error, MemoryError)
        self.error = self.value = None
        if out_of_memory:
            gc.collect()
        host.channel.send({"op": "done", "error": error, "notes": self.run.notes})


def restore_streams() -> None:
    """A snippet may have closed or replaced them."""
    for name, lane in (("stdout", STDOUT), ("stderr", STDERR)):
        stream = getattr(sys, name)
        if lane not in _streams or stream is not _streams[lane] or stream.closed:
            raw: Any = Output(host.channel, lane)
            _streams[lane] = io.TextIOWrapper(raw, "utf-8", "backslashreplace", "\n", write_through=True)
            setattr(sys, name, _streams[lane])


_streams: dict[int, io.TextIOWrapper] = {}
