"""The hyperplane on which a plant changes its mode."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hybrid2fmu.formats.fmu.recovery.pieces import bisected, extended
from hybrid2fmu.model.matrices import Array

SAME = 1e-6
"""Planes and points that are nearer than this, in shares of the coordinates' scales, are not told apart."""
_SIDE_STEP = 2.0**-10
"""The share of its scale by which each coordinate is moved, to see how far that moves the boundary."""
_RESOLUTION = 1e-13


@dataclass(frozen=True, eq=False)
class Plane:
    """The half-space where row · [x; u; 1] > 0. The coordinate that counts most moves that by 1 over its scale."""

    row: Array

    @staticmethod
    def of(row: Array, scale: Array) -> Plane:
        """With the usual size, and without the entries that are round-off."""
        effects = np.abs(row[:-1]) * scale
        return Plane(np.where(np.append(effects, np.inf) > 1e-10 * effects.max(), row, 0.0) / effects.max())

    def height(self, points: Array) -> Array:
        """How far each point is beyond the plane."""
        return np.asarray(extended(points) @ self.row)

    def is_parallel(self, other: Plane, scale: Array) -> bool:
        """Whether the two face the same way."""
        return bool(np.abs(self.row - other.row)[:-1] @ scale <= SAME)

    def is_same(self, other: Plane, scale: Array, near: Array) -> bool:
        """Whether the two are one half-space, ``near`` that point."""
        return self.is_parallel(other, scale) and bool(abs(self.height(near) - other.height(near)) <= SAME)

    def __neg__(self) -> Plane:
        return Plane(-self.row)


def boundary(is_beyond: Callable[[Array], bool], inside: Array, beyond: Array, scale: Array) -> Plane | None:
    """The plane that the segment crosses, from answers of yes and no alone. None if it crosses none."""
    if is_beyond(inside) or not is_beyond(beyond):
        return None
    edge = bisected(is_beyond, inside, beyond, 60)
    direction = (beyond - inside) / np.abs((beyond - inside) / scale).max()
    near = edge - SAME * direction
    if (axis := crossing_axis(is_beyond, near, scale, 8.0 ** np.arange(-12, 0))) is None:
        return None
    lead = int(np.flatnonzero(axis)[0])
    axis = np.sign(axis) * scale
    row = np.zeros(len(edge) + 1)
    row[lead] = 1 / axis[lead]
    width = _RESOLUTION * (1 + np.abs(edge / scale).max()) * axis
    for index in (index for index in range(len(edge)) if index != lead):
        moved = edge.copy()
        moved[index] += _SIDE_STEP * scale[index]
        if is_beyond(moved + width) and not is_beyond(moved - width):
            continue
        ends = moved - 32 * _SIDE_STEP * axis, moved + 32 * _SIDE_STEP * axis
        if is_beyond(ends[1]) and not is_beyond(ends[0]):
            shift = bisected(is_beyond, *ends, 52)[lead] - edge[lead]
            row[index] = -row[lead] * shift / (moved[index] - edge[index])
    row[-1] = -row[:-1] @ edge
    return Plane.of(row, scale)


def crossing_axis(is_beyond: Callable[[Array], bool], point: Array, scale: Array, shares: Array) -> Array | None:
    """The shortest move of one coordinate, by one of these shares of its scale, that leads beyond."""
    for share in shares:
        for move in share * np.vstack([np.diag(scale), -np.diag(scale)]):
            if is_beyond(point + move):
                return np.asarray(move)
    return None


def corner(first: Array, second: Array, rows: list[int], edge: Array, scale: Array) -> Plane | None:
    """Where two pieces of a continuous function meet, their matrices differ by rank one, and that row is the plane.

    Only these ``rows`` count. ``edge`` is just inside the second piece. None if the pieces do not meet like that.
    """
    change = (second - first)[rows]
    effects = np.abs(change[:, :-1]) @ scale
    shares = effects / ((np.abs(first) + np.abs(second))[rows, :-1] @ scale + 1e-300)
    if not shares.any():
        return None
    plane = Plane.of(change[shares.argmax()], scale)
    height = float(plane.height(edge))
    # A piece is seen to end only once it misses by its allowance, so the edge lies a little beyond the true corner.
    return None if abs(height) > 10 * SAME / shares.max() else plane if height > 0 else -plane
