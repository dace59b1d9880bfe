"""What one scenario gave."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.verification.setup.plan import Plan

Status = Literal["passed", "failed", "outside the guarantee", "not judged"]


@dataclass(frozen=True, eq=False)
class Samples:
    """What an FMU gave at the start, and at the end of each step. ``discrete`` is mode and Moore output."""

    outputs: Array
    discrete: Array


@dataclass(frozen=True, eq=False)
class Trace:
    """A plan, what both FMUs made of it, and ∫|y − ŷ|² over each step."""

    plan: Plan
    original: Samples
    reduced: Samples
    error_energy: Array


@dataclass(frozen=True)
class Drift:
    """How far two models part when each follows its own guards: in each output, and in the times of like events."""

    outputs: dict[str, float]
    event_time: float
    original_events: int
    reduced_events: int
    like_events: int


@dataclass(frozen=True)
class ScenarioResult:
    """``gain`` is ``error_norm`` over the size of the input, which counts the initial state and the offsets too."""

    name: str
    status: Status
    message: str = ""
    gain: float | None = None
    error_norm: float | None = None
    input_norm: float | None = None
    steps: int = 0
    events: int = 0
    trace: Trace | None = field(default=None, compare=False, repr=False)
    integration_gain: float = 0.0
    """What was allowed for a sparse original's integrator, over the size of the input."""
    peak_errors: dict[str, float] | None = None
    """Each output's largest error, if the peak bounds judged this scenario."""
    drift: Drift | None = None

    @property
    def passed(self) -> bool:
        """Whether it did not fail."""
        return self.status != "failed"

    def as_dict(self) -> dict[str, Any]:
        """Plain data, without the trace."""
        hidden = ("trace", "integration_gain")
        shown = {key: value for key, value in vars(self).items() if key not in hidden}
        return shown | {"passed": self.passed, "drift": self.drift and vars(self.drift)}
