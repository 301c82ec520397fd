"""`concurrent.futures`, on top of `threads`. A pool's tasks run in the order in which they were submitted."""

import concurrent.futures
import concurrent.futures.thread
import functools
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ...core.errors import Interrupt
from . import threads
from .threads import Job

_wait = concurrent.futures.wait
_as_completed = concurrent.futures.as_completed


class _Workers:
    """The threads of one pool. A task takes the last that was idle, so they are no more than it needs."""

    def __init__(self, pool: Any) -> None:
        self.pool = pool
        self.idle: list[Any] = []
        self.count = 0
        self.unfinished: dict[concurrent.futures.Future[Any], Job] = {}

    def take(self) -> Any:
        if self.idle:
            return self.idle.pop()
        self.count += 1
        return threads.mark_started(threading.Thread(name=f"{self.pool._thread_name_prefix}_{self.count - 1}"))


class _Task(Job):
    def __init__(self, workers: _Workers, function: Any, call: Callable[[], object]) -> None:
        super().__init__(self._settle, function)
        self.future: concurrent.futures.Future[Any] = concurrent.futures.Future()
        self._workers = workers
        self._call: Any = call
        vars(self.future)["_job"] = workers.unfinished[self.future] = self
        self.future.add_done_callback(self._forget)
        # In CPython a free worker would have taken it by now, so it cannot be cancelled.
        if len(workers.unfinished) <= workers.pool._max_workers:
            self.future.set_running_or_notify_cancel()

    def is_runnable(self) -> bool:
        workers = self._workers
        return super().is_runnable() and bool(workers.idle or workers.count < workers.pool._max_workers)

    def run(self, beneath_can_go_on: Callable[[], object]) -> None:
        self.thread = self._workers.take()
        try:
            super().run(beneath_can_go_on)
        finally:
            self._workers.idle.append(self.thread)

    def drop(self) -> None:
        super().drop()
        self.future.set_exception(concurrent.futures.CancelledError("the run that submitted this task failed first"))

    def _settle(self) -> None:
        future = self.future
        if not future.running():
            future.set_running_or_notify_cancel()
        try:
            if not hasattr(self.thread, "_is_initialized"):
                self._workers.pool._create_worker_context().initialize()
                self.thread._is_initialized = True
            future.set_result(self._call())
        except threads.Stuck:
            if self.wakes is None:
                future.set_exception(threads.deadlock("the task could not finish: it had to overlap with other code"))
            raise
        except Interrupt:
            raise
        except BaseException as error:
            future.set_exception(error)

    def _forget(self, future: concurrent.futures.Future[Any]) -> None:
        self._workers.unfinished.pop(future, None)
        # A circle of references would keep the arguments and the result in memory.
        del self._call, self.future
        if future.cancelled():
            threads.pending.pop(self, None)
            future.set_running_or_notify_cancel()


def _submit(pool: Any, function: Any, /, *args: Any, **options: Any) -> concurrent.futures.Future[Any]:
    if pool._shutdown:
        raise RuntimeError("cannot schedule new futures after shutdown")
    if not hasattr(pool, "_workers"):
        pool._workers = _Workers(pool)
    task = _Task(pool._workers, function, lambda: function(*args, **options))
    threads.start(task)
    return task.future


def _shutdown(pool: Any, wait: bool = True, *, cancel_futures: bool = False) -> None:
    pool._shutdown = True
    unfinished = dict(pool._workers.unfinished) if hasattr(pool, "_workers") else {}
    for future in unfinished if cancel_futures else ():
        future.cancel()
    for future, job in unfinished.items() if wait else ():
        with threads.waiting_for([job], None):
            threads.wait_until(lambda: job.is_finished or future.cancelled(), None)  # noqa: B023
        if job.is_stuck:
            raise threads.deadlock("a task could not finish: it had to overlap with other code")


def _jobs_of(futures: list[Any]) -> list[Job]:
    return [future._job for future in futures if hasattr(future, "_job")]


@functools.wraps(_wait)
def _wait_for_futures(fs: Iterable[Any], timeout: float | None = None, return_when: str = "ALL_COMPLETED") -> Any:
    futures = list(fs)
    if return_when == concurrent.futures.FIRST_COMPLETED and not threads.running:
        # A loop that got one future at a time would take quadratic time.
        threads.run_pending(lambda: False, most=len(futures) // 16)
    jobs = _jobs_of(futures) if return_when == concurrent.futures.ALL_COMPLETED else []
    with threads.waiting_for(jobs, timeout):
        return _wait(futures, timeout, return_when)


@functools.wraps(_as_completed)
def _each_completed(fs: Iterable[Any], timeout: float | None = None) -> Iterator[Any]:
    futures = list(fs)
    with threads.waiting_for(_jobs_of(futures), timeout):
        yield from _as_completed(futures, timeout)


def _minding_timeout(wait: Callable[..., Any]) -> Callable[..., Any]:
    """For `Future.result` and `Future.exception`."""

    @functools.wraps(wait)
    def minding(future: Any, timeout: float | None = None) -> Any:
        with threads.waiting_for(_jobs_of([future]), timeout):
            return wait(future, timeout)

    return minding


def install() -> None:
    # The timeouts of `map` and `as_completed` must not count the time for which tasks ran one after the other.
    vars(concurrent.futures._base)["time"] = types.SimpleNamespace(monotonic=threads.snippet_clock)
    vars(concurrent.futures).update(wait=_wait_for_futures, as_completed=_each_completed)
    future: Any = concurrent.futures.Future
    future.result = _minding_timeout(future.result)
    future.exception = _minding_timeout(future.exception)
    pool: Any = concurrent.futures.thread.ThreadPoolExecutor
    pool.submit = _submit
    pool.shutdown = _shutdown
