"""The workspace keeps no modes that a snippet sets."""

import functools
import os
import stat
import sys
from collections.abc import Callable
from typing import Any

from ..core import host


def _noting_lost_mode(chmod: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(chmod)
    def noting(path: Any, mode: int, **options: Any) -> None:
        chmod(path, mode, **options)
        is_copying = sys._getframe(1).f_globals.get("__name__") in ("shutil", "tarfile", "tempfile")
        run = host.current.get(None)
        if run and not is_copying and stat.S_IMODE(os.stat(path, **options).st_mode) != stat.S_IMODE(mode):
            run.note("chmod has no effect in the workspace, so the file's mode is as it was.")

    return noting


def install() -> None:
    os.chmod = _noting_lost_mode(os.chmod)
