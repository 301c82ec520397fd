"""What a run comes to."""

from __future__ import annotations

import base64
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class ExecutionError:
    """Why a run did not succeed. `hint` is the next step, where one is known."""

    type: str
    message: str = ""
    traceback: str = ""
    hint: str = ""


@dataclass(frozen=True)
class Image:
    """A picture that the code returned or showed."""

    mime_type: str
    data: bytes = field(repr=False)


@dataclass(frozen=True)
class ExecutionResult:
    """The result of `execute_code`, with nothing cut."""

    status: Literal["success", "failure", "timeout", "sandbox_error", "planned"]
    value: Any = None
    stdout: str = ""
    stderr: str = ""
    error: ExecutionError | None = None
    calls: dict[str, int] = field(default_factory=dict)
    artifacts: list[dict[str, Any]] = field(default_factory=list)
    files_written: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    images: list[Image] = field(default_factory=list)
    run: str = ""
    backend: str = ""
    duration_ms: float = 0.0
    #: The rest is for a plan, and for the run that applies one.
    changes: dict[str, int] = field(default_factory=dict)
    sample: list[dict[str, Any]] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    guessed_reads: dict[str, int] = field(default_factory=dict)
    partial: bool = False
    line: int | None = None
    next: str = ""

    @property
    def ok(self) -> bool:
        return self.status in ("success", "planned")


@dataclass(frozen=True)
class Plan:
    """All that a plan would change. `summary` is what the user would be asked about."""

    run: str
    state: Literal["waiting", "approved", "rejected", "begun", "applied", "stale"]
    summary: str
    partial: bool
    #: Each has `capability`, `effect`, `state` and `arguments`.
    calls: list[dict[str, Any]]
    #: Each has `path`, `change` and `diff`.
    files: list[dict[str, str]]


def result_of(outcome: dict[str, Any], images: list[list[str]]) -> ExecutionResult:
    error = ExecutionError(**outcome.pop("error")) if "error" in outcome else None
    return ExecutionResult(
        **outcome, error=error, images=[Image(kind, base64.b64decode(data)) for kind, data in images]
    )
