"""An augmented Lagrangian for a problem's inequalities, in coordinates where a guess of P is the identity.

Each inequality G ≤ 0 has a multiplier Λ, and adds |(Λ + ρ G)₊|² / 2ρ to the objective. L-BFGS minimises that, and
the positive parts become the new multipliers. Every inequality asks for a margin, so a P that has not converged is
already feasible. The method is quick only while P stays near the guess, so a search moves on to a new one.
See Nocedal and Wright, *Numerical Optimization*, chapter 17, for the method of multipliers.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import congruence, largest_eigenvalue, root, symmetric
from hybrid2fmu.reduction.lmi.inequalities import Gramians, Inequalities
from hybrid2fmu.reduction.lmi.lagrangian.lbfgs import minimise
from hybrid2fmu.reduction.lmi.lagrangian.preconditioners import Diagonal, MeanFlow, ScaledFlow, suited
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.threads import checkpoint, shared_out

FIRST_PENALTY = 10.0
_SMALLEST_GUESS = 0.1
"""A new guess is at least this share of the old one in every direction, as an infeasible P may be singular."""


@dataclass(frozen=True, eq=False)
class Gain:
    """Borders each flow to [[A P + P Aᵀ + B Bᵀ, P Cᵀ + B D], [·, Dᵀ D − γ² I]], and asks for sᵀ P s ≤ γ².

    γ² joins the objective, measured by ``unit``, which is a guess of γ.
    """

    feedthroughs: Sequence[Array]
    start_node: int
    start: Array
    unit: float = 1.0


class Lagrangian:
    """The inequalities of ``side`` around ``guess``. With ``diagonal``, the cheaper preconditioner is taken untried.

    The objective is γ² if there is a ``gain``, plus Σ tr(W X) for the ``weights`` W, where X is P in the new
    coordinates: P = T X Tᵀ.
    """

    def __init__(self, side: Inequalities, guess: Gramians, gain: Gain | None = None, diagonal: bool = False) -> None:
        self.gain, self.T = gain, [root(matrix) for matrix in guess]
        self.inverses = [np.linalg.inv(T) for T in self.T]
        self.side = side.transformed(self.inverses, self.T)
        if any(flow.lyapunov.poles.real.max() >= 0 for flow in self.side.flows):
            raise NotFound("a mode does not decay")
        self.flows = [ScaledFlow.of(flow) for flow in self.side.flows]
        by_node = [[own for own in self.flows if own.flow.node == node] for node in range(len(guess))]
        self.maps = [
            Diagonal(flows) if diagonal else suited(flows, self.side.symmetries.get(node, ()))
            for node, flows in enumerate(by_node)
        ]
        self.adjoint = Inequalities(side.sizes, [], symmetries=self.side.dual.symmetries)
        self.base = self.side.identity()
        self.weights: Gramians = [0 * matrix for matrix in guess]
        self.penalty, self.margin = FIRST_PENALTY, 0.0
        self.vector = np.concatenate([[1.0], np.zeros(sum(size**2 for size in side.sizes))])
        self.multipliers: list[Array] = []
        """A factor of each inequality's multiplier: the flows', the jumps', the lower_bounds' and the start's."""

    def start_from_mean_flows(self) -> None:
        """Begin where the mean flow has a slack of 1, which is a better start than a guess that was only scaled."""
        self.base = [own.forward(X) if isinstance(own, MeanFlow) else X for own, X in zip(self.maps, self.base)]  # noqa: B905

    def round(self, evaluations: int, least: float = 0.0) -> int:
        """Minimise for the present multipliers, and then renew them. Return the number of evaluations."""
        self.vector, self.multipliers, count = minimise(self, self.vector, evaluations, 0.3 / self.penalty, least)
        return count

    @property
    def X(self) -> Gramians:
        """The present P in the new coordinates."""
        return self._scaled(self.vector)

    @property
    def P(self) -> Gramians:
        """The present P."""
        return [congruence(T, X) for T, X in zip(self.T, self.X, strict=True)]

    @property
    def aim(self) -> float:
        """The γ that the present P aims at."""
        return math.sqrt(abs(self.vector[0])) * (self.gain.unit if self.gain else 0.0)

    def distance(self) -> float:
        """The largest factor by which P has moved from the guess, in any direction."""
        values = np.concatenate([np.linalg.eigvalsh(X) for X in self.X])
        return float(max(values.max(), 1 / max(values.min(), 1e-3)))

    def least_slack(self) -> float:
        """The least margin that the present P has in a flow, without the border, or in a jump."""
        X, found = self.X, []
        for own in self.flows:
            found.append(-largest_eigenvalue(2 * symmetric(own.F @ X[own.flow.node] @ own.L) + own.source))
        found += [-2 * largest_eigenvalue(jump.image(X[jump.source]) - X[jump.target]) for jump in self.side.jumps]
        return min(found)

    def next_guess(self) -> Gramians:
        """The present P, kept positive definite."""
        parts = [(T, *np.linalg.eigh(X)) for T, X in zip(self.T, self.X, strict=True)]
        return [congruence(T @ vectors, np.diag(np.maximum(values, _SMALLEST_GUESS))) for T, values, vectors in parts]

    def inherit(self, other: Lagrangian) -> None:
        """Take over the multipliers, penalty and margin of the same problem around another guess."""
        self.penalty, self.margin = other.penalty, other.margin
        triples = zip(self._congruences(), other._congruences(), other.multipliers, strict=True)
        self.multipliers = [np.linalg.solve(ours, theirs @ factor) for ours, theirs, factor in triples]

    def _congruences(self) -> list[Array]:
        """J for each inequality, so that J Λ Jᵀ is its multiplier in the problem's own terms."""
        unit = self.gain.unit if self.gain else 1.0
        found = [unit * self.inverses[own.flow.node].T @ own.L for own in self.flows]
        if self.gain:
            pairs = zip(found, self.gain.feedthroughs, strict=True)
            found = [linalg.block_diag(J, np.eye(D.shape[1])) for J, D in pairs]
        nodes = [*(jump.target for jump in self.side.jumps), *self.side.lower_bounds]
        found += [unit * self.inverses[node].T for node in nodes]
        return [*found, np.eye(1)] if self.gain else found

    def _scaled(self, vector: Array) -> Gramians:
        parts = np.split(vector[1:], np.cumsum(np.square(self.side.sizes))[:-1])
        X = [base + own.forward(Y.reshape(base.shape)) for own, base, Y in zip(self.maps, self.base, parts)]  # noqa: B905
        return self.side.averaged(X, self.side.precision)

    def _excess(self, number: int, G: Array, margin: float, size: int) -> Array:
        """A factor of the next multiplier of G ≤ 0, whose first ``size`` rows must have the ``margin``."""
        G[range(size), range(size)] += margin
        old = self.multipliers[number] if self.multipliers else G[:, :0]
        return _positive_part(old @ old.T + self.penalty * G)

    def _flow(self, X: Gramians, square: float, number: int) -> tuple[Array, Array]:
        """One flow's next multiplier, and its pull on X."""
        own, gain = self.flows[number], self.gain
        flow, size = own.flow, len(own.L)
        XL = X[flow.node] @ own.L
        half = own.F @ XL
        G, C = half + half.T + own.source, flow.C[:0]
        if gain:
            C, D = flow.C / gain.unit, gain.feedthroughs[number] / gain.unit
            coupling = XL.T @ C.T + own.L.T @ (flow.B @ D)
            G = np.block([[G, coupling], [coupling.T, D.T @ D - square * np.eye(len(C))]])
        factor = self._excess(number, G, self.margin, size)
        states, inputs = np.split(factor, [size])
        return factor, (own.F.T @ states + C.T @ inputs) @ (own.L @ states).T

    def __call__(self, vector: Array) -> tuple[float, Array, list[Array]]:
        """For a vector that holds γ² and then each node's Y: the objective, its slope and the next multipliers."""
        checkpoint(f"descent on {max(self.side.sizes)} states")
        square, X, gain = float(vector[0]), self._scaled(vector), self.gain
        value = square * bool(gain) + sum(map(np.vdot, self.weights, X))
        slope, pulls = float(bool(gain)), [W / 2 for W in self.weights]  # a pull and its transpose make the slope
        factors: list[Array] = []

        def excess(G: Array, margin: float, size: int) -> Array:
            factors.append(self._excess(len(factors), G, margin, size))
            return factors[-1]

        flows = shared_out(max(self.side.sizes), partial(self._flow, X, square), len(self.flows))
        for own, (factor, pull) in zip(self.flows, flows, strict=True):
            factors.append(factor)
            pulls[own.flow.node] += pull
            slope -= np.square(factor[len(own.L) :]).sum()
        for jump in self.side.jumps:
            after = X[jump.target]
            factor = excess(jump.image(X[jump.source]) - after, self.margin / 2, len(after))
            back = jump.gain * (factor if jump.M is None else jump.M.T @ factor)
            pulls[jump.target] -= factor @ factor.T / 2
            pulls[jump.source] += back @ back.T / 2
        for node, floor in self.side.lower_bounds.items():
            factor = excess(floor @ floor.T - X[node], self.margin / 2, len(floor))
            pulls[node] -= factor @ factor.T / 2
        if gain:
            start = self.T[gain.start_node].T @ gain.start / gain.unit
            weight = np.square(excess(np.array([[start @ X[gain.start_node] @ start - square]]), 0.0, 0)).sum()
            pulls[gain.start_node] += weight / 2 * np.outer(start, start)
            slope -= weight
        whole = self.adjoint.averaged([pull + pull.T for pull in pulls], self.side.precision)
        slopes = [own.backward(pull).ravel() for own, pull in zip(self.maps, whole, strict=True)]
        value += sum(np.square(np.square(factor).sum(axis=0)).sum() for factor in factors) / (2 * self.penalty)
        return float(value), np.concatenate([[slope], *slopes]), factors


def _positive_part(matrix: Array) -> Array:
    """A factor with orthogonal columns."""
    if not np.isfinite(matrix).all():
        raise NotFound("the descent overflowed")
    try:
        values, vectors = np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:  # the divide-and-conquer driver fails on a rare matrix
        values, vectors = linalg.eigh(matrix, driver="evr")
    return np.asarray(vectors[:, values > 0] * np.sqrt(values[values > 0]))
