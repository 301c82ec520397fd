"""The pipe to the binary; src/server/library.rs describes it. A thread reads, so that any event loop can use it."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import itertools
import json
import os
import shutil
import subprocess
import sysconfig
import threading
from collections.abc import Awaitable, Callable
from typing import IO, Any, cast

Handler = Callable[[dict[str, Any]], Awaitable[dict[str, Any]]]


class ToolplaneError(Exception):
    """The runtime refused a request, or could not be reached. A snippet's own failure is a result, not this."""


def find_binary() -> str:
    """The one that was named, else the one that this wheel installed, else the one on PATH."""
    schemes = (sysconfig.get_preferred_scheme("prefix"), sysconfig.get_preferred_scheme("user"))
    beside = os.pathsep.join(sysconfig.get_path("scripts", scheme) for scheme in schemes)
    found = os.environ.get("TOOLPLANE_BINARY") or shutil.which("toolplane", path=beside) or shutil.which("toolplane")
    if not found:
        raise ToolplaneError("the toolplane binary was not found; reinstall the wheel, or set TOOLPLANE_BINARY")
    return found


def _parse(line: bytes) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError) as error:
        # Only a snippet's value can be beyond Python's limits, and its request's id comes first.
        return {"id": int(line.partition(b",")[0].partition(b":")[2]), "error": f"cannot read the value: {error}"}


class Wire:
    def __init__(self) -> None:
        self.handlers: dict[str, Handler] = {}
        self._ids = itertools.count()
        self._waiting: dict[int, concurrent.futures.Future[Any]] = {}
        self._running: dict[int, concurrent.futures.Future[Any]] = {}
        #: The loop that awaits each request, which is where the functions that it calls run.
        self._loops: dict[int, asyncio.AbstractEventLoop] = {}
        self._writing = threading.Lock()
        self._ended = False
        #: A forked child inherits this object, and must not end its process.
        self._owner = os.getpid()
        try:
            self._process = subprocess.Popen(
                [find_binary(), "__library"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
            )
        except OSError as error:
            raise ToolplaneError(f"cannot start the toolplane binary: {error}") from error
        self._input = cast(IO[bytes], self._process.stdin)
        threading.Thread(target=self._read, name="toolplane", daemon=True).start()

    def _write(self, number: int, method: str, **fields: Any) -> None:
        line = f"{number} {json.dumps({'method': method, **fields}, ensure_ascii=False, separators=(',', ':'))}\n"
        with self._writing, contextlib.suppress(OSError, ValueError):
            self._input.write(line.encode(errors="replace"))
            self._input.flush()

    def _read(self) -> None:
        try:
            with cast(IO[bytes], self._process.stdout) as output:
                for line in output:
                    self._handle(_parse(line))
        finally:
            self._ended = True
            for number in list(self._waiting):
                self._settle(number, {"error": "the toolplane process has ended; make a new Toolplane"})

    def _handle(self, message: dict[str, Any]) -> None:
        if "call" in message:
            self._start_function(message)
        elif "abandon" not in message:
            self._settle(message["id"], message)
        elif running := self._running.get(message["abandon"]):
            running.cancel()

    def _settle(self, number: int, message: dict[str, Any]) -> None:
        future = self._waiting.pop(number, None)
        if future is None or not future.set_running_or_notify_cancel():
            return
        if "error" in message:
            future.set_exception(ToolplaneError(message["error"]))
        else:
            future.set_result(message["result"])

    def _start_function(self, call: dict[str, Any]) -> None:
        number = call["call"]

        async def run() -> None:
            try:
                result = await self.handlers[call["function"]](call["arguments"])
            except Exception as error:
                result = {"isError": True, "content": [{"type": "text", "text": f"{type(error).__name__}: {error}"}]}
            self._write(number, "return", result=result)

        # With no loop, the run that made this call has just been cancelled.
        if (loop := self._loops.get(call["of"])) and not loop.is_closed():
            self._running[number] = running = asyncio.run_coroutine_threadsafe(run(), loop)
            running.add_done_callback(lambda _: self._running.pop(number, None))

    def _send(self, number: int, method: str, **fields: Any) -> concurrent.futures.Future[Any]:
        self._waiting[number] = future = concurrent.futures.Future[Any]()
        self._write(number, method, **fields)
        if self._ended or self._input.closed:
            self._settle(number, {"error": "this Toolplane is closed; make a new one"})
        return future

    def request_now(self, method: str, **fields: Any) -> None:
        """For what is answered at once."""
        self._send(next(self._ids), method, **fields).result()

    async def request(self, method: str, **fields: Any) -> Any:
        self._loops[number := next(self._ids)] = asyncio.get_running_loop()
        try:
            return await asyncio.wrap_future(self._send(number, method, **fields))
        except asyncio.CancelledError:
            self._write(number, "cancel")
            raise
        finally:
            del self._loops[number]

    def close(self) -> None:
        if os.getpid() != self._owner:
            return
        self._write(next(self._ids), "close")
        with self._writing, contextlib.suppress(OSError):
            self._input.close()
        self._process.wait()
