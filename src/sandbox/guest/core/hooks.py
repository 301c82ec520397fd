"""The places at which a backend or a patch adds a step. The core and the API call these, and know neither."""

import ast
from collections.abc import Callable
from types import ModuleType

from .frames import OrderConfigure, OrderRun

Step = Callable[[], None]

#: When an order arrives. Nothing interrupts these, and they cannot ask the host for anything.
on_configure: list[Callable[[OrderConfigure], None]] = []
on_run: list[Callable[[OrderRun], None]] = []
#: Ahead of a snippet; once it has run without an error; and at the end of its run, however that came.
before_run: list[Step] = []
after_last_line: list[Step] = []
after_run: list[Step] = []
#: Each changes the user's code in place. It gets all the nodes of a tree, each ahead of its children.
rewriters: list[Callable[[list[ast.AST]], None]] = []
#: What to do to a module once it has loaded, by its name.
adapters: dict[str, Callable[[ModuleType], None]] = {}
#: Each gives the next step after an error. An empty text says that there is none, and None leaves it to others.
advisers: list[Callable[[BaseException], str | None]] = []


def take(steps: list[Step]) -> None:
    for step in steps:
        step()
