"""`threading` and anyio's worker threads, on top of `threads`."""

import _thread
import _threading_local
import ast
import asyncio
import builtins
import concurrent.futures
import functools
import queue
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from ...core import hooks
from ...core.errors import Interrupt
from ...core.snippet import call_of
from . import futures, thread_pool, threads
from .threads import Job

_SPIN = "__spin__"
_is_set = threading.Event.is_set
_is_done = concurrent.futures.Future.done


class Lock:
    """Every blocking wait of `threading`, `queue` and `concurrent.futures` ends up in `acquire`."""

    def __init__(self) -> None:
        self._is_held = False

    def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
        if self._is_held and blocking:
            threads.wait_until(lambda: not self._is_held, None if timeout < 0 else timeout)
        if self._is_held:
            return False
        self._is_held = True
        return True

    def release(self) -> None:
        if not self._is_held:
            raise RuntimeError("release unlocked lock")
        self._is_held = False

    def locked(self) -> bool:
        return self._is_held

    __enter__ = acquire

    def __exit__(self, *error: object) -> None:
        self.release()


def _get_ident() -> int:
    return int(threads.running[-1].thread.ident) if threads.running else _thread.get_ident()


def _start(thread: Any) -> None:
    if thread.ident is not None:
        raise RuntimeError("threads can only be started once")
    is_timer = isinstance(thread, threading.Timer)
    # `Thread.run` deletes these, and a worker that is laid aside needs them again.
    fields = {name: getattr(thread, name) for name in ("_target", "_args", "_kwargs")}

    def work() -> None:
        vars(thread).update(fields)
        if is_timer:
            thread.interval = 0
        try:
            thread.run()
        except (threads.Stuck, Interrupt):
            raise
        except BaseException:
            thread._invoke_excepthook(thread)

    job = thread._job = Job(work, thread._target or thread.run, threads.mark_started(thread))
    job.is_housekeeping = thread.daemon and sys._getframe(1).f_code.co_filename.startswith(("/packages", "/lib"))
    if is_timer:
        job.due = time.monotonic() + thread.interval
    threads.start(job)


def _join(thread: Any, timeout: float | None = None) -> None:
    if thread is threading.current_thread():
        raise RuntimeError("cannot join current thread")
    if thread.ident is None:
        raise RuntimeError("cannot join thread before it is started")
    job: Job | None = getattr(thread, "_job", None)
    if job and job.due and thread.finished.is_set():
        job.due = time.monotonic()
    with threads.waiting_for([job] if job else [], timeout):
        threads.wait_until(lambda: job and job.is_finished, timeout, job)
    if job and job.is_stuck and not job.is_housekeeping:
        raise threads.deadlock(f"{thread.name} could not finish: it had to overlap with other code")


def _is_alive(thread: Any) -> bool:
    job: Job | None = getattr(thread, "_job", None)
    if job is None:
        return thread is threading.main_thread()
    if not job.is_finished:
        threads.note_poll()
    return not job.is_finished


def _polled(is_done: Callable[[Any], bool]) -> Callable[[Any], bool]:
    @functools.wraps(is_done)
    def poll(subject: Any) -> bool:
        if not is_done(subject):
            threads.note_poll()
        return is_done(subject)

    return poll


def _enumerate() -> list[threading.Thread]:
    return [threading.main_thread(), *(job.thread for job in (*threads.running, *threads.pending) if job.thread)]


def _start_new_thread(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any] | None = None) -> int | None:
    thread = threading.Thread(target=function, args=args, kwargs=kwargs)
    thread.start()
    return thread.ident


def adapt_anyio(anyio: Any) -> None:
    """`anyio.run` refuses to start while an event loop runs, and ours always does."""
    anyio.run = lambda function, *args, **_: asyncio.run(function(*args))


def adapt_anyio_backend(backend: Any) -> None:
    """anyio keeps worker threads that wait for work, which would be stuck at once."""

    async def run_sync_in_worker_thread(cls: Any, function: Any, args: Any, *_: Any, **__: Any) -> Any:
        loop = asyncio.get_running_loop()

        def work(function: Any) -> Any:
            with backend.claim_worker_thread(cls, loop):
                return function(*args)

        return await loop.run_in_executor(None, functools.partial(work, function))

    backend.AsyncIOBackend.run_sync_in_worker_thread = classmethod(run_sync_in_worker_thread)


def _let_threads_run_in_empty_loops(nodes: list[ast.AST]) -> None:
    for node in nodes:
        if isinstance(node, ast.While) and isinstance(node.body[0], ast.Pass | ast.Continue):
            node.body.insert(0, ast.copy_location(ast.Expr(call_of(_SPIN, node.body[0])), node.body[0]))


def install() -> None:
    vars(builtins)[_SPIN] = threads.spin
    hooks.rewriters.append(_let_threads_run_in_empty_loops)
    vars(time).update(sleep=threads.sleep)
    hooks.after_last_line.append(threads.finish)
    hooks.after_run.append(threads.drop_unstarted)
    hooks.adapters["anyio._backends._asyncio"] = adapt_anyio_backend
    hooks.adapters["anyio"] = adapt_anyio
    hooks.adapters["multiprocessing.pool"] = thread_pool.adapt
    vars(threading).update(Lock=Lock, _allocate_lock=Lock, local=_threading_local.local, get_ident=_get_ident)
    # The RLock that is written in C would take all our threads for the same one.
    vars(threading).update(_CRLock=None)
    vars(threading).update(enumerate=_enumerate, active_count=lambda: len(_enumerate()))
    futures.install()
    vars(_thread).update(start_new_thread=_start_new_thread)
    vars(queue).update(SimpleQueue=vars(queue)["_PySimpleQueue"])
    replacements: list[tuple[type, str, Any]] = [
        (threading.Thread, "start", _start),
        (threading.Thread, "join", _join),
        (threading.Thread, "is_alive", _is_alive),
        (threading.Event, "is_set", _polled(_is_set)),
        (concurrent.futures.Future, "done", _polled(_is_done)),
    ]
    for owner, name, replacement in replacements:
        setattr(owner, name, replacement)
