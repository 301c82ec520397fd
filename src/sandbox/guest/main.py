"""Takes snippets from the host, one at a time, and runs them."""

import asyncio
import contextlib
import contextvars
import gc
import inspect
import io
import os
import signal
import sys
import tempfile
import threading
from types import FrameType
from typing import Any

from . import (
    attachments,
    files,
    hints,
    host,
    host_paths,
    imports,
    local_time,
    locks,
    made_up,
    patches,
    pictures,
    preloaded,
    report,
    values,
)
from .channel import STDERR, STDOUT, Channel, Output, ThreadedChannel
from .errors import Interrupt
from .frames import OrderConfigure, OrderImportForSnapshot, OrderRun, OrderStart
from .session import Session
from .snippet import VALUE, compile_snippet
from .tools import ToolsImporter

if not imports.IN_PYODIDE:
    from . import databases, remote_files, supervisor
if sys.platform == "linux":
    from . import native_locks

#: How many turns of the loop cancelled tasks get for their `finally` blocks.
WIND_DOWN_STEPS = 50

_interruptible = False


def _on_signal(number: int, frame: FrameType | None) -> None:
    if _interruptible and not (frame and frame.f_code.co_filename == "<toolplane>/channel.py"):
        raise Interrupt


def _settle(value: Any) -> Any:
    """Awaits what the snippet returned without awaiting, and sends its pictures."""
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

    async def _await(self, coroutine: Any) -> None:
        try:
            self.value = await coroutine
        except BaseException as error:
            self.error = self.error or error

    def _evaluate(self, header: OrderRun, inputs: bytes) -> bytes:
        session = self.session
        locks.note_lost(header["lost_locks"])
        for step in patches.before_run:
            step()
        snippet = compile_snippet(header["code"], header["number"])
        imports.snippet_text = header["code"]
        for module in header["preload"]:
            __import__(module)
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
        patches.finish_run()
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

    def execute(self, header: OrderRun, inputs: bytes) -> None:
        host.current.set(self.run)
        made_up.reseed(header["seed"])
        encoded = self._guarded(self._evaluate, header, inputs)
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
        self._guarded(patches.clean_up_run)
        attachments.end_run(self.run.note)
        self._report(encoded or b"null")
        self.run.last_result = None
        self.run.texts.clear()

    def _report(self, encoded: bytes) -> None:
        _restore_streams()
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


def _restore_streams() -> None:
    """A snippet may have closed or replaced them."""
    for name, lane in (("stdout", STDOUT), ("stderr", STDERR)):
        stream = getattr(sys, name)
        if lane not in _streams or stream is not _streams[lane] or stream.closed:
            raw: Any = Output(host.channel, lane)
            _streams[lane] = io.TextIOWrapper(raw, "utf-8", "backslashreplace", "\n", write_through=True)
            setattr(sys, name, _streams[lane])


_streams: dict[int, io.TextIOWrapper] = {}


def _adopt_config(session: Session, header: OrderConfigure) -> None:
    """Ahead of a worker's first snippet, and of the first after the config has changed."""
    session.learn_sources(header["sources"])
    local_time.adopt(header["timezone"])
    host_paths.adopt(header["host_folder"], needs_link=imports.IN_PYODIDE)
    patches.adopt_config(header["has_own_workspace"])
    if not imports.IN_PYODIDE:
        supervisor.allow_silence(header["longest_silence"])


def _install() -> Session:
    session = Session()
    host.run_script = session.scripts.run
    sys.meta_path.insert(0, ToolsImporter(session))
    imports.install()
    patches.install()
    _restore_streams()
    os.environ["MPLBACKEND"] = "agg"
    signal.signal(signal.SIGINT, _on_signal)
    return session


def _import_for_snapshot(header: OrderImportForSnapshot) -> None:
    host.current.set(host.Run())
    made_up.reseed(header["seed"])
    preloaded.import_and_hide(header["modules"])


def _serve(session: Session) -> None:
    """It returns only so that a snapshot can be taken."""
    own_main, sys.modules["__main__"] = sys.modules["__main__"], session.main
    host.channel.send({"op": "ready"})
    while True:
        header, body = host.channel.receive()
        if header["op"] == "compile":
            compiled = b""
            with contextlib.suppress(SyntaxError, ValueError):
                compiled = imports.compile_for_cache(header["path"], body)
            host.channel.send({"op": "done", "notes": []}, compiled)
        elif header["op"] == "import_for_snapshot":
            # Pyodide runs its own start-up code there.
            sys.modules["__main__"] = own_main
            return contextvars.copy_context().run(_import_for_snapshot, header)
        elif header["op"] == "configure":
            _adopt_config(session, header)
        elif header["op"] == "run":
            if header["afresh"]:
                session.start_afresh()
            if header["number"] == 1:
                patches.enter_workspace()
            imports.add_folders(header["folders"])
            contextvars.copy_context().run(Execution(session).execute, header, body)


#: A snapshot of imports has one already.
_session: Session | None = None


def serve_in_pyodide() -> None:
    global _session
    # No snapshot holds open files. These get the same numbers in every worker.
    device = os.open("/dev/host", os.O_RDWR)
    with contextlib.suppress(FileNotFoundError):
        values.marshal_device = os.open("/dev/marshal", os.O_RDWR)
    if _session is None:
        host.connect(Channel(device, device))
        patches.install_for_pyodide()
        _session = _install()
    _serve(_session)


def _limit(name: str, value: int) -> None:
    """Not every system has these limits; 0 leaves one as it is."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        if value:
            resource.setrlimit(getattr(resource, name), (value, value))


def _connect_natively(memory_mb: int, processes: int) -> None:
    _limit("RLIMIT_DATA", memory_mb << 20)
    _limit("RLIMIT_NPROC", processes)
    sys.path.insert(0, "")
    sys.dont_write_bytecode = True
    # Frames move off the standard descriptors, where any library or child process could write into them.
    channel = ThreadedChannel(os.dup(0), os.dup(1))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for lane in (STDOUT, STDERR):
        reading, writing = os.pipe()
        os.dup2(writing, lane)
        threading.Thread(target=_forward, args=(reading, Output(channel, lane)), daemon=True).start()
    host.connect(channel)


def serve_natively(order: OrderStart) -> None:
    if order["backend"] == "remote":
        return _serve_remotely(order["memory_mb"], order["longest_silence"])
    _connect_natively(order["memory_mb"], order["processes"])
    files.install(os.getcwd())
    databases.install(is_mounted=True)
    patches.after_run.append(databases.finish_run)
    if sys.platform == "linux":
        patches.before_run.append(native_locks.take_back)
        patches.after_run.append(native_locks.set_aside)
    _serve(_install())


def _serve_remotely(memory_mb: int, longest_silence: int) -> None:
    folder = tempfile.mkdtemp(prefix="toolplane-")
    supervisor.fork(folder, longest_silence)
    _connect_natively(memory_mb, 0)
    remote_files.install(folder)
    databases.install(is_mounted=False)
    patches.after_run.extend([supervisor.note_life, databases.finish_run, remote_files.finish_run])
    _serve(_install())


def _forward(descriptor: int, output: Output) -> None:
    while data := os.read(descriptor, 65536):
        output.write(data)
