"""Changing a module once it has loaded, and what is known of modules that cannot be had."""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from .hooks import adapters

IN_PYODIDE = sys.platform == "emscripten"
NETWORK_CLIENTS = {"requests", "httpx", "aiohttp", "urllib3", "httplib2", "websockets", "pycurl"}
NO_NETWORK = (
    "The sandbox has no network. Reach the outside through a capability: "
    'search_capabilities("fetch url") finds one if it is configured.'
)
#: Why the host could not provide a module and what to do about it, by the module's name.
missing: dict[str, str] = {}


def adapted(spec: ModuleSpec | None) -> ModuleSpec | None:
    if spec is not None and (adapt := adapters.get(spec.name)):
        loader: Any = spec.loader
        execute = loader.exec_module

        def exec_module(module: ModuleType) -> None:
            execute(module)
            # The modules of a zip file share one loader.
            if module.__name__ == spec.name:
                adapt(module)

        loader.exec_module = exec_module
    return spec


class AdaptingFinder:
    """Asked first, for the modules in `adapters`."""

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        return adapted(PathFinder.find_spec(name, path)) if name in adapters else None


def is_installed(name: str) -> bool:
    return name in sys.modules or PathFinder.find_spec(name, [path for path in sys.path if path]) is not None
