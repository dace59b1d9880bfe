"""Prove a symmetric ball positive definite, and measure other matrices against it."""

import math
from functools import cached_property

import numpy as np
from scipy import linalg

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.allowances import ASYMMETRY, SPECTRAL, UNIT
from hybrid2fmu.proof.ball import Ball

_PASSES = 3
_NEAR_IDENTITY = 1e-6


class Definite:
    """A matrix N that is proved positive definite; else CheckError(``refusal``).

    Where N is too ill-conditioned for the plain test, a Cholesky factorisation proposes a congruence R, and
    R N Rᵀ is computed as a ball. So the verdict depends neither on LAPACK's accuracy nor on the states' units.
    """

    def __init__(self, matrix: Ball, refusal: str) -> None:
        self._matrix, self._refusal = matrix, refusal
        self._factors: list[Array] = []
        while not _is_plainly_definite(self._matrix):
            self._precondition()

    def _precondition(self) -> None:
        # The shift lets an ill-conditioned matrix be factorised. The next pass makes up for it.
        high = self._matrix.high
        lower, failed = linalg.lapack.dpotrf(high + np.diag(high.diagonal()) * len(high) * SPECTRAL, lower=True)
        if failed or not np.isfinite(lower).all() or len(self._factors) > _PASSES:
            raise CheckError(self._refusal)
        self._factors.append(linalg.lapack.dtrtri(lower, lower=True)[0])
        self._matrix = self._factors[-1] @ self._matrix @ self._factors[-1].T

    @cached_property
    def _floor(self) -> float:
        """A number near 1 with R N Rᵀ ≥ floor · I, by Gershgorin's theorem."""
        identity = np.eye(self._matrix.shape[0])
        while np.abs(self._matrix.high - identity).sum(axis=1).max() > _NEAR_IDENTITY:
            self._precondition()
        off = self._matrix - identity
        floor = 1 - float((np.abs(off.high) + off.doubt).sum(axis=1).max() + len(identity) * SPECTRAL)
        if not floor > 0:
            raise CheckError(self._refusal)
        return floor

    def whitened(self, columns: Ball) -> Ball:
        """Y with columnsᵀ N⁻¹ columns ≤ Yᵀ Y."""
        scale = 1 / math.sqrt(self._floor)
        for factor in self._factors:
            columns = Ball.of(factor) @ columns
        return columns * scale

    def multiple(self, other: Ball) -> float:
        """A number t ≥ 0 with ``other`` ≤ t · N. It is zero if ``other`` is negative definite."""
        relative = self.whitened(self.whitened(other).T)
        if not np.isfinite(relative.high + relative.doubt).all():
            return np.inf
        values = linalg.eigvalsh(relative.high)
        doubt = 2 * np.linalg.norm(relative.doubt) + len(values) * SPECTRAL * np.abs(values).max()
        if values[-1] + doubt > 0 and is_definite(-other):  # too little slack for eigenvalues to show
            return 0.0
        return max(0.0, float(values[-1] + doubt))


def _is_plainly_definite(matrix: Ball) -> bool:
    """Rump's test: a Cholesky factorisation succeeds after a shift that covers all its round-off, and the doubt."""
    diagonal = matrix.high.diagonal()
    if not (diagonal > 0).all():
        return False
    spread, size = np.sqrt(diagonal), len(diagonal)
    shift = (matrix.doubt / spread / spread[:, None]).sum(axis=1).max() + 2 * size * (size + 4) * UNIT
    lower, failed = linalg.lapack.dpotrf(matrix.high - np.diag(diagonal) * 2 * shift, lower=True)
    return not failed and bool(np.isfinite(lower).all())


def is_definite(matrix: Ball) -> bool:
    """Whether ``matrix`` is proved positive definite."""
    try:
        Definite(matrix, "")
    except CheckError:
        return False
    return True


def witness(matrix: Array | None, shape: tuple[int, int], label: str) -> Array:
    """A matrix of the certificate, which must be there, be finite and have this shape."""
    if matrix is None or matrix.shape != shape or not np.isfinite(matrix).all():
        raise CheckError(f"{label} is missing, or is not a finite {shape[0]}x{shape[1]} matrix.")
    return matrix


def symmetric_witness(given: Array | Ball | None, size: int, label: str) -> Ball:
    """As ``witness``, and exactly symmetric. One that needs more digits than a double has may come as a ball."""
    high = witness(given.high if isinstance(given, Ball) else given, (size, size), label)
    low, spread = Ball.of(given).low, np.sqrt(np.abs(high.diagonal()))
    if (np.abs(high - high.T) > ASYMMETRY * np.outer(spread, spread)).any():
        raise CheckError(f"{label} is not symmetric.")
    return Ball((high + high.T) / 2, (low + low.T) / 2, np.zeros(high.shape))


def index_witness(given: Array | None, size: int, label: str) -> Array:
    """Distinct states of a mode, counted from 0."""
    if given is None or given.ndim != 1 or len(set(given.tolist()) & set(range(size))) != len(given):
        raise CheckError(f"{label} is missing, or does not list distinct states of the mode.")
    return given.astype(int)
