"""What Pyodide's C library only pretends to do. Each is done, refused, or noted where it is used."""

import ast
import functools
import locale
import os
import select
import time
from collections.abc import Callable
from typing import Any

from ..core import hooks, host
from ..core.errors import with_hint

_POLL_SECONDS = 0.01
_setlocale = vars(locale)["_setlocale"]
_select = select.select


def _set_only_c(category: int, name: str | None = None, /) -> str:
    """The C library takes any name, and goes on as in the C locale."""
    before = _setlocale(category)
    now: str = _setlocale(category, name)
    if any(part.partition(".")[0] not in ("C", "POSIX") for part in now.split(";")):
        _setlocale(category, before)
        hint = "Only the C locale exists here. Spell the format out, as in `pd.read_csv(decimal=',', thousands='.')`, or use `babel`."
        raise with_hint(locale.Error("unsupported locale setting"), hint)
    return now


def install_locale() -> None:
    vars(locale)["_setlocale"] = _set_only_c


@functools.wraps(_select)
def _select_and_wait(reading: Any, writing: Any, failing: Any, timeout: float | None = None, /) -> Any:
    deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
    while not any(ready := _select(reading, writing, failing, min(timeout or 0, 0))) and time.monotonic() < deadline:
        time.sleep(max(0, min(_POLL_SECONDS, deadline - time.monotonic())))
    return ready


def _noting(function: Callable[..., Any], note: str) -> Callable[..., Any]:
    @functools.wraps(function)
    def noting(*args: Any, **options: Any) -> Any:
        host.current.get().note(note)
        return function(*args, **options)

    return noting


def _note_numbers_of_errors(nodes: list[ast.AST]) -> None:
    for node in nodes:
        if isinstance(node, ast.Compare) and getattr(node.left, "attr", None) == "errno":
            values = (getattr(part, "value", None) for part in ast.walk(node.comparators[0]))
            if any(isinstance(value, int) for value in values) and (run := host.current.get(None)):
                run.note(
                    "Errors have other numbers here than on Linux. Compare `.errno` with `errno.ENOENT` and its like."
                )


def install() -> None:
    vars(select)["select"] = _select_and_wait
    vars(os)["statvfs"] = _noting(
        os.statvfs, "The size of a disk is made up here. A binary such as `df` can tell the host's."
    )
    hooks.rewriters.append(_note_numbers_of_errors)
