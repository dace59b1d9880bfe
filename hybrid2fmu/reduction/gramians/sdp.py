"""The Gramian inequalities as a semidefinite program, for cvxpy and Clarabel. It costs about n⁶."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import root, symmetric
from hybrid2fmu.reduction.gramians.iteration import unfolded
from hybrid2fmu.reduction.inequalities.problem import FlowInequality, Gramians, Problem, Stalled
from hybrid2fmu.threads import interruptibly

LONGEST_SECONDS = 600
MOST_BYTES = 6e9


class Infeasible(Stalled):
    """Clarabel reports that there is no solution. Only ``proves_infeasible`` makes that a fact."""


class Failed(Stalled):
    """Clarabel broke down."""


@dataclass(frozen=True)
class Cost:
    """An estimate for one solve, fitted to runs on two cores."""

    seconds: float
    bytes: float

    @property
    def affordable(self) -> bool:
        """Whether the solve is within the stated limits."""
        return self.seconds <= LONGEST_SECONDS and self.bytes <= MOST_BYTES


def estimate(problem: Problem) -> Cost:
    """Clarabel factorises a dense block of n(n+1)/2 rows for each inequality."""
    unknowns = np.array([size * (size + 1) / 2 for size in problem.sizes])
    cones = unknowns[[flow.node for flow in problem.flows] + [jump.target for jump in problem.jumps]]
    coupled = unknowns.sum() if problem.jumps else 0
    seconds = 4e-9 * (cones**3).sum() + 1e-9 * coupled**3 + 3e-6 * (cones**2).sum() + 5e-4 * len(cones)
    return Cost(float(seconds), float(80 * (cones**2).sum() + 16 * coupled**2))


def unknowns(problem: Problem) -> list[Any]:
    """A symmetric cvxpy expression for each node, with the node's mirrors built in."""
    import cvxpy as cp

    found = []
    for node, size in enumerate(problem.sizes):
        if node not in problem.mirrors:
            found.append(cp.Variable((size, size), symmetric=True))
            continue
        rows, columns = np.triu_indices(size)
        basis = np.zeros((len(rows), size, size))
        basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
        changes = np.hstack([(R @ basis @ R.T - basis)[:, rows, columns] for R in problem.mirrors[node]])
        free = basis.reshape(len(rows), -1).T @ linalg.null_space(changes.T, rcond=10 * problem.precision)
        found.append(cp.reshape(free @ cp.Variable(free.shape[1]), (size, size), order="C"))
    return found


def jump_constraints(problem: Problem, P: list[Any], margin: Any = 0.0) -> list[Any]:
    """Every jump, with ``margin`` times the identity to spare."""
    constraints = []
    for jump in problem.jumps:
        M = jump.matrix(problem.sizes[jump.source])
        constraints.append(P[jump.target] - M @ P[jump.source] @ M.T >> margin * np.eye(len(M)))
    return constraints


def run(program: Any, **settings: Any) -> None:
    """Solve with Clarabel. What comes back still has to be repaired and checked."""
    import cvxpy as cp

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            interruptibly(
                "Clarabel is solving", lambda: program.solve(solver="CLARABEL", accept_unknown=True, **settings)
            )
    except cp.SolverError:
        raise Failed("Clarabel stopped on a numerical error") from None
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's panics do not derive from Exception
            raise
        raise Failed("Clarabel stopped on an internal error") from None
    if "infeasible" in program.status:
        raise Infeasible("Clarabel reports that the inequalities have no solution")
    if any(part.value is None or not np.isfinite(part.value).all() for part in program.variables()):
        raise Failed(f"Clarabel stopped with the status {program.status}")


def _rates(flow: FlowInequality) -> Array:
    """The diagonal congruence that brings the entries of a flow's inequality to about one."""
    return np.diag((np.abs(flow.A).sum(axis=0) + np.abs(flow.A).sum(axis=1)) ** -0.5)


def _values(expressions: Iterable[Any]) -> Gramians:
    return [symmetric(expression.value) for expression in expressions]


class LeastTrace:
    """Minimise Σ tr(W P). The program is compiled once, for any weights."""

    def __init__(self, problem: Problem) -> None:
        import cvxpy as cp

        self.scale = problem.magnitude
        self.P = unknowns(problem)
        self.W = [cp.Parameter((size, size)) for size in problem.sizes]
        constraints = jump_constraints(problem, self.P)
        for flow in problem.flows:
            D = _rates(flow)
            product, B = D @ flow.A @ self.P[flow.node] @ D, D @ flow.B
            constraints.append(product + product.T + B @ B.T / self.scale << 0)
        constraints += [self.P[node] >> f @ f.T / self.scale for node, f in problem.floors.items()]
        objective = sum(cp.sum(cp.multiply(W, P)) for W, P in zip(self.W, self.P, strict=True))
        self.program = cp.Problem(cp.Minimize(objective), constraints)

    def solve(self, weights: Gramians) -> Gramians:
        """Gramians that are feasible to Clarabel's accuracy."""
        largest = max(np.abs(W).max() for W in weights)
        for parameter, W in zip(self.W, weights, strict=True):
            parameter.value = W / largest
        run(self.program)
        return [self.scale * P for P in _values(self.P)]


def interior(problem: Problem) -> Gramians:
    """The X of given trace that meets every inequality with B = 0 by the widest margin."""
    import cvxpy as cp

    X, margin = unknowns(problem), cp.Variable()
    constraints = jump_constraints(problem, X, margin)
    for flow in problem.flows:
        D = _rates(flow)
        product = D @ flow.A @ X[flow.node] @ D
        constraints.append(product + product.T << -margin * np.eye(len(D)))
    constraints.append(sum(cp.trace(matrix) for matrix in X) == sum(problem.sizes))
    run(cp.Problem(cp.Maximize(margin), constraints))
    if margin.value < -1e-7:
        raise Infeasible("Clarabel reports that the inequalities have no solution")
    if not problem.has_slack(_values(X)):
        raise Stalled("Clarabel found no point that meets the inequalities strictly")
    return _values(X)


def proves_infeasible(problem: Problem) -> bool:
    """Whether a checked dual certificate shows that no Gramians exist.

    Take Z ≥ 0 for each flow and Y ≥ 0 for each jump. Summing tr(Z · flow) and tr(Y · jump) gives
    Σ tr(S P) ≤ 0, for a matrix S at each node. If every S is positive definite, no P > 0 can do that.
    """
    import cvxpy as cp

    def sums(Z: list[Any], Y: list[Any]) -> list[Any]:
        S: list[Any] = [0 * identity for identity in plain.identity()]
        for flow, multiplier in zip(plain.flows, Z, strict=True):
            product = flow.A.T @ multiplier / np.abs(flow.A).max()
            S[flow.node] = S[flow.node] + product + product.T
        for jump, multiplier in zip(plain.jumps, Y, strict=True):
            M = jump.matrix(plain.sizes[jump.source])
            S[jump.source] = S[jump.source] + M.T @ multiplier @ M
            S[jump.target] = S[jump.target] - multiplier
        return S

    try:
        plain = unfolded(problem)
        Z = [cp.Variable((len(flow.A),) * 2, PSD=True) for flow in plain.flows]
        Y = [cp.Variable((plain.sizes[jump.target],) * 2, PSD=True) for jump in plain.jumps]
        margin = cp.Variable()
        constraints = [S >> margin * identity for S, identity in zip(sums(Z, Y), plain.identity(), strict=True)]
        run(cp.Problem(cp.Maximize(margin), [*constraints, sum(cp.trace(part) for part in Z + Y) == 1]))
    except Stalled:
        return False
    exact = [[factor @ factor.T for factor in map(root, _values(part))] for part in (Z, Y)]
    return all(np.linalg.eigvalsh(symmetric(S))[0] > 1e-10 for S in sums(*exact))
