"""Takes orders from the host, one at a time."""

import contextvars
import os
import signal
import sys

from ..core import hooks, host, imports, time_zone
from ..core.channel import Frame
from . import batches, host_paths, planning
from .execution import Execution, on_signal, restore_streams
from .session import Session
from .tools import ToolsImporter


def begin() -> Session:
    planning.install()
    session = Session()
    host.run_script = session.scripts.run
    sys.meta_path.insert(0, ToolsImporter(session))
    sys.meta_path.insert(0, imports.AdaptingFinder())
    restore_streams()
    os.environ["MPLBACKEND"] = "agg"
    signal.signal(signal.SIGINT, on_signal)
    return session


def serve(session: Session) -> Frame:
    """It returns only with an order that is the backend's own to carry out."""
    sys.modules["__main__"] = session.main
    while True:
        order, body = host.channel.receive()
        if order["op"] == "configure":
            session.learn_sources(order["sources"])
            batches.may_ask = order["may_ask"]
            time_zone.adopt(order["timezone"])
            host_paths.adopt(order["host_folder"], needs_link=imports.IN_PYODIDE)
            for configure in hooks.on_configure:
                configure(order)
        elif order["op"] == "run":
            if order["afresh"]:
                session.start_afresh()
            for prepare in hooks.on_run:
                prepare(order)
            contextvars.copy_context().run(Execution(session).execute, order, body)
        elif order["op"] in ("compile", "import_for_snapshot"):
            return order, body
