"""Real inputs on which the matrices depend. Each mode has its matrices at the corners of a grid of their values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.model.blending import shares
from hybrid2fmu.model.matrices import Array, same
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.signals import Signal, is_finite

_INNER_POINTS = 7
VARYING = ("A", "B", "C", "D", "offset", "output_offset")
FIXED_E = (
    "E may not depend on a parameter: the energy of the state would then change with it, and the proof for switching "
    "would not cover that. Multiply the equations by the inverse of E, or use one E."
)


@dataclass(frozen=True)
class Parameter:
    """A Real input of every export, from ``min`` to ``max``, that may change at any time.

    The modes have their matrices at both ends and at the values ``between``, and are joined by straight lines.
    In a model with switches, ``fmu_name`` is its name in an FMU, where that is no identifier.
    """

    name: str
    min: float
    max: float
    start: float | None = None
    unit: str = ""
    description: str = ""
    between: Sequence[float] = ()
    fmu_name: str = ""

    def __post_init__(self) -> None:
        signal = self.signal
        if signal.range is None or not 0 < signal.range[1] - signal.range[0] < math.inf:
            raise InputError(f"the parameter {self.name!r} needs a min, and a max above it. Give both.")
        if not all(map(is_finite, self.between)) or any(low >= high for low, high in pairwise(self.levels)):
            raise InputError(f"between of {self.name!r} must rise from above its min to below its max. Sort it.")
        for key, value in (("min", signal.min), ("max", signal.max), ("start", signal.start_value)):
            object.__setattr__(self, key, value)
        object.__setattr__(self, "between", tuple(map(float, self.between)))

    @property
    def signal(self) -> Signal:
        """The input that it is."""
        return Signal(self.name, self.unit, self.description, self.min, self.max, self.start, self.fmu_name)

    @property
    def levels(self) -> tuple[float, ...]:
        """Its values at the corners."""
        return self.min, *self.between, self.max

    def at(self, shares: Array) -> Array:
        """The values at these shares of its range. A range above zero is divided by ratios, as it may span decades."""
        if self.min > 0:
            return np.asarray(np.clip(self.min * (self.max / self.min) ** shares, self.min, self.max))
        return np.asarray(self.min + (self.max - self.min) * shares)

    def share_of(self, value: float) -> float:
        """The inverse of ``at``."""
        if self.min > 0:
            return math.log(value / self.min) / math.log(self.max / self.min)
        return (value - self.min) / (self.max - self.min)


def corner_values(parameters: Sequence[Parameter]) -> list[tuple[float, ...]]:
    """The values at each corner, in the order of a mode's ``corners``. InputError if there are too many."""
    count = math.prod(len(one.levels) for one in parameters)
    limits.require(count, limits.CORNERS, "corners of the parameters' grid", "Use fewer parameters or fewer points.")
    return list(product(*(one.levels for one in parameters)))


def inner_values(parameters: Sequence[Parameter]) -> list[tuple[float, ...]]:
    """A few points between the corners, on a Latin hypercube. There are none without parameters."""
    random, shares = np.random.default_rng(0), (np.arange(_INNER_POINTS) + 0.5) / _INNER_POINTS
    return list(zip(*(one.at(random.permutation(shares)).tolist() for one in parameters), strict=True))


def all_corners(modes: Iterable[Mode]) -> list[Mode]:
    """The corners of each mode in turn. Without parameters a mode is its own only corner."""
    return [corner for mode in modes for corner in mode.corners or [mode]]


def blended(corners: Sequence[Mode], levels: Sequence[Sequence[float]], values: Sequence[float]) -> Mode:
    """The mode at these values. What is the same in all its corners keeps every bit."""
    parts = [(corners[number], share) for number, share in shares(levels, values)]
    first, changes = parts[0][0], {}
    for key in VARYING:
        if not all(same(getattr(corner, key), getattr(first, key)) for corner, _ in parts[1:]):
            changes[key] = sum(
                (share * getattr(corner, key) for corner, share in parts[1:]), parts[0][1] * getattr(first, key)
            )
    return first.replace(**changes) if changes else first


def at_start(mode: Mode, parameters: Sequence[Parameter]) -> Mode:
    """The mode with its corners, and with its own matrices as they are at the parameters' start values."""
    count = len(corner_values(parameters)) if parameters else 0
    if len(mode.corners) != count:
        raise InputError(
            f"it has {len(mode.corners)} corners, and the model's parameters need {count}. Give that many."
        )
    if not parameters:
        return mode
    for corner in mode.corners:
        if (corner.size, corner.D.shape) != (mode.size, mode.D.shape):
            raise InputError("its points differ in their numbers of states, inputs or outputs. Give all the same.")
        if not same(corner.E, mode.E):
            raise InputError(FIXED_E)
    if mode.is_singular:
        raise InputError("a model with parameters needs an invertible E. Eliminate its algebraic equations.")
    start = blended(mode.corners, [one.levels for one in parameters], [one.signal.start_value for one in parameters])
    if all(same(getattr(start, key), getattr(mode, key)) for key in VARYING):
        return mode
    return mode.replace(**{key: getattr(start, key) for key in VARYING}, corners=mode.corners)
