"""Python values to and from the JSON text that crosses to the host."""

import base64
import contextlib
import json
import marshal
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

from toolplane._natural import natural

MEDIA_KEY = "$toolplane.media"
MAX_DEPTH = 100
#: From this size on, JSON is worth the way through `marshal_device`.
LARGE_BYTES = 8192

Special = Callable[[Any], Any]


class Media:
    """An image, a sound or a blob that a capability returned."""

    def __init__(self, data: bytes, mime_type: str, uri: str | None = None) -> None:
        self.data, self.mime_type, self.uri = data, mime_type, uri

    def __repr__(self) -> str:
        return f"<{self.mime_type}: {len(self.data)} bytes in .data>"

    def __bytes__(self) -> bytes:
        return self.data


def _revive_media(fields: dict[str, Any]) -> Any:
    if MEDIA_KEY not in fields:
        return fields
    return Media(base64.b64decode(fields[MEDIA_KEY]), fields["mime_type"], fields.get("uri"))


_plain = json.JSONDecoder().decode
_with_media = json.JSONDecoder(object_hook=_revive_media).decode


#: Open if the engine has one; the engine's marshal.rs says what it does.
marshal_device: int | None = None


def through_device(device: int, request: bytes) -> bytes:
    """For the devices behind which JavaScript converts something."""
    os.write(device, request)
    return os.read(device, os.lseek(device, 0, os.SEEK_END))


@contextlib.contextmanager
def _integers_of_any_size() -> Iterator[None]:
    """Python refuses to read or write more than 4,300 digits. The run's time limit guards against that cost here."""
    limit = sys.get_int_max_str_digits()
    sys.set_int_max_str_digits(0)
    try:
        yield
    finally:
        sys.set_int_max_str_digits(limit)


def decode(form: str, body: bytes) -> Any:
    if form == "bytes":
        return body
    if form == "text":
        return body.decode()
    if (
        form == "json"
        and len(body) >= LARGE_BYTES
        and marshal_device
        and (quick := through_device(marshal_device, body))
    ):
        return marshal.loads(quick)
    parse = _plain if form == "json" else _with_media
    try:
        return parse(body.decode())
    except ValueError:
        with _integers_of_any_size():
            return parse(body.decode())


def _key(key: Any, convert: Special) -> str:
    key = _rebuild(key, convert, 0)
    return key if isinstance(key, str) else json.dumps(key, ensure_ascii=False)


def _rebuild(value: Any, convert: Special, depth: int) -> Any:
    """The slow way, for what `json` refuses outright: NaN, huge integers and keys that are no scalars."""
    if depth > MAX_DEPTH:
        raise ValueError(f"the value contains itself, or is nested more than {MAX_DEPTH} levels deep")
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, dict):
        return {_key(key, convert): _rebuild(item, convert, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rebuild(item, convert, depth + 1) for item in value]
    return _rebuild(convert(value), convert, depth + 1)


class Encoder:
    """`special` sees each value that JSON lacks first, and returns it unchanged to pass."""

    def __init__(self, special: Special = lambda value: value) -> None:
        self._special = special
        self._converted: dict[int, tuple[Any, Any]] = {}
        self._encode = json.JSONEncoder(
            ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=self._convert
        ).encode

    def _convert(self, value: Any) -> Any:
        # A generator can be read only once, and the slow way starts over.
        if id(value) not in self._converted:
            special = self._special(value)
            if special is value and (as_token := getattr(type(value), "_toolplane_json", None)):
                special = as_token(value)
            elif special is value:
                special = base64.b64encode(value.data).decode() if isinstance(value, Media) else natural(value)
            self._converted[id(value)] = (value, special)
        return self._converted[id(value)][1]

    def __call__(self, value: Any) -> bytes:
        try:
            text = self._encode(value)
        except (ValueError, TypeError):
            with _integers_of_any_size():
                text = self._encode(_rebuild(value, self._convert, 0))
        finally:
            self._converted.clear()
        return utf8(text)


def utf8(text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        return re.sub("[\ud800-\udfff]", "\ufffd", text).encode()


encode = Encoder()
