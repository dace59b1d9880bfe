"""A growing basis for a large dissipative system, and the small system that it gives."""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from hybrid2fmu.model.matrices import Array, Matrix
from hybrid2fmu.model.sparse_factors import definite_factors
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.reduction.algebra import Lyapunov, root, symmetric
from hybrid2fmu.reduction.large.reach import Excitations
from hybrid2fmu.threads import checkpoint, in_parallel

_FEWEST_SHIFTS, _MOST_SHIFTS = 4, 8
_FEWEST_DIRECTIONS = 6
_WORTH_A_SOLVE = 0.05
_MOST_ENTRIES = 6e7
"""Each mode gets shifted factorisations of its own if they have no more entries in all. Else the mean serves."""


@dataclass(frozen=True, eq=False)
class Wanted:
    """Columns that would cure one side's largest residuals, with the falling ``sizes`` of these."""

    columns: Array
    sizes: Array


def new_directions(columns: Array, known: Array, metric: Matrix) -> Array:
    """An orthonormal basis of what ``columns`` add to the orthonormal ``known`` ones."""
    lengths = np.sqrt(np.einsum("ij,ij->j", columns, metric @ columns))
    new = columns[:, lengths > 0] / lengths[lengths > 0]
    for least in (1e-13, 0.1):
        for _ in range(2):
            new = new - known @ (known.T @ (metric @ new))
        values, vectors = np.linalg.eigh(new.T @ (metric @ new))
        new = new @ (vectors[:, values > least] / np.sqrt(values[values > least]))
    return np.asarray(new)


class Basis:
    """V with Vᵀ H V = I. Side 0 is the system itself, and side 1 its transpose."""

    def __init__(self, system: Dissipative, start: Array) -> None:
        self.system, self.H = system, system.H
        matrices = [flow.K for flow in system.sides[0]]
        self.mean = sparse.csr_array(sum(matrices) / len(matrices))
        self.V = np.zeros((len(start), 0))
        self.A = [np.zeros((0, 0)) for _ in system.sides[0]]
        for columns in self._first_columns(start):
            self.grow(columns)
        slowest, fastest = self._rates()
        count = int(np.clip(np.log10(fastest / slowest) + 1, 2, _MOST_SHIFTS))
        self.shifts = np.geomspace(slowest, max(fastest, 10 * slowest), count)
        self._factors: dict[tuple[int, int], Any] = {}

    def _first_columns(self, start: Array) -> list[Array]:
        """The start, and the slowest and the fastest answer to each input and each output."""
        columns = [start[:, None]]
        for flows in self.system.sides:
            columns.append(np.hstack([flow.loss.solve(flow.B) for flow in flows]))
            columns.append(self.system.metric.solve(np.hstack([flow.B for flow in flows])))
        return columns

    def _rates(self) -> tuple[float, float]:
        """About the slowest and the fastest."""
        slowest = min(np.linalg.eigvalsh(-symmetric(A))[0] for A in self.A)
        return slowest, max((abs(flow.K).sum(axis=1) / self.H.diagonal()).max() for flow in self.system.sides[0]) / 3

    def factorise(self) -> None:
        """Factorise at each shift, for each mode or for their mean, unless the factors are there."""
        if self._factors:
            return
        first = self._factorised(self.shifts[0], None)
        # Where the factors are the bulk of the memory, fewer shifts and a few more vectors cost less.
        modes, count = len(self.A), min(len(self.shifts), max(_FEWEST_SHIFTS, int(2 * _MOST_ENTRIES / first.nnz)))
        self.shifts = np.geomspace(self.shifts[0], self.shifts[-1], count)
        is_shared = modes == 1 or first.nnz * count * modes > _MOST_ENTRIES
        keys = [(shift, mode) for shift in range(count) for mode in ([0] if is_shared else range(modes))]

        def factorise(half: int) -> dict[tuple[int, int], Any]:
            found = {}
            for shift, mode in keys[is_shared + half :: 2]:
                checkpoint(f"factorising at the rate {self.shifts[shift]:.2g}")
                found[shift, mode] = self._factorised(self.shifts[shift], None if is_shared else mode)
            return found

        self._factors = {(0, 0): first} | operator.or_(*in_parallel(len(self.V), factorise))

    def take_factors_of(self, other: "Basis") -> None:
        """Take over the shifts and the factorisations of a basis for the same modes, whatever its signals."""
        self.shifts, self._factors, other._factors = other.shifts, other._factors, {}

    def make_room(self) -> None:
        """Drop the factors of a very large model before a proof, which is the peak of memory and usually the end."""
        if sum(factors.nnz for factors in self._factors.values()) > _MOST_ENTRIES:
            self._factors = {}

    def _factorised(self, shift: float, mode: int | None) -> Any:
        """For one mode, or for their mean. The shift is counted from the fastest growth of a lasting state."""
        if lasting := self.system.lasting:
            shift += max(0.0, *(np.linalg.eigvalsh(symmetric(A))[-1] for A in lasting.flows.values()))
        return definite_factors(shift * self.H - (self.mean if mode is None else self.system.sides[0][mode].K))

    @property
    def size(self) -> int:
        """The number of columns."""
        return int(self.V.shape[1])

    def small(self, side: int) -> list[tuple[Array, Array]]:
        """A and B of each mode, on one side."""
        return [
            (A.T if side else A, self.V.T @ flow.B) for A, flow in zip(self.A, self.system.sides[side], strict=True)
        ]

    def singular_values(self) -> Array:
        """The Hankel singular values of the sums of the small modes' own Gramians.

        These come from Lyapunov equations, so unlike the Gramians of the descent they do not depend on round-off.
        """
        solvers = [Lyapunov(A) for A in self.A]
        P = np.sum([own.solve(B) for own, (_, B) in zip(solvers, self.small(0), strict=True)], axis=0)
        Q = np.sum([own.adjoint().solve(C) for own, (_, C) in zip(solvers, self.small(1), strict=True)], axis=0)
        return np.asarray(linalg.svdvals(root(Q).T @ root(P)))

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

    def wanted(self, side: int, excitations: Excitations) -> Wanted:
        """Solve with the largest residuals at their own rates, and keep what is new."""
        found, sizes = [], []
        for mode, (flow, (A, _)) in enumerate(zip(self.system.sides[side], self.small(side), strict=True)):
            for shift, states in excitations[mode].items():
                checkpoint(f"{self.size} vectors, residuals at the rate {self.shifts[shift]:.2g}")
                lifted, rates = np.hsplit(self.V @ np.hstack([states, A @ states]), 2)
                residual = flow.K @ lifted - self.H @ rates
                # A residual is rough, so the diagonal of the losses ranks its directions well enough.
                mixes = np.linalg.eigh(residual.T @ (residual / flow.loss.matrix.diagonal()[:, None]))[1]
                residual = residual @ mixes[:, -max(_FEWEST_DIRECTIONS, self.size // (10 * len(excitations))) :]
                values, mixes = np.linalg.eigh(2 * symmetric(residual.T @ flow.loss.solve(residual)))
                found.append((self._factors.get((shift, mode)) or self._factors[shift, 0], residual @ mixes))
                sizes.append(np.sqrt(np.abs(values)))
        least = _WORTH_A_SOLVE * max(own[-1] for own in sizes)
        pairs = [(*one, own >= least) for one, own in zip(found, sizes, strict=True) if own[-1] >= least]
        columns = np.hstack([factors.solve(residual[:, kept], "NT"[side]) for factors, residual, kept in pairs])
        return self._new_in(columns, np.concatenate([own[own >= least] for own in sizes]))

    def _new_in(self, columns: Array, sizes: Array) -> Wanted:
        """Rank them in the norm of the losses: in that of H they look alike, and growth stalls."""
        if lasting := self.system.lasting:
            columns = columns - lasting.U @ (lasting.U.T @ (self.H @ columns))
        loss = -(self.mean + self.mean.T)
        inner = -2 * symmetric(np.mean(self.A, axis=0))
        new = columns - self.V @ np.linalg.solve(inner, self.V.T @ (loss @ columns))
        gram = new.T @ (loss @ new)
        scale = sizes / np.sqrt(np.abs(gram.diagonal()) + 1e-300)
        values, mixes = np.linalg.eigh(gram * scale * scale[:, None])
        return Wanted(new @ (scale[:, None] * mixes[:, ::-1]), np.sqrt(np.abs(values[::-1])))
