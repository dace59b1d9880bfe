"""The dense linear algebra that the Gramian solvers share."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array, Matrix

_BLOCK = 48


def symmetric(matrix: Array) -> Array:
    """The symmetric part."""
    return np.asarray((matrix + matrix.T) / 2)


def is_symmetric(matrix: Matrix) -> bool:
    """Whether a dense or sparse matrix is symmetric but for round-off."""
    return bool(abs(matrix - matrix.T).max() <= 1e-13 * abs(matrix).max())


def congruence(M: Array | None, P: Array) -> Array:
    """M P Mᵀ, where None is the identity."""
    return P if M is None else symmetric(M @ P @ M.T)


def lyapunov_operator(A: Array, P: Array) -> Array:
    """A P + P Aᵀ."""
    product = A @ P
    return np.asarray(product + product.T)


def flow_scale(A: Array, P: Array) -> Array:
    """The square roots of the sizes of the terms on the diagonal of A P + P Aᵀ."""
    spread = np.sqrt(np.abs(P.diagonal()))
    return np.asarray(np.sqrt((np.abs(A) @ spread) * spread))


def is_positive_definite(matrix: Array) -> bool:
    """Whether a Cholesky factor exists."""
    return bool(np.isfinite(matrix).all() and linalg.lapack.dpotrf(matrix)[1] == 0)


def largest_eigenvalue(matrix: Array, metric: Array | None = None) -> float:
    """The least t with matrix ≤ t · metric."""
    return float(linalg.eigvalsh(matrix, metric, check_finite=False)[-1])


def root(P: Array) -> Array:
    """A factor S with S Sᵀ = P, for a symmetric P that round-off may have left barely indefinite."""
    try:
        return np.linalg.cholesky(P)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(P)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 1e-16 * abs(values).max())))


def hankel_values(P: Array, Q: Array) -> Array:
    """The Hankel singular values of a pair of Gramians: the square roots of the eigenvalues of P Q, largest first."""
    return np.asarray(np.linalg.svd(root(Q).T @ root(P), compute_uv=False))


def symmetry_average(P: Array, symmetries: Sequence[Array], accuracy: float = 2e-15) -> Array:
    """The average of P over all products of the symmetries, which they all leave unchanged."""
    for _ in range(200):
        before = P
        for R in symmetries:
            power = R
            # Averaging over 1, R, then R², R⁴, ... converges fast even for a rotation by a small angle.
            for _ in range(12):
                P = (P + power @ P @ power.T) / 2
                power = power @ power
                if np.abs(power - np.eye(len(R))).max() < max(1e-11, accuracy):
                    break
        if np.abs(P - before).max() <= accuracy * np.abs(P).max():
            break
    return symmetric(P)


class Lyapunov:
    """Solves A X + X Aᵀ + Y = 0 for many Y, from one Schur or eigenvalue decomposition of A.

    SciPy decomposes A anew for each Y, and its triangular solve is not blocked. The iteration needs
    hundreds of solves with one A; benchmarks/lyapunov.py measures the gain.
    """

    def __init__(self, A: Array) -> None:
        self.T: Array | None = None
        if np.abs(A - A.T).max() <= 4e-15 * np.abs(A).max():
            self.poles, self.U = np.linalg.eigh(symmetric(A))
        else:
            T, _, real, imaginary, self.U, _, failed = linalg.lapack.dgees(lambda *_: 0, A, lwork=64 * len(A))
            if failed:
                raise np.linalg.LinAlgError("the Schur form did not converge")
            self.T, self.poles = T, real + 1j * imaginary

    def adjoint(self) -> Lyapunov:
        """The solver for Aᵀ. Reversing the basis keeps the transposed Schur form upper triangular."""
        other = copy.copy(self)
        if self.T is not None:
            other.T, other.U = (np.ascontiguousarray(self.T.T[::-1, ::-1]), np.ascontiguousarray(self.U[:, ::-1]))
        return other

    def solve(self, factor: Array) -> Array:
        """X for Y = factor · factorᵀ."""
        rotated = self.U.T @ factor
        return self._solve_rotated(rotated @ rotated.T)

    def solve_full(self, Y: Array) -> Array:
        """X for any symmetric Y."""
        return self._solve_rotated(self.U.T @ Y @ self.U)

    def _solve_rotated(self, Y: Array) -> Array:
        X = Y / -np.add.outer(self.poles, self.poles) if self.T is None else _lyapunov(self.T, -Y)
        return congruence(self.U, X)


def _middle(T: Array) -> int:
    """Where to split a quasi-triangular matrix so that no 2x2 block is cut."""
    half = len(T) // 2
    return half + 1 if T[half, half - 1] else half


def _lyapunov(T: Array, Y: Array) -> Array:
    """T X + X Tᵀ = Y for quasi-triangular T and symmetric Y, by halves."""
    if len(T) <= _BLOCK:
        return symmetric(_sylvester(T, T, Y))
    k = _middle(T)
    X = np.empty_like(Y)
    X[k:, k:] = _lyapunov(T[k:, k:], Y[k:, k:])
    X[:k, k:] = _sylvester(T[:k, :k], T[k:, k:], Y[:k, k:] - T[:k, k:] @ X[k:, k:])
    X[k:, :k] = X[:k, k:].T
    X[:k, :k] = _lyapunov(T[:k, :k], Y[:k, :k] - lyapunov_operator(T[:k, k:], X[k:, :k]))
    return X


def _sylvester(S: Array, T: Array, Y: Array) -> Array:
    """S X + X Tᵀ = Y for quasi-triangular S and T, by halves."""
    if max(Y.shape) <= _BLOCK:
        X, scale, _ = linalg.lapack.dtrsyl(S, T, Y, tranb="T")
        return np.asarray(X / scale)
    if len(S) < len(T):
        return _sylvester(T, S, Y.T).T
    k = _middle(S)
    lower = _sylvester(S[k:, k:], T, Y[k:])
    return np.vstack([_sylvester(S[:k, :k], T, Y[:k] - S[:k, k:] @ lower), lower])
