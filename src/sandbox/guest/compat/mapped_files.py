"""`mmap` under Pyodide, where a map is a copy that is written back."""

import contextlib
import mmap
import os
import weakref
from typing import Any

from ..core import hooks

_writable: "weakref.WeakValueDictionary[int, MappedFile]" = weakref.WeakValueDictionary()


class MappedFile(mmap.mmap):
    """Emscripten writes back through the descriptor that was mapped, which must therefore outlive its file object."""

    _descriptor = -1

    def __new__(cls, fileno: int, *args: Any, **options: Any) -> "MappedFile":
        descriptor = fileno if fileno == -1 else os.dup(fileno)
        try:
            self = super().__new__(cls, descriptor, *args, **options)
        except BaseException:
            if descriptor != -1:
                os.close(descriptor)
            raise
        self._descriptor = descriptor
        with memoryview(self) as view:
            if descriptor != -1 and not view.readonly:
                _writable[id(self)] = self
        return self

    def close(self) -> None:
        if id(self) in _writable and not self.closed:
            # Unmapping would drop an error in silence.
            self.flush()
        super().close()
        if self._descriptor != -1:
            os.close(self._descriptor)
            self._descriptor = -1

    def __exit__(self, *error: object) -> None:
        self.close()

    def __del__(self) -> None:
        with contextlib.suppress(BufferError):
            self.close()


MappedFile.__name__ = "mmap"


def flush_all() -> None:
    """At the end of a run, since other programs will look at the files next."""
    for mapped in list(_writable.values()):
        if not mapped.closed:
            mapped.flush()


def install() -> None:
    vars(mmap).update(mmap=MappedFile)
    hooks.after_run.append(flush_all)
