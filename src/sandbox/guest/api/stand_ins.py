"""What a planned call returns. It can be indexed, printed, passed on and put into a text. Any other use ends the plan.

It is no `str`, so that no library can read it unnoticed. The host's support/stand_in.rs describes its token.
"""

import json
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, NoReturn

from ..core import host
from ..core.errors import PlanEnds, with_hint
from ..core.frames import Planning

#: What these ask of a value is not the snippet's doing, and leads to no other result.
_ONLOOKERS = ("asyncio.", "concurrent.", "logging.", "pprint.", "reprlib.", "traceback.", "_toolplane.")
#: These ask on behalf of whoever called them.
_GO_BETWEENS = {"abc", "_py_abc", "inspect", "functools", "dataclasses", "typing", "json.encoder"}
_FIELDS_OF_COMMANDS = ("stdout", "stderr", "exit_code", "ok")
_READINGS_OF_COMMANDS = ("text", "lines", "json")
#: For each special method that needs the real value, the words for that use.
_USES = {
    "a branch on": "bool",
    "a comparison of": "eq ne lt le gt ge contains",
    "the length of": "len",
    "a loop over": "iter reversed aiter",
    "a key made of": "hash",
    "a conversion of": "int index float complex bytes fspath round reduce_ex",
    "arithmetic on": "neg pos abs invert sub rsub mul rmul truediv rtruediv floordiv rfloordiv mod rmod pow rpow "
    "and rand or ror xor rxor lshift rlshift rshift rrshift divmod rdivmod",
    "a change to": "setitem delitem",
}

#: That of the run which is going on, if it plans.
plan: Planning | None = None
#: Whether that plan has ended ahead of its code.
has_ended = False


def snippets_line(frame: FrameType | None) -> int | None:
    while frame is not None:
        if frame.f_code.co_filename.startswith("<snippet") and not frame.f_code.co_filename.endswith(".py>"):
            return frame.f_lineno
        frame = frame.f_back
    return None


def tell_host(need: str, line: int | None = None) -> None:
    """From now on the host refuses every call, whatever the code catches."""
    global has_ended
    has_ended = True
    host.channel.send({"op": "plan_ends", "line": line or snippets_line(sys._getframe()), "need": need[:2000]})


def _is_onlooker(frame: FrameType | None) -> bool:
    while frame is not None and frame.f_globals.get("__name__") in _GO_BETWEENS:
        frame = frame.f_back
    return frame is None or f"{frame.f_globals.get('__name__')}.".startswith(_ONLOOKERS)


class Unknown:
    """What the two kinds of stand-in share."""

    __slots__ = ("_plan",)
    _plan: Planning

    def _token(self, manner: str) -> str:
        raise NotImplementedError

    def _is_stale(self) -> bool:
        return self._plan is not plan

    def _explanation(self) -> str:
        run = self._plan["run"]
        return f'a stand-in from the plan {run}: once that is applied, `await get_run("{run}")` has the real result'

    def _check_fresh(self) -> None:
        if self._is_stale():
            raise with_hint(ValueError(f"this is {self._explanation()}"), "Take the value from there.")

    def _need(self, use: str) -> NoReturn:
        self._check_fresh()
        tell_host(need := f"{use} {self._token('str')}")
        raise PlanEnds(need)

    def _toolplane_json(self) -> str:
        self._check_fresh()
        return self._token("value")

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` looks here."""
        if self._is_stale() or _is_onlooker(sys._getframe(1)):
            return type(self)
        self._need("the type of")

    def _refuse_attribute(self, name: str) -> NoReturn:
        if name.startswith("_") or _is_onlooker(sys._getframe(2)):
            raise AttributeError(name)
        self._need(f"`.{name}` of")

    def __str__(self) -> str:
        return f"<{self._explanation()}>" if self._is_stale() else self._token("str")

    def __repr__(self) -> str:
        return f"<{self._explanation()}>" if self._is_stale() else self._token("repr")

    def __format__(self, spec: str) -> str:
        self._check_fresh()
        return self._need("a format of") if spec else self._token("str")

    def _joined(self, left: Any, right: Any) -> "StandInText":
        """Beside a text, a result can only be a text."""
        kinds = {type(left), type(right)}
        if not kinds & {str, StandInText} or not kinds <= {str, StandIn, StandInText}:
            self._need("arithmetic on")
        return StandInText(self._plan, "".join(text_of(part) for part in (left, right)))

    def __add__(self, other: Any) -> "StandInText":
        return self._joined(self, other)

    def __radd__(self, other: Any) -> "StandInText":
        return self._joined(other, self)


def _refusing(use: str) -> Callable[..., NoReturn]:
    return lambda self, *_: self._need(use)


for _use, _names in _USES.items():
    for _name in _names.split():
        setattr(Unknown, f"__{_name}__", _refusing(_use))


class StandIn(Unknown):
    """A planned call's result, or a part of it."""

    __slots__ = ("_call", "_is_of_command", "_path")

    def __init__(self, of_plan: Planning, call: int, path: tuple[Any, ...], is_of_command: bool = False) -> None:
        self._plan, self._call, self._path, self._is_of_command = of_plan, call, path, is_of_command

    def _token(self, manner: str) -> str:
        content = {"run": self._plan["run"], "call": self._call, "manner": manner, "path": self._path}
        start, end = self._plan["brackets"]
        return f"{start}{json.dumps(content, separators=(',', ':')).encode().hex()}{end}"

    def _part(self, step: Any) -> "StandIn":
        self._check_fresh()
        return StandIn(self._plan, self._call, (*self._path, step))

    def __getitem__(self, key: Any) -> "StandIn":
        if type(key) is str:
            return self._part({"key": key})
        if type(key) is int and abs(key) < 1 << 62:
            return self._part({"index": key})
        self._need("a slice of")

    def get(self, key: Any, default: Any = None) -> "StandIn":
        is_plain = default is None or type(default) in (str, int, bool) or type(default) in (dict, list) and not default
        if type(key) is not str or not is_plain:
            self._need("`.get` with such a default on")
        return self._part({"get": [key, default]})

    def __getattr__(self, name: str) -> Any:
        if self._is_of_command and name in _FIELDS_OF_COMMANDS:
            return self[name]
        if self._is_of_command and name in _READINGS_OF_COMMANDS:
            return lambda: self._part(name)
        self._refuse_attribute(name)


class StandInText(Unknown):
    """A text that has stand-ins in it."""

    __slots__ = ("_text",)

    def __init__(self, of_plan: Planning, text: str) -> None:
        self._plan, self._text = of_plan, text

    def _token(self, manner: str) -> str:
        return repr(self._text) if manner == "repr" else self._text

    def __getitem__(self, key: Any) -> NoReturn:
        self._need("a slice of")

    def __getattr__(self, name: str) -> NoReturn:
        self._refuse_attribute(name)


def is_stand_in(value: Any) -> bool:
    return type(value) in (StandIn, StandInText)


def text_of(part: Any) -> Any:
    """For what must be a text. All else stays as it is."""
    if not is_stand_in(part):
        return part
    part._check_fresh()
    return part._token("text")


def require(value: Any, use: str) -> Any:
    """For our own code, where it cannot go on without the real value."""
    return value._need(use) if is_stand_in(value) else value


def explained(value: Any) -> Any:
    """For the value of a run: a stand-in that an earlier plan has left says so."""
    return str(value) if is_stand_in(value) and value._is_stale() else value
