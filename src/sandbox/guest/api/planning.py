"""A run that plans: noticing the uses of a stand-in that the object itself cannot see.

The snippet is rewritten, so that a text with a token in it becomes a stand-in again, and so that `is`, `match` and `type`
end the plan. What C code refuses is known by its error, whether or not the snippet catches that.
"""

import ast
import builtins
import errno
import sys
import traceback
from types import BuiltinMethodType
from typing import Any

from ..core import hooks, host
from ..core.errors import PlanEnds
from ..core.frames import OrderRun
from ..core.snippet import call_of
from . import stand_ins
from .stand_ins import StandIn, StandInText, is_stand_in, require, text_of

_TEXT, _KNOWN, _FUNCTION = "__planned_text__", "__planned_known__", "__planned_function__"
#: One of the ids that `sys.monitoring` keeps for no debugger or profiler.
_TOOL = 4
#: Python 3.11 has none. There an error ends the plan only if nothing catches it.
_monitoring: Any = getattr(sys, "monitoring", None)


def _guard_text(value: Any) -> Any:
    plan = stand_ins.plan
    if type(value) is str and plan is not None and plan["mark"] in value:
        return StandInText(plan, value)
    return value


def _known(value: Any) -> Any:
    return require(value, "a branch on") if type(value) is StandIn else value


def _is_instance(value: Any, kinds: Any) -> bool:
    if not is_stand_in(value):
        return isinstance(value, kinds)
    # A plan stops at a call that fails, so no result is ever an error.
    listed = kinds if isinstance(kinds, tuple) else (kinds,)
    if all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in listed):
        return False
    return bool(require(value, "the type of"))


def _aware(function: Any) -> Any:
    """In place of a built-in function that would not notice a stand-in, or would refuse it needlessly."""
    if function is isinstance:
        return _is_instance
    if function is type:
        return lambda value: type(require(value, "the type of"))
    if function is bytes or function is bytearray:
        return lambda text, encoding: function(require(text, "the bytes of"), encoding)
    if type(function) is BuiltinMethodType and type(getattr(function, "__self__", None)) is str:
        return lambda parts: function(map(text_of, parts))
    return function


def _may_make_text(node: Any) -> bool:
    return isinstance(node, ast.Call | ast.JoinedStr) or isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod)


def _rewrite(nodes: list[ast.AST]) -> None:
    for node in nodes:
        for field, child in ast.iter_fields(node):
            if isinstance(child, list):
                child[:] = [call_of(_TEXT, it, it) if _may_make_text(it) else it for it in child]
            elif _may_make_text(child) and field != "format_spec":
                setattr(node, field, call_of(_TEXT, child, child))
        if isinstance(node, ast.Compare) and any(isinstance(op, ast.Is | ast.IsNot) for op in node.ops):
            node.left = call_of(_KNOWN, node.left, node.left)
            node.comparators = [call_of(_KNOWN, it, it) for it in node.comparators]
        elif isinstance(node, ast.Match):
            node.subject = call_of(_KNOWN, node.subject, node.subject)
        elif isinstance(node, ast.Call) and not node.keywords:
            name = getattr(node.func, "id", None) or getattr(node.func, "attr", None)
            if (name, len(node.args)) in (("isinstance", 2), ("type", 1), ("join", 1), ("bytes", 2), ("bytearray", 2)):
                node.func = call_of(_FUNCTION, node.func, node.func)


def _need_behind(error: BaseException) -> str | None:
    if isinstance(error, PlanEnds):
        return str(error)
    if isinstance(error, OSError) and error.errno == errno.ECANCELED:
        return "a result that goes into a file"
    # Pydantic's errors have their text in no argument.
    said = error.args[0] if error.args else str(error) if type(error).__name__ == "ValidationError" else None
    return "a function that needs the real result" if type(said) is str and "StandIn" in said else None


def _on_raise(code: object, offset: int, error: BaseException) -> None:
    if need := _need_behind(error):
        stand_ins.tell_host(need)


def _make_stand_in(call: int, is_of_command: bool) -> StandIn:
    assert stand_ins.plan, "the host gives a stand-in only to a run that plans"
    if _monitoring:
        _monitoring.set_events(_TOOL, _monitoring.events.RAISE)
    return StandIn(stand_ins.plan, call, (), is_of_command)


def begin(order: OrderRun) -> None:
    stand_ins.plan, stand_ins.has_ended = order["plan"], False
    if stand_ins.plan is None:
        return
    # It comes last, so that the others see the code as it was written.
    hooks.rewriters.append(_rewrite)
    if _monitoring and _monitoring.get_tool(_TOOL) is None:
        _monitoring.use_tool_id(_TOOL, "toolplane")
        _monitoring.register_callback(_TOOL, _monitoring.events.RAISE, _on_raise)


def end(error: BaseException | None) -> bool:
    """`error` is what ended the run. It says whether that was a plan whose code did not come to its end."""
    if stand_ins.plan is None:
        return False
    stand_ins.plan = None
    hooks.rewriters.remove(_rewrite)
    if _monitoring:
        _monitoring.set_events(_TOOL, 0)
    if error is not None and (need := _need_behind(error)):
        frames = traceback.walk_tb(error.__traceback__)
        lines = [line for frame, line in frames if frame.f_code.co_filename.startswith("<snippet")]
        stand_ins.tell_host(need, lines[-1] if lines else None)
    return stand_ins.has_ended or error is not None


def install() -> None:
    vars(builtins).update({_TEXT: _guard_text, _KNOWN: _known, _FUNCTION: _aware})
    host.make_stand_in = _make_stand_in
