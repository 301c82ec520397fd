"""Writes to the workspace from a native backend.

Under bwrap and docker the folder is mounted read-only. Python's writes become requests, so that they pass the same boundary as
Pyodide's, and the mount shows the result. Native code that opens files itself must write to /tmp and copy.
"""

import builtins
import errno
import io
import os
import shutil
from typing import Any

from . import host, host_paths

_ROOT = os.path.join(os.getcwd(), "")
_CHUNK_BYTES = 8 << 20
_open = io.open


def _inside(path: Any) -> str | None:
    if not isinstance(path, str | bytes | os.PathLike):
        return None
    absolute = os.path.abspath(os.fsdecode(path))
    if host_paths.alias and absolute.startswith(host_paths.alias + os.sep):
        return _ROOT + absolute.removeprefix(host_paths.alias + os.sep)
    return absolute if absolute.startswith(_ROOT) else None


def _for_host(path: str) -> str:
    return "/workspace/" + path.removeprefix(_ROOT).replace(os.sep, "/")


def _ask(do: str, path: str, body: bytes = b"", **fields: Any) -> None:
    answer = host.ask("file", body, operation={"do": do, "path": _for_host(path), **fields})
    if name := answer.get("errno"):
        number = getattr(errno, name)
        raise OSError(number, os.strerror(number), path)


class _HostFile(io.RawIOBase):
    """Reads through the mount and writes through the host."""

    def __init__(self, path: str, mode: str) -> None:
        exists = os.path.exists(path)
        if not exists and "r" in mode:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
        if not exists or "x" in mode:
            _ask("create", path)
        elif "w" in mode:
            _ask("truncate", path, size=0)
        else:
            _ask("may_write", path)
        self.name, self.mode = path, mode
        self._mounted = io.FileIO(path)
        self._mounted.seek(0, os.SEEK_END if "a" in mode else os.SEEK_SET)

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def readinto(self, buffer: Any) -> int | None:
        return self._mounted.readinto(buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._mounted.seek(offset, whence)

    def write(self, data: Any) -> int:
        chunk = bytes(memoryview(data).cast("B")[:_CHUNK_BYTES])
        _ask("write", self.name, chunk, offset=self.seek(0, os.SEEK_END if "a" in self.mode else os.SEEK_CUR))
        self.seek(len(chunk), os.SEEK_CUR)
        return len(chunk)

    def truncate(self, size: int | None = None) -> int:
        size = self.tell() if size is None else size
        _ask("truncate", self.name, size=size)
        return size

    def close(self) -> None:
        if hasattr(self, "_mounted"):
            self._mounted.close()
        super().close()


def _open_through_host(
    file: Any,
    mode: str = "r",
    buffering: int = -1,
    encoding: str | None = None,
    errors: str | None = None,
    newline: str | None = None,
    *args: Any,
    **kwargs: Any,
) -> Any:
    path = _inside(file) if set(mode) & set("wax+") else None
    if path is None:
        return _open(file, mode, buffering, encoding, errors, newline, *args, **kwargs)
    buffered = io.BufferedRandom(_HostFile(path, mode), 1 << 16)
    return buffered if "b" in mode else io.TextIOWrapper(buffered, encoding or "utf-8", errors, newline)


def _redirect(name: str, do: str | None) -> None:
    original = getattr(os, name)

    def through_host(path: Any, *args: Any, **kwargs: Any) -> Any:
        inside = _inside(path)
        if inside is None:
            return original(path, *args, **kwargs)
        if do == "rename":
            if (target := _inside(args[0])) is None:
                raise OSError(errno.EXDEV, os.strerror(errno.EXDEV), inside)
            return _ask(do, inside, to=_for_host(target))
        # Modes and times are ignored, as under Pyodide.
        return _ask(do, inside) if do else None

    setattr(os, name, through_host)


def install() -> None:
    builtins.open = io.open = _open_through_host
    operations = {"mkdir": "mkdir", "rmdir": "rmdir", "unlink": "unlink", "remove": "unlink"}
    for name, do in {**operations, "rename": "rename", "replace": "rename", "chmod": None, "utime": None}.items():
        _redirect(name, do)
    # rmtree must name whole paths, not paths relative to a descriptor.
    internals: Any = shutil
    internals._use_fd_functions = False
    internals._rmtree_impl = internals._rmtree_unsafe
    internals._copyxattr = lambda *args, **kwargs: None
