"""``--uncertified``: a quick reduction that is neither proved nor tested.

The part of each mode that does not decay is kept whole. The rest is balanced and truncated, with the
states that jumps bring in counted as further inputs, and those they carry off as further outputs.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.frequency import axis_width
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.stepping import balancing_scale
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.algebra import Lyapunov, congruence
from hybrid2fmu.reduction.balancing import balance
from hybrid2fmu.reduction.costs import require_dense
from hybrid2fmu.reduction.prepare.sampled import as_given, in_continuous_time
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.truncation import project

_DEFAULT_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Split:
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


def unproved(model: HybridModel, asked: Mapping[str, int] | None, match_dc: bool) -> Reduction:
    """Reduce to the orders asked for, or to what each mode's singular values suggest."""
    prepared = in_continuous_time(as_given(model if model.sample_time else regular(model)))
    model = prepared.model
    require_dense(model)
    splits = _split_modes(model)
    orders = {name: split.order(None if asked is None else asked[name]) for name, split in splits.items()}
    notes = [
        f"Mode {name!r} keeps whole the {split.whole} of its states that do not decay."
        for name, split in splits.items()
        if split.whole
    ]
    bases = {
        name: (np.eye(len(split.V)),) * 2
        if orders[name] == len(split.V)
        else (split.V[:, : orders[name]], split.W[:, : orders[name]])
        for name, split in splits.items()
    }
    reduced = project(
        model, bases, model.modes if match_dc else (), {name: split.whole for name, split in splits.items()}
    )
    reduced = prepared.restored(reduced)
    values = {name: split.values.tolist() for name, split in splits.items()}
    record = ReductionRecord(
        orders, values, None, False, match_dc=match_dc, solver="uncertified", digest=reduced.digest
    )
    return Reduction(reduced.replace(reduction=record), record, notes)


def _split_modes(model: HybridModel) -> dict[str, Split]:
    """The ordered bases of every mode."""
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
    splits = {}
    for name, mode in model.modes.items():
        (A, B), (V, W, whole, _) = mode.explicit, parts[name]
        sources = [B @ B.T, mode.C.T @ mode.C]
        for step in model.live_transitions:
            M = step.matrix(model.modes[step.source].size)
            if step.target == name:
                sources[0] = sources[0] + rate * congruence(M, own[step.source][0])
            if step.source == name:
                sources[1] = sources[1] + rate * congruence(M.T, own[step.target][1])
        if name == model.initial_mode:
            sources[0] = sources[0] + rate * np.outer(model.initial_state, model.initial_state)
        splits[name] = _ordered(A, V, W, whole, sources)
    return splits


def _separate(A: Array) -> tuple[Array, Array, int, float]:
    """Bases that decouple the states that do not decay, their number, and the slowest rate of the others."""
    scale = balancing_scale(A)
    scaled = A * scale / scale[:, None]
    poles = np.linalg.eigvals(scaled)
    width = axis_width(poles)
    lasting = poles[poles.real >= -width]

    def is_whole(real: float, imaginary: float) -> bool:
        # Round-off splits a repeated eigenvalue on the axis, and its parts must stay together.
        near = np.abs(lasting - complex(real, imaginary)) <= 1e-6 * np.abs(poles).max()
        return bool(real >= -width or near.any())

    T, U, whole = linalg.schur(scaled, sort=is_whole)
    shear = np.eye(len(A))
    if 0 < whole < len(A):
        shear[:whole, whole:] = linalg.solve_sylvester(T[:whole, :whole], -T[whole:, whole:], -T[:whole, whole:])
    slowest = -T.diagonal()[whole:].max() if whole < len(A) else 0.0
    return U @ shear * scale[:, None], U @ np.linalg.inv(shear).T / scale[:, None], whole, float(slowest)


def _ordered(A: Array, V: Array, W: Array, whole: int, sources: list[Array]) -> Split:
    if whole == len(A):
        return Split(V, W, whole, np.zeros(0))
    right, left = V[:, whole:], W[:, whole:]
    lyapunov = Lyapunov(left.T @ A @ right)
    driven = congruence(left.T, sources[0]), congruence(right.T, sources[1])
    P, Q = (
        solver.solve_full(source + 1e-14 * (np.trace(source) or 1) * np.eye(len(source)))
        for solver, source in zip((lyapunov, lyapunov.adjoint()), driven, strict=True)
    )
    balanced = balance(P, Q)
    inner_V, inner_W = balanced.bases(balanced.usable)
    return Split(
        np.hstack([V[:, :whole], right @ inner_V]), np.hstack([W[:, :whole], left @ inner_W]), whole, balanced.values
    )
