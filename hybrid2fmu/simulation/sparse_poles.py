"""Estimates of where a large mode's poles lie, from sparse solves."""

import math
from collections.abc import Callable
from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from hybrid2fmu.model.matrices import Array, Matrix
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.sparse_factors import diagonal_lu

_RADIANS = 40
_ARNOLDI_STEPS = 24
_known: WeakKeyDictionary[Mode, float] = WeakKeyDictionary()


def pencil(mode: Mode) -> tuple[Matrix, Matrix]:
    """E and A in compressed rows."""
    return sparse.csr_array(sparse.identity(mode.size) if mode.E is None else mode.E), sparse.csr_array(mode.A)


def diagonal_solver(matrix: Matrix) -> Callable[[Array], Array]:
    """A solver that prefers diagonal pivots, which keep the fill of a finite-element matrix low."""
    solve: Callable[[Array], Array] = diagonal_lu(matrix, 0.01).solve
    return solve


def _radius(left: Matrix, right: Matrix) -> float:
    """About the spectral radius of left⁻¹ right, by power iteration. Infinite if ``left`` is singular."""
    try:
        solve = diagonal_solver(left)
    except RuntimeError:
        return math.inf
    vector, growth = np.random.default_rng(0).random(left.shape[0]), []
    for _ in range(12):
        vector = solve(right @ vector)
        growth.append(np.abs(vector).max())
        if not growth[-1]:
            return 0.0
        vector /= growth[-1]
    return float(np.exp(np.log(growth[-4:]).mean()))


def slowest_time(mode: Mode) -> float:
    """About 1/|pole| for the pole nearest zero; 1 if that is zero to round-off."""
    E, A = pencil(mode)
    time = _radius(A, E)
    return time if math.isfinite(time) and time * _radius(E, A) < 1e15 else 1.0


def longest_step(mode: Mode) -> float:
    """The longest step whose error estimate still sees every lightly damped or growing pole.

    In a much longer step such a pole looks like a stiff one, and would be damped away unnoticed. The poles
    are sought from the fastest down, by Arnoldi's method with one shift for each factor of 16.
    """
    if mode not in _known:
        E, A = pencil(mode)
        fastest, found = _radius(E, A), 0.0
        if fastest:
            shift, last = 0.5 / fastest, min(8 * _radius(A, E), 1e15 / fastest)
            while shift < last and not found:
                with suppress(RuntimeError):  # 1/shift is a pole, which the next shift finds
                    found = _lasting_rate(E, A, shift)
                shift *= 16
        _known[mode] = _RADIANS / found if found else math.inf
    return _known[mode]


def _lasting_rate(E: Matrix, A: Matrix, shift: float) -> float:
    """The largest |pole| near 1/shift that decays by less than a third of its frequency; 0 if there is none."""
    solve, size = diagonal_solver(E - shift * A), E.shape[0]
    # Weighting by the mass keeps the Ritz values of a diffusion near the real axis.
    weights = np.sqrt(abs(E).sum(axis=1))
    basis, H = np.zeros((_ARNOLDI_STEPS + 1, size)), np.zeros((_ARNOLDI_STEPS + 1, _ARNOLDI_STEPS))
    basis[0] = np.random.default_rng(0).standard_normal(size)
    basis[0] /= np.linalg.norm(basis[0])
    for count in range(1, _ARNOLDI_STEPS + 1):
        vector = weights * solve(E @ (basis[count - 1] / weights))
        for _ in range(2):
            parts = basis[:count] @ vector
            vector -= parts @ basis[:count]
            H[:count, count - 1] += parts
        H[count, count - 1] = np.linalg.norm(vector)
        if H[count, count - 1] < 1e-12:
            break
        basis[count] = vector / H[count, count - 1]
    ritz = np.linalg.eigvals(H[:count, :count])
    poles = 1 - 1 / ritz[np.abs(ritz) > 1 / 32]
    lasting = poles[(np.abs(poles) > 1 / 8) & (3 * poles.real > -np.abs(poles.imag))]
    return float(np.abs(lasting).max(initial=0)) / shift
