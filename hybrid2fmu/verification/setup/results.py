"""What one scenario gave."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from hybrid2fmu.digits import rounded_up
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.simulation.plan import Plan

Status = Literal["passed", "failed", "outside the guarantee", "not judged"]


class FmuFailure(Exception):
    """The FMU refused a call."""


@dataclass(frozen=True, eq=False)
class Samples:
    """What an FMU gave at the start, and at the end of each step. ``discrete`` is mode and Moore output."""

    outputs: Array
    discrete: Array
    fired_indicators: frozenset[int] = frozenset()
    """In Model Exchange, the event indicators that changed their sign."""
    evaluations: int = 0
    """In Model Exchange, how often the solver asked for the derivatives."""
    mode_outputs: Array | None = None

    @property
    def ports(self) -> Array:
        """The Real outputs, and then the Boolean and Integer ones that follow the mode."""
        return self.outputs if self.mode_outputs is None else np.hstack([self.outputs, self.mode_outputs])

    def every(self, stride: int) -> Samples:
        """The rows that are this far apart."""
        followers = None if self.mode_outputs is None else self.mode_outputs[::stride]
        return Samples(self.outputs[::stride], self.discrete[::stride], mode_outputs=followers)


@dataclass(frozen=True)
class Settling:
    """What the user's FMU does within ``length`` seconds, with its inputs held."""

    length: float
    course: Literal["settles", "drifts", "diverges"]
    is_outgrown: bool = False
    """Whether the linear model diverges in that time, although the plant does not."""


@dataclass(frozen=True)
class Linearity:
    """The input of this ``index`` was probed from ``low`` to ``high``. ``fault`` says how the plant is not linear."""

    index: int
    low: float
    high: float
    fault: str = ""


@dataclass(frozen=True)
class Speed:
    """The seconds that a step of each FMU takes, with both run as that ``kind``."""

    seconds: tuple[float, float]
    kind: str


@dataclass(frozen=True, eq=False)
class PlantTest:
    """What scenarios tried on the user's own FMU, and each output's largest error while both FMUs stayed finite."""

    errors: Array
    input_ranges: Array
    duration: float
    fired_indicators: frozenset[int]
    has_overflowed: bool

    @staticmethod
    def of(plan: Plan, plant: Samples, reduced: Samples) -> PlantTest:
        """That of one run."""
        with np.errstate(all="ignore"):
            errors = np.abs(plant.outputs - reduced.outputs)
        is_finite = errors < 1e150
        driven = plan.inputs if plan.parameters is None else np.hstack([plan.inputs, plan.parameters])
        ranges = np.array([driven.min(axis=0), driven.max(axis=0)])
        largest = np.where(is_finite, errors, 0.0).max(axis=0)
        return PlantTest(largest, ranges, plan.duration, plant.fired_indicators, not is_finite.all())

    def joined(self, other: PlantTest) -> PlantTest:
        """What the two show together."""
        ends = np.vstack([self.input_ranges, other.input_ranges])
        return PlantTest(
            np.maximum(self.errors, other.errors),
            np.array([ends.min(axis=0), ends.max(axis=0)]),
            max(self.duration, other.duration),
            self.fired_indicators | other.fired_indicators,
            self.has_overflowed or other.has_overflowed,
        )


@dataclass(frozen=True, eq=False)
class Trace:
    """A plan, what both FMUs made of it, and ∫|y − ŷ|² over each step."""

    plan: Plan
    original: Samples
    reduced: Samples
    error_energy: Array
    walk: list[tuple[float, str, str]] | None = None
    """The time, the source mode and the event of each transition, where the model has fired its own."""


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
    plant_test: PlantTest | None = field(default=None, compare=False, repr=False)
    """If the original is another tool's FMU."""
    shifted_errors: dict[str, float] | None = None
    """Each output's largest error once the events may be shifted, if tolerances judged this scenario."""
    tolerance_share: float | None = None
    """The largest of those over its tolerance."""

    @property
    def passed(self) -> bool:
        """Whether it did not fail."""
        return self.status != "failed"

    def as_dict(self) -> dict[str, Any]:
        """Plain data, without the trace."""
        hidden = ("trace", "integration_gain", "plant_test")
        shown = {key: value for key, value in vars(self).items() if key not in hidden}
        return shown | {"passed": self.passed, "drift": self.drift and vars(self.drift)}
