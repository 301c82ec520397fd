"""Figures and images that go back to the client."""

import io
import sys
import types
from typing import Any

from . import host
from .values import Media

#: Models see no more than this, and clients refuse much larger images.
MAX_SIDE = 1600
MAX_BYTES = 1 << 20
ADAPTED_MODULES = ("matplotlib.pyplot", "PIL.Image")


def _is(value: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def render(value: Any, shrink: bool = True) -> Media | None:
    """The picture that a value stands for, if it is one."""
    if isinstance(value, Media):
        return value if value.mime_type.startswith("image/") else None
    if _is(value, "matplotlib.axes", "Axes") or _is(value, "seaborn.axisgrid", "Grid"):
        value = value.figure
    buffer = io.BytesIO()
    if _is(value, "matplotlib.figure", "Figure"):
        dpi = min(value.dpi, MAX_SIDE / max(value.get_size_inches())) if shrink else value.dpi
        value.savefig(buffer, format="png", dpi=dpi, bbox_inches="tight")
        if shrink and "matplotlib.pyplot" in sys.modules:
            sys.modules["matplotlib.pyplot"].close(value)
        if not shrink or buffer.tell() <= MAX_BYTES:
            return Media(buffer.getvalue(), "image/png")
        value, buffer = sys.modules["PIL.Image"].open(buffer), io.BytesIO()
    if not _is(value, "PIL.Image", "Image"):
        return None
    image = value.copy() if value.mode in ("1", "L", "P", "RGB", "RGBA") else value.convert("RGB")
    if shrink:
        image.thumbnail((MAX_SIDE, MAX_SIDE))
    image.save(buffer, format="PNG")
    if not shrink or buffer.tell() <= MAX_BYTES:
        return Media(buffer.getvalue(), "image/png")
    image = image.convert("RGB")
    while buffer.tell() > MAX_BYTES:
        buffer = io.BytesIO()
        image.save(buffer, format="JPEG", quality=80)
        image = image.reduce(2)
    return Media(buffer.getvalue(), "image/jpeg")


def show(picture: Media) -> str:
    """Returns what stands for it in the result's JSON."""
    return str(host.ask("show_image", picture.data, mime_type=picture.mime_type))


def _show_value(value: Any) -> None:
    if picture := render(value):
        show(picture)


def _show_figures(*_: Any, **__: Any) -> None:
    pyplot = sys.modules["matplotlib.pyplot"]
    for number in pyplot.get_fignums():
        _show_value(pyplot.figure(number))


def adapt(module: types.ModuleType) -> None:
    """There is no screen, so `plt.show()` and `Image.show()` send to the client."""
    if module.__name__ == "matplotlib.pyplot":
        module.__dict__["show"] = _show_figures
    else:
        module.Image.show = lambda image, title=None: _show_value(image)
