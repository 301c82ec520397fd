"""At the far end, a second process sees to it that nothing is left behind. Busy native code cannot hold it up."""

import contextlib
import mmap
import os
import select
import shutil
import signal
import time
from pathlib import Path

#: The host takes these for the end of the connection, since ssh, kubectl and their like exit with them.
_CODES_OF_CONNECTIONS = (0, 1, 255)
_OTHER_CODE = 254
_PR_SET_CHILD_SUBREAPER = 36
_LOOK_EVERY_MS = 100

#: In memory that both processes share: when the guest last gave a sign of life, and how long a silence may last.
_times = memoryview(mmap.mmap(-1, 16)).cast("d")
_LAST_SIGN, _LONGEST_SILENCE = range(2)


def note_life() -> None:
    _times[_LAST_SIGN] = time.time()


def allow_silence(seconds: int) -> None:
    _times[_LONGEST_SILENCE] = seconds
    note_life()


def _adopt_orphans() -> None:
    """On Linux, whatever outlives its parent then becomes our child, even if it has left the guest's process group."""
    with contextlib.suppress(ImportError, AttributeError, OSError):
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def _children() -> list[int]:
    found = []
    for status in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError, IndexError):
            parent = status.read_bytes().rpartition(b")")[2].split()[1]
            found += [int(status.parent.name)] if int(parent) == os.getpid() else []
    return found


def _end_all(guest: int) -> None:
    with contextlib.suppress(OSError):
        os.killpg(guest, signal.SIGKILL)
    while children := _children():
        for child in children:
            with contextlib.suppress(OSError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def _watch(guest: int) -> int:
    """Until the guest ends, the connection closes, or no run has come for so long that it must be lost."""
    poller = select.poll()
    poller.register(0, select.POLLHUP | getattr(select, "POLLRDHUP", 0))
    while not poller.poll(_LOOK_EVERY_MS) and time.time() - _times[_LAST_SIGN] < _times[_LONGEST_SILENCE]:
        ended, status = os.waitpid(-1, os.WNOHANG)
        if ended == guest:
            code = os.waitstatus_to_exitcode(status)
            return 128 - code if code < 0 else _OTHER_CODE if code in _CODES_OF_CONNECTIONS else code
    return 1


def fork(folder: str, longest_silence: int) -> None:
    """It returns only in the guest, which is to call `note_life` for each run."""
    allow_silence(longest_silence)
    _adopt_orphans()
    guest = os.fork()
    if guest == 0:
        os.setsid()
        return
    code = 1
    try:
        for number in (signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.default_int_handler)
        code = _watch(guest)
    finally:
        for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
            signal.signal(number, signal.SIG_IGN)
        _end_all(guest)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(code)
