"""Writes to the workspace from a native backend.

Under bwrap and docker the folder is mounted read-only. Python's writes become requests, so that they pass the same boundary as
Pyodide's, and the mount shows the result. Native code that opens files itself must write to /tmp and copy.
"""

import builtins
import contextlib
import errno
import glob
import io
import os
import re
import shutil
import sys
from collections.abc import Callable
from typing import Any

from ..api import host_paths
from ..core import hooks, host
from ..core.errors import with_hint
from ..core.frames import FileAction, LockAction

CHUNK_BYTES = 8 << 20
#: Each read of a file that is not mounted is a round trip.
_REMOTE_BUFFER_BYTES = 1 << 20
WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC
COPY_IT = (
    "On this backend, native code and programs need a copy: work in a tempfile.TemporaryDirectory(), "
    "and use shutil.copy to and from the workspace."
)
SQLITE_HEADER = b"SQLite format 3\0"
_open = io.open
_real: dict[str, Callable[..., Any]] = {}
#: The files behind what `os.open` has given out for writing. Such a descriptor itself can neither read nor write.
_descriptors: dict[int, "_HostFile"] = {}

#: On another machine, the descriptors that lead to a copy of a file, with the copy's inode.
copies: dict[int, int] = {}

#: The handles of closed files. The host hears of them with the next request.
_closed: list[int] = []

_root = ""
#: On another machine, the folders of its Python. They stay its own, even where the workspace has the same path.
local_folders: set[str] = set()
#: Whether this machine has the folder as the snippet is to see it.
is_mounted = True


def _is_within(path: str, folder: str) -> bool:
    return path == folder or path.startswith(folder + os.sep)


def inside(path: Any) -> str | None:
    """The absolute path, if it is in the workspace."""
    if not isinstance(path, str | bytes | os.PathLike):
        return None
    # A traceback looks for the source of each frame, and ours have none.
    if isinstance(path, str) and "<toolplane>" in path:
        return None
    absolute = os.path.abspath(os.fsdecode(path))
    for root in filter(None, (host_paths.alias, _root)):
        if _is_within(absolute, root):
            covered = (folder for folder in local_folders if folder.startswith(root + os.sep))
            is_local = any(_is_within(absolute, folder) for folder in covered)
            return None if is_local else _root + absolute.removeprefix(root)
    return None


def _for_host(path: str) -> str:
    return "/workspace" + path.removeprefix(_root).replace(os.sep, "/")


def ask(action: FileAction, path: str, body: bytes = b"", handle: int | None = None) -> Any:
    if re.search("[\ud800-\udfff]", f"{path}{action.get('to')}"):
        raise OSError(errno.EILSEQ, "the host takes only names that are UTF-8", path)
    closed = []
    # Another thread may take the last one first.
    with contextlib.suppress(IndexError):
        while _closed:
            closed.append(_closed.pop())
    operation: Any = {**action, "path": _for_host(path), "handle": handle, "closed": closed}
    answer = host.ask_from_any_thread({"kind": "file", "operation": operation}, body)
    if isinstance(answer, dict) and (name := answer.get("errno")):
        number = getattr(errno, name)
        raise OSError(number, os.strerror(number), path)
    return answer


def report_closed() -> None:
    # A file may be collected when no run could ask.
    with contextlib.suppress(RuntimeError):
        if _closed:
            ask({"do": "close"}, _root)


class HeldFile(io.RawIOBase):
    """The host keeps it open, so it stays the same file whatever becomes of its name."""

    _handle: int | None = None
    _has_locked = False

    def __init__(self, path: str, is_writing: bool) -> None:
        self.name = self._path = path
        self._handle = ask({"do": "hold", "is_writing": is_writing}, path)["handle"]

    def _ask(self, action: FileAction, body: bytes = b"") -> Any:
        return ask(action, self._path, body, self._handle)

    def lock(self, lock: LockAction) -> Any:
        self._has_locked = True
        return self._ask({"do": "lock", "lock": lock})

    def size(self) -> int:
        return int(self._ask({"do": "stat"})["size"])

    def read_at(self, offset: int, length: int) -> bytes:
        return bytes(self._ask({"do": "read", "offset": offset, "length": length}))

    def fileno(self) -> int:
        raise with_hint(io.UnsupportedOperation("this file of the workspace has no descriptor"), COPY_IT)

    def close(self) -> None:
        if self._handle and not self.closed:
            _closed.append(self._handle)
            if self._has_locked:
                report_closed()
        super().close()


class Reader(HeldFile):
    """It reads through the host."""

    def __init__(self, path: str) -> None:
        super().__init__(path, is_writing=False)
        self._position = 0
        if not self._handle and self._ask({"do": "stat"})["directory"]:
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path)

    def readable(self) -> bool:
        return True

    seekable = readable

    def _read(self, length: int) -> bytes:
        data = self.read_at(self._position, length)
        self._position += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        data = self._read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        chunks = [self._read(CHUNK_BYTES)]
        while len(chunks[-1]) == CHUNK_BYTES:
            chunks.append(self._read(CHUNK_BYTES))
        return b"".join(chunks)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = self.size() if whence == os.SEEK_END else self._position if whence == os.SEEK_CUR else 0
        if origin + offset < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self._position = origin + offset
        return self._position


def _is_open_in_sqlite(path: str) -> bool:
    """Closing any descriptor of such a file would drop all the locks that this process has on it."""
    if "_sqlite3" not in sys.modules:
        return False
    with contextlib.suppress(OSError):
        wanted = os.stat(path)
        for descriptor in map(int, os.listdir("/dev/fd")):
            with contextlib.suppress(OSError):
                if os.path.samestat(wanted, os.fstat(descriptor)):
                    is_index = os.fsdecode(path).endswith("-shm")
                    return is_index or os.pread(descriptor, len(SQLITE_HEADER), 0) == SQLITE_HEADER
    return False


def _is_read_through_host(path: str) -> bool:
    return not host.is_forked and _is_open_in_sqlite(path) if is_mounted else True


class _HostFile(HeldFile):
    """It writes through the host."""

    descriptor: int | None = None

    def __init__(self, path: str, mode: str) -> None:
        exists = os.path.exists(path)
        if not exists and "r" in mode:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
        if not exists or "x" in mode:
            # Another thread or program may make it first.
            with contextlib.suppress(*() if "x" in mode else (FileExistsError,)):
                ask({"do": "create"}, path)
        elif "w" in mode:
            ask({"do": "truncate", "size": 0}, path)
        super().__init__(path, is_writing=True)
        self.mode = mode
        self._mounted = Reader(path) if _is_read_through_host(path) else io.FileIO(path)
        self._mounted.seek(0, os.SEEK_END if "a" in mode else os.SEEK_SET)

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def readinto(self, buffer: Any) -> int | None:
        return self._mounted.readinto(buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._mounted.seek(offset, whence)

    def write(self, data: Any) -> int:
        whole = memoryview(data).cast("B")
        for start in range(0, len(whole), CHUNK_BYTES):
            chunk = bytes(whole[start : start + CHUNK_BYTES])
            if "a" in self.mode:
                self._ask({"do": "append"}, chunk)
                self.seek(0, os.SEEK_END)
            else:
                self._ask({"do": "write", "offset": self.tell()}, chunk)
                self.seek(len(chunk), os.SEEK_CUR)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        size = self.tell() if size is None else size
        self._ask({"do": "truncate", "size": size})
        return size

    def close(self) -> None:
        if hasattr(self, "_mounted"):
            self._mounted.close()
        if self.descriptor is not None:
            del _descriptors[self.descriptor]
            _real["close"](self.descriptor)
            self.descriptor = None
        super().close()
        # A program cannot be started from a file that is still open for writing.
        report_closed()


def held_file_of(file: Any) -> HeldFile | None:
    """For a file object or a descriptor that is to be locked."""
    for wrapped in ("buffer", "raw"):
        file = getattr(file, wrapped, file)
    if isinstance(file, int) and file in copies and os.fstat(file).st_ino == copies[file]:
        raise with_hint(OSError(errno.ENOLCK, "this descriptor leads to a copy"), "Lock what `open()` gives instead.")
    held = _descriptors.get(file) if isinstance(file, int) else file
    return held if isinstance(held, HeldFile) else None


def _open_descriptor(path: Any, flags: int, *args: Any, **options: Any) -> int:
    """`tempfile` and `Path.touch` make their files in this way."""
    own = inside(path) if flags & WRITING and options.get("dir_fd") is None else None
    if own is None and is_mounted and _is_open_in_sqlite(path) and inside(path):
        error = OSError(errno.EBUSY, "a descriptor of this database would drop its connection's locks", path)
        raise with_hint(error, "Read it with `open()`, or close the connection first.")
    if own is None:
        return int(_real["open"](path, flags, *args, **options))
    if os.path.isdir(own):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), own)
    letters = {"x": os.O_EXCL, "w": os.O_TRUNC, "a": os.O_APPEND}
    mode = "".join(letter for letter, flag in letters.items() if flags & flag)
    file = _HostFile(own, mode if flags & os.O_CREAT else f"r{mode}")
    file.descriptor = descriptor = int(_real["open"](os.devnull, getattr(os, "O_PATH", os.O_RDONLY)))
    _descriptors[descriptor] = file
    return descriptor


def _write(descriptor: int, data: Any) -> int:
    file = _descriptors.get(descriptor)
    return file.write(data) if file else int(_real["write"](descriptor, data))


def _close(descriptor: int) -> None:
    file = _descriptors.get(descriptor)
    file.close() if file else _real["close"](descriptor)


def _refusing_our_descriptors(duplicate: Callable[..., int]) -> Callable[..., int]:
    """A copy would not lead to the file that its original stands for."""

    def refusing(*descriptors: int, **options: Any) -> int:
        if any(descriptor in _descriptors for descriptor in descriptors[:2]):
            raise with_hint(io.UnsupportedOperation("this file of the workspace has no descriptor to copy"), COPY_IT)
        return duplicate(*descriptors, **options)

    return refusing


def _flags_of(mode: str) -> int:
    letters = {"w": os.O_CREAT | os.O_TRUNC, "a": os.O_CREAT | os.O_APPEND, "x": os.O_CREAT | os.O_EXCL}
    return os.O_RDWR | sum(flags for letter, flags in letters.items() if letter in mode)


def _buffered(raw: io.RawIOBase) -> Any:
    if raw.writable():
        return io.BufferedRandom(raw, 1 << 16)
    size = raw.seek(0, os.SEEK_END)
    raw.seek(0)
    return io.BufferedReader(raw, min(size + io.DEFAULT_BUFFER_SIZE, _REMOTE_BUFFER_BYTES))


def _open_through_host(
    file: Any,
    mode: str = "r",
    buffering: int = -1,
    encoding: str | None = None,
    errors: str | None = None,
    newline: str | None = None,
    closefd: bool = True,
    opener: Callable[[Any, int], int] | None = None,
) -> Any:
    is_writing = bool(set(mode) & set("wax+"))
    path = inside(file) if is_writing or not is_mounted or "_sqlite3" in sys.modules else None
    if path is not None and not is_writing and not _is_read_through_host(path):
        path = None
    if path is not None and is_writing and opener:
        file, path, opener = opener(file, _flags_of(mode)), None, None
    raw: io.RawIOBase
    if isinstance(file, int) and file in _descriptors:
        raw = _descriptors[file]
    elif path is None or opener:
        return _open(file, mode, buffering, encoding, errors, newline, closefd, opener)
    else:
        raw = _HostFile(path, mode) if is_writing else Reader(path)
    if "b" in mode:
        return raw if buffering == 0 else _buffered(raw)
    return io.TextIOWrapper(_buffered(raw), encoding or "utf-8", errors, newline, line_buffering=buffering == 1)


def replace_in_os(name: str, function: Callable[..., Any]) -> None:
    original = getattr(os, name)
    setattr(os, name, function)
    # From Python 3.13 on, pathlib globs through classes that took these functions when they were loaded.
    for globber in vars(glob).values():
        if isinstance(globber, type) and getattr(globber, name, None) is original:
            setattr(globber, name, staticmethod(function))


def _redirect(name: str, do: Any) -> None:
    original = getattr(os, name)

    def through_host(path: Any, *args: Any, **kwargs: Any) -> Any:
        own = inside(path)
        if own is None and do == "rename" and inside(args[0]):
            raise OSError(errno.EXDEV, os.strerror(errno.EXDEV), path)
        if own is None:
            return original(path, *args, **kwargs)
        if do == "rename":
            if (target := inside(args[0])) is None:
                raise OSError(errno.EXDEV, os.strerror(errno.EXDEV), own)
            ask({"do": "rename", "to": _for_host(target)}, own)
        elif do == "truncate":
            ask({"do": "truncate", "size": args[0] if args else kwargs["length"]}, own)
        elif do:
            ask({"do": do}, own)
        else:
            # Modes and times are ignored, as under Pyodide, but the file must be there.
            os.stat(own)
        return None

    setattr(os, name, through_host)


def install() -> None:
    global _root
    _root = os.getcwd()
    hooks.after_last_line.append(report_closed)
    builtins.open = io.open = _open_through_host
    # These keep the `open` that there was when they were imported.
    for module, name in (("bz2", "_builtin_open"), ("tarfile", "bltn_open"), ("tokenize", "_builtin_open")):
        if module in sys.modules:
            setattr(sys.modules[module], name, _open_through_host)
    _real.update(open=os.open, write=os.write, close=os.close)
    vars(os).update(open=_open_descriptor, write=_write, close=_close)
    vars(os).update(dup=_refusing_our_descriptors(os.dup), dup2=_refusing_our_descriptors(os.dup2))
    operations = {"mkdir": "mkdir", "rmdir": "rmdir", "unlink": "unlink", "remove": "unlink", "truncate": "truncate"}
    for name, do in {**operations, "rename": "rename", "replace": "rename", "chmod": None, "utime": None}.items():
        _redirect(name, do)
    if hasattr(os, "chflags"):
        _redirect("chflags", None)
    # rmtree must name whole paths, not paths relative to a descriptor.
    internals: Any = shutil
    internals._use_fd_functions = False
    internals._rmtree_impl = internals._rmtree_unsafe
    internals._copyxattr = lambda *args, **kwargs: None
