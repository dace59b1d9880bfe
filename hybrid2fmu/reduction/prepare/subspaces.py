"""The invariant subspace of the poles that do not decay, to the last digit."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import linalg

from hybrid2fmu.model.frequency import axis_width
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.stepping import balancing_scale
from hybrid2fmu.proof.ball import Ball

_CLUSTERS = (0.0, 1e-7, 1e-4)
"""Round-off splits a repeated pole on the axis by these shares of the fastest, and its parts must stay together."""


def lasting_subspaces(A: Array) -> Iterator[tuple[Array, Array]]:
    """Right and left bases for the poles that do not decay, with more and more of their neighbours."""
    scale = balancing_scale(A)
    scaled = A * scale / scale[:, None]
    poles = np.linalg.eigvals(scaled)
    width, counts = axis_width(poles), {0}
    lasting = poles[poles.real >= -width]
    for share in _CLUSTERS if len(lasting) else ():

        def is_lasting(real: float, imaginary: float, share: float = share) -> bool:
            nearest = np.abs(lasting - complex(real, imaginary)).min()
            return bool(real >= -2 * width or nearest <= share * np.abs(poles).max())

        if (count := sum(is_lasting(pole.real, pole.imag) for pole in poles)) not in counts:
            counts.add(count)
            with suppress(np.linalg.LinAlgError):
                T, U, count = linalg.schur(scaled, sort=is_lasting)
                coupling = np.zeros((count, 0))
                if 0 < count < len(A):
                    coupling = linalg.solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:])
                if count:
                    yield U[:, :count] * scale[:, None], U @ np.vstack([np.eye(count), coupling.T]) / scale[:, None]


def echelon(A: Array, V: Array) -> tuple[Array, Array]:
    """The span of V with the identity in some rows, made invariant under A by a Newton step, and those rows."""
    scale = balancing_scale(A)[:, None]
    gone = np.sort(linalg.qr((V / scale).T, mode="r", pivoting=True)[1][: V.shape[1]])
    rest = np.setdiff1d(np.arange(len(A)), gone)
    A, V = A * scale.T / scale, V / scale
    V = np.linalg.solve(V[gone].T, V.T).T
    V[gone] = np.eye(len(gone))
    moved = Ball.of(A) @ V
    residual = (moved[rest] - V[rest] @ moved[gone]).high
    step = linalg.solve_sylvester(A[np.ix_(rest, rest)] - V[rest] @ A[np.ix_(gone, rest)], -moved.high[gone], -residual)
    if np.abs(step).max() < 1e-8:  # else a pole outside the span is the same, and the step means nothing
        V[rest] += step
    V[np.abs(V) < 1e-14] = 0
    return V * scale / scale[gone].T, gone
