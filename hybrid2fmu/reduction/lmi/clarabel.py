"""The Gramian inequalities as a semidefinite program, for cvxpy and Clarabel. It costs about n⁶."""

import warnings
from collections.abc import Iterable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.algebra import symmetric
from hybrid2fmu.reduction.lmi.inequalities import FlowInequality, Gramians, Inequalities
from hybrid2fmu.reduction.lmi.problem import LMISolver, Objective, SmallGramian, WeightedTrace
from hybrid2fmu.reduction.lmi.status import NotFound, Status
from hybrid2fmu.threads import interruptibly


class Clarabel(LMISolver):
    """The reference: the semidefinite program of least trace."""

    name = "clarabel"
    objectives = (SmallGramian, WeightedTrace)

    def __init__(self) -> None:
        self._programs: WeakKeyDictionary[Inequalities, LeastTrace] = WeakKeyDictionary()

    def _unknowns(self, inequalities: Inequalities, objective: Objective, start: Gramians | None) -> Gramians:
        if inequalities not in self._programs:
            self._programs[inequalities] = LeastTrace(inequalities)
        weights = objective.weights if isinstance(objective, WeightedTrace) else inequalities.identity()
        return self._programs[inequalities].solve(weights)


def clarabel_cost(problem: Inequalities) -> policy.Cost:
    """The estimate for one solve."""
    rows = [size * (size + 1) // 2 for size in problem.sizes]
    nodes = [flow.node for flow in problem.flows] + [jump.target for jump in problem.jumps]
    return policy.clarabel_cost([rows[node] for node in nodes], sum(rows) if problem.jumps else 0)


def unknowns(problem: Inequalities) -> list[Any]:
    """A symmetric cvxpy expression for each node, with the node's symmetries built in."""
    import cvxpy as cp

    found = []
    for node, size in enumerate(problem.sizes):
        if node not in problem.symmetries:
            found.append(cp.Variable((size, size), symmetric=True))
            continue
        rows, columns = np.triu_indices(size)
        basis = np.zeros((len(rows), size, size))
        basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
        changes = np.hstack([(R @ basis @ R.T - basis)[:, rows, columns] for R in problem.symmetries[node]])
        free = basis.reshape(len(rows), -1).T @ linalg.null_space(changes.T, rcond=10 * problem.precision)
        found.append(cp.reshape(free @ cp.Variable(free.shape[1]), (size, size), order="C"))
    return found


def jump_constraints(problem: Inequalities, P: list[Any]) -> list[Any]:
    """Every jump."""
    constraints = []
    for jump in problem.jumps:
        M = jump.matrix(problem.sizes[jump.source])
        constraints.append(P[jump.target] - M @ P[jump.source] @ M.T >> 0)
    return constraints


def run(program: Any) -> None:
    """Solve with Clarabel. What comes back still has to be repaired and checked."""
    import cvxpy as cp

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            interruptibly("Clarabel is solving", lambda: program.solve(solver="CLARABEL", accept_unknown=True))
    except cp.SolverError:
        raise NotFound("Clarabel stopped on a numerical error", Status.ROUND_OFF) from None
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's panics do not derive from Exception
            raise
        raise NotFound("Clarabel stopped on an internal error", Status.ROUND_OFF) from None
    if any(part.value is None or not np.isfinite(part.value).all() for part in program.variables()):
        raise NotFound(f"Clarabel stopped with the status {program.status}", Status.ROUND_OFF)


def _rates(flow: FlowInequality) -> Array:
    """The diagonal congruence that brings the entries of a flow's inequality to about one."""
    return np.diag((np.abs(flow.A).sum(axis=0) + np.abs(flow.A).sum(axis=1)) ** -0.5)


def _values(expressions: Iterable[Any]) -> Gramians:
    return [symmetric(expression.value) for expression in expressions]


class LeastTrace:
    """Minimise Σ tr(W P). The program is compiled once, for any weights."""

    def __init__(self, problem: Inequalities) -> None:
        import cvxpy as cp

        self.scale = problem.magnitude
        self.P = unknowns(problem)
        self.W = [cp.Parameter((size, size)) for size in problem.sizes]
        constraints = jump_constraints(problem, self.P)
        for flow in problem.flows:
            D = _rates(flow)
            product, B = D @ flow.A @ self.P[flow.node] @ D, D @ flow.B
            constraints.append(product + product.T + B @ B.T / self.scale << 0)
        constraints += [self.P[node] >> f @ f.T / self.scale for node, f in problem.lower_bounds.items()]
        objective = sum(cp.sum(cp.multiply(W, P)) for W, P in zip(self.W, self.P, strict=True))
        self.program = cp.Problem(cp.Minimize(objective), constraints)

    def solve(self, weights: Gramians) -> Gramians:
        """Gramians that are feasible to Clarabel's accuracy."""
        largest = max(np.abs(W).max() for W in weights)
        for parameter, W in zip(self.W, weights, strict=True):
            parameter.value = W / largest
        run(self.program)
        return [self.scale * P for P in _values(self.P)]
