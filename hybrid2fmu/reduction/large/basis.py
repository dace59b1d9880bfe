"""A growing basis for a large dissipative system, and the small system that it gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.factored import Dissipative
from hybrid2fmu.reduction.algebra import symmetric
from hybrid2fmu.threads import checkpoint, in_parallel

_DECADES_APART = 1.0
_MOST_SHIFTS = 8
_DIRECTIONS = 8


@dataclass(frozen=True, eq=False)
class Excitation:
    """Columns [x̂; u] for each mode, whose residuals have a mean square of the input's 1, at one of the ``shifts``."""

    shift: int
    columns: Sequence[Array]


class Basis:
    """V with Vᵀ H V = I. Side 0 is the system itself, and side 1 its transpose."""

    def __init__(self, system: Dissipative, start: Array) -> None:
        self.system, self.H = system, system.metric.matrix
        self.mean = sparse.csr_array(sum(flow.K for flow in system.sides[0]) / len(system.sides[0]))
        self.V = np.zeros((len(start), 0))
        self.A = [np.zeros((0, 0)) for _ in system.sides[0]]
        self.grow(start[:, None])
        for flows in system.sides:
            self.grow(np.hstack([flow.loss.solve(flow.B) for flow in flows]))
            self.grow(system.metric.solve(np.hstack([flow.B for flow in flows])))
        slowest = min(np.linalg.eigvalsh(-symmetric(A))[0] for A in self.A)
        fastest = max((abs(flow.K).sum(axis=1) / self.H.diagonal()).max() for flow in system.sides[0]) / 3
        count = int(np.clip(np.log10(fastest / slowest) / _DECADES_APART + 1, 2, _MOST_SHIFTS))
        self.shifts = np.geomspace(slowest, max(fastest, 10 * slowest), count)
        halves = in_parallel(len(start), lambda half: [self._factorised(shift) for shift in self.shifts[half::2]])
        self._solves = [halves[number % 2][number // 2] for number in range(count)]

    def _factorised(self, shift: float) -> Callable[..., Array]:
        """The symmetric part is definite, so diagonal pivots are safe, and they keep the fill low."""
        checkpoint(f"factorising at the rate {shift:.2g}")
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        solve: Callable[..., Array] = sparse_linalg.splu(sparse.csc_array(shift * self.H - self.mean), **options).solve
        return solve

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
        lengths = np.sqrt(np.einsum("ij,ij->j", columns, self.H @ columns))
        new = columns[:, lengths > 0] / lengths[lengths > 0]
        for least in (1e-13, 0.1):
            for _ in range(2):
                new = new - self.V @ (self.V.T @ (self.H @ new))
            values, vectors = np.linalg.eigh(new.T @ (self.H @ new))
            new = new @ (vectors[:, values > least] / np.sqrt(values[values > least]))
        old, self.V = self.V, np.hstack([self.V, new])
        for number, flow in enumerate(self.system.sides[0]):
            rows = (flow.K.T @ new).T @ old
            self.A[number] = np.hstack([np.vstack([self.A[number], rows]), self.V.T @ (flow.K @ new)])

    def turn_to_modes(self) -> None:
        """Sort slow columns from fast ones, so that neither is lost in the other's round-off."""
        turn = np.linalg.eigh(-symmetric(np.mean(self.A, axis=0)))[1]
        self.V = self.V @ turn
        self.A = [self.V.T @ (flow.K @ self.V) for flow in self.system.sides[0]]

    def wanted(self, side: int, excitations: Sequence[Excitation]) -> tuple[Array, Array, float]:
        """Columns that would cure the largest residuals, the size of each one's residual, and the largest gain."""
        flows, small = self.system.sides[side], self.small(side)
        found, sizes, gain = [], list[float](), 0.0
        for excitation in excitations:
            checkpoint(f"{self.size} vectors, residuals at the rate {self.shifts[excitation.shift]:.2g}")
            leading, square = list[tuple[float, Array]](), 0.0
            for flow, (A, B), columns in zip(flows, small, excitation.columns, strict=True):
                states, inputs = columns[: self.size], columns[self.size :]
                residual = flow.K @ (self.V @ states) + flow.B @ inputs - self.H @ (self.V @ (A @ states + B @ inputs))
                # A residual is rough, so the diagonal of the losses ranks its directions well enough.
                mixes = np.linalg.eigh(residual.T @ (residual / flow.loss.matrix.diagonal()[:, None]))[1]
                residual = residual @ mixes[:, -_DIRECTIONS:]
                values, mixes = np.linalg.eigh(2 * symmetric(residual.T @ flow.loss.solve(residual)))
                leading += zip(np.sqrt(np.abs(values)), (residual @ mixes).T, strict=True)
                square += float(np.abs(values).sum())
            gain = max(gain, square**0.5)
            own_sizes, directions = zip(*sorted(leading, key=lambda pair: -pair[0])[:_DIRECTIONS], strict=True)
            found.append(self._solves[excitation.shift](np.column_stack(directions), "NT"[side]))
            sizes += own_sizes
        return np.hstack(found), np.array(sizes), gain

    def grow_by_best(self, columns: Array, sizes: Array, most: int) -> None:
        """Choose among ``columns`` in the norm of the losses: in that of H they look alike, and growth stalls."""
        loss = -(self.mean + self.mean.T)
        inner = -2 * symmetric(np.mean(self.A, axis=0))
        new = columns - self.V @ np.linalg.solve(inner, self.V.T @ (loss @ columns))
        gram = new.T @ (loss @ new)
        scale = sizes / np.sqrt(np.abs(gram.diagonal()) + 1e-300)
        values, mixes = np.linalg.eigh(gram * scale * scale[:, None])
        count = min(most, int((values > 3e-3 * values[-1]).sum()))
        self.grow(new @ (scale[:, None] * mixes[:, len(values) - count :]))
