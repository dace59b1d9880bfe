"""Step one mode up to the first instant at which a guard becomes true, however briefly.

A guard g moves by at most V = √(h · ∫ g'² dt) in a step of h, so it stays below (g(0) + g(h) + V) / 2. The integral
is x'ᵀ W x' for a Gramian W of the guard. Steps and Gramians are kept for lengths that double, and a step is halved
until that bound clears it. In the shortest step g is its Taylor polynomial, whose first root is found by halving.

This file is also copied into every Python FMU. templates/c/crossing.h does the same.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import hilbert

from hybrid2fmu.simulation.stepping import TERMS, Clock, Flow, doubled, short_change

MOST_TRIES = 10_000_000
LEAST_RATE = 2.0**-20
NO_GUARD = -1


class RunError(ValueError):
    """The run cannot go on."""


class Watched(NamedTuple):
    """A guard that becomes true where row · [x; u] reaches ``level``. ``noise`` is its round-off."""

    number: int
    row: NDArray[Any]
    level: float
    noise: float


def lost(time: float) -> RunError:
    """The error for a search that does not end."""
    return RunError(
        f"After time {time:.9g} the guards cannot be followed: the state overflows, or oscillates too fast for "
        "so long a step."
    )


def shortest_step(flow: Flow) -> float:
    """A power of two in which the flow's Taylor series converges at once."""
    return math.ldexp(1.0, -math.frexp(8 * max(flow.rate, LEAST_RATE))[1])


class DenseCourse:
    """One mode's steps, with the search for crossings."""

    def __init__(self, flow: Flow) -> None:
        self.flow, self.size = flow, flow.size
        self.shortest = shortest_step(flow)
        self._changes: list[NDArray[Any]] = []
        self._gramians: dict[int, list[NDArray[Any]]] = {}

    def sample(self, vector: NDArray[Any]) -> None:
        """Move the [x; u] of a sampled mode on by one sample."""
        vector[: self.size] = self.flow.slope.dot(vector)

    def leaning(self, rate: NDArray[Any], vector: NDArray[Any]) -> float:
        """The first derivative that is not zero, of the guard whose slope is rate · [x; u]."""
        term = self.flow.slope.dot(vector)
        for _ in range(TERMS):
            if found := float(rate[: self.size].dot(term)):
                return found
            term = self.flow.slope[:, : self.size].dot(term)
        return 0.0

    def advance(
        self, clock: Clock | None, vector: NDArray[Any], time: float, span: float, guards: Sequence[Watched]
    ) -> tuple[float, int]:
        """Move [x; u] on by ``span``, or until a guard is true. Return the time taken and that guard's number.

        ``clock`` is given for a span that is likely to come again, so that its exponential is worth keeping.
        """
        level = max(0, math.frexp(span / self.shortest)[1]) if guards or clock is None else 0
        if clock is not None:
            end = vector.copy() if guards else vector
            clock.advance(self.flow, end, time, span)
            if not guards:
                return span, NO_GUARD
            if self._is_clear(vector, end, span, level, guards):
                vector[:] = end
                return span, NO_GUARD
        left = span
        for _ in range(MOST_TRIES):
            if left <= 0:
                return span, NO_GUARD
            level = min(level, math.frexp(left / self.shortest)[1] - 1)
            if level >= 0:
                step, end = math.ldexp(self.shortest, level), vector.copy()
                end[: self.size] += self._change(level)[: self.size].dot(vector)
                if self._is_clear(vector, end, step, level, guards):
                    vector[:], left, level = end, left - step, level + 1
                else:
                    level -= 1
                continue
            if not np.isfinite(vector).all():
                break
            step, level = min(left, self.shortest), 0
            share, number = self._first_crossing(vector, step, guards)
            self.flow.nudge(vector, share * step)
            if number != NO_GUARD:
                return span - left + share * step, number
            left -= step
        raise lost(time)

    def _change(self, level: int) -> NDArray[Any]:
        """What a step of this level adds to [x; u], as a matrix."""
        if not self._changes:
            slope = self.flow.slope
            self._changes = [short_change(np.pad(slope, ((0, slope.shape[1] - self.size), (0, 0))) * self.shortest)]
        while len(changes := self._changes) <= level:  # instances share this, so no list is changed in place
            self._changes = [*changes, doubled(changes[-1])]
        return changes[level]

    def _gramian(self, guard: Watched, level: int) -> NDArray[Any]:
        if guard.number not in self._gramians:
            rows, A = [guard.row[: self.size]], self.flow.slope[:, : self.size]
            for order in range(1, TERMS):
                rows.append(rows[-1] @ A * (self.shortest / order))
            self._gramians[guard.number] = [self.shortest * np.transpose(rows) @ hilbert(TERMS) @ rows]
        while len(known := self._gramians[guard.number]) <= level:
            step = np.eye(self.size) + self._change(len(known) - 1)[: self.size, : self.size]
            self._gramians[guard.number] = [*known, known[-1] + step.T @ known[-1] @ step]
        return known[level]

    def _is_clear(
        self, start: NDArray[Any], end: NDArray[Any], step: float, level: int, guards: Sequence[Watched]
    ) -> bool:
        """Whether every guard stays false from ``start`` to ``end``. The level's step is at least ``step``."""
        slope = self.flow.slope.dot(start)
        for guard in guards:
            before, after = guard.level - guard.row.dot(start), guard.level - guard.row.dot(end)
            room = before + after + 2 * guard.noise
            if not (after > 0 and step * self._gramian(guard, level).dot(slope).dot(slope) <= room * room < math.inf):
                return False
        return True

    def _first_crossing(self, vector: NDArray[Any], step: float, guards: Sequence[Watched]) -> tuple[float, int]:
        """The share of a short step until a guard is true, and its number."""
        terms = [self.flow.slope.dot(vector) * step]
        for order in range(2, TERMS if guards else 0):
            terms.append(self.flow.slope[:, : self.size].dot(terms[-1]) * (step / order))
        found = (math.inf, NO_GUARD)
        for guard in guards:
            series = [float(guard.row.dot(vector)) - guard.level, *np.dot(terms, guard.row[: self.size]).tolist()]
            if not math.isfinite(sum(series)):
                continue
            found = min(found, (_first_root(series, guard.noise), guard.number))
        return min(found[0], 1.0), found[1]


def _first_root(series: Sequence[float], noise: float) -> float:
    """Where in (0, 1] a polynomial that starts below zero first reaches it; infinity if it does not."""
    bends = [order * (order - 1) * abs(term) for order, term in enumerate(series)][2:]
    start, at_start, width = 0.0, series[0], 1.0
    while start < 1:
        end = min(1.0, start + width)
        at_end = _value(series, end)
        if at_end < 0 and max(at_start, at_end) + _value(bends, end) * (end - start) ** 2 / 8 <= noise:
            start, at_start, width = end, at_end, 2 * width
        elif width <= 2.0**-52:
            return end
        else:
            width /= 2
    return math.inf


def _value(series: Sequence[float], at: float) -> float:
    total = 0.0
    for term in reversed(series):
        total = total * at + term
    return total
