"""Results that are text with data inside: JSON in a string, or the `repr` of a Python value."""

import ast
import json
import re

#: Parsing takes time, so a longer text is judged by its two ends.
MAX_PARSED_CHARS = 200_000
_JSON_START = re.compile(r'\s*[\[{][\s\[{]*"')
_REPR_START = re.compile(r"\s*[\[{(][\s\[{(]*'|\s*\[\(")


def may_hold_data(value: object) -> bool:
    return isinstance(value, str) and value[:20].lstrip().startswith(("[", "{", "("))


def reader_of(text: str) -> str | None:
    """The name of the function that parses this text into a list or a dict, if one does."""
    if not may_hold_data(text) or not text[-20:].rstrip().endswith(("]", "}", ")")):
        return None
    if len(text) <= MAX_PARSED_CHARS:
        for name, parse in (("json.loads", json.loads), ("ast.literal_eval", ast.literal_eval)):
            try:
                if isinstance(parse(text.strip()), dict | list | tuple):
                    return name
            except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                continue
        return None
    return "json.loads" if _JSON_START.match(text) else "ast.literal_eval" if _REPR_START.match(text) else None


def advice(subject: str, text: str) -> str | None:
    """A sentence on how to read the text. `subject` starts it, as in "It is"."""
    reader = reader_of(text)
    if reader is None:
        return None
    kind = "JSON" if reader == "json.loads" else "a Python repr"
    return f"{subject} text that holds {kind}: read it with `{reader}(text)`."
