"""The few places where the standard library must behave otherwise in a worker."""

import asyncio
import builtins
import hashlib
import itertools
import json
import os
import random
import time
import uuid
from collections.abc import Iterator
from typing import Any

from . import host
from .errors import with_hint

_seed_random = random.seed
_uuid_seeds: Iterator[str] = iter(())
_seeded_by_snippet = False


def reseed(seed: str) -> None:
    """Each run has a fresh seed, and a resumed run its original's, so that it makes the same calls."""
    global _uuid_seeds
    _uuid_seeds = (f"{seed}/{count}" for count in itertools.count())
    if not _seeded_by_snippet:
        _seed_random(int(seed, 16))


def _seed(a: Any = None, version: int = 2) -> None:
    global _seeded_by_snippet
    _seeded_by_snippet = a is not None
    _seed_random(a, version)


def _uuid4() -> uuid.UUID:
    return uuid.UUID(bytes=hashlib.sha256(next(_uuid_seeds).encode()).digest()[:16], version=4)


def _sleep(seconds: float) -> None:
    if seconds < 0:
        raise ValueError("sleep length must be non-negative")
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        host.wait(left)


def _input(prompt: object = "") -> str:
    error = EOFError("nobody can type into a snippet")
    raise with_hint(error, "Ask the user yourself, then pass the answer in `inputs`; each key becomes a variable.")


def _system(command: str) -> int:
    raise OSError("the sandbox does not support processes")


def _run_inline(executor: object, function: Any, *args: Any) -> asyncio.Future[Any]:
    future = host.loop.create_future()
    try:
        future.set_result(function(*args))
    except Exception as error:
        future.set_exception(error)
    return future


def install() -> None:
    loads = json.loads

    def loads_unless_parsed(s: Any, **options: Any) -> Any:
        """Agents cannot know whether a result is text or was parsed for them."""
        return s if isinstance(s, dict | list) else loads(s, **options)

    json.loads = loads_unless_parsed
    random.seed = _seed
    uuid.uuid4 = _uuid4
    builtins.input = _input


def install_for_pyodide() -> None:
    time.sleep = _sleep  # type: ignore[assignment]
    os.system = _system  # type: ignore[assignment]
    host.loop.run_in_executor = _run_inline  # type: ignore[method-assign, assignment]
