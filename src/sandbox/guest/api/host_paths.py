"""The workspace under the path that the host has for it, so that paths from tools work in a snippet and back."""

import contextlib
import os
from typing import Any

from ..core import host

#: A folder that only leads to the workspace can be entered. Listing it would give a false picture of the host's.
_PASSAGE = 0o111

#: The workspace's path on the host, if the sandbox has it there too.
alias: str | None = None
_passages: list[str] = []


def host_path(path: Any = ".") -> str:
    """The path that a server or a binary needs for a file of the workspace. The file need not exist yet."""
    found: str = host.ask({"kind": "host_path", "path": os.path.abspath(os.fsdecode(path))})
    return found


def _unlink(old: str) -> None:
    for folder in _passages:
        os.chmod(folder, 0o755)
    os.unlink(old)
    while _passages:
        os.rmdir(_passages.pop())


def _link(new: str) -> None:
    folder = "/"
    for name in new.split("/")[1:-1]:
        folder = os.path.join(folder, name)
        if not os.path.isdir(folder):
            os.mkdir(folder)
            _passages.append(folder)
    os.symlink("/workspace", new)
    for folder in _passages:
        os.chmod(folder, _PASSAGE)


def adopt(folder: str | None, needs_link: bool) -> None:
    """The native backends have it mounted. Under Pyodide a link does the same."""
    global alias
    if needs_link and folder != alias:
        # A snippet may have put files of its own in the way, and those stay.
        with contextlib.suppress(OSError):
            if alias:
                _unlink(alias)
        with contextlib.suppress(OSError):
            if folder:
                _link(folder)
    alias = folder
