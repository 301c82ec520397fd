"""The first code in a worker. It makes the guest's modules importable from memory, as the package `_toolplane`."""

import importlib
import json
import struct
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType


class GuestImporter:
    def __init__(self, sources: dict[str, str]) -> None:
        self.sources = sources

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, *folders = name.split(".")
        if package != "_toolplane":
            return None
        as_package = "/".join([*folders, "__init__.py"])
        file = as_package if as_package in self.sources else "/".join(folders) + ".py"
        return ModuleSpec(name, self, loader_state=file, is_package=file == as_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        file = vars(module)["__spec__"].loader_state
        exec(compile(self.sources[file], f"<toolplane>/{file}", "exec"), vars(module))


def load(modules: bytes, kind: str, backend: str) -> ModuleType:
    """It imports all that this backend needs, and gives the module that starts it."""
    importer = GuestImporter(json.loads(modules))
    sys.meta_path.insert(0, importer)
    start = importlib.import_module(f"_toolplane.{kind}.start")
    start.patches.load(backend)
    sys.meta_path.remove(importer)
    importer.sources.clear()
    return start


def boot() -> None:
    if sys.platform == "emscripten":
        # js/worker.js has put them there, and starts the guest once a snapshot of it has been restored.
        with open("/modules", "rb") as file:
            load(file.read(), "pyodide", "pyodide")
    else:
        # This is the first frame, an `OrderStart`.
        read = sys.stdin.buffer.read
        _, header_length, body_length = struct.unpack("<III", read(12))
        order = json.loads(read(header_length))
        load(read(body_length), "native", order["backend"]).serve(order)


boot()
