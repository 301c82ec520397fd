"""Makes the guest's modules importable from memory, as the package `_toolplane`. The host appends a call to `install`."""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType


class GuestImporter:
    def __init__(self, sources: dict[str, str]) -> None:
        self.sources = sources

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name.partition(".")[0] != "_toolplane":
            return None
        return ModuleSpec(name, self, is_package=name == "_toolplane")  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__.partition(".")[2]
        exec(compile(self.sources.pop(name, ""), f"<toolplane>/{name}.py", "exec"), module.__dict__)


def install(sources: dict[str, str]) -> None:
    sys.meta_path.insert(0, GuestImporter(sources))
    __import__("_toolplane.main")
    del sys.meta_path[0]
