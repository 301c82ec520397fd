"""The start of a worker under Pyodide, and the orders that only such a worker gets."""

import contextlib
import contextvars
import os
import sys

from .. import patches
from ..api import made_up, main
from ..api.session import Session
from ..core import hooks, host, values
from ..core.channel import Channel
from ..core.frames import OrderImportForSnapshot, OrderRun
from . import packages, preloaded

#: A snapshot of imports has one already.
_session: Session | None = None


def _enter_workspace(order: OrderRun) -> None:
    if order["number"] == 1:
        os.chdir("/workspace")


def _import_for_snapshot(order: OrderImportForSnapshot) -> None:
    host.current.set(host.Run())
    made_up.reseed(order["seed"])
    preloaded.import_and_hide(order["modules"])


def _compile(path: str, source: bytes) -> None:
    compiled = b""
    with contextlib.suppress(SyntaxError, ValueError):
        compiled = packages.compile_for_cache(path, source)
    host.channel.send({"op": "done", "notes": []}, compiled)


def serve() -> None:
    """It returns only so that a snapshot can be taken."""
    global _session
    # No snapshot holds open files. These get the same numbers in every worker.
    device = os.open("/dev/host", os.O_RDWR)
    with contextlib.suppress(FileNotFoundError):
        values.marshal_device = os.open("/dev/marshal", os.O_RDWR)
    if _session is None:
        host.connect(Channel(device, device))
        hooks.on_run.append(_enter_workspace)
        _session = main.begin()
        patches.install("pyodide")
    own_main = sys.modules["__main__"]
    host.channel.send({"op": "ready"})
    while True:
        order, body = main.serve(_session)
        if order["op"] == "compile":
            _compile(order["path"], body)
        elif order["op"] == "import_for_snapshot":
            # Pyodide runs its own start-up code there.
            sys.modules["__main__"] = own_main
            return contextvars.copy_context().run(_import_for_snapshot, order)
