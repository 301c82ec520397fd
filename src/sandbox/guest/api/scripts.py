"""Runs a script's function once the host has allowed the call, and saves new scripts."""

import inspect
import sys
from collections.abc import Callable, Coroutine
from types import ModuleType
from typing import Any, Protocol

from ..core import host, values
from ..core.errors import with_hint
from ..core.frames import Request
from ..core.snippet import Snippet, compile_script


class Session(Protocol):
    def share_names(self, snippet: Snippet, variables: dict[str, Any]) -> None: ...
    def add_source(self, name: str, entry: dict[str, str]) -> None: ...


class Scripts:
    """One session's scripts. A file's top level runs at its first call, and again when the file has changed."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._loaded: dict[str, tuple[str, ModuleType]] = {}

    def forget(self) -> None:
        self._loaded.clear()

    def _module(self, name: str, code: str) -> ModuleType:
        known_code, module = self._loaded.get(name, (None, ModuleType("")))
        if known_code == code:
            return module
        snippet = compile_script(code, name)
        # Dataclasses and pickle look a class's module up by its name.
        module = sys.modules[f"<script {name}>"] = ModuleType(f"<script {name}>")
        self._session.share_names(snippet, vars(module))
        started = eval(snippet.code, vars(module))
        if snippet.is_async:
            host.loop.run_until_complete(started)
        self._loaded[name] = (code, module)
        return module

    def run(self, order: dict[str, str], args: Any, kwargs: Any) -> Any:
        try:
            module = self._module(order["script"], order["code"])
        except ModuleNotFoundError as error:
            # No package has such a name, so it was meant for a private file beside the script.
            if (error.name or "").startswith("_"):
                with_hint(error, "A script cannot import a file. Copy that code in, or make it a script and await it.")
            raise
        function: Callable[..., Any] = getattr(module, order["function"])
        try:
            # A decorator may supply arguments of its own, so only what it takes itself is checked.
            inspect.signature(function, follow_wrapped=False).bind(*args, **kwargs)
        except TypeError as error:
            message = f"{order['script']}.{order['function']}: {error}. Its signature: await {order['signature']}"
            raise with_hint(TypeError(message), "Nothing ran.") from None
        except ValueError:
            pass  # A wrapper written in C, such as that of lru_cache, has no signature.
        return function(*args, **kwargs)

    def save_script(self, name: str, code: str, replace: bool = False) -> Coroutine[Any, Any, list[str]]:
        """Adds the file `name`.py to the scripts, and returns the ids of its public functions. They can be called at once."""
        if not isinstance(name, str) or not isinstance(code, str):
            raise TypeError("save_script takes a name and the text of a Python file")
        name = name.removesuffix(".py")
        if name in sys.stdlib_module_names:
            raise with_hint(ValueError(f"`{name}` names a standard module already"), "Choose another name.")
        compile_script(code, name)

        def adopt(saved: dict[str, Any]) -> Any:
            if saved["source"]:
                self._session.add_source(name, saved["source"])
            return saved["ids"]

        request: Request = {"kind": "save_script", "name": name, "replace": bool(replace)}
        return host.Call("save_script", request, values.utf8(code), adopt)
