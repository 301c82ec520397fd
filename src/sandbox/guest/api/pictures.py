"""Figures and images that go back to the client."""

import functools
import io
import sys
import types
from typing import Any

from ..core import hooks, host
from ..core.values import Media

#: Models see no more than this, and clients refuse much larger images.
MAX_SIDE = 1600
MAX_BYTES = 1 << 20
_SAVED = "_toolplane_saved"
#: The figures that this run has shown, by id, with their labels.
_shown: dict[int, tuple[Any, str]] = {}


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


def show(value: Any) -> str | None:
    """Sends a picture once in a run, and returns what stands for it in the result's JSON. None for any other value."""
    if _is(value, "matplotlib.axes", "Axes"):
        value = value.figure
    if id(value) not in _shown:
        if (picture := render(value)) is None:
            return None
        label = str(host.ask({"kind": "show_image", "mime_type": picture.mime_type}, picture.data))
        if not _is(value, "matplotlib.figure", "Figure"):
            return label
        _shown[id(value)] = (value, label)
    return _shown[id(value)][1]


def _open_figures() -> list[Any]:
    pyplot: Any = sys.modules.get("matplotlib.pyplot")
    return [pyplot.figure(number) for number in pyplot.get_fignums()] if hasattr(pyplot, "get_fignums") else []


def _show_figures(*_: Any, **__: Any) -> None:
    for figure in _open_figures():
        show(figure)


def show_forgotten() -> None:
    """As in a notebook, a figure that was drawn and not saved is shown."""
    for figure in _open_figures():
        if not hasattr(figure, _SAVED) and any(axes.has_data() for axes in figure.axes):
            show(figure)


def close_figures() -> None:
    """Or the next snippet would draw on them."""
    _shown.clear()
    for figure in _open_figures():
        sys.modules["matplotlib.pyplot"].close(figure)


def _adapt(module: types.ModuleType) -> None:
    """There is no screen, so `plt.show()` and `Image.show()` send to the client."""
    if module.__name__ == "matplotlib.pyplot":
        module.__dict__["show"] = _show_figures
        save = module.Figure.savefig

        @functools.wraps(save)
        def savefig(figure: Any, *args: Any, **options: Any) -> Any:
            setattr(figure, _SAVED, True)
            return save(figure, *args, **options)

        module.Figure.savefig = savefig
    else:
        module.Image.show = lambda image, title=None: show(image) and None


def install() -> None:
    hooks.adapters.update({"matplotlib.pyplot": _adapt, "PIL.Image": _adapt})
