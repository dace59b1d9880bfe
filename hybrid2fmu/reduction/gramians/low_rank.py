"""Find the factored Gramians of a large sparse model.

The dense iteration runs on a Galerkin projection. After each sweep the basis grows by what the residual
shows to be missing, through sparse solves with shifted matrices. A coarse pass gives the singular values
that set the weights and the accuracy of the fine one.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.sparse_factors import diagonal_lu
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.proof.factored import FactoredGramians, least_shift, span_of
from hybrid2fmu.proof.gramians import Balanced
from hybrid2fmu.reduction.algebra import is_symmetric, symmetric
from hybrid2fmu.reduction.balancing import ROUND_OFF, Balancing
from hybrid2fmu.reduction.gramians.iteration import Iteration
from hybrid2fmu.reduction.gramians.solution import Solution
from hybrid2fmu.reduction.inequalities.problem import FlowInequality, Problem
from hybrid2fmu.reduction.orders import Goal
from hybrid2fmu.threads import checkpoint, in_parallel

log = logging.getLogger(__name__)

LARGEST_BASIS = 2000
_FLOOR_SHARE = 0.1
"""The share of the bound that the shifts may take."""
_SLACKS = (1500, 100, 10)
"""For each try: by how much the residual outside the basis may exceed the shift."""
_DEPTH = 100
"""The basis grows by directions this far below that aim, which saves rounds."""


class _Subspace:
    """A growing H-orthonormal basis U for one side, and the flows projected on it."""

    def __init__(self, system: Dissipative, side: int, state: Array) -> None:
        self.flows, self.H = system.sides[side], system.metric.matrix
        self.U = self.floor = np.zeros((len(state), 0))
        self.A = [np.zeros((0, 0)) for _ in self.flows]
        self._shifted: dict[tuple[int, int], Callable[[Array], Array]] = {}
        starts = [solver.solve(flow.B) for flow in self.flows for solver in (system.metric, flow.loss)]
        self.grow(np.hstack([*starts, state[:, None], np.ones((len(state), 1))]))
        if state.any():
            self.floor = state[:, None] * np.sqrt(self.problem().magnitude / (state @ (self.H @ state)))

    def grow(self, columns: Array) -> int:
        """Add what is new in ``columns``; return how many directions that is."""
        lengths = np.sqrt(np.einsum("ij,ij->j", columns, self.H @ columns))
        new = columns[:, lengths > 0] / lengths[lengths > 0]
        for least in (1e-10, 0.1):
            new = new - self.U @ (self.U.T @ (self.H @ new))
            values, vectors = np.linalg.eigh(new.T @ (self.H @ new))
            new = new @ (vectors[:, values > least] / np.sqrt(values[values > least]))
        old, self.U = self.U, np.hstack([self.U, new])
        for number, flow in enumerate(self.flows):
            rows = (flow.K.T @ new).T @ old
            self.A[number] = np.hstack([np.vstack([self.A[number], rows]), self.U.T @ (flow.K @ new)])
        return int(new.shape[1])

    def problem(self) -> Problem:
        """The projected inequalities."""
        size = self.U.shape[1]
        flows = []
        for A, flow in zip(self.A, self.flows, strict=True):
            flows.append(
                FlowInequality(0, symmetric(A) if is_symmetric(flow.K) else A, self.U.T @ flow.B, np.zeros((0, size)))
            )
        return Problem([size], flows, floors={0: self.U.T @ (self.H @ self.floor)})

    def _solve(self, number: int, decade: int, columns: Array) -> Array:
        if (number, decade) not in self._shifted:
            self._shifted[number, decade] = diagonal_lu(10.0**decade * self.H - self.flows[number].K).solve
        return self._shifted[number, decade](columns)

    def missing(self, problem: Problem, P: Array, wanted: float) -> tuple[Array, float]:
        """Directions in which U P Uᵀ leaves a residual outside the basis, and the size of the largest."""
        found = []
        for number, (flow, small) in enumerate(zip(self.flows, problem.flows, strict=True)):
            rates, vectors = small.lyapunov.poles, small.lyapunov.U
            if small.lyapunov.T is not None:
                rates, vectors = np.linalg.eigh(symmetric(small.A))
            speeds = np.linalg.norm(small.A @ vectors, axis=0)
            weighted = P @ (vectors / np.sqrt(2 * np.abs(rates)))
            moved, decades = small.A @ weighted, np.round(np.log10(speeds)).astype(int)
            for decade in np.unique(decades).tolist():
                band = flow.K @ (self.U @ weighted[:, decades == decade])
                band -= self.H @ (self.U @ moved[:, decades == decade])
                # The residual is rough, so the diagonal of the shifted matrix measures it well enough.
                scaled = band / np.sqrt(2 * (10.0**decade * self.H.diagonal() - flow.K.diagonal()))[:, None]
                values, mixes = np.linalg.eigh(scaled.T @ scaled)
                found.append((number, decade, band, np.sqrt(np.abs(values)), mixes))
        largest = max(sizes.max() for *_, sizes, _ in found)
        if largest <= wanted:
            return self.U[:, :0], largest
        least = max(wanted / _DEPTH, 1e-3 * largest)
        parts = [
            (self._solve(number, decade, band @ mixes[:, sizes > least / 3]), sizes[sizes > least / 3])
            for number, decade, band, sizes, mixes in found
            if sizes.max() > least / 3
        ]
        # Choose among them in the norm of the losses: in that of H they look alike, and growth stalls.
        loss, new = self.flows[0].loss.matrix, np.hstack([columns for columns, _ in parts])
        new -= self.U @ np.linalg.solve(-(self.A[0] + self.A[0].T), self.U.T @ (loss @ new))
        gram = new.T @ (loss @ new)
        scale = np.concatenate([sizes for _, sizes in parts]) / np.sqrt(np.abs(gram.diagonal()) + 1e-300)
        values, mixes = np.linalg.eigh(gram * scale * scale[:, None])
        return new @ (scale[:, None] * mixes[:, values > least**2]), largest

    def factor(self, P: Array, least: float) -> Array:
        """Z with Z Zᵀ = U P Uᵀ, but for eigenvalues below ``least``."""
        values, vectors = np.linalg.eigh(P)
        kept = values > min(least, values[-1] / 2)
        return np.asarray(self.U @ (vectors[:, kept] * np.sqrt(values[kept])))

    def coarse(self) -> tuple[Array, float]:
        """A rough factor, and the size of the Gramian."""
        for _ in range(8):
            problem = self.problem()
            P, iteration = problem.start(), Iteration(problem, problem.identity())
            for _ in range(2):
                iteration.sweep(P, 1.0)
            size = float(np.linalg.eigvalsh(P[0])[-1])
            checkpoint(f"coarse basis of {len(P[0])} vectors")
            factor = self.factor(P[0], 1e-9 * size)
            if not self.grow(self.missing(problem, P[0], 1e-3 * size)[0]):
                break
        return factor, size or 1.0

    def fine(self, shift: float, slack: float, weight: Callable[[Array], Array]) -> Array:
        """A factor that needs about ``shift`` times H⁻¹ beside it. ``weight`` projects the objective on U.

        The slack that the sweeps leave inside the basis absorbs most of a residual outside it. So where a
        larger basis is dear, that residual may be up to ``slack`` times the shift.
        """
        P = np.zeros((0, 0))
        for turn in range(30):
            problem = self.problem()
            identity = problem.identity()[0]
            if len(self.flows) == 1 and not self.floor.size:
                P, change = problem.flows[0].lyapunov.solve(problem.flows[0].B), 0.0
            else:
                shifted = [(np.pad(P, (0, len(identity) - len(P))) if turn else problem.start()[0]) + shift * identity]
                iteration = Iteration(problem, [weight(self.U)])
                for step in (1.3,) if turn else (0.5, 0.75, 1.0):
                    change = iteration.sweep(shifted, step)
                P = shifted[0] - shift * identity
            new, largest = self.missing(problem, P, shift * (min(slack, (len(P) / 18) ** 2) if change else 1))
            checkpoint(f"basis of {len(P)} vectors, residual {largest / shift:.0f} times the aim")
            if len(P) + new.shape[1] > LARGEST_BASIS or not self.grow(new):
                break
        return self.factor(np.pad(P, (0, self.U.shape[1] - len(P))), shift / 10)


@dataclass(frozen=True, eq=False)
class LowRankSolver:
    """Factored Gramians for a sparse model whose modes all dissipate one energy."""

    model: HybridModel
    system: Dissipative

    def solve(self, goal: Goal, refine: bool | None) -> Solution:
        """Tuning is cheap here, so it is done unless refused."""
        return _solve(self.model, self.system, goal, refine is not False)


class _Balancing(Balancing):
    """The columns are made when they are asked for, as a plain truncation needs few of them."""

    def __init__(self, system: Dissipative, gramians: FactoredGramians) -> None:
        self._shared: Balanced = span_of(system, gramians).balanced()
        vars(self)["values"] = self._shared.values

    def _leading(self, order: int) -> tuple[Array, Array]:
        V, W = self._shared.bases(np.eye(order))
        return np.ascontiguousarray(V.high), np.ascontiguousarray(W.high)

    @cached_property
    def _all(self) -> tuple[Array, Array]:
        return self._leading(self._shared.most_states)

    V = property(lambda self: self._all[0])
    W = property(lambda self: self._all[1])

    @property
    def usable(self) -> int:
        """How many states have a singular value above round-off."""
        return min(self._shared.most_states, int((self.values > ROUND_OFF * self.values[0]).sum()))

    def bases(self, order: int) -> tuple[Array, Array]:
        """V and W for that order."""
        return super().bases(order) if order > self.usable or "_all" in vars(self) else self._leading(order)


def _solve(model: HybridModel, system: Dissipative, goal: Goal, refine: bool) -> Solution:
    """The best solution found. P covers the initial state."""
    size, state = len(system.weights), model.initial_state

    def solution(gramians: FactoredGramians) -> Solution:
        balancings = dict.fromkeys(model.reachable, _Balancing(system, gramians))
        return Solution.of(Certificate(factored=gramians), balancings, "low-rank", goal)

    def begin(side: int) -> tuple[_Subspace, Array, float]:
        space = _Subspace(system, side, state * (side == 0))
        return space, *space.coarse()

    (P_space, Z, P_size), (Q_space, Y, Q_size) = in_parallel(size, begin)
    rough = solution(FactoredGramians(system.weights, Z, 1e-12 * P_size, Y, 1e-12 * Q_size))
    order = min(rough.orders.values())
    aim = rough.bound if goal.orders is not None else goal.tolerance
    level = float(np.clip(_FLOOR_SHARE * aim / (2 * size * np.sqrt(P_size * Q_size)), 1e-11, 1e-6))
    shifts = level * P_size, level * Q_size
    guide = _Balancing(system, FactoredGramians(system.weights, Z, shifts[0], Y, shifts[1])) if refine else None
    found = []
    for power, slack in zip((0.7, 0.4, 0.0) if refine else (0.0, 0.0), _SLACKS, strict=False):

        def finish(side: int, power: float = power, slack: float = slack) -> tuple[Array, float]:
            weight = _weight(system, guide, side, order, power, np.sqrt(shifts[1 - side] / shifts[side]))
            factor = (P_space, Q_space)[side].fine(shifts[side], slack, weight)
            # The shift comes from the check itself, so the result is proved as it stands.
            return factor, max(1.001 * least_shift(system, side, factor), 1e-3 * shifts[side])

        (Z, epsilon), (Y, delta) = in_parallel(size, finish)
        found.append(solution(FactoredGramians(system.weights, Z, epsilon, Y, delta)))
        if epsilon * delta <= 100 * shifts[0] * shifts[1]:
            break
        log.info("The iteration was slow to settle; trying milder weights on a larger basis.")
    return min(found, key=lambda one: one.rank)


def _weight(
    system: Dissipative, guide: Balancing | None, side: int, order: int, power: float, level: float
) -> Callable[[Array], Array]:
    """The objective of ``DenseSolver._weights``. Outside the span of ``guide`` it is ``level`` times H."""
    if guide is None or not power:
        return lambda U: level * np.eye(U.shape[1])
    count = guide.V.shape[1]
    covectors = guide.W if side == 0 else system.metric.matrix @ guide.V
    shares = np.minimum(1, guide.values[min(order, count - 1)] / guide.values[:count]) ** power
    span = np.linalg.qr(system.metric.whiten(covectors))[0]

    def project(U: Array) -> Array:
        inside, balanced = (system.metric.upper @ U).T @ span, U.T @ covectors
        outside = (1 + 1e-9) * np.eye(U.shape[1]) - inside @ inside.T
        return symmetric((balanced * shares) @ balanced.T + level * outside)

    return project
