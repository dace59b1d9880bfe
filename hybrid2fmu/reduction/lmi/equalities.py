"""Find the equalities that resets force on the Gramians, and build them into the unknowns.

Round a cycle of resets with product T, the inequalities give T P Tᵀ ≤ P. On the eigenvalues of T of
modulus one this can only hold with equality, so there is no interior for a solver to work in. The
modes of such a cycle are glued into one node: a block that they share, and a block for the other
states of each. What remains of the equalities are symmetries R P Rᵀ = P.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import islice
from typing import TypeVar

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.lmi.inequalities import Embedding, FlowInequality, Inequalities, JumpInequality, formulate

ROUNDED = 1e-7
"""The precision of a reduced model's resets, which went through a balancing."""
_LARGEST_GROUP = 64

Edge = TypeVar("Edge")


def cycles(edges: Sequence[tuple[object, object, Edge]], budget: int) -> Iterator[list[Edge]]:
    """The simple cycles of a graph of (source, target, edge), shortest first, from ``budget`` paths."""
    rank = {node: index for index, node in enumerate(dict.fromkeys(edge[0] for edge in edges))}
    exits: dict[object, list[tuple[object, object, Edge]]] = {node: [] for node in rank}
    for edge in edges:
        exits[edge[0]].append(edge)
    paths = [[edge] for edge in edges]
    for path in paths:
        start, end = path[0][0], path[-1][1]
        if end == start:
            yield [edge[2] for edge in path]
        elif rank.get(end, -1) > rank[start] and len(paths) < len(edges) + budget:
            visited = {edge[1] for edge in path}
            paths += [[*path, edge] for edge in exits[end] if edge[1] not in visited]


def eliminate(problem: Inequalities) -> Inequalities:
    """An equivalent problem in which no cycle of jumps has an eigenvalue of modulus one."""
    while (cycle := _lossless_cycle(problem)) is not None:
        problem = _split_loop(problem, cycle[0]) if len(cycle) == 1 else _glue(problem, cycle)
    return problem


def has_lossless_cycle(reduced: HybridModel) -> bool:
    """Whether some cycle of resets, other than of identities, keeps part of the state."""
    return _lossless_cycle(replace(formulate(reduced), precision=ROUNDED)) is not None


def _product(problem: Inequalities, path: Sequence[JumpInequality]) -> Array:
    return reduce(np.matmul, [jump.matrix(problem.sizes[jump.source]) for jump in reversed(path)])


def _lossless_cycle(problem: Inequalities) -> list[JumpInequality] | None:
    norms = {jump: jump.gain * (1 if jump.M is None else np.linalg.norm(jump.M, 2)) for jump in problem.jumps}
    found = cycles([(jump.source, jump.target, jump) for jump in problem.jumps], 20_000)
    possible = (cycle for cycle in found if np.prod([norms[jump] for jump in cycle]) > 1 - problem.precision)
    for cycle in islice(possible, max(20, min(5000, int(2e9 / max(problem.sizes) ** 3)))):
        if abs(np.abs(np.linalg.eigvals(_product(problem, cycle))).max() - 1) < problem.precision:
            return cycle
    return None


def _close(first: Array, second: Array, precision: float) -> bool:
    return bool(np.abs(first - second).max() <= precision / 10 * max(np.abs(first).max(), 1))


def _projector(T: Array, precision: float) -> Array:
    """The spectral projector onto the eigenvalues of modulus one."""
    if _close(T @ T, T, precision):
        return T
    S, U, kept = linalg.schur(T, sort=lambda real, imaginary: np.hypot(real, imaginary) > 1 - precision)
    if kept == len(T):
        return np.eye(kept)
    coupling = linalg.solve_sylvester(S[:kept, :kept], -S[kept:, kept:], S[:kept, kept:])
    return np.asarray(U[:, :kept] @ np.hstack([np.eye(kept), coupling]) @ U.T)


def _with_symmetries(precision: float, known: Sequence[Array], *more: Array) -> list[Array]:
    symmetries = list(known)
    for R in more:
        if not any(_close(R, sign * other, precision) for other in (np.eye(len(R)), *symmetries) for sign in (1, -1)):
            symmetries.append(R)
    return symmetries


def _split_loop(problem: Inequalities, loop: JumpInequality) -> Inequalities:
    """Replace a jump from a node to itself by symmetries and a strictly contracting jump."""
    T = _product(problem, [loop])
    kept = _projector(T, problem.precision)
    lost = np.eye(len(T)) - kept
    symmetries = dict(problem.symmetries)
    symmetries[loop.source] = _with_symmetries(
        problem.precision, symmetries.get(loop.source, ()), kept - lost, T @ kept + lost
    )
    jumps = [jump for jump in problem.jumps if jump is not loop]
    if not _close(T @ kept, T, problem.precision):
        jumps.append(JumpInequality(loop.source, loop.source, T @ lost))
    return replace(problem, jumps=jumps, symmetries={node: found for node, found in symmetries.items() if found})


def _glue(problem: Inequalities, cycle: list[JumpInequality]) -> Inequalities:
    """Make one node of the largest on the cycle and the next. Its state is the first's, then what is new."""
    start = max(range(len(cycle)), key=lambda at: problem.sizes[cycle[at].source])
    step, *rest = cycle[start:] + cycle[:start]
    host, guest = step.source, step.target
    there, home = _product(problem, [step]), _product(problem, rest)
    shared, guest_shared = (_projector(T, problem.precision) for T in (home @ there, there @ home))
    host_size, guest_size = len(shared), len(guest_shared)
    guest_own = np.eye(guest_size) - guest_shared
    extra = np.linalg.svd(guest_own)[0][:, : round(np.trace(guest_own))]
    undo = np.linalg.solve(home @ there @ shared + np.eye(host_size) - shared, home @ guest_shared)
    size = host_size + extra.shape[1]
    number = [node - (node > guest) for node in range(len(problem.sizes))]
    number[guest] = number[host]
    into = dict(enumerate(problem.identity()))
    back = dict(into)
    into[host], back[host] = np.eye(size, host_size), np.eye(host_size, size)
    into[guest], back[guest] = np.vstack([undo, extra.T @ guest_own]), np.hstack([there @ shared, extra])
    absent = {node: np.eye(len(into[node])) - into[node] @ back[node] for node in into}

    def lifted(flow: FlowInequality) -> FlowInequality:
        # The states that a mode lacks get any stable flow: symmetries keep them apart from the others.
        moved = flow.transformed(number[flow.node], into[flow.node], back[flow.node])
        return replace(moved, A=moved.A + np.trace(flow.A) / len(flow.A) * absent[flow.node])

    symmetries: dict[int, list[Array]] = {}
    for node in into:
        inherited = [into[node] @ R @ back[node] + absent[node] for R in problem.symmetries.get(node, ())]
        apart = np.eye(len(absent[node])) - 2 * absent[node]
        symmetries[number[node]] = _with_symmetries(
            problem.precision, symmetries.get(number[node], ()), *inherited, apart
        )
    embeddings = {
        place: Embedding(number[place.node], into[place.node] @ place.into, place.back @ back[place.node])
        for place in set(problem.embeddings.values())
    }
    return Inequalities(
        [len(into[node]) for node in into if node != guest],
        [lifted(flow) for flow in problem.flows],
        [
            JumpInequality(number[j.source], number[j.target], into[j.target] @ _product(problem, [j]) @ back[j.source])
            for j in problem.jumps
        ],
        {name: embeddings[place] for name, place in problem.embeddings.items()},
        {node: found for node, found in symmetries.items() if found},
        {number[node]: into[node] @ floor for node, floor in problem.lower_bounds.items()},
        problem.precision,
    )


def symmetry_group(symmetries: Sequence[Array], precision: float) -> list[Array] | None:
    """Every product of the symmetries but the identity, up to sign. None if there are too many."""
    group = _with_symmetries(precision, [], *symmetries)
    for element in group:
        group += _with_symmetries(precision, group, *(element @ R for R in symmetries))[len(group) :]
        if len(group) >= _LARGEST_GROUP:
            return None
    return group
