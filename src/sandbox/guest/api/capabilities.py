"""The objects behind `linear.list_issues` and `git.status`. They only spell a name; the host resolves it."""

import base64
import contextlib
import importlib
import json
import os
import re
import reprlib
from collections.abc import Callable, Coroutine, Generator, Mapping
from typing import Any, NoReturn

from ..core import host, values
from ..core.errors import ToolError, with_hint
from ..core.frames import CallSite, Request
from ..core.host import Call
from . import items, made_up, stand_ins, uploads

_short_repr = reprlib.Repr()
_short_repr.maxstring = _short_repr.maxother = 200
#: The names under which snippets see scripts.
script_names: set[str] = set()
#: The kind of each source, by the name under which snippets see it. It is empty unless there is a REST API.
kinds_beside_apis: dict[str, str] = {}


def _names_api(name: str) -> bool:
    """In any spelling. A flat alias belongs to the source with the longest name that it starts with."""
    if name.startswith("api:") or (name.startswith("api.") and name.count(".") > 1):
        return True
    flat = re.sub(r"\W+", "_", name)
    owners = [source for source in kinds_beside_apis if flat.startswith(f"{source}_")]
    scope = name.partition(".")[0]
    owner = scope if scope in kinds_beside_apis else max(owners, key=len, default="")
    return kinds_beside_apis.get(owner) == "openapi"


def _picture(value: Any) -> Any:
    """Enough of a script's argument for the user to be asked about it."""
    is_simple = value is None or isinstance(value, bool | int | float) or (isinstance(value, str) and len(value) < 1000)
    picture = value if is_simple else _short_repr.repr(value)
    # The start of a token is still there when the rest has been cut.
    if stand_ins.plan is not None and isinstance(picture, str) and re.search("[\ufdd0\ufdd1]|ufdd[01]", picture):
        return "<with the result of a planned call>"
    return picture


def _request(name: str, body: bytes, raw: bool = False) -> Request:
    """Its `site` lets a resumed run know the call again."""
    mentions, item, *_ = items.find(name)
    site: CallSite = {"mentions": mentions, "item": item, **made_up.find_in(body)}
    return {"kind": "call", "name": name, "raw": raw, "site": site}


def start_call(name: str, args: Any, kwargs: Any, raw: bool = False) -> Call:
    if kinds_beside_apis and _names_api(name):
        body = uploads.encode((args, kwargs))
        return Call(name, _request(name, body, raw), body)
    if not script_names and not name.startswith("script"):
        body = values.encode((args, kwargs))
        return Call(name, _request(name, body, raw), body)
    if name.startswith("script:") or name.removeprefix("script.").partition(".")[0] in script_names:
        body = values.encode((list(map(_picture, args)), {key: _picture(value) for key, value in kwargs.items()}))
    else:
        # Only the host knows whether another spelling, such as a flat alias, means a script.
        body = values.encode((args, kwargs))
    call = Call(name, _request(name, body, raw), body)
    call.arguments = (args, kwargs)
    return call


def refuse_special(name: str) -> None:
    """Libraries probe objects for such names, and must not find a tool."""
    if name.startswith(("__", "_repr_", "_asyncio_", "_ipython_", "_is_coroutine")):
        raise AttributeError(name)


class Capability:
    """A source, or one of its capabilities. Attributes extend the name."""

    def __init__(self, name: str, blocking: bool = False) -> None:
        self.__name__ = name
        self._blocking = blocking

    def __getattr__(self, name: str) -> "Capability":
        refuse_special(name)
        if self.__name__ in script_names and name not in self.__dir__():
            return UnlistedMember(f"{self.__name__}.{name}", self._blocking)
        member = self.__dict__[name] = self[name]
        return member

    def __getitem__(self, name: str) -> "Capability":
        if not isinstance(name, str):
            raise TypeError(f"{self.__name__} is a capability: call it, as in `await {self.__name__}(...)`")
        return Capability(f"{self.__name__}.{name}", self._blocking)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        call = start_call(self.__name__, args, kwargs)
        return call.result() if self._blocking else call

    def __dir__(self) -> list[str]:
        return list(host.ask({"kind": "members", "source": self.__name__}))

    def __repr__(self) -> str:
        return f"<{self.__name__}: see help({self.__name__})>"


class UnlistedMember(Capability):
    """It may be meant for a script's constant, and must not pass for that value. A call is left to the host to judge."""

    def _refuse(self, *_: object) -> NoReturn:
        error = LookupError(f"{self.__name__} is no function, and a script shares only its functions")
        raise with_hint(error, "Add a function to the script that returns the value.")

    __bool__ = __eq__ = __format__ = __str__ = _refuse
    __hash__ = Capability.__hash__


class SourceOverModule(Capability):
    """A source named like a standard module, such as `time`. What it lacks is the module's."""

    def __getattr__(self, name: str) -> Any:
        refuse_special(name)
        with contextlib.suppress(ImportError, AttributeError):
            own = getattr(importlib.import_module(self.__name__), name)
            with contextlib.suppress(ToolError):
                if name in self.__dir__():
                    return self[name]
            self.__dict__[name] = own
            return own
        return super().__getattr__(name)


class Ambiguous:
    """A name that several sources claim."""

    def __init__(self, message: str) -> None:
        self._message = message

    def __getattr__(self, name: str) -> Any:
        refuse_special(name)
        raise LookupError(self._message)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        raise LookupError(self._message)

    def __repr__(self) -> str:
        return f"<{self._message}>"


class CommandResult(dict[str, Any]):
    """`stdout`, `stderr`, `exit_code` and `ok`. Bytes that are not UTF-8 are kept as surrogate escapes."""

    def __init__(self, binary: str, fields: dict[str, Any]) -> None:
        for stream in ("stdout", "stderr"):
            if (exact := fields.pop(f"{stream}_base64", None)) is not None:
                fields[stream] = base64.b64decode(exact).decode(errors="surrogateescape")
        super().__init__(fields)
        self._binary = binary

    def __getattr__(self, name: str) -> Any:
        if name in self:
            return self[name]
        raise AttributeError(f"a command's result has no {name!r}; it has {', '.join(self)}")

    def _checked(self) -> str:
        code, stderr = self["exit_code"], self["stderr"].strip()
        found_nothing = code == 1 and not stderr
        if code != 0 and not found_nothing:
            said = (stderr or self["stdout"].strip())[-2000:]
            error = ToolError(f"{self._binary} exited with {code}: {said}", f"cli:{self._binary}", dict(self))
            if "/workspace" in said:
                raise with_hint(error, 'A binary runs on the host: give it relative paths, and `_cwd="/workspace"`.')
            raise with_hint(error, "Await the call itself to get `exit_code` and both streams without an exception.")
        return str(self["stdout"])

    def text(self) -> str:
        text = self._checked()
        while text.endswith("\n"):
            text = text.removesuffix("\n").removesuffix("\r")
        return text

    def lines(self) -> list[str]:
        text = self.text()
        return [line.removesuffix("\r") for line in text.split("\n")] if text else []

    def json(self) -> Any:
        text = self._checked()
        try:
            return json.loads(text) if text.strip() else None
        except json.JSONDecodeError as error:
            hint = f"The output starts with {text[:120]!r}. Use .text(), or .lines() for one JSON value a line."
            raise with_hint(error, hint) from None

    def bytes(self) -> bytes:
        return self._checked().encode(errors="surrogateescape")


class CommandCall(Call):
    def _read(self, how: Callable[[CommandResult], Any]) -> Coroutine[Any, Any, Any]:
        return Reading(self, how)

    def text(self) -> Coroutine[Any, Any, str]:
        return self._read(CommandResult.text)

    def lines(self) -> Coroutine[Any, Any, list[str]]:
        return self._read(CommandResult.lines)

    def json(self) -> Coroutine[Any, Any, Any]:
        return self._read(CommandResult.json)

    def bytes(self) -> Coroutine[Any, Any, Any]:
        return self._read(CommandResult.bytes)


class Reading(Call):
    """One way to read a command that has started."""

    def __init__(self, call: Call, how: Callable[[CommandResult], Any]) -> None:
        self.label, self._call, self._how, self._steps = call.label, call, how, None

    def __await__(self) -> Generator[Any, Any, Any]:
        return self._read((yield from self._call.__await__()))

    def result(self) -> Any:
        return self._read(self._call.result())

    def _read(self, result: Any) -> Any:
        if not stand_ins.is_stand_in(result):
            return self._how(result)
        reading = getattr(result, self._how.__name__, None)
        return reading() if reading else stand_ins.require(result, "the bytes of")

    def cancel(self) -> None:
        self._call.cancel()


def start_command(binary: str, args: Any, options: Mapping[str, Any]) -> CommandCall:
    options = dict(options)
    if isinstance(stdin := options.get("_stdin"), bytes | bytearray):
        options["_stdin_base64"] = base64.b64encode(stdin).decode()
        del options["_stdin"]
    name = f"cli:{binary}"
    body = values.encode((args, options))
    return CommandCall(name, _request(name, body), body, lambda fields: CommandResult(binary, fields))


class Command:
    """A binary and the subcommands named so far."""

    def __init__(self, binary: str, path: tuple[str, ...] = (), blocking: bool = False) -> None:
        self.__name__ = " ".join((f"cli:{binary}", *path))
        self._binary, self._path, self._blocking = binary, path, blocking

    def __getattr__(self, name: str) -> "Command":
        refuse_special(name)
        return Command(self._binary, (*self._path, name), self._blocking)

    def __call__(self, /, *args: Any, **options: Any) -> Any:
        call = start_command(self._binary, args, {"_subcommand": self._path, **options})
        return call.result() if self._blocking else call

    def __repr__(self) -> str:
        return f"<{self.__name__}>"


def without_blocking(command: Command) -> Command:
    """It is no method, since any attribute of a command is a subcommand."""
    return Command(command._binary, command._path)


def spell(tool: Any, args: Any, options: Mapping[str, Any]) -> tuple[str, Any] | None:
    """The name and `[positional, keywords]` that a call of this would have. A function of the snippet's has none."""
    if isinstance(tool, Command):
        return f"cli:{tool._binary}", (args, {"_subcommand": tool._path, **options})
    name = tool.__name__ if isinstance(tool, Capability) else tool
    return (name, (args, options)) if isinstance(name, str) else None


class Binaries:
    """`cli.git` and `cli("docker-compose")`."""

    __name__ = "cli"

    def __init__(self, blocking: bool = False) -> None:
        self._blocking = blocking

    def __getattr__(self, name: str) -> Command:
        refuse_special(name)
        return self(name)

    def __call__(self, binary: str) -> Command:
        return Command(os.fspath(binary), (), self._blocking)
