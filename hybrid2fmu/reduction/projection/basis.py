"""The basis of a projection that is to be proved: a Krylov basis, grown by the residuals that the proof measures."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.reduction.algebra import symmetric
from hybrid2fmu.reduction.projection.gramian import Excitations
from hybrid2fmu.reduction.projection.krylov import KrylovBasis, new_directions
from hybrid2fmu.threads import checkpoint

_FEWEST_DIRECTIONS = 6
_WORTH_A_SOLVE = 0.05


@dataclass(frozen=True, eq=False)
class NewDirections:
    """Columns that would cure one side's largest residuals, with the falling ``sizes`` of these."""

    columns: Array
    sizes: Array


class Basis:
    """V with Vᵀ H V = I, and each mode's ``A`` = Vᵀ K V. Side 0 is the system itself, and side 1 its transpose."""

    def __init__(self, system: Dissipative, krylov: KrylovBasis) -> None:
        self.system, self.H, self.pencils = system, system.H, krylov.pencils
        matrices = [flow.K for flow in system.sides[0]]
        self.mean = sparse.csr_array(sum(matrices) / len(matrices))
        self.V = np.zeros((self.H.shape[0], 0))
        self.A = [np.zeros((0, 0)) for _ in system.sides[0]]
        self.include(krylov)

    def include(self, krylov: KrylovBasis) -> None:
        """Add its vectors. The proof covers inputs of any speed, so add the fastest response to each signal too."""
        self.grow(krylov.V)
        for flows in self.system.sides:
            self.grow(np.hstack([flow.loss.solve(flow.B) for flow in flows]))
            self.grow(self.system.metric.solve(np.hstack([flow.B for flow in flows])))

    def _solve(self, shift: int, mode: int, columns: Array, side: int) -> Array:
        """With s H − K at the shift of that number."""
        return self.pencils.solve(shift, mode, columns, side)

    @property
    def size(self) -> int:
        """The number of columns."""
        return int(self.V.shape[1])

    def small(self, side: int) -> list[tuple[Array, Array]]:
        """A and B of each mode, on one side."""
        return [
            (A.T if side else A, self.V.T @ flow.B) for A, flow in zip(self.A, self.system.sides[side], strict=True)
        ]

    def grow(self, columns: Array) -> None:
        """Add what is new in ``columns``."""
        lasting = self.system.lasting
        new = new_directions(columns, np.hstack([lasting.U, self.V]) if lasting else self.V, self.H)
        old, self.V = self.V, np.hstack([self.V, new])
        for number, flow in enumerate(self.system.sides[0]):
            rows = (flow.K.T @ new).T @ old
            self.A[number] = np.hstack([np.vstack([self.A[number], rows]), self.V.T @ (flow.K @ new)])

    def sorted_by_rate(self) -> Array:
        """A rotation that sorts slow columns from fast ones, so that neither is lost in the other's round-off."""
        return np.asarray(np.linalg.eigh(-symmetric(np.mean(self.A, axis=0)))[1])

    def new_directions(self, side: int, excitations: Excitations) -> NewDirections:
        """Solve with the largest residuals at their own rates, and keep what is new."""
        found, sizes = [], []
        for mode, (flow, (A, _)) in enumerate(zip(self.system.sides[side], self.small(side), strict=True)):
            for shift, states in excitations[mode].items():
                checkpoint(f"{self.size} vectors, residuals at the rate {self.pencils.rates[shift]:.2g}")
                lifted, rates = np.hsplit(self.V @ np.hstack([states, A @ states]), 2)
                residual = flow.K @ lifted - self.H @ rates
                # A residual is rough, so the diagonal of the dissipation ranks its directions well enough.
                mixes = np.linalg.eigh(residual.T @ (residual / flow.loss.matrix.diagonal()[:, None]))[1]
                residual = residual @ mixes[:, -max(_FEWEST_DIRECTIONS, self.size // (10 * len(excitations))) :]
                values, mixes = np.linalg.eigh(2 * symmetric(residual.T @ flow.loss.solve(residual)))
                found.append((shift, mode, residual @ mixes))
                sizes.append(np.sqrt(np.abs(values)))
        least = _WORTH_A_SOLVE * max(own[-1] for own in sizes)
        columns = [
            self._solve(shift, mode, residual[:, own >= least], side)
            for (shift, mode, residual), own in zip(found, sizes, strict=True)
            if own[-1] >= least
        ]
        return self._ranked(np.hstack(columns), np.concatenate([own[own >= least] for own in sizes]))

    def _ranked(self, columns: Array, sizes: Array) -> NewDirections:
        """Rank them in the norm of the dissipation. In that of H they look alike, and the growth stalls."""
        if lasting := self.system.lasting:
            columns = columns - lasting.U @ (lasting.U.T @ (self.H @ columns))
        loss = -(self.mean + self.mean.T)
        inner = -2 * symmetric(np.mean(self.A, axis=0))
        new = columns - self.V @ np.linalg.solve(inner, self.V.T @ (loss @ columns))
        gram = new.T @ (loss @ new)
        scale = sizes / np.sqrt(np.abs(gram.diagonal()) + 1e-300)
        values, mixes = np.linalg.eigh(gram * scale * scale[:, None])
        return NewDirections(new @ (scale[:, None] * mixes[:, ::-1]), np.sqrt(np.abs(values[::-1])))
