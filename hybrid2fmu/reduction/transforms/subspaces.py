"""The invariant subspace of the poles that do not decay, with every entry right to its own last digit."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array, solver
from hybrid2fmu.model.units import natural_units
from hybrid2fmu.proof.allowances import MODEL_ROUND_OFF
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.cancellation import Sum
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.transforms.stage import Stage

LAST_DIGITS = 2e-14
"""What a file with 15 digits, and the rounding of a basis, can leave of terms that cancel."""
_NEWTON_STEPS = 4
"""Each step gains up to 16 digits, which an entry far below the others needs."""
_PATTERNS = 3


def round_off_of(stage: Stage) -> float:
    """The share of its terms that counts as zero. Entries that were computed from the file's have lost more digits."""
    is_as_given = all(step.kind == "unused" for step in stage.steps) and not stage.is_discrete
    has_mass_matrix = any(mode.E for mode in stage.system.modes.values())
    return LAST_DIGITS if is_as_given and not has_mass_matrix else MODEL_ROUND_OFF


def units_of(system: System, group: Sequence[int]) -> Array:
    """Natural units for the states that these modes share."""
    modes = [system.modes[k].explicit for k in group]
    B, C = np.hstack([mode.B.high for mode in modes]), np.vstack([mode.C.high for mode in modes])
    return natural_units([mode.A.high for mode in modes], B, C)


def in_units(A: Sum, units: Array) -> Sum:
    """The flow for the states x / ``units``."""
    factors = units / units[:, None]
    return Sum(Ball.of(A.value.high * factors), A.terms * factors)


def marginal_subspace(A: Sum, is_discrete: bool = False) -> tuple[Array, Array]:
    """Right and left bases for the poles that do not decay, by an ordered Schur form. A is in natural units.

    Round-off splits a repeated pole on the axis, and its parts must stay together. So a pole counts as marginal if a
    change in the last digits of A could move it to the axis. In discrete time the unit circle stands for the axis.
    """
    T, U = linalg.schur(A.value.high)
    triangle, noise = linalg.rsf2csf(T, U)[0], LAST_DIGITS * np.linalg.norm(A.terms, 1)
    poles, is_marginal = triangle.diagonal(), np.zeros(len(T), bool)
    growths, outwards = (abs(poles) - 1, np.exp(1j * np.angle(poles))) if is_discrete else (poles.real, 0 * poles + 1)
    for index in np.argsort(-growths):
        way_to_the_axis = poles[index] - growths[index] * outwards[index] * np.array([0.5, 1.0])
        if growths[index] < -noise and any(clearance(triangle, point) > noise for point in way_to_the_axis):
            break
        is_marginal[index] = True
    T, U, _, _, count, *_ = linalg.lapack.dtrsen(is_marginal, T, U, job="N")
    coupling = np.zeros((count, len(T) - count))
    if coupling.size:
        coupling = linalg.solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:])
    return U[:, :count], U @ np.vstack([np.eye(count), coupling.T])


def clearance(triangle: Array, point: complex) -> float:
    """About the least change of a triangular matrix that makes ``point`` an eigenvalue."""
    shifted = triangle - point * np.eye(len(triangle))
    return float(linalg.lapack.ztrcon(shifted)[0] * np.linalg.norm(shifted, 1))


def echelon(A: Sum, V: Array, round_off: float) -> tuple[Array, Array]:
    """The span of V with the identity in some rows, made invariant under A by Newton's method, and those rows.

    A is in natural units. The proof compares each entry of the residual with its own terms. So a small entry of the
    basis must be accurate in itself, and one that only round-off keeps from zero must be zero.
    """
    gone = np.sort(linalg.qr(V.T, mode="r", pivoting=True)[1][: V.shape[1]])
    V = np.linalg.solve(V[gone].T, V.T).T
    V[gone], V[np.abs(V) < round_off] = np.eye(len(gone)), 0

    def residual(V: Array) -> Sum:
        return Sum.of(A, V) - Sum.of(V, np.eye(len(V))[gone], A, V)

    # If a pole outside the span is the same as one inside, there is no Newton step, and V stays as it is.
    with suppress(RuntimeError), np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            if (left := residual(V)).cancels(round_off / 100):
                break
            correct = _corrector(A.value.high, V, gone)
            if not np.abs(step := correct(left.value.high)).max() < round_off**0.5:
                break
            V = V + step
            patterns = np.random.default_rng(0).uniform(-1, 1, (_PATTERNS, *V.shape))
            noise = np.max([np.abs(correct(round_off * left.terms * pattern)) for pattern in patterns], axis=0)
            if residual(cleaned := np.where(np.abs(V) > noise, V, 0)).cancels(round_off):
                return cleaned, gone
    return V, gone


def _corrector(A: Array, V: Array, gone: Array) -> Callable[[Array], Array]:
    """Newton's step for A V = V Aᵤ, by one elimination for each pole.

    Elimination, unlike a Schur form of A, keeps the zeros of A and the digits of small entries.
    """
    T, U = linalg.schur(A[gone] @ V, output="complex")
    solvers = []
    for pole in T.diagonal():
        # The rows ``gone`` of V are fixed, so their places hold the change of Aᵤ instead.
        bordered = A - pole * np.eye(len(A))
        bordered[:, gone] = -V
        solvers.append(solver(bordered))

    def correct(residual: Array) -> Array:
        step = np.zeros(V.shape, complex)
        for k, (solve, column) in enumerate(zip(solvers, (residual @ U).T, strict=True)):
            step[:, k] = solve(step[:, :k] @ T[:k, k] - column)
            step[gone, k] = 0
        return np.asarray((step @ U.conj().T).real)

    return correct
