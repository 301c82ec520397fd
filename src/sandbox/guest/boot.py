"""The first code in a worker. It makes the guest's modules importable from memory, as the package `_toolplane`."""

import json
import struct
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


def install(modules: bytes) -> ModuleType:
    sys.meta_path.insert(0, GuestImporter(json.loads(modules)))
    __import__("_toolplane.main")
    del sys.meta_path[0]
    return sys.modules["_toolplane.main"]


def boot() -> None:
    if sys.platform == "emscripten":
        # js/worker.js has put them there, and starts the guest once a snapshot of it has been restored.
        with open("/modules", "rb") as file:
            install(file.read())
    else:
        # This is the first frame, an `OrderStart`.
        read = sys.stdin.buffer.read
        _, header_length, body_length = struct.unpack("<III", read(12))
        order = json.loads(read(header_length))
        install(read(body_length)).serve_natively(order)


boot()
