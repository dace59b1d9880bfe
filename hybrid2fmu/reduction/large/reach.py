"""All that the small system can reach under any switching, where the Gramian iteration can tell."""

from collections.abc import Sequence

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import symmetric
from hybrid2fmu.reduction.gramians.iteration import Iteration, step_length
from hybrid2fmu.reduction.inequalities.problem import FlowInequality, Problem
from hybrid2fmu.reduction.large.basis import Excitation

_SWEEPS = 12
_SETTLED = 1e-7
_COLUMNS = 30


def hybrid_gramian(small: Sequence[tuple[Array, Array]], start: Array) -> Array | None:
    """One P for every mode's A and B, which covers ``start``. None if the iteration does not settle quickly."""
    problem = Problem([len(start)], [FlowInequality(0, A, B, B.T) for A, B in small], floors={0: start[:, None]})
    P, iteration = problem.start(), Iteration(problem, problem.identity())
    for sweep in range(_SWEEPS):
        if iteration.sweep(P, step_length(sweep, damped=True)) <= _SETTLED * iteration.cost(P):
            return P[0]
    return None


def reached(small: Sequence[tuple[Array, Array]], shifts: Array, P: Array) -> list[Excitation]:
    """For each shift, the part of P that goes with the states of about that rate."""
    rates, vectors = np.linalg.eigh(-symmetric(np.mean([A for A, _ in small], axis=0)))
    nearest = np.abs(np.log(np.abs(rates)[:, None] / shifts)).argmin(axis=1)
    found, columns, random = [], np.zeros((len(P), 0)), np.random.default_rng(len(P))
    for shift, rate in enumerate(shifts):
        band = vectors[:, nearest == shift]
        if band.size:  # a block of a Cholesky factorisation, which leaves nothing of this band in P
            values, mixes = np.linalg.eigh(band.T @ P @ band)
            kept = values > 1e-13 * np.abs(P).max()
            factor = P @ band @ (mixes[:, kept] / np.sqrt(values[kept]))
            P, columns = P - factor @ factor.T, np.hstack([columns, factor / np.sqrt(rate)])
        # Fast switching meets the slow states too, so these stay in at every faster rate.
        mixed = columns @ random.normal(size=(columns.shape[1], _COLUMNS)) / np.sqrt(_COLUMNS)
        found.append(Excitation(shift, [np.pad(mixed, ((0, small[0][1].shape[1]), (0, 0)))] * len(small)))
    return found
