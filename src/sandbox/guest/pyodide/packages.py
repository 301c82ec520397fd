"""What `import` finds under Pyodide beyond the standard library: packages from the host, and their cached bytecode."""

import marshal
import os
import sys
import zipimport
from collections.abc import Sequence
from importlib.machinery import FileFinder, ModuleSpec, PathFinder, SourceFileLoader
from types import CodeType, FrameType
from typing import Any

from ..core import hooks, host
from ..core.errors import with_hint
from ..core.frames import OrderRun
from ..core.imports import NETWORK_CLIENTS, NO_NETWORK, adapted, missing
from ..core.snippet import compile_users_code
from . import preloaded

#: The run in which each missing module was last asked for. A library may try an import in every turn of a loop.
_asked_in: dict[str, host.Run] = {}
_may_use_pyarrow = False

#: Optional imports that are large and change no result, by the package that tries them as it loads.
_NOT_WORTH_FETCHING = {"pandas": {"pyarrow", "bottleneck"}, "sklearn": {"pandas", "pyarrow", "polars"}}
_DEVELOPERS_TOOLS = {"IPython", "pytest", "setuptools"}
#: Our own frames that can stand in the middle of a library's work.
_PASSED_OVER = tuple(
    f"<toolplane>/{name}.py" for name in ("core/imports", "pyodide/packages", "compat/numpy/wide_arrays")
)


def _add_folders(folders: Sequence[str], importing: str = "") -> None:
    for folder in folders:
        if folder not in sys.path:
            sys.path.append(folder)
            # A package may need a shared library that another one holds.
            os.environ["LD_LIBRARY_PATH"] = f"{os.environ.get('LD_LIBRARY_PATH', '')}:{folder}"
    preloaded.reveal(folders, importing)


def _forget_listings() -> None:
    """Python remembers what a folder held, and the workspace changes."""
    for path, finder in sys.path_importer_cache.items():
        if isinstance(finder, FileFinder) and not path.startswith(("/packages", "/lib")):
            finder.invalidate_caches()


def _importer() -> tuple[str, str]:
    """Who is importing, and the package of that code.

    It is the "snippet", a "library" at work, a library's "probe" for something optional, or the "stdlib" as it loads.
    """
    frame: FrameType | None = sys._getframe(2)
    codes = []
    while frame is not None and not frame.f_code.co_filename.startswith(("<snippet", "/workspace")):
        if frame.f_code.co_filename.startswith("<toolplane>") and not frame.f_code.co_filename.startswith(_PASSED_OVER):
            break
        codes.append(frame.f_code)
        frame = frame.f_back
    in_packages = [code for code in reversed(codes) if code.co_filename.startswith("/packages")]
    is_loading = any(code.co_name == "<module>" for code in codes)
    is_looking = any(code.co_filename == "<frozen importlib.util>" for code in codes)
    if not in_packages:
        return "stdlib" if is_loading else "probe" if is_looking else "snippet", ""
    called, innermost = (code.co_filename.split("/")[3] for code in (in_packages[0], in_packages[-1]))
    # A module that is loading only tries for extras, unless its own package has just found that it needs it.
    is_probe = is_looking or (is_loading and (in_packages[0].co_name == "<module>" or innermost != called))
    return "probe" if is_probe else "library", innermost


def _is_worth_fetching(name: str, package: str) -> bool:
    if name == "pyarrow" and _may_use_pyarrow:
        return True
    return not package or name not in _DEVELOPERS_TOOLS | _NOT_WORTH_FETCHING.get(package, set())


class PackageFinder:
    """Asked last, so only for what is not here yet."""

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        if path is not None or name in sys.stdlib_module_names:
            return None
        importer, package = _importer()
        if not package and importer != "stdlib":
            _forget_listings()
            if written_just_now := PathFinder.find_spec(name):
                return written_just_now
        if importer == "snippet" and name in NETWORK_CLIENTS:
            raise with_hint(ModuleNotFoundError(f"{name} cannot work here", name=name), NO_NETWORK)
        is_probe = importer == "probe"
        if importer == "stdlib" or (is_probe and not _is_worth_fetching(name, package)):
            return None
        if name in missing and _asked_in.get(name) is host.current.get() and importer != "snippet":
            return None
        try:
            folders = host.ask({"kind": "package", "module": name, "need": "optional" if is_probe else "required"})
        except ImportError as error:
            error.name = name
            missing[name] = f"{error}. {getattr(error, 'hint', None) or ''}".strip()
            _asked_in[name] = host.current.get()
            if is_probe:
                return None
            raise
        missing.pop(name, None)
        _add_folders(folders, name)
        return preloaded.spec_of(name) or adapted(PathFinder.find_spec(name))


def _cached_code(path: str) -> CodeType | None:
    """Compiled by a worker that never ran a snippet, so that one session cannot plant code in another."""
    run = host.current.get(None)
    compiled = host.ask({"kind": "bytecode", "path": path}) if run is not None and run.active else None
    return marshal.loads(compiled) if compiled else None


def _use_cached_bytecode() -> None:
    from_source = SourceFileLoader.get_code
    zip_internals: Any = zipimport
    from_zip = zip_internals._get_module_code

    def get_code(loader: SourceFileLoader, fullname: str) -> CodeType | None:
        if loader.path.startswith(("/packages/", "/lib/")):
            return _cached_code(loader.path) or from_source(loader, fullname)
        # The user's own modules get the same integers as a snippet.
        return compile_users_code(loader.get_data(loader.path), loader.path)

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


def _begin_run(order: OrderRun) -> None:
    global _may_use_pyarrow
    _may_use_pyarrow = order["may_use_pyarrow"]
    _add_folders(order["folders"])


def install() -> None:
    sys.meta_path.append(PackageFinder())
    _use_cached_bytecode()
    hooks.on_run.append(_begin_run)
