"""The start of a worker on native CPython."""

import contextlib
import os
import sys
import tempfile
import threading

from .. import patches
from ..api import main
from ..core import hooks, host
from ..core.channel import STDERR, STDOUT, Output, ThreadedChannel
from ..core.frames import OrderStart
from . import supervisor

if sys.platform == "linux":
    from . import native_locks


def _limit(name: str, value: int) -> None:
    """Not every system has these limits; 0 leaves one as it is."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        if value:
            resource.setrlimit(getattr(resource, name), (value, value))


def _forward(descriptor: int, output: Output) -> None:
    while data := os.read(descriptor, 65536):
        output.write(data)


def _connect(memory_mb: int, processes: int) -> None:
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


def serve(order: OrderStart) -> None:
    if order["backend"] == "remote":
        os.chdir(tempfile.mkdtemp(prefix="toolplane-"))
        supervisor.fork(os.getcwd(), order["longest_silence"])
        hooks.on_configure.append(lambda order: supervisor.allow_silence(order["longest_silence"]))
        hooks.after_run.append(supervisor.note_life)
    elif sys.platform == "linux":
        native_locks.install()
    _connect(order["memory_mb"], order["processes"])
    patches.install(order["backend"])
    session = main.begin()
    host.channel.send({"op": "ready"})
    main.serve(session)
