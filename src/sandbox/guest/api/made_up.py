"""The values that a run makes up: uuids and random numbers.

Each is worked out from the chain's seed and the item at hand. So a resumed run gets the same values for the same item,
whatever it skips, and other values for a new one. The host is told which of them a call's arguments have.
"""

import _thread
import collections
import functools
import hashlib
import os
import random
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from types import MethodType, ModuleType
from typing import Any, NamedTuple

from ..core import hooks
from ..core.frames import CallSite
from . import items

#: Finding the item takes time. Beyond so many draws with no call between them, values come in a plain row.
_MAX_UUIDS_BY_ITEM = 10_000
_MAX_DRAWS_BY_ITEM = 1_000
_MAX_VALUES_KEPT = 200_000
_MAX_BYTES_SEARCHED = 1 << 18
#: A shorter value may be in a call's arguments by chance.
_SHORTEST_VALUE = 6
_RANDOM_FUNCTIONS = (
    "random uniform randint randrange getrandbits randbytes choice choices sample shuffle gauss normalvariate"
)
_WORD = re.compile(rb"[\w-]{6,}(?:\.[0-9]+)?|[0-9]+\.[0-9]{5,}")
_HEXADECIMAL = re.compile("[0-9a-f]{6,}(?:-[0-9a-f]{4,12})*", re.IGNORECASE)

_seed_random, _set_state, _real_uuid4 = random.seed, random.setstate, uuid.uuid4
_main_thread = _thread.get_ident()
_is_seeded_by_snippet = False
#: Our functions of `random`, and the module's own that are back in their places for now.
_drawers: dict[str, MethodType] = {}
_stood_aside: dict[str, Callable[..., Any]] = {}
#: A forked child must not draw what its parent does.
_is_forked = False


class _Origin(NamedTuple):
    is_outside_loops: bool = False
    #: A checksum of the lines that drew a value, or 0 if they are not known.
    lines: int = 0


_UNKNOWN = _Origin()


class _Draws:
    """One run's."""

    def __init__(self, seed: str) -> None:
        self.seed = seed
        #: A chain of format 1 has a bare number for its seed, and drew all its values in one row.
        self.is_by_item = "-" in seed
        self.counts: collections.Counter[str] = collections.Counter()
        self.since_call = 0
        #: Each value as text, with where it was drawn.
        self.texts: dict[str, _Origin] = {}
        #: The hexadecimal ones, without dashes, by how they start.
        self.hexadecimals: dict[str, list[str]] = {}

    def next_digest(self, name: str | None) -> tuple[bytes, _Origin]:
        """With the name of the function that draws, it is the next one for this item at this place in the code."""
        site = items.find(name) if name else None
        row = f"{self.seed}/{name}/{site.mentions[0]}/{site.item}" if site else self.seed
        count = self.counts[row]
        self.counts[row] += 1
        self.since_call += 1
        origin = _Origin(not site.may_come_again, site.origin) if site else _UNKNOWN
        return hashlib.sha256(f"{row}/{count}".encode()).digest(), origin

    def keep(self, value: Any, origin: _Origin = _UNKNOWN) -> None:
        if isinstance(value, list) and all(isinstance(part, str) and len(part) == 1 for part in value):
            value = "".join(value)
        if isinstance(value, bytes | uuid.UUID):
            value = value.hex() if isinstance(value, bytes) else value.hex
        if not isinstance(value, str | float | int) or (isinstance(value, int) and value.bit_length() > 256):
            return
        text = str(value)
        if not _SHORTEST_VALUE <= len(text) <= 200 or len(self.texts) >= _MAX_VALUES_KEPT:
            return
        self.texts[text] = origin
        if isinstance(value, str) and _HEXADECIMAL.fullmatch(text):
            self.hexadecimals.setdefault(text[:_SHORTEST_VALUE], []).append(text)

    def found_in(self, word: str) -> Iterator[tuple[str, str]]:
        """The word itself, its last part as in `job-123456`, or a uuid or the start of one anywhere in it.

        Each comes as it is written there, and as it was kept.
        """
        ends = (word[found.end() :] for found in re.finditer("^|[-_]", word[:100]))
        if whole := next((end for end in ends if end in self.texts), None):
            yield whole, whole
            return
        for part in _HEXADECIMAL.findall(word):
            digits = part.replace("-", "").lower()[:32]
            alike = self.hexadecimals.get(digits[:_SHORTEST_VALUE], ())
            yield from ((part[:36], whole) for whole in alike if whole.startswith(digits))


_draws = _Draws("0")


def reseed(seed: str) -> None:
    """Each run has a fresh seed, and a resumed run that of its chain."""
    global _draws
    _draws = _Draws(seed)
    _draw_by_item_again()
    items.forget_snippets()
    if not _is_seeded_by_snippet:
        _seed_random(int(seed.rpartition("-")[2], 16))


def find_in(body: bytes) -> CallSite:
    """The made-up values in the arguments of a call that is being made."""
    _draw_by_item_again()
    if not _draws.texts:
        return {}
    words = dict.fromkeys(_WORD.findall(body, 0, _MAX_BYTES_SEARCHED))
    found = dict(pair for word in words for pair in _draws.found_in(word.decode()))
    origins = {written: _draws.texts[kept] for written, kept in found.items()}
    return {
        "made_up": list(origins),
        "for_all": [written for written, origin in origins.items() if origin.is_outside_loops],
        "drawn_at": [origin.lines for origin in origins.values()],
    }


def _is_ours_to_draw() -> bool:
    return not _is_forked and _thread.get_ident() == _main_thread


@functools.wraps(_real_uuid4)
def _uuid4() -> uuid.UUID:
    if not _is_ours_to_draw():
        return _real_uuid4()
    is_by_item = _draws.is_by_item and _draws.since_call < _MAX_UUIDS_BY_ITEM
    digest, origin = _draws.next_digest("uuid4" if is_by_item else None)
    value = uuid.UUID(bytes=digest[:16], version=4)
    _draws.keep(value, origin)
    return value


def _by_item(name: str) -> MethodType:
    """A bound method, as the module's own functions are, so that it can be a class's attribute and can be pickled."""
    draw = getattr(random, name)
    # These give back what they were given.
    is_new_value = name not in ("choice", "sample")

    @functools.wraps(draw)
    def drawing(_: object, /, *args: Any, **options: Any) -> Any:
        if _draws.since_call >= _MAX_DRAWS_BY_ITEM or _is_seeded_by_snippet or not _is_ours_to_draw():
            # A simulation draws millions, and is not to pay for this function.
            if getattr(random, name) is _drawers[name]:
                setattr(random, name, _stood_aside.setdefault(name, draw))
            return draw(*args, **options)
        origin = _UNKNOWN
        if _draws.is_by_item:
            digest, origin = _draws.next_digest(name)
            _seed_random(int.from_bytes(digest))
        else:
            _draws.since_call += 1
        value = draw(*args, **options)
        if is_new_value:
            _draws.keep(value, origin)
        return value

    return MethodType(drawing, draw.__self__)


def _draw_by_item_again() -> None:
    _draws.since_call = 0
    while _stood_aside:
        name, draw = _stood_aside.popitem()
        if getattr(random, name) is draw:
            setattr(random, name, _drawers[name])


@functools.wraps(_seed_random)
def _seed(a: Any = None, version: int = 2) -> None:
    global _is_seeded_by_snippet
    _is_seeded_by_snippet = a is not None
    _seed_random(a, version)


def _leaving_the_state_alone(function: Callable[..., Any]) -> Callable[..., Any]:
    """Code that saves or restores the generator's state expects the draws to follow from it."""

    @functools.wraps(function)
    def handling_state(*args: Any) -> Any:
        _draws.is_by_item = False
        return function(*args)

    return handling_state


def _keep_values_of(module: ModuleType, *names: str) -> None:
    """For values that must never repeat. The host puts the recorded ones in their place."""

    def keeping(make: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(make)
        def making(*args: Any, **options: Any) -> Any:
            value = make(*args, **options)
            _draws.keep(value)
            return value

        return making

    for name in names:
        if hasattr(module, name):
            setattr(module, name, keeping(getattr(module, name)))


def _adapt_secrets(secrets: ModuleType) -> None:
    _keep_values_of(secrets, "token_hex", "token_urlsafe")


def _note_fork() -> None:
    global _is_forked
    _is_forked = True


def install() -> None:
    _drawers.update({name: _by_item(name) for name in _RANDOM_FUNCTIONS.split()})
    vars(random).update(_drawers)
    vars(random).update(
        seed=_seed, getstate=_leaving_the_state_alone(random.getstate), setstate=_leaving_the_state_alone(_set_state)
    )
    uuid.uuid4 = _uuid4
    _keep_values_of(uuid, "uuid1", "uuid6", "uuid7")
    hooks.adapters["secrets"] = _adapt_secrets
    if "secrets" in sys.modules:
        _adapt_secrets(sys.modules["secrets"])
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)
