"""A basis for a damped structure. Each shape serves as a position and as a velocity, so the small model is one too."""

from typing import Any

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.sparse_factors import definite_factors
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.proof.structure import Structure
from hybrid2fmu.reduction.large.basis import Basis, new_directions


class PairedBasis(Basis):
    """No matrix of twice the size is factorised for it."""

    def __init__(self, system: Dissipative, start: Array) -> None:
        assert system.structure is not None
        self.structure: Structure = system.structure
        self.shapes = np.zeros((len(start) // 2, 0))
        self.unweighing = definite_factors(self.structure.K - system.gamma**2 * self.structure.M)
        super().__init__(system, start)

    def _first_columns(self, start: Array) -> list[Array]:
        """The start, and how the structure yields to a steady force at each input and each output."""
        half = len(self.shapes)
        ports = [flow.B[half:] for flow in self.system.sides[0]]
        ports += [part for flow in self.system.sides[1] for part in (flow.B[:half], flow.B[half:])]
        yielding = self.unweighing.solve(np.hstack(ports))
        starts = linalg.block_diag(start[:half, None], start[half:, None])
        return [starts, np.vstack([yielding, 0 * yielding])]

    def grow(self, columns: Array) -> None:
        """Add the shape of each column's position or velocity, whichever holds more of its energy."""
        M, K, (positions, velocities) = self.structure.M, self.structure.K, np.vsplit(columns, 2)
        is_still = (positions * (K @ positions)).sum(axis=0) >= (velocities * (M @ velocities)).sum(axis=0)
        new = new_directions(np.where(is_still, positions, velocities), self.shapes, K)
        self.shapes = np.hstack([self.shapes, new])
        super().grow(linalg.block_diag(new, new))

    def _rates(self) -> tuple[float, float]:
        """Below the lowest natural frequency, one shift is as good as another."""
        M, K = self.structure.M, self.structure.K
        lowest = np.linalg.eigvalsh(self.shapes.T @ (M @ self.shapes))[-1] ** -0.5
        return float(lowest), float((K.diagonal() / M.diagonal()).max() ** 0.5)

    def _factorised(self, shift: float, mode: int | None) -> Any:
        dampings = self.structure.dampings
        return _Shifted(self, shift, sum(dampings) / len(dampings) if mode is None else dampings[mode])


class _Shifted:
    """Solves with s H − K = T (s E − A), for T = [K, γ I; γ M, I], by eliminating the velocities."""

    def __init__(self, basis: PairedBasis, shift: float, damping: Any) -> None:
        self.shift, self.gamma, self.unweighing = shift, basis.system.gamma, basis.unweighing
        self.M, self.drag = basis.structure.M, shift * basis.structure.M + damping
        self.dynamic = definite_factors(basis.structure.K + shift * self.drag)
        self.nnz = self.dynamic.nnz

    def solve(self, columns: Array, trans: str) -> Array:
        first, second = np.vsplit(columns, 2)
        if trans == "N":
            slip = self.unweighing.solve(first - self.gamma * second)
            position = self.dynamic.solve(second - self.gamma * (self.M @ slip) + self.drag @ slip)
            return np.vstack([position, self.shift * position - slip])
        lower = self.dynamic.solve(first + self.shift * second)
        position = self.unweighing.solve(self.drag @ lower - second - self.gamma * (self.M @ lower))
        return np.vstack([position, lower - self.gamma * position])
