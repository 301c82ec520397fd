"""What `import` finds beyond the standard library: packages from the host, and their cached bytecode."""

import marshal
import os
import sys
import zipimport
from collections.abc import Sequence
from importlib.machinery import FileFinder, ModuleSpec, PathFinder, SourceFileLoader
from types import CodeType, FrameType, ModuleType
from typing import Any

from . import host, pictures
from .errors import with_hint

IN_PYODIDE = sys.platform == "emscripten"
NETWORK_CLIENTS = {"requests", "httpx", "aiohttp", "urllib3", "httplib2", "websockets", "pycurl"}
NO_NETWORK = (
    "The sandbox has no network. Reach the outside through a capability: "
    'search_capabilities("fetch url") finds one if it is configured.'
)
_missing: set[str] = set()


def add_folders(folders: list[str]) -> None:
    for folder in folders:
        if folder not in sys.path:
            sys.path.append(folder)
            # A package may need a shared library that another one holds.
            os.environ["LD_LIBRARY_PATH"] = f"{os.environ.get('LD_LIBRARY_PATH', '')}:{folder}"


def _forget_listings() -> None:
    """Python remembers what a folder held, and the workspace changes."""
    for path, finder in sys.path_importer_cache.items():
        if isinstance(finder, FileFinder) and not path.startswith(("/packages", "/lib")):
            finder.invalidate_caches()


def _importer() -> str:
    """Who is importing: "snippet", a "library" at work, or a "probe" for something optional."""
    frame: FrameType | None = sys._getframe(2)
    codes = []
    while frame is not None and not frame.f_code.co_filename.startswith(("<snippet", "/workspace", "<toolplane>")):
        if frame.f_code.co_filename == "<frozen importlib.util>":
            return "probe"
        codes.append(frame.f_code)
        frame = frame.f_back
    in_packages = [code for code in reversed(codes) if code.co_filename.startswith("/packages")]
    is_loading = any(code.co_name == "<module>" for code in codes)
    if not in_packages:
        return "probe" if is_loading else "snippet"
    # A module that is loading only tries for extras, unless its own package has just found that it needs it.
    called, innermost = (code.co_filename.split("/")[2] for code in (in_packages[0], in_packages[-1]))
    return "probe" if is_loading and (in_packages[0].co_name == "<module>" or innermost != called) else "library"


class PackageFinder:
    """Asked last, so only for what is not here yet."""

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        if path is not None or name in sys.stdlib_module_names:
            return None
        importer = _importer()
        if importer == "snippet":
            _forget_listings()
            if written_just_now := PathFinder.find_spec(name):
                return written_just_now
        if importer == "snippet" and name in NETWORK_CLIENTS:
            raise with_hint(ModuleNotFoundError(f"{name} cannot work here", name=name), NO_NETWORK)
        if importer == "probe" or (importer == "library" and name in _missing):
            return None
        try:
            add_folders(host.ask("package", module=name))
        except ImportError as error:
            _missing.add(name)
            error.name = name
            raise
        return PathFinder.find_spec(name)


class AdaptingFinder:
    """Lets `pictures` adjust two modules once they have loaded."""

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in pictures.ADAPTED_MODULES else None
        if spec is not None:
            loader: Any = spec.loader
            execute = loader.exec_module

            def exec_module(module: ModuleType) -> None:
                execute(module)
                pictures.adapt(module)

            loader.exec_module = exec_module
        return spec


def _cached_code(path: str) -> CodeType | None:
    """Compiled by a worker that never ran a snippet, so that one session cannot plant code in another."""
    run = host.current.get(None)
    compiled = host.ask("bytecode", path=path) if run is not None and run.active else None
    return marshal.loads(compiled) if compiled else None


def _use_cached_bytecode() -> None:
    from_source = SourceFileLoader.get_code
    zip_internals: Any = zipimport
    from_zip = zip_internals._get_module_code

    def get_code(loader: SourceFileLoader, fullname: str) -> CodeType | None:
        cached = _cached_code(loader.path) if loader.path.startswith("/packages/") else None
        return cached or from_source(loader, fullname)

    last: list[Any] = [None, None]

    def get_zipped_code(importer: Any, fullname: str) -> Any:
        # zipimport asks twice for each module.
        if last[0] != (importer, fullname):
            is_package = zip_internals._get_module_info(importer, fullname)
            inner = zip_internals._get_module_path(importer, fullname) + ("/__init__.py" if is_package else ".py")
            path = f"{importer.archive}/{inner}"
            cached = _cached_code(path) if is_package is not None and path.startswith("/lib/") else None
            last[:] = (importer, fullname), (cached, is_package, path) if cached else from_zip(importer, fullname)
        return last[1]

    SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]
    zip_internals._get_module_code = get_zipped_code


def compile_for_cache(path: str, source: bytes) -> bytes:
    return marshal.dumps(compile(source, path, "exec", dont_inherit=True))


def is_installed(name: str) -> bool:
    return name in sys.modules or PathFinder.find_spec(name, [path for path in sys.path if path]) is not None


def install() -> None:
    sys.meta_path.insert(0, AdaptingFinder())
    if IN_PYODIDE:
        sys.meta_path.append(PackageFinder())
        _use_cached_bytecode()
