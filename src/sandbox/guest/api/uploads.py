"""Bytes and files among the arguments of a REST API, which must arrive as they are and not as text."""

import base64
import io
import os
from pathlib import PurePath
from typing import Any

from ..core.values import Encoder, Media

#: Also in the host's catalog/arguments.rs.
FILE_KEY = "$toolplane.file"


def _attached(data: bytes, **about: str) -> dict[str, Any]:
    return {FILE_KEY: base64.b64encode(data).decode(), **about}


def _mark(value: Any) -> Any:
    if isinstance(value, bytes | bytearray | memoryview):
        return _attached(bytes(value))
    if isinstance(value, Media):
        return _attached(value.data, mime_type=value.mime_type)
    if isinstance(value, PurePath):
        # Only the host knows whether the path or the file is wanted.
        if not os.path.isfile(value):
            return {FILE_KEY: None, "path": str(value)}
        with open(value, "rb") as file:
            return _attached(file.read(), path=str(value), name=value.name)
    if isinstance(value, io.IOBase):
        # A buffer that was just written to stands at its end.
        content = value.getvalue() if isinstance(value, io.BytesIO | io.StringIO) else value.read()
        name = getattr(value, "name", None)
        about = {"name": os.path.basename(name)} if isinstance(name, str) else {}
        return _attached(content.encode() if isinstance(content, str) else content, **about)
    return value


encode = Encoder(_mark)
