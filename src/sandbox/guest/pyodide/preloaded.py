"""Modules that were imported before a snapshot was taken.

They stay out of sight until a snippet imports them, so that a session behaves the same with and without the snapshot.
"""

import copy
import gc
import importlib
import itertools
import os
import sys
import tempfile
import warnings
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

#: Where the modules count that are of no package.
_STDLIB = ""
#: For each package's folder, and for each top-level name in it, the modules by their full names.
_hidden: dict[str, dict[str, dict[str, ModuleType]]] = {}
#: A module whose import is under way. Python would run it again if it turned up in `sys.modules` meanwhile.
_awaited: dict[str, ModuleType] = {}
#: What the imports left in /tmp, which no snapshot holds. A folder has no content.
_temporary: dict[Path, bytes | None] = {}
#: The warning filters that the imports added. They go ahead of those that a snippet has set before its import.
_filters: list[Any] = []


def _folder_of(module: ModuleType | None) -> str:
    spec = getattr(module, "__spec__", None)
    places = [spec.origin or "", *(spec.submodule_search_locations or [])] if spec else []
    inside = next((place for place in places if place.startswith("/packages/")), _STDLIB)
    return "/".join(inside.split("/")[:3])


def _first_free_descriptor() -> int:
    descriptor = os.dup(0)
    os.close(descriptor)
    return descriptor


def _set_filters(filters: Sequence[Any]) -> None:
    internals: Any = warnings
    internals.filters[:] = filters
    internals._filters_mutated()


def import_and_hide(names: Sequence[str]) -> None:
    known, path, descriptor = set(sys.modules), list(sys.path), _first_free_descriptor()
    filters = list(warnings.filters)
    for name in names:
        importlib.import_module(name)
    _filters.extend(itertools.takewhile(lambda entry: entry not in filters, warnings.filters))
    _set_filters(warnings.filters[len(_filters) :])
    # It keeps the standard library's archive open.
    if metadata := sys.modules.get("importlib.metadata"):
        metadata.MetadataPathFinder.invalidate_caches()
    gc.collect()
    if _first_free_descriptor() != descriptor:
        raise RuntimeError("an import left a file open")
    new = {name: module for name, module in sys.modules.items() if name.partition(".")[0] not in known}
    for name, module in new.items():
        top = name.partition(".")[0]
        # Cython's own modules have no spec. Nobody imports them, and libraries look for them in sys.modules.
        if getattr(new.get(top), "__spec__", None):
            _hidden.setdefault(_folder_of(new[top]), {}).setdefault(top, {})[name] = module
            del sys.modules[name]
    sys.path[:] = path
    sys.path_importer_cache.clear()
    _temporary.update({entry: None if entry.is_dir() else entry.read_bytes() for entry in Path("/tmp").rglob("*")})
    # It has a generator of its own, which workers must not share.
    vars(tempfile)["_name_sequence"] = None
    sys.meta_path.insert(0, _Finder())
    # The collector would otherwise touch every page of the snapshot.
    gc.freeze()


def _show(modules: dict[str, ModuleType]) -> None:
    for name, module in modules.items():
        sys.modules.setdefault(name, module)


def _restore_temporary_files() -> None:
    for entry, content in sorted(_temporary.items()):
        if content is None:
            entry.mkdir(exist_ok=True)
        elif not entry.exists():
            entry.write_bytes(content)
    _temporary.clear()


def _adopt_settings(matplotlib: Any) -> None:
    """What matplotlib reads from its surroundings as it loads."""
    settings = matplotlib.matplotlib_fname()
    if not settings.startswith("/packages/"):
        # `rc_file` would skip what is no matter of style, such as the time zone.
        found = matplotlib.rc_params_from_file(settings, use_default_template=False)
        dict.update(matplotlib.rcParams, {key: value for key, value in dict.items(found) if key != "backend"})
        dict.update(matplotlib.rcParamsOrig, dict.items(matplotlib.rcParams))
    if (backend := os.environ.get("MPLBACKEND", "agg")) != "agg":
        matplotlib.rcParams["backend"] = backend


def reveal(folders: Sequence[str], importing: str) -> None:
    """Shows the modules of packages that have just been put on the path."""
    tops = {top: modules for folder in folders for top, modules in _hidden.pop(folder, {}).items()}
    if not tops:
        return
    _restore_temporary_files()
    _set_filters([*_filters, *warnings.filters])
    _filters.clear()
    # Code may have looked for one of the awaited modules, and then not imported it.
    for modules in (_awaited, *_hidden.pop(_STDLIB, {}).values(), *tops.values()):
        _show(modules)
    _awaited.clear()
    if "numpy.random" in tops.get("numpy", {}):
        sys.modules["numpy.random"].seed()
    if "matplotlib" in tops:
        _adopt_settings(tops["matplotlib"]["matplotlib"])
    if importing in tops:
        _awaited[importing] = sys.modules.pop(importing)


def spec_of(name: str) -> ModuleSpec | None:
    """For a module that was revealed while it was being imported."""
    if name not in _awaited:
        return None
    spec: Any = copy.copy(_awaited[name].__spec__)
    spec.loader = _Loader(spec.loader)
    return spec  # type: ignore[no-any-return]


class _Loader:
    """Hands over a module that has been run already."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        # An import gives whatever is in sys.modules afterwards.
        sys.modules[placeholder.__name__] = _awaited.pop(placeholder.__name__)


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        of_stdlib = _hidden.get(_STDLIB, {})
        # The workspace may have a module of that name, such as its own secrets.py.
        if name in of_stdlib and not PathFinder.find_spec(name, _ahead_of_stdlib()):
            _show(of_stdlib.pop(name))
            _awaited[name] = sys.modules.pop(name)
        return spec_of(name)


def _ahead_of_stdlib() -> list[str]:
    stdlib = next((at for at, folder in enumerate(sys.path) if folder.startswith("/lib/")), len(sys.path))
    return sys.path[:stdlib]
