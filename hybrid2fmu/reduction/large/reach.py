"""All that one side of the small system can reach under any switching, kept up to date as the basis grows."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.gramians import shrinking
from hybrid2fmu.reduction.inequalities.problem import FlowInequality, Problem

Excitations = list[dict[int, Array]]
"""For each mode, and the number of a shift: states at about that rate, as strong as a unit input makes them."""

_COLUMNS = 32
_MOST_ROUNDS = 4
_STEPS, _SETTLED = 20, 3.0
_FLOOR = 1e-12


class Reach:
    """A rough Gramian P of all modes. A quick one takes a third of the time, and leaves the later steps looser."""

    def __init__(self, is_quick: bool) -> None:
        self.steps, self.settled = (_STEPS // 2, 2 * _SETTLED) if is_quick else (_STEPS, _SETTLED)
        self.P, self.side = np.zeros((0, 0)), Problem([], [])

    def update(self, small: Sequence[tuple[Array, Array]], start: Array, shifts: Array) -> Excitations:
        """Shrink P for the present small system, which need not have grown."""
        size = len(start)
        floors = {0: start[:, None]} if start.any() else {}
        side = self.side = Problem([size], [FlowInequality(0, A, B, B.T) for A, B in small], floors=floors)
        guess = [np.mean([self._extended(flow) for flow in side.flows], axis=0) + side.start()[0]]
        guess[0] += _FLOOR * (np.trace(guess[0]) or 1) * np.eye(size)
        for _ in range(_MOST_ROUNDS):
            search = shrinking.shrunk(side, guess, diagonal=True, steps=self.steps)
            guess = search.next_guess()
            if np.linalg.eigvalsh(search.X[0])[-1] < self.settled:
                break
        (self.P,), (X,), (T,) = search.next_guess(), search.X, search.T
        random, found = np.random.default_rng(size), []
        for flow in search.flows:
            # The time constants were found for the guess, and X carries them over to the new P.
            times, directions = np.linalg.eigh(flow.L @ flow.L.T)
            values, vectors = np.linalg.eigh(X)
            states = T @ (vectors * np.sqrt(np.abs(values))) @ vectors.T @ (directions * np.sqrt(np.abs(times)))
            nearest = np.abs(np.log(2 * np.abs(times)[:, None] * shifts)).argmin(axis=1)
            bands = {int(shift): states[:, nearest == shift] for shift in np.unique(nearest)}
            found.append({shift: _mixed(band, random) for shift, band in bands.items()})
        return found

    def _extended(self, flow: FlowInequality) -> Array:
        """This mode's Gramian for the inputs that would keep up the old P, which fills in the new directions."""
        if not (old := len(self.P)):
            return flow.lyapunov.solve(flow.B)
        T = np.linalg.cholesky(self.P)
        inner = linalg.solve_triangular(T, flow.A[:old, :old] @ T, lower=True)
        values, vectors = np.linalg.eigh(-(inner + inner.T))
        inputs = T @ (vectors * np.sqrt(np.maximum(values, 0)))
        return flow.lyapunov.solve(np.pad(inputs, ((0, len(flow.A) - old), (0, 0))))


def _mixed(columns: Array, random: np.random.Generator) -> Array:
    if columns.shape[1] <= _COLUMNS:
        return columns
    return np.asarray(columns @ random.normal(size=(columns.shape[1], _COLUMNS)) / np.sqrt(_COLUMNS))
