"""Threads under Pyodide, which has none. A thread's work runs inline, on top of whichever code is waiting for it.

Threads run in the order in which they were started, once the snippet waits or ends. The code beneath a running thread
cannot go on before that thread returns, so a thread that needs it to is *stuck*. It is unwound then, and whoever
depends on it gets an error.
"""

import asyncio
import collections
import contextlib
import contextvars
import dis
import functools
import itertools
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import Any

from ...core import host
from ...core.errors import Interrupt, with_hint

HINT = (
    "Threads here run one at a time, each to its end. Start the work and then join it; use asyncio tasks for "
    "anything that must overlap."
)
#: How long a `while` loop in a thread may keep the code beneath it from going on.
MAX_OVERDUE_SECONDS = 3
#: After this many looks at an Event or a Future, the snippet is taken to be waiting for it.
POLLS_BEFORE_RUNNING = 1000
#: A thread that misses a timeout by less than this might have met it on another machine.
TIMEOUT_SLACK_SECONDS = 0.02


class Stuck(BaseException):
    """Unwinds a thread that cannot go on."""


def _code_of(function: Any) -> CodeType | None:
    while isinstance(function, functools.partial):
        function = function.args[0] if function.args and callable(function.args[0]) else function.func
    code = getattr(function, "__code__", None)
    return code if isinstance(code, CodeType) else None


@functools.lru_cache(256)
def _has_while_loop(code: CodeType) -> bool:
    instructions = {instruction.offset: instruction for instruction in dis.get_instructions(code)}
    jumps = (instruction for instruction in instructions.values() if instruction.opname == "JUMP_BACKWARD")
    return any(instructions[jump.argval].opname not in ("FOR_ITER", "EXTENDED_ARG") for jump in jumps)


def _has_done_nothing(frame: FrameType) -> bool:
    """Whether the frame is in its function's very first call, with no state of its own and no handler around it.

    That is the usual `while True: item = queue.get()`. To start it again later is the same as to let it go on.
    """
    bytecode = dis.Bytecode(frame.f_code)
    before = [instruction.opname for instruction in bytecode if instruction.offset < frame.f_lasti]
    harmless = ("LOAD_", "NOP", "RESUME", "COPY_FREE_VARS", "PUSH_NULL")
    parameters = frame.f_code.co_varnames[: frame.f_code.co_argcount + frame.f_code.co_kwonlyargcount]
    stored = [str(instruction.argval) for instruction in bytecode if instruction.opname.startswith("STORE_FAST")]
    handlers: Any = getattr(bytecode, "exception_entries", ())
    return (
        all(name.startswith(harmless) for name in before)
        and not any(name == parameter or repr(parameter) in name for name in stored for parameter in parameters)
        and not any(handler.start <= frame.f_lasti < handler.end for handler in handlers)
        # Only a variable that may be unset can carry something from one turn of the loop to the next.
        and not any(instruction.opname == "LOAD_FAST_CHECK" for instruction in bytecode)
        and not frame.f_code.co_cellvars
    )


class Job:
    """A thread that has been started."""

    def __init__(self, work: Callable[[], object], target: Any, thread: Any = None) -> None:
        """`work` is what to run, and `target` is the user's function within it."""
        self.thread = thread
        #: A library's own background thread, such as a progress bar's monitor, runs only if somebody blocks.
        self.is_housekeeping = False
        self.is_finished = False
        self.is_stuck = False
        #: A Timer runs no sooner than this.
        self.due = 0.0
        #: Set while the job is laid aside until its queue has an item.
        self.wakes: Callable[[], object] | None = None
        #: It fires a Timer from the event loop, unless something else has by then.
        self.reminder: asyncio.TimerHandle | None = None
        #: When it would have ended if it had run beside the snippet, by the snippet's own clock.
        self.would_end = 0.0
        #: The thread that has started it, if the snippet has not.
        self.parent = running[-1] if running else None
        self._started = snippet_clock()
        self._work = work
        self._code = _code_of(target)
        self._beneath_can_go_on: Callable[[], object] = lambda: False
        self._overdue_since = math.inf

    def is_runnable(self) -> bool:
        return self.due <= time.monotonic() and (self.wakes is None or bool(self.wakes()))

    def run(self, beneath_can_go_on: Callable[[], object]) -> None:
        pending.pop(self, None)
        if self.reminder:
            self.reminder.cancel()
        self.wakes = None
        self._beneath_can_go_on = beneath_can_go_on
        self._overdue_since = math.inf
        known: dict[int, Any] = vars(threading)["_active"]
        known[self.thread.ident] = self.thread
        running.append(self)
        began = time.monotonic()
        try:
            self.thread._context.run(host.current.set, host.current.get())
            self.thread._context.run(self._work)
        except Stuck:
            self.is_stuck = self.wakes is None
            if self.is_stuck and not self.is_housekeeping:
                host.current.get().note(f"{self.thread.name} was ended while it waited for other code. {HINT}")
        except Interrupt:
            host.current.get().note(f"Time ran out in {self.thread.name}. {HINT}")
            raise
        finally:
            running.pop()
            self._account_for(time.monotonic() - began)
            del known[self.thread.ident]
            if self.wakes is None:
                self.is_finished = True
                # A future keeps its job, which must not keep the task's arguments in memory.
                del self._work
            else:
                pending[self] = None

    def drop(self) -> None:
        del pending[self]
        self.is_finished = self.is_stuck = True

    def _account_for(self, seconds: float) -> None:
        global _seconds_held_up
        self.would_end = self._started + seconds
        if not running:
            _seconds_held_up += seconds

    def is_holding_up_others(self) -> bool:
        return bool(self._beneath_can_go_on())

    def give_up_if_overdue(self) -> None:
        """A loop that polls for a change may be waiting for the very code that it holds up."""
        if self._code and _has_while_loop(self._code) and self.is_holding_up_others():
            self._overdue_since = min(self._overdue_since, time.monotonic())
            if time.monotonic() - self._overdue_since > MAX_OVERDUE_SECONDS:
                raise Stuck

    def lay_aside_if_fresh(self) -> None:
        """Unwinds a worker that waits for its next item, to start it again when there is one."""
        frame = sys._getframe()
        while frame.f_back is not None and frame.f_back.f_code is not self._code:
            frame = frame.f_back
        if frame.f_back and frame.f_code.co_name == "get" and _has_done_nothing(frame.f_back):
            source = frame.f_locals.get("self")
            if qsize := getattr(source, "qsize", None):
                self.wakes = qsize
                raise Stuck


#: Started, but not running yet, in the order of starting.
pending: collections.OrderedDict[Job, None] = collections.OrderedDict()
#: Each is on top of the one before it.
running: list[Job] = []
_idents = itertools.count(threading.get_ident() + 1)
_polls = 0
#: It runs them from the event loop, for a snippet that goes on to `await`.
_reminder: asyncio.TimerHandle | None = None
#: How long threads have kept the snippet from going on, beyond what it would have waited for them anyway.
_seconds_held_up = 0.0


def snippet_clock() -> float:
    """What the time would be if threads ran beside the snippet."""
    return time.monotonic() - _seconds_held_up


@contextlib.contextmanager
def waiting_for(jobs: list[Job], timeout: float | None) -> Iterator[None]:
    """Around a wait for threads. It tells the snippet if a timeout would have ended that wait on another machine."""
    global _seconds_held_up
    deadline = math.inf if timeout is None else snippet_clock() + timeout
    yield
    finished = [job for job in jobs if job.is_finished]
    if running or not finished:
        return
    last = max(finished, key=lambda job: job.would_end)
    if last.would_end > deadline + TIMEOUT_SLACK_SECONDS:
        host.current.get().note(
            f"{last.thread.name} took longer than a timeout, but ran to its end, so the wait did not time out. {HINT}"
        )
    _seconds_held_up -= max(0, min(last.would_end, deadline) - snippet_clock())


def mark_started(thread: Any) -> Any:
    thread._ident = next(_idents)
    # As in CPython, it starts with no context variable, such as the precision of `decimal`.
    if thread._context is None:
        thread._context = contextvars.Context()
    thread._started.set()
    return thread


def deadlock(what: str) -> BaseException:
    return with_hint(RuntimeError(f"{what}, and this sandbox has no real threads"), HINT)


def start(job: Job) -> None:
    global _reminder
    pending[job] = None
    if job.due:
        job.reminder = host.loop.call_at(job.due, _run_from_loop)
    elif _reminder is None:
        _reminder = host.loop.call_later(0, _run_from_loop)


def _forget_reminder() -> None:
    global _reminder
    if _reminder:
        _reminder.cancel()
    _reminder = None


def _run_from_loop() -> None:
    _forget_reminder()
    if not host.current.get().active:
        return
    if not running:
        run_pending(host.loop.has_due_timer)
        return
    # A thread is waiting in the loop, perhaps for one that it has started. All others would only pile up on its stack.
    for job in [job for job in pending if job.parent is running[-1] and not job.is_housekeeping]:
        if job in pending and job.is_runnable():
            job.run(host.loop.has_due_timer)


def run_pending(beneath_can_go_on: Callable[[], object], most: float = math.inf) -> None:
    while most >= 1 and (job := next((it for it in pending if it.is_runnable() and not it.is_housekeeping), None)):
        job.run(beneath_can_go_on)
        most -= 1


def _pause(until: float) -> None:
    if running:
        running[-1].give_up_if_overdue()
        until = min(until, time.monotonic() + 0.25)
    host.wait(max(0, until - time.monotonic()))


def _note_overrun(seconds: float, late: float) -> None:
    """A short delay is what any machine may cause."""
    if late > max(0.25, seconds / 2):
        host.current.get().note(f"Threads ran on past the end of a sleep, so nothing after it could stop them. {HINT}")


def sleep(seconds: float) -> None:
    if not seconds >= 0:
        raise ValueError("sleep length must be non-negative")
    end = time.monotonic() + seconds
    while True:
        # A sleeping thread may hold a lock, so only the snippet's own sleep lets others run.
        if running:
            running[-1].give_up_if_overdue()
        elif pending:
            run_pending(lambda: time.monotonic() >= end)
            _note_overrun(seconds, time.monotonic() - end)
        if time.monotonic() >= end:
            return
        _pause(min([end, *(job.due for job in pending if job.due > time.monotonic())]))


def note_poll() -> None:
    """Code has asked whether something is done, and it is not."""
    global _polls
    _polls += 1
    if running:
        running[-1].give_up_if_overdue()
    elif _polls % POLLS_BEFORE_RUNNING == 0:
        run_pending(lambda: True)


def spin() -> None:
    """For the body of `while not is_done: pass`."""
    if running:
        running[-1].give_up_if_overdue()
    elif pending:
        run_pending(lambda: False)


def wait_until(is_ready: Callable[[], object], timeout: float | None, first: Job | None = None) -> bool:
    """Runs other threads, `first` ahead of the rest, until `is_ready`. It is False if the timeout came first."""
    deadline = math.inf if timeout is None else time.monotonic() + timeout
    current = running[-1] if running else None

    def can_go_on() -> bool:
        return (
            bool(is_ready()) or time.monotonic() >= deadline or (current is not None and current.is_holding_up_others())
        )

    while not is_ready():
        if current and timeout is None:
            current.lay_aside_if_fresh()
        candidates = [first] if first and first in pending and first.is_runnable() else pending
        runnable = (job for job in candidates if job.is_runnable())
        if job := next((job for job in runnable if job is first or timeout is None or not job.is_housekeeping), None):
            job.run(can_go_on)
        elif time.monotonic() >= deadline:
            if current and current.is_holding_up_others() and not current.is_housekeeping:
                host.current.get().note(
                    f"A wait in {current.thread.name} timed out while other code could not run. {HINT}"
                )
            return False
        elif current and host.loop.has_work() and not current.is_holding_up_others() and timeout is None:
            host.loop.run_while(lambda: not is_ready() and host.loop.has_work())
        elif (wake_at := min([deadline, *(job.due for job in pending if job.due > time.monotonic())])) < math.inf:
            _pause(wake_at)
        elif current:
            raise Stuck
        else:
            raise deadlock("this would wait forever: nothing is left that could end the wait")
    return True


def finish() -> None:
    """Once the snippet's last line has run, so that no thread's work is left undone in silence."""
    note = host.current.get().note
    late = [job for job in pending if job.is_runnable() and not job.is_housekeeping]
    empty_queues = [job.wakes for job in pending if job.wakes and not job.wakes()]
    run_pending(lambda: True)
    for job in late:
        # A spare worker has done nothing if it only went to wait at a queue that another one had emptied.
        if job.wakes not in empty_queues:
            note(f"{job.thread.name} ran only after the snippet's last line. Join a thread before you use its results.")
            break
    for job in [job for job in pending if job.due]:
        del pending[job]
        job.is_finished = True
        if not job.thread.finished.is_set():
            note("A Timer had not fired, and was cancelled. Nothing runs between calls; join it to wait for it.")


def drop_unstarted() -> None:
    """After a failure, what has not begun must not run as part of the next snippet."""
    _forget_reminder()
    dropped = [job for job in pending if job.wakes is None]
    for job in dropped:
        job.drop()
    if count := sum(not job.is_housekeeping for job in dropped):
        host.current.get().note(f"{count} thread(s) or task(s) had not run when the snippet failed, and were dropped.")
