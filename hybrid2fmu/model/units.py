"""Powers of two that take the units out of a matrix, so that a solver treats all its states alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MOST_SWEEPS = 200
_EVEN = 1.2
"""Sums within this factor of one another are even enough, since the factors are rounded to powers of two."""
_FAINTEST_GAIN = 1e-3
_STRAY = 1e-6
"""A rate this far below the median may be that of a stray entry, as the root of 1e-15 is."""


def powers_of_two(values: NDArray[Any]) -> NDArray[Any]:
    """The nearest ones. Scaling by them rounds nothing."""
    return np.asarray(np.exp2(np.round(np.log2(values))))


def equilibration(matrix: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """Factors for the rows and for the columns that give each row about the sum 1, and all columns one sum.

    This is Sinkhorn and Knopp's iteration. The sums of the columns are 1 too only if the matrix is square.
    """
    sizes, columns = abs(matrix), np.ones(matrix.shape[1])
    column_sum = matrix.shape[0] / max(matrix.shape[1], 1)
    for _ in range(_MOST_SWEEPS):
        rows = _inverse(sizes @ columns)
        before, columns = columns, column_sum * _inverse(sizes.T @ rows)
        if _is_even(columns / before):
            break
    return powers_of_two(rows), powers_of_two(columns)


def natural_units(flows: Sequence[NDArray[Any]], B: NDArray[Any], C: NDArray[Any]) -> NDArray[Any]:
    """A unit for each state, in which it is driven as strongly as it drives (Osborne's balancing).

    Balancing A alone leaves a one-way coupling at whatever size its units give it, and lets a stray entry of 1e-15
    set the scale. So the outputs are fed back to the inputs, with a loop gain of about 1 whatever their own units are.
    A stronger loop would skew a long chain of two-way couplings, until its eigenvalues were lost in round-off.
    """
    couplings = np.max(np.abs(flows), axis=0)
    rates = np.linalg.norm(np.sqrt(couplings) * np.sqrt(couplings.T), axis=1)
    rate = np.median(rates[rates > 0]) if rates.any() else 1.0
    # Heat that diffuses through all the states is slower than any one of them by the square of their number.
    slowest = rates[rates > _STRAY * rate].min(initial=rate) / len(rates) ** 2
    gains = np.max([_gains(A, B, C, own) for A in (flows[0], *flows[1:][-1:]) for own in (slowest, rate)], axis=0)
    outputs, inputs = _port_factors(gains)
    couplings += np.outer(np.abs(B) @ inputs, outputs @ np.abs(C)) / np.sqrt(max(gains.size, 1))
    np.fill_diagonal(couplings, 0)
    units = np.ones(len(couplings))
    for _ in range(_MOST_SWEEPS):
        driven, driving = couplings @ units / units, couplings.T @ (1 / units) * units
        ratios = np.where(driven > 0, driven, rate) / np.where(driving > 0, driving, rate)
        if _is_even(ratios):
            break
        units *= ratios**0.25  # All states move at once, so each goes only half of its way.
    return powers_of_two(units)


def _port_factors(gains: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Factors that even out the outputs and the inputs.

    Where some inputs do not reach some outputs, no factors give equal sums, and the search for them would run off to
    infinity. So each gain counts as a little at least, once the units are roughly taken out.
    """
    rows = _inverse(gains.max(axis=1, initial=0))
    columns = _inverse((gains * rows[:, None]).max(axis=0, initial=0))
    outputs, inputs = equilibration(gains * rows[:, None] * columns + _FAINTEST_GAIN)
    return rows * outputs, columns * inputs


def _gains(A: NDArray[Any], B: NDArray[Any], C: NDArray[Any], rate: float) -> NDArray[Any]:
    """The size of the transfer function at about this rate, off both axes, where poles are seldom."""
    shifted = rate * (1 + 1j) * np.eye(len(A)) - A
    rows = equilibration(shifted)[0][:, None]
    try:
        return np.asarray(np.nan_to_num(np.abs(C @ np.linalg.solve(rows * shifted, rows * B)), posinf=0))
    except np.linalg.LinAlgError:
        return np.zeros((len(C), B.shape[1]))


def _inverse(sums: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(1 / np.where((sums > 0) & np.isfinite(sums), sums, 1))


def _is_even(ratios: NDArray[Any]) -> bool:
    return bool((ratios < _EVEN).all() and (ratios > 1 / _EVEN).all())
