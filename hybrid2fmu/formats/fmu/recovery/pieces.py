"""The affine piece of a plant at a point: its matrix by differences, and whether it holds at another point."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from hybrid2fmu.formats.fmu.recovery.instance import Instance, PlantFailure
from hybrid2fmu.model.matrices import Array

Function = Callable[[Array], Array]

_MISFIT = 1e-6
"""A piece holds while each row is right to this share of what the point's coordinates can move it by."""
ROUND_OFF = 2e-15
"""The noise of a row, as a share of its terms."""
_SINGLE_PRECISION = 2e-7
_TRIALS = [(0.0, 1e-4), *[(1e-3, 1e-5)] * 4, *[(1e-4, 1e-6)] * 4]
"""How far from the point, and with what step, differences are tried until they straddle no limiter's corner."""
_BENT = 1e-3
"""A second difference above this share of the first ones shows such a corner."""
_WIDER_STEPS = (0.25, -0.25, 1 / 128, -1 / 128)
_PRODUCT_STEP, _PRODUCT = 0.02, 1e-4 * _MISFIT
"""The step of the test for products, and the least second difference that counts, both as shares."""


def extended(point: Array) -> Array:
    """[x; u; 1], for one point or for each row."""
    return np.concatenate([point, np.ones((*point.shape[:-1], 1))], axis=-1)


def bisected(is_beyond: Callable[[Array], bool], inside: Array, beyond: Array, halvings: int) -> Array:
    """The first point of the segment that is beyond, to within so many halvings."""
    for _ in range(halvings):
        middle = (inside + beyond) / 2
        inside, beyond = (inside, middle) if is_beyond(middle) else (middle, beyond)
    return beyond


@dataclass(eq=False)
class Sampler:
    """It evaluates a ``plant`` whose coordinates move by about ``scale``. A matrix maps [x; u; 1] to [x'; y].

    The inputs that are parameters are ``held`` at one value, by their place in the point, so that the rest is affine.
    The ``curved`` rows are not, and are left out of every test of a piece.
    """

    plant: Instance
    scale: Array
    held: dict[int, float] = field(default_factory=dict)
    curved: set[int] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.random = np.random.default_rng(0)
        is_single = [entry.variable.type == "Float32" for entry in self.plant.probe.outputs]
        self.precision = np.where([False] * self.plant.size + is_single, _SINGLE_PRECISION, ROUND_OFF)
        # An input of single precision rounds every step, unless that is a power of two from a value that it can hold.
        self.singles = [
            self.plant.size + k for k, entry in enumerate(self.plant.probe.inputs) if entry.variable.type == "Float32"
        ]

    def placed(self, point: Array, held: dict[int, float] | None = None) -> Array:
        """The point as the FMU gets it."""
        point, held = point.copy(), self.held if held is None else held
        point[list(held)] = list(held.values())
        point[self.singles] = point[self.singles].astype(np.float32)
        return point

    def allowance(self, matrix: Array, point: Array) -> Array:
        """By how much each row may miss."""
        terms = np.abs(matrix) @ np.abs(extended(point))
        noise = (1e3 * ROUND_OFF + 2 * self.precision) * terms + 1e-300
        return np.asarray(_MISFIT * np.abs(matrix[:, :-1]) @ self.scale + noise)

    def misfit(self, matrix: Array, point: Array) -> Array:
        """How far each row is from the plant's, over its allowance."""
        point = self.placed(point)
        shares = np.abs(self.plant.values(point) - matrix @ extended(point)) / self.allowance(matrix, point)
        shares[list(self.curved)] = 0
        return np.asarray(shares)

    def fits(self, matrix: Array, point: Array) -> bool:
        """Whether the plant, in its present mode, follows this matrix at this point."""
        return bool(self.misfit(matrix, point).max() <= 1)

    def are_alike(self, first: Array, second: Array, point: Array) -> bool:
        """Whether two matrices agree, but for the curved rows, wherever the plant goes from this point."""
        change, point = first - second, self.placed(point)
        apart = np.abs(change[:, :-1]) @ self.scale + np.abs(change @ extended(point))
        return bool(np.delete(apart <= 10 * self.allowance(first, point), list(self.curved)).all())

    def piece_at(self, point: Array) -> tuple[Array, Array]:
        """The matrix that holds at this point, and a point nearby that is clear of its corners."""
        best: tuple[float, Array, Array] | None = None
        for distance, step in _TRIALS:
            anchor = self.placed(point + distance * self.scale * self.random.uniform(-1, 1, len(point)))
            matrix, bend = self._differences(anchor, step)
            fault = max(bend / _BENT, float(self.misfit(matrix, point).max()))
            if best is None or fault < best[0]:
                best = fault, matrix, anchor
            if fault <= 1:
                break
        assert best is not None
        return best[1], best[2]

    def _differences(self, point: Array, share: float) -> tuple[Array, float]:
        """Central differences, and the largest second difference over the first ones."""
        here, steps = self.plant.values(point), self._steps(share)
        slopes, bends = np.zeros((2, len(here), len(point)))
        for index in (index for index in range(len(point)) if index not in self.held):
            ahead, behind = (self.plant.values(_moved(point, index, sign * steps[index])) for sign in (1, -1))
            slopes[:, index], bends[:, index] = (ahead - behind) / (2 * steps[index]), np.abs(ahead + behind - 2 * here)
        matrix = np.column_stack([slopes, here - slopes @ point])
        noise = 100 * self.precision * (np.abs(matrix) @ np.abs(extended(point)))
        bend = np.maximum(bends.max(axis=1) - noise, 0) / (np.abs(slopes) @ steps + 1e-300)
        return matrix, float(np.delete(bend, list(self.curved)).max(initial=0))

    def _steps(self, share: float) -> Array:
        return np.asarray(np.sign(share) * 2.0 ** np.round(np.log2(abs(share) * self.scale)))

    def accurate_piece(self, anchor: Array, held: dict[int, float], enter: Callable[[], None]) -> Array:
        """The matrix at these values of the parameters, with each entry from the widest step that stays in the piece.

        That leaves so little round-off that an integrator is still one. ``enter`` restores the plant after a failure.
        """
        anchor, steps = self.placed(anchor, held), self._steps(1e-5)
        matrix, here = self._differences(anchor, 1e-5)[0], self.plant.values(anchor)
        slopes = matrix[:, :-1]
        noise = self.precision * (np.abs(matrix) @ np.abs(extended(anchor)))
        for index in (index for index in range(len(anchor)) if index not in self.held):
            is_open = np.ones(len(here), bool)
            for share in _WIDER_STEPS:
                step = self._steps(share)[index]
                try:
                    wide = (self.plant.values(_moved(anchor, index, step)) - here) / step
                except PlantFailure:
                    enter()
                    continue
                agrees = is_open & (np.abs(wide - slopes[:, index]) <= 4 * noise / steps[index])
                slopes[agrees, index] = np.where(np.abs(wide * step) <= noise, 0.0, wide)[agrees]
                if not (is_open := is_open & ~agrees).any():
                    break
        return np.column_stack([slopes, here - slopes @ anchor])

    def bent_rows(self, matrix: Array, anchor: Array, point: Array) -> list[int]:
        """The rows that leave the piece gradually on the way to this point. At a corner they leave it all at once."""
        edge = bisected(lambda own: not self.fits(matrix, own), anchor, point, 24)
        return np.flatnonzero(self.misfit(matrix, (anchor + edge) / 2) > 0.02).tolist()

    def multipliers(self, matrix: Array, points: list[Array]) -> list[int]:
        """The inputs in which the plant is not affine near all of these points, those that multiply states first."""
        size, width = self.plant.size, len(self.scale)
        inputs = [index for index in range(size, width) if index not in self.held]
        states = np.append(self.random.uniform(0.5, 1, size) * self.random.choice([-1, 1], size), [0] * (width - size))
        least = _PRODUCT * np.abs(matrix[:, :-1]) @ self.scale

        def interact(first: Array, second: Array) -> bool:
            for point in points:
                corners = [
                    self.placed(point + _PRODUCT_STEP * self.scale * (one * first + other * second))
                    for one, other in ((1, 1), (1, -1), (-1, 1), (-1, -1))
                ]
                # The matrix is taken off, since an input of single precision does not move by just its step.
                values = np.array([self.plant.values(own) - matrix @ extended(own) for own in corners])
                noise = 100 * self.precision * (np.abs(matrix) @ np.abs(extended(point)))
                if not (np.abs(np.array([1, -1, -1, 1]) @ values) > least + noise).any():
                    return False
            return True

        found, axes = list[int](), np.eye(width)
        with suppress(PlantFailure):
            found += [index for index in inputs if interact(axes[index], states)]
            found += [index for index in inputs if index not in found and interact(axes[index], axes[index])]
            for first, second in combinations(inputs, 2):
                if not {first, second} & set(found) and interact(axes[first], axes[second]):
                    found.append(first)
        return found


def _moved(point: Array, index: int, step: float) -> Array:
    moved = point.copy()
    moved[index] += step
    return moved
