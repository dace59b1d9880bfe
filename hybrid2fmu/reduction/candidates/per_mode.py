"""Balance each mode by its own Lyapunov equations. Nothing is proved of that, but it needs no stability at all.

The part of a mode that does not decay is kept whole. In the rest, the states that jumps bring in count as further
inputs, and those that they carry off as further outputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hybrid2fmu.model.frequency import axis_width
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.algebra import Lyapunov, congruence
from hybrid2fmu.reduction.candidates.balancing import balance
from hybrid2fmu.simulation.stepping import balancing_scale

_DEFAULT_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class OrderedStates:
    """A mode's bases: the ``whole`` states that do not decay, then the others by importance."""

    V: Array
    W: Array
    whole: int
    values: Array

    def order(self, asked: int | None) -> int:
        """The order to use; by default one that drops a hundredth of the largest singular value."""
        if asked is None:
            tails = np.cumsum(self.values[::-1])[::-1]
            asked = self.whole + int((tails > _DEFAULT_SHARE * self.values.max(initial=0)).sum())
        return min(max(asked, self.whole, 1), self.V.shape[1])

    def bases(self, order: int) -> tuple[Array, Array]:
        """V and W for that order."""
        return self.V[:, :order], self.W[:, :order]


def ordered_states(model: HybridModel, siblings: Sequence[Sequence[str]]) -> dict[str, OrderedStates]:
    """The ordered bases of every mode. Each list of ``siblings`` shares one, from the sums of their Gramians."""
    parts = {name: _separate(mode.explicit[0]) for name, mode in model.modes.items()}
    rate = min((part[3] for part in parts.values() if part[3]), default=1.0)
    own = {}
    for name, mode in model.modes.items():
        A, B = mode.explicit
        scale = balancing_scale(A)
        # A shift lets what does not decay have a Gramian too.
        shift = np.linalg.eigvals(A).real.max() + rate if parts[name][2] else 0.0
        lyapunov = Lyapunov(A * scale / scale[:, None] - shift * np.eye(mode.size))
        P, Q = lyapunov.solve(B / scale[:, None]), lyapunov.adjoint().solve((mode.C * scale).T)
        own[name] = P * np.outer(scale, scale), Q / np.outer(scale, scale)
    sources = {}
    for name, mode in model.modes.items():
        driven, seen = mode.explicit[1] @ mode.explicit[1].T, mode.C.T @ mode.C
        for step in model.live_transitions:
            M = step.matrix(model.modes[step.source].size)
            if step.target == name:
                driven = driven + rate * congruence(M, own[step.source][0])
            if step.source == name:
                seen = seen + rate * congruence(M.T, own[step.target][1])
        if name == model.initial_mode:
            driven = driven + rate * np.outer(model.initial_state, model.initial_state)
        sources[name] = driven, seen
    found: dict[str, OrderedStates] = {}
    for names in siblings:
        V, W, whole, _ = max((parts[name] for name in names), key=lambda part: part[2])
        flows = [(model.modes[name].explicit[0], *sources[name]) for name in names]
        found |= dict.fromkeys(names, _ordered(flows, V, W, whole))
    return found


def _separate(A: Array) -> tuple[Array, Array, int, float]:
    """Bases that decouple the states that do not decay, their number, and the slowest rate of the others."""
    scale = balancing_scale(A)
    scaled = A * scale / scale[:, None]
    poles = np.linalg.eigvals(scaled)
    width = axis_width(poles)
    marginal = poles[poles.real >= -width]

    def is_whole(real: float, imaginary: float) -> bool:
        # Round-off splits a repeated eigenvalue on the axis, and its parts must stay together.
        near = np.abs(marginal - complex(real, imaginary)) <= 1e-6 * np.abs(poles).max()
        return bool(real >= -width or near.any())

    T, U, whole = linalg.schur(scaled, sort=is_whole)
    shear = np.eye(len(A))
    if 0 < whole < len(A):
        shear[:whole, whole:] = linalg.solve_sylvester(T[:whole, :whole], -T[whole:, whole:], -T[:whole, whole:])
    slowest = -T.diagonal()[whole:].max() if whole < len(A) else 0.0
    return U @ shear * scale[:, None], U @ np.linalg.inv(shear).T / scale[:, None], whole, float(slowest)


def _ordered(flows: Sequence[tuple[Array, Array, Array]], V: Array, W: Array, whole: int) -> OrderedStates:
    """Each of the ``flows`` is an A, a B Bᵀ and a Cᵀ C."""
    if whole == len(V):
        return OrderedStates(V, W, whole, np.zeros(0))
    right, left = V[:, whole:], W[:, whole:]
    P, Q = np.zeros((2, len(V) - whole, len(V) - whole))
    for A, driven, seen in flows:
        if (lyapunov := Lyapunov(left.T @ A @ right)).poles.real.max() < 0:
            P += lyapunov.solve_full(_definite(congruence(left.T, driven)))
            Q += lyapunov.adjoint().solve_full(_definite(congruence(right.T, seen)))
    balanced = balance(P, Q)
    inner_V, inner_W = balanced.bases(balanced.usable)
    return OrderedStates(
        np.hstack([V[:, :whole], right @ inner_V]), np.hstack([W[:, :whole], left @ inner_W]), whole, balanced.values
    )


def _definite(source: Array) -> Array:
    return np.asarray(source + 1e-14 * (np.trace(source) or 1) * np.eye(len(source)))
