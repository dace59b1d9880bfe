"""Exact steps of x' = A x + B u with u held.

This file is also copied into every Python FMU, so it imports only NumPy and SciPy.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm, matrix_balance

TERMS = 13
"""Of a Taylor series over a step of norm up to 1/8. The next one is below 1e-20."""
_ANCHORS = 8
_STIFF = 1e4
_CACHE_BYTES = 2**27
_ROUND_OFF = 4 * 2.0**-52


def balancing_scale(A: NDArray[Any]) -> NDArray[Any]:
    """Powers of two s for which diag(s)⁻¹ A diag(s) has rows and columns of like size."""
    with np.errstate(invalid="ignore"):
        return np.asarray(matrix_balance(A, permute=False, separate=True)[1][0])


def short_change(generator: NDArray[Any]) -> NDArray[Any]:
    """exp(G) − I, for a G of norm up to about 1/8."""
    change: NDArray[Any] = generator / 11
    for order in range(10, 0, -1):
        change = (generator + generator @ change) / order
    return change


def doubled(change: NDArray[Any]) -> NDArray[Any]:
    """exp(2G) − I from exp(G) − I. Squaring exp(G) itself would lose the slow poles of a stiff model."""
    result: NDArray[Any] = 2 * change + change @ change
    result[np.abs(result) < 1e-150] = 0  # products of subnormal numbers are very slow
    return result


class Flow:
    """One mode's flow, acting on the stacked vector [x; u]."""

    def __init__(self, A: NDArray[Any], B: NDArray[Any]) -> None:
        self.size = len(A)
        self.slope = np.hstack([A, B])
        # An exponential is only as accurate as its matrix is well scaled. Powers of two scale exactly.
        states = balancing_scale(A)
        self.rate = float(np.abs(A * states / states[:, None]).sum(axis=0).max())
        gains = np.abs(B / states[:, None]).sum(axis=0)
        inputs = np.ldexp(1.0, np.frexp(self.rate)[1] - np.frexp(gains)[1] - 1)
        self.scale = np.concatenate([states, inputs])
        self._cache: dict[float, NDArray[Any]] = {}
        self._capacity = min(256, max(4, _CACHE_BYTES // self.slope.nbytes))

    def transition(self, step: float) -> NDArray[Any]:
        """The matrix that takes [x; u] to x, ``step`` seconds later."""
        matrix = self._cache.get(step)
        if matrix is None:
            units = self.scale / self.scale[: self.size, None]
            generator = np.zeros((len(self.scale),) * 2)
            generator[: self.size] = self.slope * units * step
            if step * self.rate < _STIFF:
                whole = expm(generator)
            else:
                doublings = math.frexp(step * self.rate)[1] + 3
                change = short_change(np.ldexp(generator, -doublings))
                for _ in range(doublings):
                    change = doubled(change)
                whole = change + np.eye(len(change))
            matrix = np.ascontiguousarray(whole[: self.size] / units)
            if len(self._cache) >= self._capacity:
                self._cache.pop(list(self._cache)[0], None)  # noqa: RUF015  (a snapshot is safe in threads)
            self._cache[step] = matrix
        return matrix

    def nudge(self, vector: NDArray[Any], step: float) -> None:
        """Move [x; u] on, in place, by a step so short that its Taylor series converges at once."""
        term = self.slope.dot(vector) * step
        order, remainder = 1, abs(step) * self.rate
        while True:
            vector[: self.size] += term
            # A chain of integrators has a rate near zero, and yet as many terms as it has links.
            if remainder < 1e-17 and (order >= TERMS or (np.abs(term) <= 1e-17 * np.abs(vector[: self.size])).all()):
                return
            order += 1
            remainder *= abs(step) * self.rate / order
            term = self.slope[:, : self.size].dot(term) * (step / order)


class Clock:
    """Maps step sizes that differ a little to one cached exponential, and loses no time by it.

    A step within round-off of a recent one (an anchor) is taken as that one, and the difference is
    carried as ``lag``. A larger difference is made up by a Taylor step. Results depend on ``anchors``
    and ``lag``, never on the cache, so a restored state replays bit for bit.
    """

    def __init__(self) -> None:
        self.anchors: list[float] = []
        self.lag = 0.0

    def advance(self, flow: Flow, vector: NDArray[Any], time: float, step: float) -> None:
        """Move [x; u] on by ``step``, in place."""
        if step in self.anchors:
            vector[: flow.size] = flow.transition(step).dot(vector)
            return
        anchor = min(self.anchors, key=lambda known: abs(known - step), default=0.0)
        rest = self.lag + (step - anchor)
        carried = abs(rest) <= min(_ROUND_OFF * (abs(time) + step), 1e-9 * step)
        made_up = abs(rest) <= 1e-3 * step and abs(rest) * flow.rate <= 0.5
        if not (carried or made_up):
            self.anchors = [step, *self.anchors[: _ANCHORS - 1]]
            vector[: flow.size] = flow.transition(step).dot(vector)
            return
        vector[: flow.size] = flow.transition(anchor).dot(vector)
        self.lag = rest if carried else 0.0
        if not carried:
            flow.nudge(vector, rest)
