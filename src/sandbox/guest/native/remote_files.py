"""The workspace on another machine. `host_reads.py` has the reads, and `files.py` the writes.

The folder is not there at all. So Python's own file functions ask the host, and the real working directory is an empty
folder that cannot be written to. Native code and other programs need a copy in a temporary folder.
"""

import errno
import importlib.util
import io
import os
import re
import stat
import sys
from collections.abc import Sequence
from importlib.abc import SourceLoader
from importlib.machinery import ModuleSpec
from typing import Any

from ..core import hooks, host
from ..core.errors import with_hint
from . import files, host_reads

ROOT = "/workspace"
_MISSES = "it would miss the workspace, which is not on this machine"

_empty_folder = ""
_reported_strays: set[str] = set()
#: The working directory while that is in the workspace.
_cwd: str | None = ROOT
_real = {name: getattr(os, name) for name in ("getcwd", "chdir", "listdir")}


def _chdir(path: Any) -> None:
    global _cwd
    inside = files.inside(path)
    if inside is not None and not stat.S_ISDIR(os.stat(inside).st_mode):
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), inside)
    _real["chdir"](_empty_folder if inside else path if isinstance(path, int) else os.path.abspath(path))
    _cwd = inside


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
    files.is_mounted = False
    host_reads.redirect_all()
    files.install()
    vars(io)["open_code"] = lambda path: open(path, "rb")  # noqa: SIM115
    sys.addaudithook(_watch)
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
