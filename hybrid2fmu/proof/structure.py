"""The energy that a damped structure M q'' + D q' + K q = B u loses in every state, not only in those that move.

Multiplied from the left by [K, γ I; γ M, I], it has the energy H = [K, γ M; γ M, M] and the losses
[2 γ K, γ D; γ D, 2 D − 2 γ M] (Panzer, Wolf and Lohmann, "A strictly dissipative state space representation of second
order systems"). If γ D ≤ ρ² K, the blocks off the diagonal are at most ρ times those on it. So both matrices are
bounded by block diagonal ones, and nothing of twice the size is factorised.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Matrix, is_identity, same
from hybrid2fmu.proof.allowances import ASYMMETRY
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky
from hybrid2fmu.proof.system import System


@dataclass(frozen=True, eq=False)
class Structure:
    """The matrices of a system with E = diag(I, M) and A = [0 I; −K −D], in which only D depends on the mode."""

    M: Matrix
    K: Matrix
    dampings: list[Matrix]

    @staticmethod
    def of(system: System) -> Structure:
        """CheckError if the system has another form. Its modes must be known to share one E."""
        first = system.modes[system.initial]
        half = first.size // 2
        E = sparse.csr_array(sparse.eye_array(first.size) if first.E is None else first.E.high)
        flows = [sparse.csr_array(mode.A.high) for mode in system.modes.values()]
        found = Structure(E[half:, half:], -flows[0][half:, :half], [-A[half:, half:] for A in flows])
        if first.size % 2 or not (
            is_identity(E[:half, :half])
            and not any(part.count_nonzero() for part in (E[:half, half:], E[half:, :half]))
            and all(is_identity(A[:half, half:]) and not A[:half, :half].count_nonzero() for A in flows)
            and all(same(-A[half:, :half], found.K) for A in flows)
        ):
            raise CheckError("the model is not a structure whose modes differ only in their damping.")
        if any((abs(part - part.T) > ASYMMETRY * abs(part)).nnz for part in found._parts):
            raise CheckError("the structure's mass, stiffness or damping is not symmetric.")
        return found

    @property
    def _parts(self) -> list[Matrix]:
        return [self.M, self.K, *self.dampings]

    @property
    def round_off(self) -> float:
        """By how much the matrices were changed in taking them as symmetric."""
        return ASYMMETRY * any((part != part.T).nnz for part in self._parts)

    def rows(self, gamma: float) -> Matrix:
        """What multiplies the equations. With γ a power of two it is exact."""
        one = sparse.eye_array(self.M.shape[0])
        return sparse.block_array([[self.K, gamma * one], [gamma * self.M, one]], format="csr")

    def floors(self, gamma: float, rho: float) -> tuple[SparseCholesky, list[SparseCholesky]]:
        """Lower bounds of the energy and of each mode's losses. LinAlgError if γ is too large for them."""
        if not (0 < rho < 1 and gamma > 0 and np.frexp(gamma)[0] == 0.5):
            raise CheckError("gamma must be a power of two, and rho must lie between 0 and 1.")
        losses = []
        for D in self.dampings:
            SparseCholesky(rho**2 * self.K - gamma * D)
            # The second block also shows that γ M < D, and so γ² M < ρ² K, which the energy's bound needs.
            blocks = (2 - rho) * gamma * self.K, (2 - rho) * D - 2 * gamma * self.M
            losses.append(SparseCholesky.of(sparse.block_diag(blocks, "csr")))
        return SparseCholesky.of((1 - rho) * sparse.block_diag([self.K, self.M], "csr")), losses
