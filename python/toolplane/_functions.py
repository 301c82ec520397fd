"""Python functions as MCP tools: schemas from hints, defaults and docstrings, and values to and from JSON.

The binary also embeds this file, to serve host helpers. It must need only the standard library of Python 3.9.
"""

from __future__ import annotations

import asyncio
import collections.abc
import dataclasses
import datetime
import enum
import inspect
import math
import pathlib
import re
import traceback
import types
import typing
from typing import Any, Callable

from toolplane._natural import natural

_SCALARS = {str: "string", int: "integer", float: "number", bool: "boolean", type(None): "null"}
_UNIONS = (typing.Union, getattr(types, "UnionType", typing.Union))
_MAX_DEPTH = 8


def _hints(subject: Any) -> dict[str, Any]:
    """A hint that cannot be evaluated costs only itself."""
    hints = {}
    scope = getattr(inspect.unwrap(subject), "__globals__", None) or getattr(inspect.getmodule(subject), "__dict__", {})
    try:
        return typing.get_type_hints(subject, include_extras=True)
    except Exception:
        for name, hint in getattr(subject, "__annotations__", {}).items():
            try:
                hints[name] = eval(hint, scope) if isinstance(hint, str) else hint
            except Exception:
                hints[name] = Any
    return hints


def _object_schema(hints: dict[str, Any], required: Any, depth: int) -> dict[str, Any]:
    properties = {name: _schema(hint, depth + 1) for name, hint in hints.items()}
    return {"type": "object", "properties": properties, "required": [name for name in hints if name in required]}


def _schema(hint: Any, depth: int = 0) -> dict[str, Any]:
    origin, args = typing.get_origin(hint), typing.get_args(hint)
    if depth > _MAX_DEPTH:
        return {}
    if origin is typing.Annotated:
        notes = [note for note in args[1:] if isinstance(note, str)]
        return {**_schema(args[0], depth), **({"description": notes[0]} if notes else {})}
    if getattr(origin, "_name", "") in ("Required", "NotRequired"):
        return _schema(args[0], depth)
    if origin is typing.Literal:
        return {"enum": jsonable(args)}
    if origin in _UNIONS:
        return {"anyOf": [_schema(arg, depth + 1) for arg in args]}
    kind = origin or (type(None) if hint is None else hint)
    if not isinstance(kind, type):
        return {}
    if kind in _SCALARS:
        return {"type": _SCALARS[kind]}
    if issubclass(kind, enum.Enum):
        return {"enum": jsonable(list(kind))}
    if issubclass(kind, (pathlib.PurePath, datetime.date, bytes)):
        return {"type": "string"}
    if hasattr(kind, "__required_keys__"):
        return _object_schema(_hints(kind), kind.__required_keys__, depth)
    if dataclasses.is_dataclass(kind):
        fields = dataclasses.fields(kind)
        return _object_schema(_hints(kind), [f.name for f in fields if f.default is f.default_factory], depth)
    if hasattr(kind, "model_fields"):
        required = [name for name, field in kind.model_fields.items() if field.is_required()]
        return _object_schema({name: field.annotation for name, field in kind.model_fields.items()}, required, depth)
    if issubclass(kind, collections.abc.Mapping):
        return {"type": "object", "additionalProperties": _schema(args[1], depth + 1) if args else {}}
    if issubclass(kind, collections.abc.Iterable):
        uniform = args and (kind is not tuple or args[-1] is ...)
        return {"type": "array", "items": _schema(args[0], depth + 1) if uniform else {}}
    return {}


def _parameter_note(doc: str, name: str) -> str | None:
    """Google, Sphinx and NumPy styles."""
    styles = (rf"^\s*:param (?:\S+ )?{name}:\s*(.+)", rf"^\s*{name} : .*\n\s+(.+)", rf"^\s+{name}(?: \(.*?\))?:\s+(.+)")
    return next((found[1] for style in styles if (found := re.search(style, doc, re.MULTILINE))), None)


def describe(name: str, function: Callable[..., Any], description: str | None = None) -> dict[str, Any]:
    """An entry of MCP's tools/list. A function's `read_only` and `idempotent` attributes become its annotations."""
    hints, doc = _hints(function), inspect.getdoc(function) or ""
    inputs: dict[str, Any] = {"type": "object", "properties": {}, "required": [], "additionalProperties": False}
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            inputs["additionalProperties"] = True
        elif parameter.kind is not parameter.VAR_POSITIONAL:
            schema = inputs["properties"][parameter.name] = _schema(hints.get(parameter.name, Any))
            if note := _parameter_note(doc, parameter.name):
                schema["description"] = note
            if parameter.default is parameter.empty:
                inputs["required"].append(parameter.name)
            elif isinstance(parameter.default, (*_SCALARS, enum.Enum)):
                schema["default"] = jsonable(parameter.default)
    summary = re.sub(r"(?m)^(Args:|Arguments:|:param .*)\n?(^[ \t]+.*\n?)*", "", doc).strip()
    tool = {"name": name, "description": description or summary, "inputSchema": inputs}
    if output := _schema(hints.get("return", Any)):
        tool["outputSchema"] = {"type": "object", "properties": {"result": output}}
    marks = {"readOnlyHint": "read_only", "idempotentHint": "idempotent"}
    said = {key: getattr(function, mark) is True for key, mark in marks.items() if hasattr(function, mark)}
    return {**tool, "annotations": said}


def jsonable(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        return jsonable(value.value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, (str, int)):
        return value
    if isinstance(value, dict):
        return {str(jsonable(key)): jsonable(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)) or hasattr(type(value), "__next__"):
        return [jsonable(item) for item in value]
    return jsonable(natural(value))


def _as_hinted(value: Any, hint: Any) -> Any:
    """JSON as what the function's hint promises it."""
    origin, args = typing.get_origin(hint), typing.get_args(hint)
    if value is None:
        return None
    members = [arg for arg in args if arg is not type(None) and arg is not ...]
    if origin is typing.Annotated or (origin in _UNIONS and len(members) == 1):
        return _as_hinted(value, members[0])
    kind = origin or hint
    if not isinstance(kind, type) or origin in _UNIONS:
        return value
    if isinstance(value, list) and (origin or kind in (set, frozenset, tuple)):
        each = members if kind is tuple and len(members) == len(value) else (members or [None])[:1] * len(value)
        items = map(_as_hinted, value, each)
        return kind(items) if kind in (set, frozenset, tuple) else list(items)
    if isinstance(value, dict) and len(args) == 2 and issubclass(kind, collections.abc.Mapping):
        return {key: _as_hinted(item, args[1]) for key, item in value.items()}
    if issubclass(kind, (enum.Enum, pathlib.PurePath)):
        return kind(value)
    if issubclass(kind, datetime.date):
        return kind.fromisoformat(value)
    if kind is bytes:
        return value.encode()
    if dataclasses.is_dataclass(kind):
        hints = _hints(kind)
        return kind(**{name: _as_hinted(item, hints.get(name)) for name, item in value.items()})
    return kind.model_validate(value) if hasattr(kind, "model_validate") else value


async def call(function: Callable[..., Any], arguments: dict[str, Any], executor: Any = None) -> dict[str, Any]:
    """The result of MCP's tools/call. A function that is not async runs in `executor`."""
    try:
        hints = _hints(function)
        keywords = {name: _as_hinted(value, hints.get(name)) for name, value in arguments.items()}
        parameters = inspect.signature(function).parameters.values()
        positional = [keywords.pop(p.name, p.default) for p in parameters if p.kind is p.POSITIONAL_ONLY]
        loop = asyncio.get_running_loop()
        if inspect.iscoroutinefunction(function):
            result = function(*positional, **keywords)
        else:
            result = await loop.run_in_executor(executor, lambda: function(*positional, **keywords))
        result = await result if inspect.isawaitable(result) else result
        # A generator does its work, and fails, only when it is read.
        if inspect.isasyncgen(result):
            result = [item async for item in result]
        elif inspect.isgenerator(result):
            result = await loop.run_in_executor(executor, list, result)
    except (Exception, SystemExit, asyncio.CancelledError) as error:
        # The function may raise this too, and must then still get an answer. Before 3.11 nothing tells the two apart.
        if isinstance(error, asyncio.CancelledError) and getattr(asyncio.current_task(), "cancelling", bool)():
            raise
        frame = traceback.extract_tb(error.__traceback__)[-1]
        text = f"{type(error).__name__}: {error} ({pathlib.Path(frame.filename).name}, line {frame.lineno})"
        return {"content": [{"type": "text", "text": text}], "isError": True}
    try:
        value = jsonable(result)
    except Exception as error:
        # It has had its effects, so it must not count as failed and be sent again.
        value = f"<a {type(result).__name__} that has no JSON form: {type(error).__name__}>"
    return {"content": [], "structuredContent": {"result": value}}
