"""`multiprocessing.pool.ThreadPool`. The real one has three threads that wait for each other, so this is an executor."""

import concurrent.futures
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

Function = Callable[..., Any]


class AsyncResult:
    def __init__(self, future: concurrent.futures.Future[Any]) -> None:
        self._future = future
        self.get = future.result
        self.ready = future.done

    def wait(self, timeout: float | None = None) -> None:
        concurrent.futures.wait([self._future], timeout)

    def successful(self) -> bool:
        return self._future.exception() is None


class ThreadPool:
    def __init__(self, processes: int | None = None, initializer: Function | None = None, initargs: Any = ()) -> None:
        self._executor = concurrent.futures.ThreadPoolExecutor(processes, initializer=initializer, initargs=initargs)

    def apply_async(
        self,
        func: Function,
        args: Any = (),
        kwds: Any = None,
        callback: Function | None = None,
        error_callback: Function | None = None,
    ) -> AsyncResult:
        def report(future: concurrent.futures.Future[Any]) -> None:
            error = future.exception()
            if error is None and callback:
                callback(future.result())
            elif error is not None and error_callback:
                error_callback(error)

        future = self._executor.submit(func, *args, **(kwds or {}))
        future.add_done_callback(report)
        return AsyncResult(future)

    def apply(self, func: Function, args: Any = (), kwds: Any = None) -> Any:
        return self.apply_async(func, args, kwds).get()

    def imap(self, func: Function, iterable: Iterable[Any], chunksize: int | None = None) -> Iterator[Any]:
        results = [self.apply_async(func, [item]) for item in iterable]
        return (result.get() for result in results)

    imap_unordered = imap

    def map(self, func: Function, iterable: Iterable[Any], chunksize: int | None = None) -> list[Any]:
        return self.starmap(func, zip(iterable))

    def starmap(self, func: Function, iterable: Iterable[Any], chunksize: int | None = None) -> list[Any]:
        results = [self.apply_async(func, args) for args in iterable]
        # Unlike an executor, this pool runs all the tasks before it raises.
        for result in results:
            result.wait()
        return [result.get() for result in results]

    def map_async(self, func: Function, iterable: Any, chunksize: Any = None, *callbacks: Any, **named: Any) -> Any:
        return self.starmap_async(func, zip(iterable), chunksize, *callbacks, **named)

    def starmap_async(self, func: Function, iterable: Any, chunksize: Any = None, *callbacks: Any, **named: Any) -> Any:
        return self.apply_async(list, [itertools.starmap(func, list(iterable))], None, *callbacks, **named)

    def close(self) -> None:
        """There are no idle workers to end."""

    def join(self) -> None:
        self._executor.shutdown()

    terminate = join

    def __enter__(self) -> "ThreadPool":
        return self

    def __exit__(self, *error: object) -> None:
        self.terminate()


def adapt(module: Any) -> None:
    module.ThreadPool = ThreadPool
