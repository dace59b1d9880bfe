"""The iterate of the interior-point method, and one Newton step of it.

The step is that of Todd, Toh and Tütüncü, *On the Nesterov-Todd direction in semidefinite programming*, with
Mehrotra's second-order term. After each step the states are changed so that every unknown is the identity again. So
no matrix spans many decades, and the path is the same whichever states the model was written in.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import is_positive_definite, symmetric, symmetry_average
from hybrid2fmu.reduction.lmi.interior.blocks import Block, Inequality, Unknowns, adjoint, image
from hybrid2fmu.reduction.lmi.interior.preconditioners import Diagonals, Factorised, Modes
from hybrid2fmu.threads import checkpoint

_TO_THE_EDGE = 0.85
"""A step goes at most this share of the way to where a slack, a multiplier or an unknown would be singular."""
_LEAST_SLACK = 0.3
"""An inequality that does not hold at the start gets a slack of at least this share of its typical one."""
_MOST_GRADIENT_STEPS = 300
_GRADIENT_SHARE, _GAP_SHARE = 0.05, 0.002
"""Conjugate gradients end once as many steps again would gain less than the first share of what they have gained,
and less than the second of the duality gap. A Newton step needs no more accuracy than that."""
_SOLVED = 1e-8
_SYMMETRY_ACCURACY = 1e-7
"""Symmetries that went through a balancing are no more exact than this, so averaging further gains nothing."""


@dataclass(frozen=True, eq=False)
class Stride:
    """A Newton direction, and the share of it that the unknowns and that the multipliers can take."""

    unknowns: Unknowns
    slacks: Sequence[Array]
    multipliers: Sequence[Array]
    primal: float
    dual: float

    @property
    def change(self) -> float:
        """The largest share by which a whole step would change an unknown, in any direction."""
        return max(float(np.abs(np.linalg.eigvalsh(own)).max()) for own in self.unknowns)


class Path:
    """Positive definite unknowns, from ``start``, which need not meet the ``inequalities``.

    Each of a node's ``symmetries`` R asks for R X Rᵀ = X. With ``flows``, the Newton matrix is not factorised, and the
    eigenvectors of each node's flows precondition it instead.
    """

    def __init__(
        self,
        inequalities: Sequence[Inequality],
        start: Unknowns,
        barrier: float,
        symmetries: Mapping[int, Sequence[Array]],
        flows: Mapping[int, Sequence[Array]] | None,
    ) -> None:
        self.roots = [np.linalg.cholesky(X) for X in start]
        self.inverses = [_inverse(root) for root in self.roots]
        self.sizes = [len(X) for X in start]
        self.blocks = [Block.at(one, self.roots, barrier, _LEAST_SLACK) for one in inequalities]
        changes = list(enumerate(zip(self.inverses, self.roots, strict=True)))
        self.symmetries = [[inverse @ R @ root for R in symmetries.get(node, ())] for node, (inverse, root) in changes]
        self.modes = flows and [
            [Modes.of(inverse @ A @ root) for A in flows.get(node, ())] for node, (inverse, root) in changes
        ]
        self.steps = 0

    @property
    def X(self) -> Unknowns:
        """The unknowns, in the states that they were given in."""
        return [symmetric(root @ root.T) for root in self.roots]

    @property
    def is_feasible(self) -> bool:
        """Whether every inequality holds."""
        return all(block.gap is None for block in self.blocks)

    @property
    def dimension(self) -> int:
        """The rows of all inequalities together."""
        return sum(len(block.values) for block in self.blocks)

    @property
    def duality_gap(self) -> float:
        """Σ tr(slack · multiplier). On the central path, no feasible point beats the objective by more."""
        return float(sum(block.values @ block.values for block in self.blocks))

    def slopes(self, weights: Unknowns) -> Unknowns:
        """The slope of Σ tr(W X) in the present states."""
        return [symmetric(root.T @ W @ root) for root, W in zip(self.roots, weights, strict=True)]

    def step(self, slopes: Unknowns, barrier: float, damping: float) -> Stride:
        """Step towards the least of an objective with these ``slopes``, less ``barrier`` times Σ log det slack.

        ``damping`` times the square of the step is added, which keeps the unknowns from leaping to singular.
        """
        self.steps += 1
        aims = [np.diag(barrier / block.values) for block in self.blocks]
        if self.modes:
            stride = self._stride(aims, slopes, damping, Diagonals(self.blocks, damping, self.modes))
        else:
            inverse = Factorised(self.blocks, self.sizes, damping, self.symmetries)
            stride = self._stride(aims, slopes, damping, inverse)
            if (reach := stride.primal * stride.dual) < 1:  # With the factors at hand, a second direction is cheap.
                for aim, block, dS, dZ in zip(aims, self.blocks, stride.slacks, stride.multipliers, strict=True):
                    aim -= reach * 2 * symmetric(dS @ dZ) / np.add.outer(block.values, block.values)
                corrected = self._stride(aims, slopes, damping, inverse)
                stride = corrected if corrected.primal * corrected.dual >= reach else stride
        self._move(stride)
        return stride

    def _stride(
        self, aims: Sequence[Array], slopes: Unknowns, damping: float, inverse: Callable[[Unknowns], Unknowns]
    ) -> Stride:
        blocks = self.blocks
        gaps = [0.0 if block.gap is None else block.gap for block in blocks]
        pulls = adjoint(blocks, [aim - gap for aim, gap in zip(aims, gaps, strict=True)], self.sizes)
        dX = self._solved([pull - slope for pull, slope in zip(pulls, slopes, strict=True)], damping, inverse)
        dS = [image(block.terms, dX) + gap for block, gap in zip(blocks, gaps, strict=True)]
        dZ = [aim - np.diag(block.values) - own for aim, block, own in zip(aims, blocks, dS, strict=True)]
        values = [block.values for block in blocks]
        primal = _length([*values, *map(np.ones, self.sizes)], [*dS, *dX])
        return Stride(dX, dS, dZ, primal, _length(values, dZ))

    def _solved(self, right: Unknowns, damping: float, inverse: Callable[[Unknowns], Unknowns]) -> Unknowns:
        """The Newton equations, by preconditioned conjugate gradients."""
        X, residual, gains = [0 * own for own in right], self._averaged(right), list[float]()
        direction, size = X, np.inf
        for count in range(1, _MOST_GRADIENT_STEPS):
            checkpoint(f"interior point on {max(self.sizes)} states, step {self.steps}")
            guess = self._averaged(inverse(residual))
            size, before = _dot(residual, guess), size
            if not size > _SOLVED * sum(gains):
                break
            direction = _plus(guess, size / before, direction)
            curved = adjoint(self.blocks, [image(block.terms, direction) for block in self.blocks], self.sizes)
            curved = self._averaged(_plus(curved, damping, direction))
            length = size / _dot(direction, curved)
            X, residual = _plus(X, length, direction), _plus(residual, -length, curved)
            gains.append(length * size)
            enough = min(_GRADIENT_SHARE * sum(gains), _GAP_SHARE * self.duality_gap)
            if count > 3 and count * np.mean(gains[-3:]) < enough:
                break
        return X

    def _averaged(self, X: Unknowns) -> Unknowns:
        """Where the unknown is the identity its symmetries are orthogonal, so this is an orthogonal projection."""
        pairs = zip(X, self.symmetries, strict=True)
        return [
            symmetry_average(own, symmetries, _SYMMETRY_ACCURACY) if symmetries else own for own, symmetries in pairs
        ]

    def _move(self, stride: Stride) -> None:
        states = [np.linalg.cholesky(np.eye(len(own)) + stride.primal * own) for own in stride.unknowns]
        moved = []
        for block, dS, dZ in zip(self.blocks, stride.slacks, stride.multipliers, strict=True):
            slack = np.diag(block.values) + stride.primal * dS
            gap = None if block.gap is None else (1 - stride.primal) * block.gap
            if gap is not None and is_positive_definite(slack / 2 + gap):  # The inequality now holds, with room.
                slack, gap = slack + gap, None
            moved.append(block.moved(slack, np.diag(block.values) + stride.dual * dZ, gap, states))
        self.blocks = moved
        for node, C in enumerate(states):
            inverse = _inverse(C)
            self.roots[node], self.inverses[node] = self.roots[node] @ C, inverse @ self.inverses[node]
            self.symmetries[node] = [inverse @ R @ C for R in self.symmetries[node]]
            if self.modes:
                self.modes[node] = [basis.changed(inverse) for basis in self.modes[node]]


def _inverse(lower: Array) -> Array:
    return np.asarray(linalg.lapack.dtrtri(lower, lower=True)[0])


def _dot(first: Unknowns, second: Unknowns) -> float:
    return float(sum(map(np.vdot, first, second)))


def _plus(first: Unknowns, factor: float, second: Unknowns) -> Unknowns:
    return [ours + factor * theirs for ours, theirs in zip(first, second, strict=True)]


def _length(diagonals: Sequence[Array], steps: Sequence[Array]) -> float:
    """The share of the steps that keeps every diagonal matrix positive definite."""
    pairs = zip(diagonals, steps, strict=True)
    least = min(np.linalg.eigvalsh(step / np.sqrt(np.outer(values, values)))[0] for values, step in pairs)
    return 1.0 if -least <= _TO_THE_EDGE else float(_TO_THE_EDGE / -least)
