"""The LMIs of a linear hybrid system's Gramians, from Gosea, Petreczky, Leth, Wisniewski and Antoulas, *Model reduction
of linear hybrid systems*:

    A P + P Aᵀ + B Bᵀ < 0  in each mode,        M P Mᵀ ≤ P⁺  at each transition with the reset M.

Each matrix unknown is called a node. Modes whose Gramians are forced to be equal share one. Only the controllability
side is spelled out, and ``dual`` gives the observability side.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hybrid2fmu.model.matrices import Array, dense, same
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.algebra import (
    Lyapunov,
    congruence,
    flow_scale,
    is_positive_definite,
    lyapunov_operator,
    symmetry_average,
)

Gramians = list[Array]
"""One matrix for each node."""


@dataclass(frozen=True, eq=False)
class FlowInequality:
    """A P + P Aᵀ + B Bᵀ < 0 for the Gramian of ``node``."""

    node: int
    A: Array
    B: Array
    C: Array
    adjoint_of: FlowInequality | None = None

    @cached_property
    def lyapunov(self) -> Lyapunov:
        """The solver of this flow's Lyapunov equations."""
        return Lyapunov(self.A) if self.adjoint_of is None else self.adjoint_of.lyapunov.adjoint()

    def residual(self, P: Array) -> Array:
        """The left side of the inequality."""
        return np.asarray(lyapunov_operator(self.A, P) + self.B @ self.B.T)

    def transformed(self, node: int, into: Array, back: Array) -> FlowInequality:
        """The same flow for the state ``into @ x``, where ``back @ into`` is the identity."""
        return FlowInequality(node, into @ self.A @ back, into @ self.B, self.C @ back)


@dataclass(frozen=True, eq=False)
class JumpInequality:
    """gain² · M P Mᵀ ≤ P⁺, from the Gramian of ``source`` to that of ``target``. None is the identity."""

    source: int
    target: int
    M: Array | None
    gain: float = 1.0

    def image(self, P: Array) -> Array:
        """The left side of the inequality."""
        return self.gain**2 * congruence(self.M, P)

    def matrix(self, size: int) -> Array:
        """gain · M, given the size of the source."""
        return self.gain * (np.eye(size) if self.M is None else self.M)


@dataclass(frozen=True, eq=False)
class Embedding:
    """Where a mode's state x sits in its node's state z: z = into · x and x = back · z."""

    node: int
    into: Array
    back: Array


@dataclass(frozen=True, eq=False)
class Inequalities:
    """Find P > 0 for each node that meets every flow and jump.

    Each of a node's ``symmetries`` R asks for R P Rᵀ = P, and its column in ``lower_bounds`` for f fᵀ ≤ P.
    """

    sizes: Sequence[int]
    flows: Sequence[FlowInequality]
    jumps: Sequence[JumpInequality] = ()
    embeddings: Mapping[str, Embedding] = field(default_factory=dict)
    symmetries: Mapping[int, Sequence[Array]] = field(default_factory=dict)
    lower_bounds: Mapping[int, Array] = field(default_factory=dict)
    precision: float = 1e-10
    """How nearly a cycle of resets must keep a state to count as lossless."""

    @cached_property
    def dual(self) -> Inequalities:
        """The observability side: the transposed system, with its transitions reversed."""
        return Inequalities(
            self.sizes,
            [FlowInequality(flow.node, flow.A.T, flow.C.T, flow.B.T, flow) for flow in self.flows],
            [JumpInequality(j.target, j.source, None if j.M is None else j.M.T, j.gain) for j in self.jumps],
            {name: Embedding(place.node, place.back.T, place.into.T) for name, place in self.embeddings.items()},
            {node: [R.T for R in symmetries] for node, symmetries in self.symmetries.items()},
            precision=self.precision,
        )

    @property
    def is_lyapunov(self) -> bool:
        """Whether the Gramians are the solutions of plain Lyapunov equations."""
        return len(self.flows) == len(self.sizes) and not (self.jumps or self.symmetries or self.lower_bounds)

    def covering(self, mode: str, state: Array) -> Inequalities:
        """The problem with a lower bound along ``state``, as large as the Gramians, so that xᵀ P⁻¹ x is small."""
        if not state.any():
            return self
        place = self.embeddings[mode]
        floor = place.into @ state[:, None]
        return replace(self, lower_bounds={place.node: floor * (self.magnitude**0.5 / np.linalg.norm(floor))})

    def identity(self) -> Gramians:
        """The identity for each node."""
        return [np.eye(size) for size in self.sizes]

    def modal_metric(self) -> Gramians:
        """Gramians of inputs that make up each pole's own damping: near the identity, however light that is."""
        X = [np.zeros((size, size)) for size in self.sizes]
        for flow in self.flows:
            poles, vectors = np.linalg.eig(flow.A)
            inputs = (vectors * np.sqrt(np.abs(2 * poles.real))) @ np.linalg.pinv(vectors)
            X[flow.node] += flow.lyapunov.solve(inputs.real)
        return [own if own.any() else X[0] for own in X]

    def averaged(self, P: Gramians, accuracy: float = 2e-15) -> Gramians:
        """P averaged over the symmetries. It meets the inequalities if P meets all their images under these."""
        return [symmetry_average(matrix, self.symmetries.get(node, ()), accuracy) for node, matrix in enumerate(P)]

    def start(self) -> Gramians:
        """The least Gramians that the lower_bounds allow."""
        lower_bounds = [self.lower_bounds.get(node, np.zeros((size, 0))) for node, size in enumerate(self.sizes)]
        return [column @ column.T for column in lower_bounds]

    def slacks(self, X: Gramians) -> Iterator[Array]:
        """By how much X meets each flow with B = 0, then each jump. All positive definite means strictly."""
        yield from (-lyapunov_operator(flow.A, X[flow.node]) for flow in self.flows)
        yield from (X[jump.target] - jump.image(X[jump.source]) for jump in self.jumps)

    def has_slack(self, X: Gramians, margins: Sequence[float] | None = None) -> bool:
        """Whether each slack exceeds its margin, or by default its round-off."""
        nodes = [flow.node for flow in self.flows] + [jump.target for jump in self.jumps]
        for number, slack in enumerate(self.slacks(X)):
            if margins is not None:
                least = np.full(len(slack), margins[number])
            elif number < len(self.flows):
                least = 1e-13 * flow_scale(self.flows[number].A, X[nodes[number]]) ** 2
            else:
                least = 1e-13 * np.abs(X[nodes[number]].diagonal())
            if not is_positive_definite(slack - np.diag(least)):
                return False
        return True

    @cached_property
    def magnitude(self) -> float:
        """The trace to expect of the Gramians."""
        own = [flow.lyapunov.solve(flow.B) for flow in self.flows] + self.start()
        return float(max(map(np.trace, own))) or 1.0

    @property
    def work(self) -> float:
        """The sum of n³ over the inequalities, which is what a sweep costs."""
        nodes = [flow.node for flow in self.flows] + [jump.target for jump in self.jumps]
        return policy.work((self.sizes[node] for node in nodes), least=25)

    @property
    def unknowns(self) -> int:
        """The number of entries to be found."""
        return sum(size * (size + 1) // 2 for size in self.sizes)

    def through_hub(self, jump_gain: float) -> Inequalities:
        """For identity resets under a dwell time: H ≤ P ≤ jump_gain · H for one more unknown H, in place of the jumps.

        That gives every jump, with 2 k inequalities where k modes have k² pairs. It asks a little more than they do.
        """
        hub, first, jumps = len(self.sizes), next(iter(self.embeddings.values())), []
        for place in self.embeddings.values():
            jumps.append(JumpInequality(hub, place.node, place.into @ first.back))
            jumps.append(JumpInequality(place.node, hub, first.into @ place.back, jump_gain**-0.5))
        return replace(self, sizes=[*self.sizes, self.sizes[first.node]], jumps=jumps)

    def by_mode(self, P: Gramians) -> dict[str, Array]:
        """The Gramians of the modes, in the model's units. Modes that share one get the same array."""
        shared = {place: congruence(place.back, P[place.node]) for place in set(self.embeddings.values())}
        return {name: shared[place] for name, place in self.embeddings.items()}

    def transformed(self, into: Sequence[Array], back: Sequence[Array]) -> Inequalities:
        """The problem for the states ``into[node] @ z``; a Galerkin projection if these are fewer."""
        moved = {
            place: Embedding(place.node, into[place.node] @ place.into, place.back @ back[place.node])
            for place in set(self.embeddings.values())
        }

        def jump(old: JumpInequality) -> JumpInequality:
            if old.M is None and np.array_equal(into[old.target], into[old.source]):
                return old
            M = into[old.target] @ (back[old.source] if old.M is None else old.M @ back[old.source])
            return replace(old, M=M)

        return Inequalities(
            [len(matrix) for matrix in into],
            [flow.transformed(flow.node, into[flow.node], back[flow.node]) for flow in self.flows],
            [jump(old) for old in self.jumps],
            {name: moved[place] for name, place in self.embeddings.items()},
            {node: [into[node] @ R @ back[node] for R in symmetries] for node, symmetries in self.symmetries.items()},
            {node: into[node] @ floor for node, floor in self.lower_bounds.items()},
            self.precision,
        )


def shared_groups(model: HybridModel) -> list[list[str]]:
    """The reachable modes, grouped where identity resets round a cycle force one Gramian."""
    names = model.reachable
    number = {name: index for index, name in enumerate(names)}
    graph = np.zeros((len(names), len(names)))
    for step in model.live_transitions:
        if step.reset is None:
            graph[number[step.source], number[step.target]] = 1
    labels = connected_components(sparse.csr_array(graph), connection="strong")[1]
    return [[name for name in names if labels[number[name]] == label] for label in dict.fromkeys(labels)]


def formulate(model: HybridModel, decay: float = 0.0, jump_gain: float = 1.0) -> Inequalities:
    """The inequalities of the reachable modes, for A + decay · I and resets divided by √jump_gain."""
    groups = shared_groups(model) if jump_gain == 1 else [[name] for name in model.reachable]
    embeddings: dict[str, Embedding] = {}
    flows, sizes = [], []
    for node, group in enumerate(groups):
        identity = np.eye(model.modes[group[0]].size)
        sizes.append(len(identity))
        embeddings |= dict.fromkeys(group, Embedding(node, identity, identity))
        for name in group:
            A, B = model.modes[name].explicit
            flows.append(FlowInequality(node, A + decay * identity, B, model.modes[name].C))
    jumps: dict[tuple[int, int], list[JumpInequality]] = {}
    for step in model.live_transitions:
        ends = embeddings[step.source].node, embeddings[step.target].node
        M = None if step.reset is None else dense(step.reset)
        known = jumps.setdefault(ends, [])
        if (M is not None or ends[0] != ends[1]) and not any(same(M, jump.M) for jump in known):
            known.append(JumpInequality(*ends, M, jump_gain**-0.5))
    return Inequalities(sizes, flows, [jump for known in jumps.values() for jump in known], embeddings)
