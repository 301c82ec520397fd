"""A session's variables, and the names that a snippet can use without defining them."""

import builtins
import contextlib
import datetime
import errno
import importlib
import inspect
import io
import sys
from collections.abc import Awaitable, Generator
from types import ModuleType
from typing import Any

from ..core import attachments, encoded_text, host, imports
from ..core.errors import ResumeError, ToolError
from ..core.snippet import AWAITABLE, IMPORT_ALL, Snippet
from . import batches, helpers, host_paths
from .capabilities import Ambiguous, Binaries, Capability, Command, SourceOverModule, kinds_beside_apis, script_names
from .scripts import Scripts

#: The prefixes under which a source can be named in full, as in `mcp.linear`.
ROOTS = ("mcp", "py", "script", "api")
#: These are likely names for a variable or a source, so each is a root only where there is a source of its kind.
_OPTIONAL_ROOTS = {"script": "script", "api": "openapi"}
#: Importing these has effects, or they are likelier to be a misspelt variable.
_NEVER_IMPLICIT = {"this", "antigravity", "code", "token", "site", "test", "resource", "profile", "cmd", "keyword"}
_BUFFERED_FILES = {io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom}
_CUSTOMARY = {"pd": "pandas", "np": "numpy", "plt": "matplotlib.pyplot", "sns": "seaborn"}
#: Names that agents use as if they were built in, and their modules.
_MEMBERS = {
    name: module
    for module, names in {
        "collections": "Counter OrderedDict defaultdict deque namedtuple",
        "dataclasses": "dataclass",
        "datetime": "timedelta timezone",
        "decimal": "Decimal",
        "io": "BytesIO StringIO",
        "pathlib": "Path",
        "typing": "Any Dict List Optional",
        "zoneinfo": "ZoneInfo",
    }.items()
    for name in names.split()
}


class Finished:
    """An awaitable whose value is there already."""

    def __init__(self, value: Any = None) -> None:
        self._value = value

    def __await__(self) -> Generator[Any, Any, Any]:
        return self._value
        yield


def _awaitable(value: Any) -> Awaitable[Any]:
    if isinstance(value, Capability | Command):
        host.current.get().note(f"{value.__name__} was awaited but not called: add `()`.")
    return value if hasattr(type(value), "__await__") or inspect.isawaitable(value) else Finished(value)


def _flush(file: io.IOBase) -> None:
    try:
        file.flush()
    except ValueError:
        pass  # It has been closed or detached.
    except OSError as error:
        if error.errno in (errno.ESTALE, errno.ECANCELED):
            # It can never be written again, and would fail each later run of the session too.
            with contextlib.suppress(OSError):
                file.close()
        raise


class Session:
    def __init__(self) -> None:
        self.main = ModuleType("__main__")
        self.variables = self.main.__dict__
        #: The host's table: a name, and its kind, source and qualified form, or why it is ambiguous.
        self.sources: dict[str, dict[str, str]] = {}
        self._kept: set[str] = set()
        self._inputs: set[str] = set()
        self._explained: set[str] = set()
        # Sources live among the builtins, where a snippet's own variables win over them.
        self._provided: dict[str, Any] = {}
        self.scripts = Scripts(self)
        self.clear()

    def clear(self) -> None:
        self.scripts.forget()
        kept = {name: self.variables[name] for name in self._kept if name in self.variables}
        self.variables.clear()
        self.variables.update(kept, __name__="__main__", __spec__=None, __builtins__=self._provided)

    def start_afresh(self) -> None:
        self._kept = set()
        self._explained = set()
        self.clear()

    def reset_session(self) -> Finished:
        """Forgets all variables. This snippet's imports and inputs stay."""
        self._kept = {name for name in self._kept if name in self._inputs or inspect.ismodule(self.variables.get(name))}
        self.clear()
        return Finished()

    def source(self, name: str, blocking: bool = False) -> Any:
        """The object for a root or a source, or None."""
        if name in ROOTS and (name not in _OPTIONAL_ROOTS or name not in self.sources):
            return Capability(name, blocking)
        if name == "cli":
            return Binaries(blocking)
        entry = self.sources.get(name)
        if entry is None:
            return None
        if entry["kind"] == "ambiguous":
            return Ambiguous(entry["source"])
        if entry["kind"] == "cli":
            return Command(entry["source"], (), blocking)
        is_module = name in sys.stdlib_module_names and name not in _NEVER_IMPLICIT and not blocking
        return SourceOverModule(name) if is_module else Capability(name, blocking)

    def learn_sources(self, sources: dict[str, dict[str, str]]) -> None:
        provided = self._provided
        # Implicit imports stay, since the session's functions may use them.
        for name in self.sources:
            provided.pop(name, None)
        self.sources = sources
        script_names.clear()
        script_names.update(name for name, entry in sources.items() if entry["kind"] == "script")
        provided.update(vars(builtins))
        functions = (*helpers.AWAITED, batches.call_many, helpers.help, attachments.media_of, host_paths.host_path)
        provided.update({function.__name__: function for function in functions})
        kinds = {name: entry["kind"] for name, entry in sources.items()}
        kinds_beside_apis.clear()
        kinds_beside_apis.update(kinds if "openapi" in kinds.values() else {})
        unused = [root for root, kind in _OPTIONAL_ROOTS.items() if kind not in kinds.values()]
        roots = [root for root in (*ROOTS, "cli") if root not in unused]
        provided.update({name: self.source(name) for name in (*roots, *sources)})
        provided.update(
            reset_session=self.reset_session,
            save_script=self.scripts.save_script,
            ToolError=ToolError,
            ResumeError=ResumeError,
        )
        provided["tools"] = importlib.import_module("tools")
        provided[AWAITABLE] = _awaitable
        provided[IMPORT_ALL] = lambda module: exec(f"from {module} import *", self.variables)

    def add_source(self, name: str, entry: dict[str, str]) -> None:
        self.sources[name] = entry
        self._provided[name] = self.source(name)
        script_names.add(name)

    def prepare(self, snippet: Snippet, inputs: dict[str, Any]) -> None:
        self.variables.update(inputs)
        self._inputs = set(inputs)
        self._kept = snippet.binds | self._inputs
        self.share_names(snippet, self.variables)

    def share_names(self, snippet: Snippet, variables: dict[str, Any]) -> None:
        """Gives a meaning to the names that code reads but nobody defined. `variables` are its globals."""
        variables.setdefault("__builtins__", self._provided)
        unknown = snippet.reads - snippet.binds - variables.keys() - self._provided.keys()
        for name in unknown & _MEMBERS.keys():
            self._provided[name] = getattr(importlib.import_module(_MEMBERS[name]), name)
        unknown -= _MEMBERS.keys()
        modules = {name: name for name in unknown if name in sys.stdlib_module_names and name not in _NEVER_IMPLICIT}
        if unknown := unknown - modules.keys() - imports.NETWORK_CLIENTS:
            wanted = {_CUSTOMARY.get(name, name).partition(".")[0]: name for name in unknown}
            found = host.ask({"kind": "lookup", "names": sorted(wanted), "called": sorted(unknown & snippet.calls)})
            for root, name in wanted.items():
                if isinstance(found.get(root), dict):
                    # It is a source that policy denies, and the host will say so when it is called.
                    self.sources[root] = found[root]
                    self._provided[name] = self.source(root)
                elif found.get(root) == "capability":
                    self._provided[name] = Capability(name)
                elif found.get(root) == "cli":
                    self._provided[name] = Command(name)
                elif found.get(root) == "package" or imports.is_installed(root):
                    modules[name] = _CUSTOMARY.get(name, name)
        for name, module in modules.items():
            if name in sys.stdlib_module_names:
                self._provided[name] = _import_with_submodules(module)
            else:
                self._provided[name] = importlib.import_module(module)

    def flush_open_files(self) -> None:
        """A script's files are flushed when it exits, and a session may be ended at any time."""
        # The stack gives each file its turn, even after one has failed.
        with contextlib.ExitStack() as steps:
            for value in reversed(list(self.variables.values())):
                if type(value) in _BUFFERED_FILES:
                    steps.callback(_flush, value)

    def note_masks(self, snippet: Snippet, run: host.Run) -> None:
        for name in snippet.binds | snippet.reads:
            if name in self.sources and name in self.variables and (qualified := self.sources[name].get("qualified")):
                value = self.variables[name]
                if not isinstance(value, Capability | Command) and getattr(value, "__package__", "") != f"tools.{name}":
                    what = "import" if inspect.ismodule(value) else "variable"
                    run.note(f"Your {what} `{name}` masks the source of that name; reach it as `{qualified}`.")

    def note_unparsed_texts(self, snippet: Snippet, run: host.Run) -> None:
        """`len(rows)` of such a text is a wrong answer that raises nothing. Each capability gets one note."""
        for label, text in run.texts.items():
            if snippet.parses_text or label in self._explained:
                continue
            if advice := encoded_text.advice(f"{label} returned", text):
                self._explained.add(label)
                run.note(advice)

    def known_names(self) -> list[str]:
        return [name for name in (*self.variables, *self._provided) if not name.startswith("_")]


class _Unavailable:
    """A standard module that this build of Python lacks. The error waits for its first use."""

    def __init__(self, error: ImportError) -> None:
        self._error = error

    def __getattr__(self, name: str) -> Any:
        raise self._error


class _ModuleOrClass(ModuleType):
    """Without an import, `datetime.now()` is as likely as `datetime.datetime.now()`."""

    def __getattr__(self, name: str) -> Any:
        return getattr(datetime if hasattr(datetime, name) else datetime.datetime, name)

    def __call__(self, *args: Any, **options: Any) -> datetime.datetime:
        return datetime.datetime(*args, **options)


def _import_with_submodules(name: str) -> Any:
    if name == "datetime":
        return _ModuleOrClass(name)
    usual = {"urllib": "urllib.parse", "xml": "xml.etree.ElementTree", "concurrent": "concurrent.futures"}
    try:
        return __import__(usual.get(name, name))
    except ImportError as error:
        return _Unavailable(error)
