"""Reads of the workspace from another machine. `files.py` has the writes.

The folder is not there at all. So Python's own file functions ask the host, and the real working directory is an empty
folder that cannot be written to. Native code and other programs need a copy in a temporary folder.
"""

import contextlib
import errno
import importlib.util
import io
import os
import re
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from importlib.abc import SourceLoader
from importlib.machinery import ModuleSpec
from typing import Any

from ..core import hooks, host
from ..core.errors import with_hint
from . import files

ROOT = "/workspace"
_MISSES = "it would miss the workspace, which is not on this machine"

_empty_folder = ""
_reported_strays: set[str] = set()
#: The working directory while that is in the workspace.
_cwd: str | None = ROOT
_real = {name: getattr(os, name) for name in ("getcwd", "chdir", "listdir")}


def _read_link(path: str, **_: Any) -> str:
    return str(files.ask({"do": "read_link"}, path)["target"])


def _stat(path: str, follow_symlinks: bool = True, **_: Any) -> os.stat_result:
    with contextlib.suppress(OSError):
        if not follow_symlinks:
            size = len(_read_link(path))
            return os.stat_result((stat.S_IFLNK | 0o777, 0, 0, 1, os.getuid(), os.getgid(), size, 0, 0, 0))
    found = files.ask({"do": "stat"}, path)
    mode = found["mode"] | (stat.S_IFDIR if found["directory"] else stat.S_IFREG)
    seconds = found["modified"] / 1000
    times = {f"st_{kind}time": seconds for kind in "amc"}
    times |= {f"st_{kind}time_ns": found["modified"] * 10**6 for kind in "amc"}
    if hasattr(os.stat_result, "st_flags"):
        # On macOS, shutil copies them.
        times["st_flags"] = 0
    inode = found.get("inode") or zlib.crc32(path.encode()) << 31 ^ zlib.adler32(path.encode())
    return os.stat_result((mode, inode, 0, 1, os.getuid(), os.getgid(), found["size"], *[int(seconds)] * 3), times)


class _Entry:
    """As `os.DirEntry`."""

    def __init__(self, folder: str, name: str, kind: str) -> None:
        self.name, self.path, self._kind = name, os.path.join(folder, name), kind

    def __fspath__(self) -> str:
        return self.path

    def is_dir(self, follow_symlinks: bool = True) -> bool:
        return os.path.isdir(self) if follow_symlinks and self.is_symlink() else self._kind == "folder"

    def is_file(self, follow_symlinks: bool = True) -> bool:
        return os.path.isfile(self) if follow_symlinks and self.is_symlink() else self._kind == "file"

    def is_symlink(self) -> bool:
        return self._kind == "link"

    def is_junction(self) -> bool:
        return False

    def stat(self, follow_symlinks: bool = True) -> os.stat_result:
        return os.stat(self.path, follow_symlinks=follow_symlinks or not self.is_symlink())

    def inode(self) -> int:
        return self.stat().st_ino


class _Listing:
    def __init__(self, path: str, as_given: Any) -> None:
        entries = files.ask({"do": "list"}, path)["entries"]
        self._entries = (_Entry(os.fsdecode(as_given), *entry) for entry in entries)

    def __iter__(self) -> Iterator[_Entry]:
        return self

    def __next__(self) -> _Entry:
        return next(self._entries)

    def __enter__(self) -> "_Listing":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._entries.close()


def _access(path: str, mode: int, **_: Any) -> bool:
    try:
        found = _stat(path)
        if mode & os.W_OK and not stat.S_ISDIR(found.st_mode):
            files.ask({"do": "may_write"}, path)
    except OSError:
        return False
    return not mode & os.X_OK or bool(found.st_mode & 0o111)


def _open_descriptor(path: str, *_: Any, **__: Any) -> int:
    """A descriptor for reading needs a real file, so it gets a copy."""
    with tempfile.TemporaryFile() as copy:
        copy.write(files.Reader(path).readall())
        copy.flush()
        os.lseek(copy.fileno(), 0, os.SEEK_SET)
        descriptor = os.dup(copy.fileno())
    files.copies[descriptor] = os.fstat(descriptor).st_ino
    return descriptor


def _chdir(path: Any) -> None:
    global _cwd
    inside = files.inside(path)
    if inside is not None and not stat.S_ISDIR(_stat(inside).st_mode):
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), inside)
    _real["chdir"](_empty_folder if inside else path if isinstance(path, int) else os.path.abspath(path))
    _cwd = inside


def _redirect(name: str, through_host: Callable[..., Any], wants_given: bool = False) -> None:
    original = getattr(os, name)

    def redirected(path: Any = ".", *args: Any, **options: Any) -> Any:
        given = "." if path is None else path
        inside = files.inside(given) if options.get("dir_fd") is None else None
        if inside is None:
            return original(path, *args, **options)
        return through_host(inside, given) if wants_given else through_host(inside, *args, **options)

    files.replace_in_os(name, redirected)


class _Loader(SourceLoader):
    def __init__(self, path: str) -> None:
        self._path = path

    def get_filename(self, name: str | None = None) -> str:
        return self._path

    def get_data(self, path: str) -> bytes:
        return files.Reader(path).readall()


class _Finder:
    """For the user's own modules. It is asked last, which spares every other import a request."""

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        run = host.current.get(None)
        can_ask = run and run.active and not host.is_forked
        for folder in filter(None, map(files.inside, path or sys.path)) if can_ask else ():
            stem = os.path.join(folder, name.rpartition(".")[2])
            for file in (f"{stem}/__init__.py", f"{stem}.py"):
                if os.path.isfile(file):
                    return importlib.util.spec_from_file_location(name, file, loader=_Loader(file))
            if os.path.isdir(stem):
                namespace = ModuleSpec(name, None, is_package=True)
                namespace.submodule_search_locations = [stem]
                return namespace
        return None


def _refuse_inside(path: Any) -> None:
    if (inside := files.inside(path)) is not None:
        raise with_hint(OSError(errno.ENOTSUP, _MISSES, inside), files.COPY_IT)


def _watch(event: str, args: tuple[Any, ...]) -> None:
    """What gets this far is about to use the empty folder in place of the workspace."""
    if event in ("os.symlink", "os.link"):
        _refuse_inside(args[1])
    elif event == "open" and args[1] is not None:
        _refuse_inside(args[0])
    elif event == "sqlite3.connect" and not re.search("^$|:memory:|mode=memory", name := os.fsdecode(args[0])):
        _refuse_inside(name.removeprefix("file:"))
    elif event == "subprocess.Popen" and args[2] is not None:
        _refuse_inside(args[2])
    elif event == "subprocess.Popen" and args[0] == "fc-list":
        # matplotlib looks for fonts in this way.
        return
    elif event in ("subprocess.Popen", "os.system") and _cwd and (run := host.current.get(None)):
        run.note(f"A program started in an empty folder, and sees none of the workspace's files. {files.COPY_IT}")


def _start_children_in_the_real_folder() -> None:
    """A spawned child would try to enter the workspace, and die."""
    spawn: Any = importlib.import_module("multiprocessing.spawn")
    describe = spawn.get_preparation_data
    spawn.get_preparation_data = lambda name: {**describe(name), "dir": _real["getcwd"]()}


def hint_for(error: BaseException) -> str:
    """It takes the place of the advice about a sandbox."""
    if isinstance(error, ModuleNotFoundError):
        return "The other machine's Python lacks it. Ask the user to install it there."
    if isinstance(error, FileNotFoundError) and files.inside(error.filename):
        return f"`os.listdir()` shows the workspace. {files.COPY_IT}"
    return ""


def install() -> None:
    global _empty_folder
    _empty_folder = os.getcwd()
    os.chmod(_empty_folder, 0o500)
    hooks.advisers.append(hint_for)
    hooks.after_run.append(finish_run)
    os.getcwd = lambda: _cwd or _real["getcwd"]()
    os.chdir = _chdir
    _redirect("stat", _stat)
    _redirect("lstat", lambda path, **_: _stat(path, follow_symlinks=False))
    _redirect("readlink", _read_link)
    _redirect("access", _access)
    _redirect("open", _open_descriptor)
    files.is_mounted = False
    files.install()
    vars(io)["open_code"] = lambda path: open(path, "rb")  # noqa: SIM115
    sys.addaudithook(_watch)
    _redirect("listdir", lambda path: [name for name, _ in files.ask({"do": "list"}, path)["entries"]])
    _redirect("scandir", _Listing, wants_given=True)
    sys.meta_path.append(_Finder())
    files.local_folders.update({sys.prefix, sys.base_prefix})
    _start_children_in_the_real_folder()


def finish_run() -> None:
    # The folder's mode does not bind root.
    if strays := sorted(set(_real["listdir"](_empty_folder)) - _reported_strays):
        _reported_strays.update(strays)
        host.current.get().note(
            f"{', '.join(strays[:5])}: written to a folder that ends with the session, not to the workspace. {files.COPY_IT}"
        )
