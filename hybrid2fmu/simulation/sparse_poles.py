"""Estimates of where a large mode's poles lie, from sparse solves."""

import math
from collections.abc import Callable
from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from hybrid2fmu.model.matrices import Array, Matrix, same
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.sparse_factors import diagonal_lu

_RADIANS = 40
_ARNOLDI_STEPS = 24
_known: WeakKeyDictionary[Mode, float] = WeakKeyDictionary()


def pencil(mode: Mode) -> tuple[Matrix, Matrix]:
    """E and A in compressed rows."""
    return sparse.csr_array(sparse.identity(mode.size) if mode.E is None else mode.E), sparse.csr_array(mode.A)


def is_a_structure(mode: Mode) -> bool:
    """Whether E = diag(I, M) and A = [0 I; −K −D]."""
    (E, A), half = pencil(mode), mode.size // 2
    positions, velocities = (sparse.eye_array(half, 2 * half, k=k, format="csr") for k in (0, half))
    return half > 0 and same(E[:half], positions) and same(A[:half], velocities) and not E[half:, :half].count_nonzero()


def polynomial(mode: Mode) -> list[Matrix]:
    """The coefficients of what a step factorises: E − τA or, for a structure, M + τD + τ²K, which has half the rows."""
    (E, A), half = pencil(mode), mode.size // 2
    return [E[half:, half:], -A[half:, half:], -A[half:, :half]] if is_a_structure(mode) else [E, -A]


def diagonal_solver(matrix: Matrix) -> Callable[[Array], Array]:
    """A solver that prefers diagonal pivots, which keep the fill of a finite-element matrix low."""
    solve: Callable[[Array], Array] = diagonal_lu(matrix, 0.01).solve
    return solve


def shifted_solver(mode: Mode, share: float, shift: float) -> Callable[[Array], Array]:
    """For share · E − shift · A. RuntimeError if that is singular.

    A structure is solved in second-order form. Its first-order one needs pivots off the diagonal, which fill it in.
    """
    if not (shift and is_a_structure(mode)):
        E, A = pencil(mode)
        return diagonal_solver(share * E - shift * A)
    M, D, K = polynomial(mode)
    drag = share * M + shift * D
    solve = diagonal_solver(share * drag + shift**2 * K)

    def both(right: Array) -> Array:
        first, second = np.split(right, 2)
        if not share:
            return np.concatenate([solve(shift * second + drag @ first), -first / shift])
        velocity = solve(share * second - shift * (K @ first))
        return np.concatenate([(first + shift * velocity) / share, velocity])

    return both


def _radius(mode: Mode, is_inverse: bool) -> float:
    """About the spectral radius of E⁻¹A or of its inverse, by power iteration. Infinite if that does not exist."""
    try:
        solve = shifted_solver(mode, float(not is_inverse), float(is_inverse))
    except RuntimeError:
        return math.inf
    right, vector, growth = pencil(mode)[not is_inverse], np.random.default_rng(0).random(mode.size), []
    for _ in range(12):
        vector = solve(right @ vector)
        growth.append(np.abs(vector).max())
        if not growth[-1]:
            return 0.0
        vector /= growth[-1]
    return float(np.exp(np.log(growth[-4:]).mean()))


def slowest_time(mode: Mode) -> float:
    """About 1/|pole| for the pole nearest zero; 1 if that is zero to round-off."""
    time = _radius(mode, is_inverse=True)
    return time if math.isfinite(time) and time * _radius(mode, is_inverse=False) < 1e15 else 1.0


def longest_step(mode: Mode) -> float:
    """The longest step whose error estimate still sees every lightly damped or growing pole.

    In a much longer step such a pole looks like a stiff one, and would be damped away unnoticed. The poles
    are sought from the fastest down, by Arnoldi's method with one shift for each factor of 16.
    """
    if mode not in _known:
        fastest, found = _radius(mode, is_inverse=False), 0.0
        if fastest:
            shift, last = 0.5 / fastest, min(8 * _radius(mode, is_inverse=True), 1e15 / fastest)
            while shift < last and not found:
                with suppress(RuntimeError):  # 1/shift is a pole, which the next shift finds
                    found = _lasting_rate(mode, shift)
                shift *= 16
        _known[mode] = _RADIANS / found if found else math.inf
    return _known[mode]


def _lasting_rate(mode: Mode, shift: float) -> float:
    """The largest |pole| near 1/shift that decays by less than a third of its frequency; 0 if there is none."""
    solve, E, size = shifted_solver(mode, 1.0, shift), pencil(mode)[0], mode.size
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
