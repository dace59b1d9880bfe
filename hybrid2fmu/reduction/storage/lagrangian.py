"""A storage function for several modes and jumps, by an augmented Lagrangian that costs O(n³) a step.

Each inequality G ≤ 0 has a multiplier Λ, and adds |(Λ + ρ G)₊|² / 2ρ to the objective γ². L-BFGS minimises
that, the positive parts become the new multipliers, and ρ grows. Every inequality asks for a margin, so an S
that has not converged is already feasible.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.optimize import minimize

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import Lyapunov, congruence, drift, root
from hybrid2fmu.reduction.inequalities.problem import Gramians, Problem, Stalled
from hybrid2fmu.reduction.storage.problem import GainProblem
from hybrid2fmu.threads import checkpoint

_STEPS = 40
_FIRST_PENALTY = 10.0
_PENALTY_GROWTH = 1.6
_FIRST_MARGIN = 0.02
_WORST_COLUMNS = 40


@dataclass(frozen=True, eq=False)
class _Preconditioner:
    """The unknown Y of a node stands for the S that its mean flow Ā gives: Āᵀ S + S Ā + L⁻ᵀ Y L⁻¹ = 0.

    L Lᵀ holds the time constants of Ā. After a congruence by L a flow's inequality reads about −Y + ... ≤ 0,
    however stiff the model is.
    """

    forward: Lyapunov
    backward: Lyapunov
    L: Array
    inverse: Array

    @staticmethod
    def of(side: Problem, node: int) -> "_Preconditioner":
        mean = np.mean([flow.A for flow in side.flows if flow.node == node], axis=0)
        for R in side.mirrors.get(node, ()):
            mean = (mean + R @ mean @ np.linalg.inv(R)) / 2
        forward = Lyapunov(mean)
        if forward.poles.real.max() >= 0:
            raise Stalled("the mean of the modes is unstable, so they share no storage function")
        backward = forward.adjoint()
        L = root(backward.solve_full(np.eye(len(mean))))
        return _Preconditioner(forward, backward, L, np.linalg.inv(L))


class Lagrangian:
    """The objective for a vector that holds γ² and then each node's Y."""

    def __init__(self, problem: GainProblem, modes_differ_widely: bool = False) -> None:
        self.problem, self.side = problem, problem.side
        self.nodes = [_Preconditioner.of(self.side, node) for node in range(len(self.side.sizes))]
        # Each flow is stated in the time constants of the mean flow or, where those would not fit it, in its own.
        self.roots = [
            root(flow.lyapunov.adjoint().solve_full(np.eye(len(flow.A))))
            if modes_differ_widely
            else self.nodes[flow.node].L
            for flow in self.side.flows
        ]
        self.penalty, self.margin = _FIRST_PENALTY, _FIRST_MARGIN
        self.multipliers: list[Array | float] = [0.0] * (len(self.side.flows) + len(self.side.jumps) + 1)
        self.next_multipliers = self.multipliers
        self.vector = np.concatenate([[2.0], *(np.eye(size).ravel() for size in self.side.sizes)])
        self.evaluations = 0
        self.adjoint = Problem(self.side.sizes, [], mirrors=self.side.dual.mirrors)

    def round(self) -> tuple[Gramians, float]:
        """Minimise for the present multipliers, and then renew them. Return S, and the γ that it aims at."""
        accuracy = self.problem.effort.accuracy
        options = {"maxiter": _STEPS, "maxfun": 2 * _STEPS, "ftol": 1e-3 * accuracy**2, "gtol": 0, "maxcor": 8}
        result = minimize(self, self.vector, jac=True, method="L-BFGS-B", options=options)
        self.vector, self.evaluations = result.x, self.evaluations + max(result.nfev, _STEPS // 2)
        self.multipliers, self.penalty = self.next_multipliers, self.penalty * _PENALTY_GROWTH
        return self.storage(self.vector), math.sqrt(abs(self.vector[0]))

    def worst_cases(self) -> list[Array]:
        """For each flow, columns [x; u] of its multiplier, which is the mean square of the worst run in that mode."""
        found = []
        for L, multiplier in zip(self.roots, self.multipliers, strict=False):
            values, vectors = np.linalg.eigh(np.asarray(multiplier))
            factor, size = (vectors * np.sqrt(np.abs(values)))[:, -_WORST_COLUMNS:], len(L)
            found.append(np.vstack([L @ factor[:size], factor[size:]]))
        return found

    def storage(self, vector: Array) -> Gramians:
        parts = np.split(vector[1:], np.cumsum(np.square(self.side.sizes))[:-1])
        pairs = zip(self.nodes, parts, strict=True)
        S = [node.forward.solve_full(congruence(node.inverse.T, Y.reshape(node.L.shape))) for node, Y in pairs]
        return self.side.averaged(S, self.side.precision)

    def __call__(self, vector: Array) -> tuple[float, Array]:
        checkpoint(f"storage function, gain {math.sqrt(abs(vector[0])):.3g} times the lower bound")
        square, S = float(vector[0]), self.storage(vector)
        slope, pulls = 1.0, [np.zeros_like(matrix) for matrix in S]
        parts: list[Array | float] = []

        def positive_part(G: Array) -> Array:
            values, vectors = _positive_eigenvalues(self.multipliers[len(parts)] + self.penalty * G)
            parts.append(part := np.asarray((vectors * values) @ vectors.T))
            return part

        for flow, D, L in zip(self.side.flows, self.problem.feedthroughs, self.roots, strict=True):
            size = len(flow.A)
            rate = congruence(L.T, drift(flow.A, S[flow.node]) + flow.B @ flow.B.T) + self.margin * np.eye(size)
            coupling = L.T @ (S[flow.node] @ flow.C.T + flow.B @ D)
            part = positive_part(np.block([[rate, coupling], [coupling.T, D.T @ D - square * np.eye(D.shape[1])]]))
            half = (flow.A.T @ L @ part[:size, :size] + flow.C.T @ part[size:, :size]) @ L.T
            pulls[flow.node] += half + half.T
            slope -= np.trace(part[size:, size:])
        for jump in self.side.jumps:
            after = S[jump.target]
            part = positive_part(jump.image(S[jump.source]) - after + self.margin / 2 * np.eye(len(after)))
            pulls[jump.target] -= part
            pulls[jump.source] += jump.gain**2 * congruence(None if jump.M is None else jump.M.T, part)
        start, node = self.problem.start, self.problem.start_node
        weight = positive_part(np.array([[start @ S[node] @ start - square]])).item()
        pulls[node] += weight * np.outer(start, start)
        self.next_multipliers = parts
        pairs = zip(self.nodes, self.adjoint.averaged(pulls, self.side.precision), strict=True)
        slopes = [congruence(node.inverse, node.backward.solve_full(pull)).ravel() for node, pull in pairs]
        value = square + sum(float(np.vdot(part, part)) for part in parts) / (2 * self.penalty)
        return value, np.concatenate([[slope - weight], *slopes])


def _positive_eigenvalues(matrix: Array) -> tuple[Array, Array]:
    if not np.isfinite(matrix).all():
        raise Stalled("the search for a storage function overflowed")
    try:
        values, vectors = np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:  # the divide-and-conquer driver fails on a rare matrix
        values, vectors = linalg.eigh(matrix, driver="evr")
    return values[values > 0], vectors[:, values > 0]


def applies(problem: GainProblem) -> bool:
    """It takes any problem, and is slow only where lossless resets tie the unknowns together."""
    return True


def solve(problem: GainProblem) -> Gramians:
    """The best S within the problem's effort. It stops once a round can gain less than the accuracy asked for."""
    objective, accuracy = Lagrangian(problem), problem.effort.accuracy
    best, least = None, math.inf
    while objective.evaluations < problem.effort.evaluations(problem.side):
        S, aim = objective.round()
        gain = problem.gain(S)
        is_done = min(gain, least) < 1 + accuracy or least < (1 + accuracy) * aim or aim > problem.ceiling
        if gain < least:
            best, least = S, gain
        if is_done:
            break
        if gain < (1 + accuracy) * aim:
            objective.margin = max(objective.margin / 3, problem.effort.least_margin)
    if best is None:
        raise Stalled("no storage function was found")
    return best
