"""`flock` and `lockf` on files that the host holds."""

import contextlib
import errno
import functools
import os
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any

from ..core import imports
from ..core.frames import Mode
from ..native import files

#: A command of `fcntl` that js/locks.js has for us, and what its argument means.
_FLOCK = 0x464C4B
_MODES = ["shared", "exclusive", "unlocked"]
_LONGEST_PAUSE_SECONDS = 0.05


def _lock(fcntl: ModuleType, operation: int, attempt: Callable[[Mode, int], object]) -> None:
    """The host never waits for a lock, so this does. `attempt` gets the mode, and the operation without waiting."""
    by_operation: dict[int, Mode] = {fcntl.LOCK_SH: "shared", fcntl.LOCK_EX: "exclusive", fcntl.LOCK_UN: "unlocked"}
    if (mode := by_operation.get(operation & ~fcntl.LOCK_NB)) is None:
        raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
    pause = 0.001
    while True:
        try:
            attempt(mode, operation if mode == "unlocked" else operation | fcntl.LOCK_NB)
            return
        except BlockingIOError:
            if operation & fcntl.LOCK_NB:
                raise
        time.sleep(pause)
        pause = min(pause * 2, _LONGEST_PAUSE_SECONDS)


def _adapt_fcntl(fcntl: ModuleType) -> None:
    real_flock, real_lockf = fcntl.flock, fcntl.lockf

    @functools.wraps(real_flock)
    def flock(file: Any, operation: int, /) -> None:
        if imports.IN_PYODIDE:
            _lock(fcntl, operation, lambda mode, _: fcntl.fcntl(file, _FLOCK, _MODES.index(mode)))
        elif held := files.held_file_of(file):
            _lock(fcntl, operation, lambda mode, _: held.lock({"kind": "flock", "mode": mode}))
        else:
            real_flock(file, operation)

    @functools.wraps(real_lockf)
    def lockf(file: Any, operation: int, length: int = 0, start: int = 0, whence: int = 0, /) -> None:
        if imports.IN_PYODIDE:
            _lock(fcntl, operation, lambda _, at_once: real_lockf(file, at_once, length, start, whence))
        elif held := files.held_file_of(file):
            origin = {os.SEEK_CUR: held.tell, os.SEEK_END: held.size}.get(whence, int)()
            first = max(origin + start + min(length, 0), 0)
            _lock(
                fcntl,
                operation,
                lambda mode, _: held.lock({"kind": "range", "mode": mode, "start": first, "length": abs(length)}),
            )
        else:
            real_lockf(file, operation, length, start, whence)

    vars(fcntl).update(flock=flock, lockf=lockf)


def install() -> None:
    # Windows has none.
    with contextlib.suppress(ImportError):
        import fcntl

        _adapt_fcntl(fcntl)
