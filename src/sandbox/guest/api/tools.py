"""The module `tools`: every source and helper again, for code that is not async."""

from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from ..core import attachments, host
from ..core.errors import ToolError, with_hint
from . import helpers, host_paths
from .capabilities import Capability, Command, refuse_special
from .session import Session


class ToolsModule(ModuleType):
    def __init__(self, name: str, find: Callable[[str], Any], members: Callable[[], list[str]]) -> None:
        super().__init__(name)
        self.__dict__.update(__path__=[], _find=find, _members=members)

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return self._members()
        refuse_special(name)
        return self._find(name)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self._find("__call__")(*args, **kwargs)


class ToolsImporter:
    def __init__(self, session: Session) -> None:
        self._session = session

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name.partition(".")[0] == "tools" else None  # type: ignore[arg-type]

    def _top_level(self, name: str) -> Any:
        for function in helpers.AWAITED:
            if function.__name__ == name:
                return lambda *args, **kwargs: function(*args, **kwargs).result()
        provided = {
            "reset_session": self._session.reset_session,
            "help": helpers.help,
            "host_path": host_paths.host_path,
            "media_of": attachments.media_of,
            "ToolError": ToolError,
        }
        if found := provided.get(name) or self._session.source(name, blocking=True):
            return found
        kind = host.ask({"kind": "lookup", "names": [name], "called": []}).get(name)
        if kind in ("capability", "cli"):
            return Command(name, (), True) if kind == "cli" else Capability(name, True)
        error = ModuleNotFoundError(f"no source or capability is named {name!r}", name="tools")
        raise with_hint(error, f"The sources are: {', '.join(self._session.sources) or 'none'}.")

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        _, *path = spec.name.split(".")
        if not path:
            return ToolsModule("tools", self._top_level, lambda: [function.__name__ for function in helpers.AWAITED])
        target = self._top_level(path[0])
        for name in path[1:]:
            target = getattr(target, name)
        return ToolsModule(
            spec.name, lambda name: getattr(target, name), lambda: [n for n in dir(target) if n[0] != "_"]
        )

    def exec_module(self, module: ModuleType) -> None:
        pass
