"""What one scenario gave."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from hybrid2fmu.digits import rounded_up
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
class ErrorParts:
    """An error that was ``measured`` against another tool's FMU, and the most of it that ``reducing`` can cause.

    That part is proven, or None. The rest comes from linearising, and from that FMU's solver.
    """

    name: str
    unit: str
    measured: float
    reducing: float | None
    against_linear: float | None = None
    """The largest difference between that FMU and the linear model, where that was run too."""

    @property
    def linearising(self) -> tuple[float, float] | None:
        """The least and the most that the rest can be in these scenarios."""
        if self.against_linear is not None:
            return self.against_linear, self.against_linear
        return (
            None if self.reducing is None else (max(self.measured - self.reducing, 0.0), self.measured + self.reducing)
        )

    def as_dict(self) -> dict[str, Any]:
        """Plain data."""
        return vars(self) | {"linearising": self.linearising}

    def cells(self) -> tuple[str, str, str, str]:
        """The name and the three amounts, as text for a table."""
        unit = f" {self.unit}".rstrip()
        ends = dict.fromkeys(f"{end:.3g}" for end in self.linearising or ())
        proven = f"at most {rounded_up(self.reducing, 3)}{unit}" if self.reducing else "none"
        rest = " to ".join(ends) + unit if ends else "not known"
        return self.name, f"{self.measured:.3g}{unit}", "not proven" if self.reducing is None else proven, rest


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
    linearising: dict[str, float] | None = None
    """Each output's largest difference between the original and its linear model, if that was given."""

    @property
    def passed(self) -> bool:
        """Whether it did not fail."""
        return self.status != "failed"

    def as_dict(self) -> dict[str, Any]:
        """Plain data, without the trace."""
        hidden = ("trace", "integration_gain")
        shown = {key: value for key, value in vars(self).items() if key not in hidden}
        return shown | {"passed": self.passed, "drift": self.drift and vars(self.drift)}
