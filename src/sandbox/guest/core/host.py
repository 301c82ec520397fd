"""Requests to the host, and the run that they belong to."""

import _thread
import asyncio
import contextvars
import inspect
import itertools
import os
from collections.abc import Callable, Coroutine, Generator
from typing import Any

from . import attachments, encoded_text, values
from .channel import Channel, Frame, ThreadedChannel
from .errors import Interrupt, from_host, with_hint
from .frames import Order, Request
from .loop import Loop


class Run:
    def __init__(self) -> None:
        self.active = True
        self.notes: list[str] = []
        self.unawaited: dict[int, str] = {}
        #: The calls of scripts that the host has allowed, and that nothing has awaited yet.
        self.scripts_to_run: dict[int, Call] = {}
        #: For the hint on `(await tool())["missing"]`.
        self.last_result: Any = None
        #: The latest text of each capability that may hold data which the snippet has to parse.
        self.texts: dict[str, str] = {}
        #: Whether the code has asked for 32-bit integers, which then wrap around as they do anywhere.
        self.names_int32 = False
        #: In a plan: the last call whose stand-in the code has been given.
        self.last_planned = 0

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


channel: Channel
loop: Loop
#: Given the host's order and a call's arguments, it calls a script's function.
run_script: Callable[[dict[str, str], Any, Any], Any] | None = None
#: Given a planned call's number, and whether it is a command.
make_stand_in: Callable[[int, bool], Any] | None = None
#: Tasks inherit the run that started them, so one that outlives it cannot borrow the next.
current: contextvars.ContextVar[Run] = contextvars.ContextVar("run")
#: Whether a call that a tool refuses for rate is to be sent again.
patient = contextvars.ContextVar("patient", default=False)
#: The number of the outermost `call_many`, where the host has been told of it.
batch = contextvars.ContextVar("batch", default=0)
pending: dict[int, "Call"] = {}
_ids = itertools.count(1)
_main_thread = _thread.get_ident()
#: A forked child would wait for an answer that its parent takes.
is_forked = False


def _note_fork() -> None:
    global is_forked
    is_forked = True


def _refuse_if_forked() -> None:
    if is_forked:
        raise RuntimeError(
            "a child process can reach neither tools nor the workspace. Pass it the data, and return its results."
        )


def connect(to: Channel) -> None:
    global channel, loop
    channel = to
    loop = Loop(wait, to.wake, lambda: bool(pending))
    asyncio._set_running_loop(None)
    asyncio._set_running_loop(loop)
    if isinstance(to, ThreadedChannel) and hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def wait(seconds: float | None = None) -> None:
    """Handles the host's next frame. With `seconds`, one comes by then."""
    if seconds is not None:
        channel.send({"op": "wake", "seconds": min(seconds, 86400)})
    header, body = channel.receive()
    if header["op"] == "interrupt":
        raise Interrupt
    if header["op"] == "ping":
        channel.send({"op": "idle"})
    if (header["op"] == "reply" or header["op"] == "refusal") and (call := pending.pop(header["id"], None)):
        call.finish(header, body)


def _value_of(reply: Frame) -> Any:
    header, body = reply
    if header["op"] == "refusal":
        raise from_host(header["error"])
    assert header["op"] == "reply"
    return values.decode(header["form"], body)


async def _outcome_of_script(order: dict[str, str], args: Any, kwargs: Any) -> Any:
    assert run_script, "the session sets it before any snippet runs"
    outcome = run_script(order, args, kwargs)
    return await outcome if inspect.isawaitable(outcome) else outcome


class Call(Coroutine[Any, Any, Any]):
    """A request that is on its way already. It fits wherever a coroutine does, and can be awaited twice."""

    def __init__(
        self, label: str, request: Request, body: bytes = b"", then: Callable[[Any], Any] | None = None
    ) -> None:
        _refuse_if_forked()
        run = current.get(None)
        if run is None or _thread.get_ident() != _main_thread:
            raise with_hint(
                RuntimeError(f"{label} cannot be called from a thread"),
                "Call it from the snippet itself; `asyncio.gather` runs calls concurrently.",
            )
        if not run.active:
            raise RuntimeError(f"{label} was not called: the run that started this task has ended")
        self.label, self._run, self._then = label, run, then
        self._is_capability = request["kind"] == "call"
        if request["kind"] == "call" and patient.get():
            request["patient"] = True
            request["batch"] = batch.get() or None
        if request["kind"] == "call" and run.last_planned:
            request["after"] = run.last_planned
        self._id = next(_ids)
        self._reply: Frame | None = None
        self._outcome: tuple[Any] | None = None
        #: A script gets the objects themselves, and the host only a picture of them.
        self.arguments: tuple[Any, Any] | None = None
        self._script: Any = None
        self._waiters: list[asyncio.Future[None]] = []
        self._steps: Generator[Any, Any, Any] | None = None
        channel.send({"op": "request", "id": self._id, "request": request}, body)
        pending[self._id] = self
        run.unawaited[self._id] = label

    def __repr__(self) -> str:
        return f"<call of {self.label}: `await` it for its result>"

    def finish(self, header: Order, body: bytes) -> None:
        self._reply = (header, body)
        if header.get("form") == "script":
            self._run.scripts_to_run[self._id] = self
        else:
            self.arguments = None
        if header["op"] == "refusal" and self._id in self._run.unawaited:
            self._run.unawaited[self._id] = f"{self.label} (it failed: {header['error']['message'][:300]})"
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_result(None)

    @property
    def may_be_script(self) -> bool:
        return self.arguments is not None

    def _start_script(self) -> Any:
        """The task of the script that this call stands for, or None if it is another kind of call."""
        if self._script is None and self._reply and self.arguments:
            self._run.scripts_to_run.pop(self._id, None)
            self._script = loop.create_task(_outcome_of_script(values.decode("json", self._reply[1]), *self.arguments))
        return self._script

    def run_unawaited(self) -> None:
        loop.run_until_complete(self._start_script())

    def cancel(self) -> None:
        self._run.unawaited.pop(self._id, None)
        self._run.scripts_to_run.pop(self._id, None)
        if pending.pop(self._id, None):
            channel.send({"op": "cancel", "id": self._id})
            error = {"type": "RuntimeError", "message": f"the call of {self.label} was cancelled"}
            self.finish({"op": "refusal", "id": self._id, "error": error}, b"")

    def expect_no_await(self) -> None:
        """For a call that our own code will collect."""
        self._run.unawaited.pop(self._id, None)

    def is_done(self) -> bool:
        return self._reply is not None

    async def until_done(self) -> None:
        """Unlike awaiting the call itself, giving up on this leaves the call running."""
        if self._reply is None:
            self._waiters.append(waiter := loop.create_future())
            await waiter

    def result(self) -> Any:
        """Blocks."""
        self._run.unawaited.pop(self._id, None)
        while self._reply is None:
            wait()
        if script := self._start_script():
            return script.result() if script.done() else loop.run_until_complete(script)
        if self._outcome is None and make_stand_in and self._reply[0].get("form") == "stand_in":
            number = int(self._reply[1])
            self._run.last_planned = max(self._run.last_planned, number)
            self._outcome = (make_stand_in(number, self.label.startswith("cli:")),)
        if self._outcome is None:
            header = self._reply[0]
            value = _value_of(self._reply)
            if header.get("form") == "with_media":
                value, media = value
                attachments.remember(value, media, self.label)
            if self._is_capability and encoded_text.may_hold_data(value):
                self._run.texts[self.label] = value
            self._outcome = (self._then(value) if self._then else value,)
            self._reply = (header, b"")
        self._run.last_result = self._outcome[0]
        return self._outcome[0]

    def __await__(self) -> Generator[Any, Any, Any]:
        self._run.unawaited.pop(self._id, None)
        # With nothing else to run, waiting here spares two turns of the loop.
        while self._reply is None and loop.is_idle() and len(pending) == 1:
            wait()
        if self._reply is None:
            self._waiters.append(waiter := loop.create_future())
            try:
                yield from waiter
            except asyncio.CancelledError:
                self.cancel()
                raise
        if script := self._start_script():
            return (yield from script)
        return self.result()

    def send(self, value: Any, /) -> Any:
        self._steps = self._steps or self.__await__()
        try:
            return self._steps.send(value)
        except BaseException:
            self._steps = None
            raise

    def throw(self, *error: Any) -> Any:
        self.cancel()
        steps, self._steps = self._steps or self.__await__(), None
        return steps.throw(*error)

    def close(self) -> None:
        self.cancel()


def ask(request: Request, body: bytes = b"") -> Any:
    """It blocks."""
    return Call(request["kind"], request, body).result()


def ask_from_any_thread(request: Request, body: bytes = b"") -> Any:
    """For what a thread needs too, such as files. Only the native backends have threads that could ask."""
    if _thread.get_ident() == _main_thread or not isinstance(channel, ThreadedChannel):
        return ask(request, body)
    _refuse_if_forked()
    return _value_of(channel.exchange({"op": "request", "id": next(_ids), "request": request}, body))


def abandon_calls() -> None:
    for call in list(pending.values()):
        call.cancel()
