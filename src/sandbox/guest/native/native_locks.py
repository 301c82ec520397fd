"""The locks that native code takes itself, on files of a workspace that is mounted.

An idle worker is paused, and would hold other programs up for as long. So, like those that the host holds, these are
given up when a run ends and taken again for the next. Only Linux says which they are.
"""

import contextlib
import fcntl
import os
import re
from typing import NamedTuple

from ..core import hooks, host, lost_locks
from . import files

#: SQLite's locks in a database start here. In the index of its log, one byte only says that a connection is open.
_SQLITE_START, _SQLITE_SHARED, _INDEX_IN_USE = 0x40000000, 0x40000002, 128
_LOCK = re.compile(r"^lock:\s+\d+: (FLOCK|POSIX) +\w+ +(READ|WRITE) +\S+ \S+ (\d+) (\d+|EOF)", re.MULTILINE)


class _Lock(NamedTuple):
    descriptor: int
    path: str
    is_flock: bool
    is_exclusive: bool
    start: int
    #: 0 has no end.
    length: int

    @property
    def is_sqlites(self) -> bool:
        return not self.is_flock and (self.start >= _SQLITE_START or self.path.endswith("-shm"))

    @property
    def database(self) -> str:
        return self.path.removesuffix("-shm")

    def set(self, operation: int) -> None:
        if self.is_flock:
            fcntl.flock(self.descriptor, operation)
        else:
            fcntl.lockf(self.descriptor, operation, self.length, self.start)

    def stamp(self) -> tuple[object, ...]:
        """It differs after a change to the file. Opening the file anew for that would drop all its locks."""
        status = os.fstat(self.descriptor)
        start = b""
        with contextlib.suppress(OSError):
            start = os.pread(self.descriptor, 100, 0)
        # Readers write to the rest of an index too.
        return (status.st_ino, start) if self.path.endswith("-shm") else (status.st_ino, start, status.st_mtime_ns)


_set_aside: list[tuple[_Lock, tuple[object, ...]]] = []


def _open_in_workspace() -> dict[int, str]:
    paths = {}
    with contextlib.suppress(OSError):
        for name in os.listdir("/proc/self/fd"):
            with contextlib.suppress(OSError):
                target = os.readlink(f"/proc/self/fd/{name}")
                if target.startswith("/") and files.inside(target):
                    paths[int(name)] = target
    return paths


def _locks_that_hold_others_up() -> list[_Lock]:
    """A connection in WAL mode has two for as long as it is open, which keep nobody from reading or writing."""
    paths = _open_in_workspace()
    found = []
    for descriptor, path in paths.items():
        with contextlib.suppress(OSError), open(f"/proc/self/fdinfo/{descriptor}") as facts:
            for kind, mode, first, last in _LOCK.findall(facts.read()):
                start, end = int(first), None if last == "EOF" else int(last) + 1
                if kind == "POSIX" and path.endswith("-shm"):
                    end = min(end or _INDEX_IN_USE, _INDEX_IN_USE)
                is_open_in_wal_mode = (mode, start) == ("READ", _SQLITE_SHARED) and f"{path}-shm" in paths.values()
                if start != end and not is_open_in_wal_mode:
                    length = end - start if end else 0
                    found.append(_Lock(descriptor, path, kind == "FLOCK", mode == "WRITE", start, length))
    return found


def set_aside() -> None:
    held = _locks_that_hold_others_up()
    # Nothing could keep a native writer from rolling back over what another program has written meanwhile.
    if written := {lock.database for lock in held if lock.is_sqlites and lock.is_exclusive}:
        for path in filter(lost_locks.close_connections, written):
            host.current.get().note(
                f"The run left {path} locked for writing, so its connections were closed and what they had not "
                "committed is gone. Commit before a run ends."
            )
        held = _locks_that_hold_others_up()
    for lock in held:
        if not (lock.is_sqlites and lock.is_exclusive):
            with contextlib.suppress(OSError):
                _set_aside.append((lock, lock.stamp()))
                lock.set(fcntl.LOCK_UN)


def take_back() -> None:
    lost = []
    for lock, stamp in _set_aside:
        try:
            # The file may have been closed since, and its number given to another.
            if os.fstat(lock.descriptor).st_ino == stamp[0]:
                lock.set((fcntl.LOCK_EX if lock.is_exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
                lost += [lock.database] if lock.stamp() != stamp else []
        except (BlockingIOError, PermissionError):
            lost.append(lock.database)
        except OSError:
            continue
    _set_aside.clear()
    lost_locks.note_lost(lost)


def install() -> None:
    hooks.before_run.append(take_back)
    hooks.after_run.append(set_aside)
