"""Turns an exception into the result's `error`: the snippet's own frames, and the next step."""

import errno
import traceback
from collections.abc import Callable
from typing import cast

from ..core.frames import Raised
from ..core.values import utf8
from .hints import hint_for
from .session import Session

MAX_TEXT = 1 << 20
_OWN_FILES = ("<snippet", "/workspace/")


def _keep_own_frames(summary: traceback.TracebackException, seen: set[int]) -> None:
    if id(summary) in seen:
        return
    seen.add(id(summary))
    summary.stack[:] = [frame for frame in summary.stack if frame.filename.startswith(_OWN_FILES)]
    for related in (summary.__cause__, summary.__context__, *(summary.exceptions or ())):
        if related is not None:
            _keep_own_frames(related, seen)


def _format(error: BaseException) -> str:
    summary = traceback.TracebackException.from_exception(error, limit=-100)
    _keep_own_frames(summary, set())
    lines = "".join(summary.format()).splitlines()
    # Rows of carets cost tokens, and only a syntax error needs them.
    kept = [line[:500] for line in lines if isinstance(error, SyntaxError) or line.strip(" ~^|")]
    return "\n".join(kept)


def describe(error: BaseException, session: Session) -> Raised:
    """Never raises: a snippet's exception can be as broken as any of its objects."""
    parts: dict[str, Callable[[], str | None]] = {
        "message": lambda: str(error),
        "traceback": lambda: _format(error),
        "errno": lambda: errno.errorcode.get(error.errno or 0) if isinstance(error, OSError) else None,
        "hint": lambda: hint_for(error, session),
    }
    described: dict[str, str] = {"type": type(error).__name__[:200]}
    for key, make in parts.items():
        try:
            described[key] = utf8((make() or "")[:MAX_TEXT]).decode()
        except Exception:
            described[key] = ""
    return cast(Raised, described)
