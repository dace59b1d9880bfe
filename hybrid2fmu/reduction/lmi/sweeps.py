"""The solver called "iteration": grow the Gramians until no inequality is violated.

Each sweep adds the positive part of every violated jump, and the Lyapunov solution for the positive
part of every violated flow. Positive parts are taken in the metric that makes the step cheapest for
the objective Σ tr(W P). A sweep costs O(n³) for each mode. The iteration may diverge on a feasible
problem, so its failure proves nothing.
"""

import math
from functools import cached_property

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import lyapunov_operator, root
from hybrid2fmu.reduction.lmi.equalities import symmetry_group
from hybrid2fmu.reduction.lmi.inequalities import FlowInequality, Gramians, Inequalities, JumpInequality
from hybrid2fmu.reduction.lmi.problem import LMISolver, Objective, SmallGramian, Stability, WeightedTrace
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.threads import checkpoint


class Sweeps(LMISolver):
    """A few Lyapunov solves for each mode. That suits large models whose modes are alike, and diverges on others."""

    name = "iteration"
    objectives = (Stability, SmallGramian, WeightedTrace)

    def _unknowns(self, inequalities: Inequalities, objective: Objective, start: Gramians | None) -> Gramians:
        if isinstance(objective, WeightedTrace):
            return Iteration(inequalities, objective.weights).solve(objective.takes_short_steps)
        if isinstance(objective, SmallGramian):
            return Iteration(inequalities, inequalities.identity()).solve()
        # In well-scaled states the squared length is often a Lyapunov function already.
        for guess in (
            (inequalities.identity, inequalities.modal_metric) if inequalities.jumps else (inequalities.identity,)
        ):
            if inequalities.has_slack(X := inequalities.averaged(guess())):
                return X
        return Iteration(inequalities, inequalities.identity()).interior()


class Metric:
    """Positive parts in the inner product of a positive definite Z."""

    def __init__(self, Z: Array) -> None:
        self.factor = root(Z)

    def excess(self, residual: Array) -> tuple[Array, float]:
        """A factor of the positive part, and its trace in this metric."""
        values, vectors = np.linalg.eigh(self.factor.T @ residual @ self.factor)
        positive = values > 0
        factor = vectors[:, positive] * np.sqrt(values[positive])
        return np.linalg.solve(self.factor.T, factor), float(values[positive].sum())


class Iteration:
    """The iteration for one problem and one objective Σ tr(W P)."""

    def __init__(self, problem: Inequalities, weights: Gramians) -> None:
        self.original, self.weights = problem, weights
        self.jump_metrics = [Metric(W) for W in weights]
        self._flow_metrics: dict[FlowInequality, Metric] = {}

    @cached_property
    def problem(self) -> Inequalities:
        """The inequalities that the sweeps work on."""
        return unfolded(self.original)

    @property
    def budget(self) -> int:
        """How many sweeps are worth trying."""
        return int(np.clip(2e9 / self.problem.work, 40, 200))

    def flow_metric(self, flow: FlowInequality) -> Metric:
        """Z with Aᵀ Z + Z A + W = 0: tr(Z Y) is what correcting a flow by Y adds to the objective."""
        if flow not in self._flow_metrics:
            self._flow_metrics[flow] = Metric(flow.lyapunov.adjoint().solve_full(self.weights[flow.node]))
        return self._flow_metrics[flow]

    def cost(self, P: Gramians) -> float:
        """The objective."""
        return float(sum(np.vdot(W, matrix) for W, matrix in zip(self.weights, P, strict=True)))

    def sweep(self, P: Gramians, step: float, margins: list[float] | None = None) -> float:
        """Update P in place; return the objective that full steps would have added.

        ``margins`` are multiples of the identity, one for each flow and then each jump. They take the
        place of B Bᵀ, and ask for that much slack.
        """
        added = 0.0
        flows = self.problem.flows
        for number, jump in enumerate(self.problem.jumps, len(flows)):
            residual = jump.image(P[jump.source]) - P[jump.target]
            if margins is not None:
                residual += margins[number] * np.eye(len(residual))
            factor, cost = self.jump_metrics[jump.target].excess(residual)
            P[jump.target] = P[jump.target] + min(step, 1) * (factor @ factor.T)
            added += cost
        for number, flow in enumerate(flows):
            source = flow.B @ flow.B.T if margins is None else margins[number] * np.eye(len(flow.A))
            correction, cost = self.correction(flow, P[flow.node], source, step)
            P[flow.node] = P[flow.node] + correction
            added += cost
        return added

    def correction(self, flow: FlowInequality, P: Array, source: Array, step: float) -> tuple[Array, float]:
        """What to add to P so that A P + P Aᵀ + source ≤ 0, and what that costs."""
        factor, cost = self.flow_metric(flow).excess(lyapunov_operator(flow.A, P) + source)
        return step * flow.lyapunov.solve(factor), cost

    def solve(self, damped: bool = False) -> Gramians:
        """Gramians that are feasible, or nearly so. Short first steps let the modes share corrections."""
        P = self.problem.start()
        history: list[float] = []
        best, least = P, math.inf
        for sweep in range(self.budget):
            history.append(self.sweep(P, step_length(sweep, damped)))
            share = history[-1] / (self.cost(P) or 1)
            checkpoint(f"sweep {sweep + 1}, last change {share:.0e}")
            if share < least:
                best, least = list(P), share
            if share < 1e-11 or share > 300 * least or diverges(history):
                break
        if not least < 1e-5:
            raise NotFound("the iteration did not converge")
        return self.original.averaged(best)

    def interior(self) -> Gramians:
        """An X that meets every inequality strictly with B = 0."""
        problem = self.problem
        X = [np.zeros_like(W) for W in self.weights]
        # Each flow's margin is such that meeting it costs as much as the identity does.
        margins = [
            float(np.trace(self.weights[flow.node]) / np.square(self.flow_metric(flow).factor).sum())
            for flow in problem.flows
        ] + [0.1] * len(problem.jumps)
        history: list[float] = []
        for sweep in range(3 * self.budget):
            history.append(self.sweep(X, 1.0, margins))
            checkpoint(f"looking for a Lyapunov function, sweep {sweep + 1}")
            if problem.has_slack(X, [0.3 * margin for margin in margins]):
                return self.original.averaged(X)
            if diverges(history):
                break
        raise NotFound("the iteration did not converge")


def step_length(sweep: int, damped: bool) -> float:
    """Long steps late on end the iteration in finitely many sweeps, at little cost."""
    if sweep >= 8:
        return 1.3
    return min(1.0, 0.4 + 0.2 * sweep) if damped else 1.0


def diverges(history: list[float]) -> bool:
    """Whether the corrections have clearly begun to grow."""
    last = history[-1]
    return not last <= 1e4 * max(history[:2]) or (len(history) > 15 and last > 1.5 * max(history[-15:-10]))


def unfolded(problem: Inequalities) -> Inequalities:
    """The problem with the images of every inequality under the symmetries, in place of those."""
    if not problem.symmetries:
        return problem
    groups = []
    for node, identity in enumerate(problem.identity()):
        group = symmetry_group(problem.symmetries.get(node, ()), problem.precision)
        if group is None:
            raise NotFound("the resets that undo one another have too many symmetries for the iteration")
        groups.append([identity, *group])

    def is_new(candidate: Array, known: list[Array]) -> bool:
        size = 1e-11 * np.abs(candidate).max()
        fresh = not any(np.abs(candidate - sign * other).max() <= size for other in known for sign in (1, -1))
        known.append(candidate)
        return fresh

    flows: list[FlowInequality] = []
    jumps: list[JumpInequality] = []
    for flow in problem.flows:
        seen: list[Array] = []
        for image in (flow.transformed(flow.node, R, np.linalg.inv(R)) for R in groups[flow.node]):
            if is_new(np.hstack([image.A, image.B @ image.B.T]), seen):
                flows.append(image)
    for jump in problem.jumps:
        seen = []
        M = jump.matrix(problem.sizes[jump.source])
        images = (after @ M @ before for after in groups[jump.target] for before in groups[jump.source])
        jumps += [JumpInequality(jump.source, jump.target, image) for image in images if is_new(image, seen)]
    lower_bounds = {node: np.hstack([R @ floor for R in groups[node]]) for node, floor in problem.lower_bounds.items()}
    return Inequalities(problem.sizes, flows, jumps, lower_bounds=lower_bounds)
