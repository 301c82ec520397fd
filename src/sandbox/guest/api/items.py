"""The item that a snippet is working on: the variables of its loops, and the arguments of its functions.

A resumed run may skip items or take them in another order. With the item, a call is known again wherever it comes, and
`made_up.py` can give each item the same uuids as before. It is only ever a clue: the host decides.
"""

import ast
import datetime
import itertools
import linecache
import numbers
import os
import re
import sys
import uuid
import zlib
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import Any, NamedTuple, TypeVar

from ..core import snippet

_MAX_WORDS = 48
_MAX_WORDS_OF_TEXT = 8
_MAX_WORD_CHARS = 60
_MAX_DEPTH = 2
_MAX_PLACES_KEPT = 2000
_NO_VARIABLE = ""
_CALLED = re.compile(r"\b(\w+)\s*[(.]")
_WRITTEN_AS_TEXT = (numbers.Number, os.PathLike, uuid.UUID, datetime.date)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.GeneratorExp, ast.DictComp)
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Position = tuple[int, int]


class _Place(NamedTuple):
    """What is the same each time that one instruction is reached."""

    #: It keeps its id from being used again.
    code: CodeType
    loop_variables: list[str]
    arguments: list[str]
    source_before: str
    source: str
    #: The text of its line, without spaces.
    line: bytes
    mentions: dict[str, tuple[int, int]]


class Site(NamedTuple):
    #: How often the code names the function before this place, and in all.
    mentions: tuple[int, int]
    item: list[str]
    #: Whether it is in a loop, or in a function with arguments. Its item may have no words all the same.
    may_come_again: bool
    #: A checksum of the text of its line, and of the lines that called that one.
    origin: int


_places: dict[tuple[int, int], _Place] = {}
_trees: dict[str, tuple[list[str], ast.Module]] = {}
#: The ids of our own functions' code whose argument `item` counts.
_item_takers: set[int] = set()


def takes_an_item(function: _Function) -> _Function:
    _item_takers.add(id(function.__code__))
    return function


def _has(node: ast.AST, position: _Position) -> bool:
    if not isinstance(node, ast.expr | ast.stmt):
        return any(_has(child, position) for child in ast.iter_child_nodes(node))
    return (node.lineno, node.col_offset) <= position < (node.end_lineno or 0, node.end_col_offset or 0)


def _names(target: ast.AST) -> list[str]:
    return [node.id for node in ast.walk(target) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]


def _variables_set_by(loop: ast.AST, position: _Position) -> list[str]:
    """Only those that have been set by then. Any other may be left over from an earlier run."""
    if isinstance(loop, ast.For | ast.AsyncFor) and any(_has(step, position) for step in loop.body):
        return _names(loop.target)
    if isinstance(loop, ast.While) and any(_has(step, position) for step in loop.body):
        # As in `item = queue.pop()`, or `count += 1`.
        is_set = isinstance(loop.body[0], ast.Assign) and not _has(loop.body[0], position)
        steps = [loop.body[0]] if is_set else [step for step in loop.body if isinstance(step, ast.AugAssign)][:1]
        return _names(loop.test) or [name for step in steps for name in _names(step)] or [_NO_VARIABLE]
    if isinstance(loop, _COMPREHENSIONS):
        begun = itertools.takewhile(lambda part: not _has(part.iter, position), loop.generators)
        return [name for part in begun for name in _names(part.target)]
    return []


def _loop_variables(lines: list[str], filename: str, position: _Position) -> list[str]:
    source = "".join(lines)
    if "for" not in source and "while" not in source:
        return []
    if filename not in _trees or _trees[filename][0] != lines:
        _trees[filename] = (lines, ast.Module(snippet.parse(source, filename), []))
    names: list[str] = []
    node: ast.AST | None = _trees[filename][1]
    while node is not None:
        names = [] if isinstance(node, _FUNCTIONS) else names + _variables_set_by(node, position)
        node = next((child for child in ast.iter_child_nodes(node) if _has(child, position)), None)
    return names


def _learn_place(frame: FrameType) -> _Place:
    code = frame.f_code
    line, _, column, _ = next(itertools.islice(code.co_positions(), frame.f_lasti // 2, None))
    line, column = line or 1, column or 0
    lines = linecache.getlines(code.co_filename)
    source_before = "".join(lines[: line - 1]) + "".join(lines[line - 1 : line])[:column]
    arguments = list(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
    if len(_places) >= _MAX_PLACES_KEPT:
        _places.clear()
    variables = _loop_variables(lines, code.co_filename, (line, column))
    text = "".join("".join(lines[line - 1 : line]).split()).encode(errors="replace")
    place = _Place(code, variables, arguments, source_before, "".join(lines), text, {})
    _places[id(code), frame.f_lasti] = place
    return place


def _words(value: Any, depth: int = 0) -> Iterator[str]:
    """None of the snippet's own code runs here, and nothing is used up."""
    if isinstance(value, str):
        words = value[: _MAX_WORDS_OF_TEXT * _MAX_WORD_CHARS].split(maxsplit=_MAX_WORDS_OF_TEXT)
        for word in words:
            is_plain = len(word) <= _MAX_WORD_CHARS and word.isprintable()
            yield word if is_plain else str(zlib.crc32(word.encode(errors="replace")))
    elif isinstance(value, int):
        yield from [str(value)] if value.bit_length() <= 128 and not isinstance(value, bool) else []
    elif isinstance(value, _WRITTEN_AS_TEXT):
        yield from _words(str(value))
    elif depth < _MAX_DEPTH:
        if type(value).__module__ == "__main__" and hasattr(type(value), "__dataclass_fields__"):
            value = [getattr(value, name, None) for name in type(value).__dataclass_fields__]
        parts = dict.values(value) if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
        for part in itertools.islice(parts, _MAX_WORDS):
            yield from _words(part, depth + 1)


def _count_mentions(place: _Place, name: str) -> tuple[int, int]:
    last = re.split("[:/.]", name)[-1]

    def count(source: str) -> int:
        return sum(word == last for word in _CALLED.findall(source))

    counts = place.mentions[name] = (count(place.source_before), count(place.source))
    return counts


def find(name: str) -> Site:
    """For a call of `name` that is being made."""
    mentions = None
    origin = 0
    values: list[Any] = []
    frame: FrameType | None = sys._getframe(2)
    while frame is not None:
        code = frame.f_code
        if code.co_filename.startswith("<snippet"):
            place = _places.get((id(code), frame.f_lasti)) or _learn_place(frame)
            mentions = mentions or place.mentions.get(name) or _count_mentions(place, name)
            origin = zlib.crc32(place.line, origin)
            if place.loop_variables or place.arguments:
                own = frame.f_locals
                values += [own[it] if it in own else frame.f_globals.get(it) for it in place.loop_variables]
                # A list that a function is given is more often one that it fills than its item.
                values += [own[it] for it in place.arguments if it in own and not isinstance(own[it], list)]
        elif id(code) in _item_takers:
            # A function of the snippet's has shown its item already, as its arguments.
            values += [] if values else [frame.f_locals["item"]]
            break
        elif code.co_name == "_run" and code.co_filename.endswith(("events.py", "events.pyc")):
            # Above this is whatever turned the event loop.
            break
        frame = frame.f_back
    words = itertools.chain.from_iterable(map(_words, values))
    return Site(mentions or (0, 0), list(itertools.islice(words, _MAX_WORDS)), bool(values), origin)


def forget_snippets() -> None:
    """Ahead of a run, so that the code of earlier ones can be freed."""
    _places.clear()
    _trees.clear()
