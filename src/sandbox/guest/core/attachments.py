"""Images, sounds and blobs that came beside a result's structured content.

The result stays a plain dict, list or string, so they are remembered here, by the identity of that value.
"""

import base64
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .values import MAX_DEPTH, Media

#: A longer copy of an image inside a returned value is replaced by the image's label, or it would flood the output.
MAX_INLINE_CHARS = 1000


@dataclass
class Attached:
    value: Any
    media: list[Media]
    #: The name of the call, until the snippet has used the media or has been told of them.
    unnoticed_in: str | None


_by_id: dict[int, Attached] = {}


def _is_shared(value: Any) -> bool:
    """Whether Python may use this very object for equal values, as it does for None and small numbers."""
    return not isinstance(value, dict | list) and not (isinstance(value, str) and len(value) > 1)


def remember(value: Any, media: list[Media], label: str) -> None:
    _by_id[id(value)] = Attached(value, media, label)


def media_of(result: Any) -> list[Media]:
    """The images, sounds and blobs that came with a call's result, each with .data and .mime_type."""
    if attached := _by_id.get(id(result)):
        attached.unnoticed_in = None
        return list(attached.media)
    return [item for item in (result if isinstance(result, list) else [result]) if isinstance(item, Media)]


def show_within(value: Any, show: Callable[[Media], str | None]) -> Any:
    """Shows the images of every result inside a value that is being returned, and gives what to send as that value."""
    if not _by_id:
        return value
    labels: dict[str, str] = {}
    visited: dict[int, Any] = {}

    def visit(item: Any, depth: int) -> Any:
        if id(item) in visited or depth > MAX_DEPTH:
            return visited.get(id(item), item)
        attached = _by_id.get(id(item))
        if attached and (depth == 0 or not _is_shared(item)):
            visited[id(item)] = item
            shown = {media: show(media) for media in attached.media}
            labels.update({base64.b64encode(media.data).decode(): label for media, label in shown.items() if label})
            if all(shown.values()):
                attached.unnoticed_in = None
        if type(item) is str:
            return labels.get(item, item) if len(item) > MAX_INLINE_CHARS else item
        if type(item) in (dict, list, tuple):
            # A value that contains itself is left for the encoder to refuse.
            visited[id(item)] = item
            if type(item) is dict:
                visited[id(item)] = {key: visit(inner, depth + 1) for key, inner in item.items()}
            else:
                visited[id(item)] = [visit(inner, depth + 1) for inner in item]
        return visited.get(id(item), item)

    return visit(value, 0)


def end_run(note: Callable[[str], None]) -> None:
    """Tells of the media that went unnoticed, and forgets those whose value no variable holds."""
    for key, attached in list(_by_id.items()):
        if attached.unnoticed_in:
            kinds = ", ".join(sorted({media.mime_type[:60] for media in attached.media}))
            note(
                f"{attached.unnoticed_in} also returned {kinds}. Return its result to see an image; "
                "`media_of(result)` gives each one's `.data`."
            )
            attached.unnoticed_in = None
        # One reference is `attached.value`, and one is the argument.
        if _is_shared(attached.value) or sys.getrefcount(attached.value) <= 2:
            del _by_id[key]
