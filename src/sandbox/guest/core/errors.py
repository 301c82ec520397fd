"""The exceptions that the host's errors become."""

import builtins
from typing import Any


class ToolError(RuntimeError):
    """A failure that a capability reported. `capability` is its id and `detail` what it said.

    If it was refused for rate, `retry_after` is how many seconds to wait. Otherwise that is None.
    `status` is the HTTP status with which a REST API answered, or None.
    """

    status: int | None = None

    def __init__(
        self, message: str = "", capability: str = "", detail: Any = None, retry_after: float | None = None
    ) -> None:
        super().__init__(message)
        self.capability = capability
        self.retry_after = retry_after
        self.detail = message if detail is None else detail


class ResumeError(Exception):
    """A call of a resumed run was not sent, because it may repeat an effect."""


class Interrupt(KeyboardInterrupt):
    """The run is out of time, or was cancelled."""


class PlanEnds(BaseException):
    """The code of a plan needs a real value. The host makes no more calls, whether or not this is caught."""


for _public in (ToolError, ResumeError):
    _public.__module__ = "builtins"


def with_hint(error: BaseException, hint: str | None) -> BaseException:
    error.hint = hint  # type: ignore[attr-defined]
    return error


def from_host(error: dict[str, Any]) -> BaseException:
    kind, message = error["type"], error["message"]
    raised: BaseException
    if kind == "ToolError":
        raised = ToolError(message, error.get("capability", ""), error.get("detail"), error.get("retry_after"))
        raised.status = error.get("status")
    else:
        own = {"ResumeError": ResumeError, "PlanEnds": PlanEnds}
        raised = (own.get(kind) or getattr(builtins, kind))(message)
    return with_hint(raised, error.get("hint"))
