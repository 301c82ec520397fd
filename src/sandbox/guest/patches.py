"""Every change that a worker makes to the standard library and to packages, apart from those to importing.

Each makes Python behave as CPython does on a real machine, reaches the host, or spares an agent a needless error.
`files.py` and `remote_files.py` have the ones for the native backends, and `loop.py` those for the event loop.
"""

import ast
import asyncio
import builtins
import functools
import hashlib
import json
import os
import shutil
import stat
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

from . import files, host, imports, local_time, locks, made_up, pictures
from .errors import with_hint

if imports.IN_PYODIDE:
    import mmap

    from . import (
        hashing,
        linear_algebra,
        mapped_files,
        processes,
        thread_pool,
        threading_api,
        threads,
        wide_arrays,
        wide_calls,
        wide_pandas,
        wide_random,
    )

#: What a backend has to do ahead of each run, and after it.
before_run: list[Callable[[], None]] = []
after_run: list[Callable[[], None]] = []


def _input(prompt: object = "") -> str:
    error = EOFError("nobody can type into a snippet")
    raise with_hint(error, "Ask the user yourself, then pass the answer in `inputs`; each key becomes a variable.")


def _unless_parsed(parse: Callable[..., Any]) -> Callable[..., Any]:
    """Agents cannot know whether a result is text or was parsed for them."""

    @functools.wraps(parse)
    def parse_unless_parsed(*args: Any, **options: Any) -> Any:
        return args[0] if args and isinstance(args[0], dict | list) else parse(*args, **options)

    return parse_unless_parsed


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
    json.loads = _unless_parsed(json.loads)
    ast.literal_eval = _unless_parsed(ast.literal_eval)
    made_up.install()
    locks.install()
    builtins.input = _input
    os.chmod = _noting_lost_mode(os.chmod)
    imports.adapters.update(dict.fromkeys(pictures.ADAPTED_MODULES, pictures.adapt))


def install_for_pyodide() -> None:
    vars(time).update(sleep=threads.sleep, tzset=local_time.tzset, strftime=local_time.strftime)
    vars(os).update(system=processes.refuse_shell, popen=processes.refuse_shell)
    vars(hashlib).update(pbkdf2_hmac=hashing.pbkdf2_hmac, scrypt=hashing.scrypt)
    vars(mmap).update(mmap=mapped_files.MappedFile)
    vars(shutil).update(which=processes.which)
    vars(subprocess).update(Popen=processes.Popen)
    for module in (asyncio, asyncio.subprocess):
        vars(module).update(
            create_subprocess_exec=processes.create_subprocess_exec, create_subprocess_shell=processes.refuse_shell
        )
    threading_api.install()
    wide_calls.install()
    wide_random.install()
    imports.adapters["numpy"] = wide_arrays.adapt
    imports.adapters["numpy.linalg._linalg"] = linear_algebra.adapt
    imports.adapters["numpy.ma.core"] = wide_arrays.adapt_masked_arrays
    imports.adapters["numpy.random.mtrand"] = wide_random.adapt_legacy
    imports.adapters["numpy.random._generator"] = wide_random.adapt_generator
    imports.adapters["pandas.core.dtypes.cast"] = wide_pandas.adapt_casts
    imports.adapters["pandas.core.arrays.boolean"] = wide_pandas.adapt_booleans
    imports.adapters["anyio._backends._asyncio"] = threading_api.adapt_anyio_backend
    imports.adapters["anyio"] = threading_api.adapt_anyio
    imports.adapters["multiprocessing.pool"] = thread_pool.adapt


def adopt_config(has_own_workspace: bool) -> None:
    if imports.IN_PYODIDE:
        processes.has_own_workspace = has_own_workspace
        processes.first_environment["TZ"] = os.environ.get("TZ", "")


def enter_workspace() -> None:
    """Ahead of a worker's first snippet."""
    if imports.IN_PYODIDE:
        os.chdir("/workspace")
        processes.first_environment = dict(os.environ)


def finish_run() -> None:
    """Lets what a snippet has started come to its end."""
    if imports.IN_PYODIDE:
        threads.finish()
        processes.finish()
    else:
        files.report_closed()


def clean_up_run() -> None:
    """However the run ended."""
    for step in after_run:
        step()
    if imports.IN_PYODIDE:
        threads.drop_unstarted()
        processes.forget_unfinished()
        mapped_files.flush_all()
