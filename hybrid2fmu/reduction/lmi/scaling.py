"""Coordinates in which a Gramian problem no longer depends on the units of its states."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import linalg as sparse_linalg

from hybrid2fmu.model.matrices import Array, Matrix, dense, same
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.units import natural_units
from hybrid2fmu.reduction.algebra import is_positive_definite, symmetric
from hybrid2fmu.reduction.lmi.inequalities import Inequalities

_NOISE = 1e-9
"""A coupling below this share of its two states' rates has no say in their scales."""


def equilibrate(problem: Inequalities, model: HybridModel) -> Inequalities:
    """The problem in coordinates where the identity is a good first metric.

    States that drive each other are scaled so that they do so equally, which gives the energy
    coordinates of thermal and mechanical networks. What that leaves open is settled by making each
    state as controllable as it is observable.
    """
    problem = _by_mass_matrix(problem, model)
    problem = _scaled(problem, _rough_scales(problem))
    offsets = np.cumsum([0, *problem.sizes])
    blocks: dict[tuple[int, int], list[Matrix]] = {}
    for flow in problem.flows:
        blocks.setdefault((flow.node, flow.node), []).append(couplings(_without_noise(flow.A)))
    resets = {(jump.target, jump.source): jump.matrix(problem.sizes[jump.source]) for jump in problem.jumps}
    for (target, source), M in resets.items():
        if (source, target) in resets:
            blocks.setdefault((target, source), []).append(_pairs(M, resets[source, target]))
    nodes = range(len(problem.sizes))
    weights, pulls = (
        sparse.block_array(
            [[sum(pair[part] for pair in blocks[i, j]) if (i, j) in blocks else None for j in nodes] for i in nodes]
        )
        for part in (0, 1)
    )
    scales = np.exp(fit_logs(weights, pulls, _gramian_logs(problem)))
    return _scaled(problem, np.split(scales, offsets[1:-1]))


def couplings(A: Matrix) -> tuple[Matrix, Matrix]:
    """For each pair of states that drive each other: a weight, and that times the log of the imbalance."""
    weights, pulls = _pairs(A, A)
    rates = weights.sum(axis=1)
    relative = sparse.diags_array(np.where(rates > 0, rates, 1) ** -0.5)
    return relative @ weights @ relative, relative @ pulls @ relative


def _without_noise(A: Array) -> Array:
    """A is in natural units. An entry of 1e-16 where a zero belongs must not be made as large as its opposite."""
    rates = np.sqrt(np.abs(A).sum(axis=0) + np.abs(A).sum(axis=1))
    return np.where(np.abs(A) > _NOISE * np.outer(rates, rates), A, 0.0)


def _pairs(forward: Matrix, backward: Matrix) -> tuple[Matrix, Matrix]:
    there, back = abs(sparse.csr_array(forward)), abs(sparse.csr_array(backward.T))
    weights = there.sqrt().multiply(back.sqrt()).tocoo()
    weights.eliminate_zeros()
    pulls = weights.copy()
    if weights.nnz:
        pulls.data *= (np.log(there[weights.row, weights.col]) - np.log(back[weights.row, weights.col])) / 2
    return weights.tocsr(), pulls.tocsr()


def fit_logs(weights: Matrix, pulls: Matrix, preferred: Array) -> Array:
    """Log scales that even out the couplings in the least-squares sense, and else are ``preferred``."""
    anchor = 1e-12
    links = sparse.csr_array(weights - sparse.diags_array(weights.diagonal()))
    laplacian = sparse.diags_array(links.sum(axis=1)) - links
    solve = sparse_linalg.splu(sparse.csc_array(laplacian + anchor * sparse.eye_array(len(preferred)))).solve
    logs = preferred.copy()
    for _ in range(3):  # each round takes out what the anchor held back in the one before
        logs += solve(pulls.sum(axis=1) - laplacian @ logs)
    return logs


def _scaled(problem: Inequalities, scales: list[Array]) -> Inequalities:
    return problem.transformed([np.diag(1 / s) for s in scales], [np.diag(s) for s in scales])


def _by_mass_matrix(problem: Inequalities, model: HybridModel) -> Inequalities:
    """Where the modes of a node share a positive definite E, make xᵀ E x the squared length."""
    factors = problem.identity()
    for node in range(len(factors)):
        first, *others = (model.modes[name].E for name, place in problem.embeddings.items() if place.node == node)
        if first is not None and all(same(first, other) for other in others):
            E = dense(first)
            if np.allclose(E, E.T, rtol=1e-10, atol=0) and is_positive_definite(E):
                factors[node] = linalg.cholesky(symmetric(E))
    return problem.transformed(factors, [linalg.solve_triangular(R, np.eye(len(R))) for R in factors])


def _rough_scales(problem: Inequalities) -> list[Array]:
    """Enough balancing for Lyapunov solves to be accurate."""
    scales = []
    for node in range(len(problem.sizes)):
        flows = [flow for flow in problem.flows if flow.node == node]
        B, C = np.hstack([flow.B for flow in flows]), np.vstack([flow.C for flow in flows])
        scales.append(natural_units([flow.A for flow in flows], B, C))
    return scales


def _gramian_logs(problem: Inequalities) -> Array:
    """Log scales that make the diagonals of rough Gramians equal."""
    logs = []
    for side in (problem, problem.dual):
        own = side.start()
        for flow in side.flows:
            own[flow.node] += flow.lyapunov.solve(flow.B)
        reached = [np.abs(P.diagonal()) for P in own]
        for jump in side.jumps:
            reached[jump.target] += np.abs(jump.image(own[jump.source]).diagonal())
        overall = max(diagonal.max() for diagonal in reached) or 1.0
        logs.append(np.log(np.concatenate([d + 1e-14 * (d.max() or overall) for d in reached])))
    return np.asarray((logs[0] - logs[1]) / 4)
