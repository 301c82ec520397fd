"""Changes that spare an agent a needless error, or give it the next step."""

import ast
import builtins
import functools
import json
import sys
from collections.abc import Callable
from typing import Any

from ..core.errors import with_hint

_real_input = input


def _input(prompt: object = "") -> str:
    if sys.stdin is not sys.__stdin__:
        return _real_input(prompt)
    error = EOFError("nobody can type into a snippet")
    raise with_hint(error, "Ask the user yourself, then pass the answer in `inputs`; each key becomes a variable.")


def _unless_parsed(parse: Callable[..., Any]) -> Callable[..., Any]:
    """Agents cannot know whether a result is text or was parsed for them."""

    @functools.wraps(parse)
    def parse_unless_parsed(*args: Any, **options: Any) -> Any:
        return args[0] if args and isinstance(args[0], dict | list) else parse(*args, **options)

    return parse_unless_parsed


def install_parsers() -> None:
    json.loads = _unless_parsed(json.loads)
    ast.literal_eval = _unless_parsed(ast.literal_eval)


def install_input() -> None:
    builtins.input = _input
