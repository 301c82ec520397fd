"""Every change that a worker makes to the standard library and to packages.

docs/differences.md has a row for each, and tests/test_patches.py holds the two together.
"""

import importlib
from collections.abc import Callable
from typing import NamedTuple


class Patch(NamedTuple):
    #: The function that makes it.
    install: str
    #: What it changes. A module or a class stands for some of its members.
    names: str
    backends: str
    #: It may rest on their insides. After an upgrade, check that it is still needed and still right, then add the version.
    checked_with: str


_ALL = "pyodide bwrap docker remote local_unsafe"
_MOUNTING = "bwrap docker local_unsafe"
_NATIVE = "bwrap docker remote local_unsafe"
_PYODIDE = "pyodide==314.0.8"
_CPYTHON = "python==3.11 python==3.14"
_EITHER = f"{_PYODIDE} {_CPYTHON}"
_NUMPY = f"{_PYODIDE} numpy==2.4.3"

#: In the order in which they are made.
PATCHES = [
    Patch("api.leniency:install_parsers", "json.loads ast.literal_eval", _ALL, _EITHER),
    Patch("api.leniency:install_input", "input", _ALL, _EITHER),
    Patch("compat.event_loop:install", "asyncio.run asyncio.new_event_loop asyncio.set_event_loop", _ALL, _EITHER),
    Patch(
        "api.pictures:install", "matplotlib.pyplot.show PIL.Image.Image.show", _ALL, "matplotlib==3.10.8 pillow==12.2.0"
    ),
    Patch("native.files:install", "open io.open os shutil", _MOUNTING, _CPYTHON),
    Patch("native.hidden:install", "os.listdir os.scandir os.stat os.lstat", _MOUNTING, _CPYTHON),
    Patch("native.host_reads:install", "os.listdir os.scandir os.stat os.lstat os.open", _MOUNTING, _CPYTHON),
    Patch("native.remote_files:install", "open io os shutil glob multiprocessing.spawn", "remote", _CPYTHON),
    Patch("native.databases:install", "sqlite3.connect", _NATIVE, _CPYTHON),
    Patch("compat.locks:install", "fcntl.flock fcntl.lockf", _ALL, _EITHER),
    Patch("compat.modes:install", "os.chmod os.fchmod os.open os.mkdir os.utime os.chown", _ALL, _EITHER),
    Patch("pyodide.packages:install", "importlib zipimport", "pyodide", _PYODIDE),
    Patch("compat.local_time:install", "time.tzset time.strftime", "pyodide", _PYODIDE),
    Patch("compat.hashing:install", "hashlib.pbkdf2_hmac hashlib.scrypt", "pyodide", _PYODIDE),
    Patch(
        "compat.threads.threading_api:install",
        "threading _thread queue.SimpleQueue concurrent.futures multiprocessing.pool.ThreadPool time.sleep anyio",
        "pyodide",
        f"{_PYODIDE} anyio==4.13.0",
    ),
    Patch(
        "compat.processes:install",
        "subprocess.Popen asyncio.subprocess os.system os.popen shutil.which",
        "pyodide",
        _PYODIDE,
    ),
    Patch("compat.system:install_locale", "locale", "pyodide", _PYODIDE),
    Patch("compat.system:install", "select.select os.statvfs", "pyodide", _PYODIDE),
    Patch("compat.mapped_files:install", "mmap.mmap", "pyodide", _PYODIDE),
    Patch(
        "compat.numpy.wide_calls:install",
        "sys.maxsize numpy pandas warnings.showwarning",
        "pyodide",
        f"{_NUMPY} pandas==3.0.2",
    ),
    Patch("compat.numpy.wide_random:install", "random numpy.random", "pyodide", _NUMPY),
    Patch("compat.numpy.linear_algebra:install", "numpy.linalg", "pyodide", _NUMPY),
    Patch("api.made_up:install", "uuid.uuid4 uuid.uuid1 uuid.uuid6 uuid.uuid7 random secrets", _ALL, _EITHER),
]


def load(backend: str) -> list[Callable[[], None]]:
    places = (patch.install.split(":") for patch in PATCHES if backend in patch.backends.split())
    return [getattr(importlib.import_module(f"_toolplane.{module}"), function) for module, function in places]


def install(backend: str) -> None:
    for make in load(backend):
        make()
