"""The accurate matrices of each mode, on a grid of the parameters that is refined until it fits between its points."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.fmu.recovery.exploring import Explorer, Visited
from hybrid2fmu.formats.fmu.recovery.instance import PlantFailure
from hybrid2fmu.formats.fmu.recovery.pieces import extended
from hybrid2fmu.formats.fmu.recovery.planes import SAME
from hybrid2fmu.model.matrices import Array

log = logging.getLogger(__name__)

_FITS = 0.002
"""The share of each output's swing that the interpolation between two grid points may cost."""
_TRIED_AT = 0.4
"""Where in a cell that is tried. In the very middle a cubic would pass for a line."""
_AVERAGED_POINTS = 60


@dataclass(frozen=True)
class Axis:
    """A parameter of the model: an input at this ``place`` of the point, or else a parameter of the FMU."""

    name: str
    levels: tuple[float, ...]
    place: int | None = None


class Tables:
    """The matrices of the explorer's modes, at any values along these ``axes``."""

    def __init__(self, explorer: Explorer, axes: Sequence[Axis]) -> None:
        self.explorer, self.axes = explorer, axes
        self._known: dict[tuple[Visited, tuple[float, ...]], Array] = {}

    def settings(self, values: Sequence[float]) -> dict[str, float]:
        """Those of the values that are for the FMU's own parameters."""
        return {axis.name: value for axis, value in zip(self.axes, values, strict=True) if axis.place is None}

    def matrix(self, mode: Visited, values: tuple[float, ...] | None = None) -> Array:
        """Without ``values``, it is the matrix as the plant was explored."""
        if (mode, values or ()) not in self._known:
            self._known[mode, values or ()] = self._linearised(mode, values)
        return self._known[mode, values or ()]

    def _linearised(self, mode: Visited, values: tuple[float, ...] | None) -> Array:
        """A row that is not affine is linearised at the mean of the mode's points, and is right on average there."""
        sampler, held = self.explorer.sampler, self.explorer.sampler.held
        if values:
            held = {axis.place: value for axis, value in zip(self.axes, values, strict=True) if axis.place is not None}
        enter = partial(self.explorer.enter, mode, self.settings(values) if values else None)
        enter()
        matrix = sampler.accurate_piece(mode.anchor, held, enter)
        if (rows := sorted(sampler.curved)) and mode.points:
            points = [sampler.placed(point, held) for point in mode.points]
            matrix[rows] = sampler.accurate_piece(np.mean(points, axis=0), held, enter)[rows]
            tried = points[:: math.ceil(len(points) / _AVERAGED_POINTS)]
            misses = [self.explorer.plant.values(point) - matrix @ extended(point) for point in tried]
            matrix[rows, -1] += np.mean(misses, axis=0)[rows]
        return matrix

    def refined(self, modes: Sequence[Visited], swings: Array, rate: float) -> tuple[list[Axis], str]:
        """The axes with further levels, and a doubt if the limit on the corners has stopped that.

        The outputs have these ``swings``, in runs whose length is about the inverse of ``rate``.
        """
        axes, errors = list(self.axes), dict[tuple[int, float, float], float]()
        while axes:
            cells = [(number, *ends) for number, axis in enumerate(axes) for ends in pairwise(axis.levels)]
            errors |= {cell: self._error(*cell, modes, swings, rate) for cell in cells if cell not in errors}
            number, low, high = worst = max(cells, key=errors.__getitem__)
            if errors[worst] <= _FITS:
                break
            axis = replace(axes[number], levels=tuple(sorted([*axes[number].levels, _between(low, high)])))
            if math.prod(len(one.levels) for one in [*axes[:number], axis, *axes[number + 1 :]]) > limits.CORNERS:
                return axes, (
                    f"With the {limits.CORNERS} grid points that a model may have, it is still off by "
                    f"{errors[worst]:.1%} of an output's swing for {axis.name} between {low:g} and {high:g}."
                )
            axes[number] = axis
        return axes, ""

    def _error(
        self, number: int, low: float, high: float, modes: Sequence[Visited], swings: Array, rate: float
    ) -> float:
        """The steady error that the interpolation in this cell makes, at the ends of the other parameters' ranges."""
        size, middle, worst = self.explorer.plant.size, _between(low, high), 0.0
        share = (middle - low) / (high - low)
        ends = [(middle,) if k == number else (one.levels[0], one.levels[-1]) for k, one in enumerate(self.axes)]
        for values, mode in product(product(*ends), modes):
            below, true, above = (
                self.matrix(mode, (*values[:number], own, *values[number + 1 :])) for own in (low, middle, high)
            )
            push = (true - (1 - share) * below - share * above) @ extended(np.array(mode.points or [mode.anchor])).T
            moved = np.linalg.solve(rate * np.eye(size) - true[:size, :size], push[:size])
            worst = max(worst, float((np.abs(true[size:, :size] @ moved + push[size:]).max(axis=1) / swings).max()))
        return worst


def _between(low: float, high: float) -> float:
    """A short number at about that share of the cell."""
    return round(low + _TRIED_AT * (high - low), 1 - math.floor(math.log10(high - low)))


def require_keepable(
    explorer: Explorer, axis: Axis, names: Sequence[str], crossed: Mapping[Visited, list[Array]]
) -> None:
    """Refuse a parameter of the FMU that sets a state's start or moves a guard, which no parameter of a model can.

    ``crossed`` has points just before and just beyond the guards of some modes.
    """
    plant, scale = explorer.plant, explorer.sampler.scale
    start = plant.restart()
    remedy = f"Fix its value instead, as in --parameters {axis.name}={axis.levels[0]:g}."
    for value in (axis.levels[0], axis.levels[-1]):
        if len(moved := np.flatnonzero(np.abs(plant.restart({axis.name: value}) - start) > SAME * scale)):
            raise InputError(
                f"--at {axis.name}: it sets the start of the state {names[moved[0]]}, and a parameter of the "
                f"replacement can only change its equations. {remedy}"
            )
        for mode, points in crossed.items():
            explorer.enter(mode)
            signs = [plant.signs(point) for point in points]
            try:
                explorer.enter(mode, {axis.name: value})
                is_same = signs == [plant.signs(point) for point in points]
            except PlantFailure:
                is_same = False
            if not is_same:
                raise InputError(
                    f"--at {axis.name}: it moves a threshold at which the plant switches, which the replacement cannot "
                    f"follow. Make it an input of the plant. Or: {remedy}"
                )
