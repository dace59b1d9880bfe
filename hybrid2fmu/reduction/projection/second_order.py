"""That basis for a damped structure. Each shape serves as a position and as a velocity."""

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.sparse_factors import definite_factors
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.proof.structure import Structure
from hybrid2fmu.reduction.projection.basis import Basis
from hybrid2fmu.reduction.projection.krylov import KrylovBasis, new_directions


class PairedBasis(Basis):
    """No matrix of twice the size is factorised for it."""

    def __init__(self, system: Dissipative, krylov: KrylovBasis) -> None:
        assert system.structure is not None
        self.structure: Structure = system.structure
        self.shapes = np.zeros((krylov.pencils.size, 0))
        self._rows = definite_factors(self.structure.K - system.gamma**2 * self.structure.M)
        super().__init__(system, krylov)

    def include(self, krylov: KrylovBasis) -> None:
        """Add its shapes."""
        self.grow(np.vstack([krylov.V, 0 * krylov.V]))

    def grow(self, columns: Array) -> None:
        """Add the shape of each column's position or velocity, whichever holds more of its energy."""
        M, K, (positions, velocities) = self.structure.M, self.structure.K, np.vsplit(columns, 2)
        is_still = (positions * (K @ positions)).sum(axis=0) >= (velocities * (M @ velocities)).sum(axis=0)
        new = new_directions(np.where(is_still, positions, velocities), self.shapes, K)
        self.shapes = np.hstack([self.shapes, new])
        super().grow(linalg.block_diag(new, new))

    def _solve(self, shift: int, mode: int, columns: Array, side: int) -> Array:
        """Here s H − K = T (s E − A), for T = [K, γ I; γ M, I]. The velocities are eliminated."""
        s, gamma, M = self.pencils.shifts[shift], self.system.gamma, self.structure.M
        drag = s * M + (self.pencils.mean if self.pencils.is_shared else self.pencils.polynomials[mode])[1]
        first, second = np.vsplit(columns, 2)
        if side == 0:
            slip = self._rows.solve(first - gamma * second)
            position = self.pencils.solve(shift, mode, second - gamma * (M @ slip) + drag @ slip, side)
            return np.vstack([position, s * position - slip])
        lower = self.pencils.solve(shift, mode, first + s * second, side)
        position = self._rows.solve(drag @ lower - second - gamma * (M @ lower))
        return np.vstack([position, lower - gamma * position])
