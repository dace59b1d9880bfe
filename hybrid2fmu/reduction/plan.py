"""The plan: which solvers will be tried, in what order, and after which outcomes. Nothing is solved here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from hybrid2fmu.errors import CertificationError
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.reduction.costs import inequality_sizes, require_affordable, require_dense
from hybrid2fmu.reduction.gramians import sdp
from hybrid2fmu.reduction.gramians.low_rank import LARGEST_BASIS
from hybrid2fmu.reduction.gramians.routes import (
    Clarabel,
    FromProjection,
    InteriorPoint,
    LyapunovEquations,
    Route,
    Sweeps,
)
from hybrid2fmu.reduction.inequalities.problem import formulate
from hybrid2fmu.reduction.large.energy import SPARSE_FROM
from hybrid2fmu.reduction.options import Options
from hybrid2fmu.reduction.prepare.prepared import Prepared

_QUICK_INTERIOR_WORK = 7e6
"""Up to this sum of n³ over the inequalities, as for two modes of 150 states, the interior point takes seconds."""
_QUICK_DWELL_WORK, _QUICK_DWELL_INEQUALITIES = 1e4, 16
"""A dwell time takes dozens of solves, so there it goes first only on a very small model."""
_MOST_INTERIOR_WORK = 1e9
"""Beyond this, as for two modes of 800 states, it would take more than a quarter of an hour."""
_WIDE_MARGIN, _WIDEST_MARGIN = 1e-11, 1e-8
"""Slack, as a share of an inequality's terms, for a model in which round-off spoils the least that could do."""
_STIFF = 1e6
"""From this ratio of the fastest pole to the slowest, round-off may be why a result is missing or loose."""
_LARGEST_SEPARATED = 1500


class Outcome(Enum):
    """How an attempt ended, if not with a result that stands."""

    STALLED = "gave up"
    ROUND_OFF = "was spoilt by round-off"
    LOOSE = "gave a loose bound"


@dataclass(frozen=True)
class Attempt:
    """One try, made if the one before it ended in one of the outcomes ``after``.

    ``route`` is a dense route, or the energy on which the low-rank solver works. With ``is_separated``, the model is
    first put in coordinates that part its slow states from its fast ones.
    """

    route: type[Route] | Dissipative
    reason: str
    after: frozenset[Outcome] = frozenset(Outcome)
    margin: float = 0.0
    is_separated: bool = False

    def __str__(self) -> str:
        name = "low-rank" if isinstance(self.route, Dissipative) else self.route.name
        details = [f"a margin of {self.margin:g}"] * bool(self.margin) + ["Schur coordinates"] * self.is_separated
        return f"the {name} solver{' with ' * bool(details)}{' and '.join(details)}, since {self.reason}"


def plan(prepared: Prepared, options: Options) -> list[Attempt]:
    """The attempts for this model. CertificationError if it is too large for all of them."""
    model = prepared.model
    is_large = model.size > SPARSE_FROM and options.solver not in ("clarabel", "interior")
    if is_large and (energy := prepared.energy) and energy.is_plain:
        # It holds ten copies of its basis, and each vector takes a few solves with each mode.
        seconds, memory = (
            1e-7 * model.size**2 * len(model.reachable),
            80.0 * model.size * min(model.size, LARGEST_BASIS),
        )
        require_affordable(model, seconds, memory, "Use a coarser mesh or fewer modes.")
        return [Attempt(energy, "the model is large and sparse, and dissipates an energy")]
    require_dense(model, options.dwell_time if model.live_transitions else 0.0)
    # An eliminated algebraic part leaves doubt in A, which Gramians with the least margin may not cover.
    least = _WIDE_MARGIN if any(mode.is_singular for mode in prepared.original.modes.values()) else 0.0
    attempts = [replace(attempt, margin=least) for attempt in _routes(prepared, options)]
    sturdiest = InteriorPoint if any(one.route is InteriorPoint for one in attempts) else attempts[0].route
    reason, round_off = "round-off is in the way", frozenset({Outcome.ROUND_OFF})
    attempts += [Attempt(sturdiest, reason, round_off, _WIDE_MARGIN)] * (not least)
    if model.size <= _LARGEST_SEPARATED:
        sizes = np.abs(np.concatenate([response.poles for response in prepared.responses.values()]))
        after = round_off
        if sizes.max() > _STIFF * sizes.min():
            after |= {Outcome.STALLED, *[Outcome.LOOSE] * (prepared.physical is None)}
        attempts.append(Attempt(sturdiest, "round-off may be in the way", after, 0.0, True))
        attempts += [Attempt(sturdiest, reason, round_off, margin, True) for margin in (_WIDE_MARGIN, _WIDEST_MARGIN)]
    return [*attempts, Attempt(sturdiest, reason, round_off, _WIDEST_MARGIN)]


def _routes(prepared: Prepared, options: Options) -> list[Attempt]:
    """The routes that suit the model and the options, each with the least margin."""
    model, solver = prepared.model, options.solver
    dwell_time = options.dwell_time if model.live_transitions else 0.0
    sizes = inequality_sizes(model, dwell_time)
    work, failed = sum(size**3 for size in sizes), frozenset({Outcome.STALLED, Outcome.ROUND_OFF})
    sure = [Attempt(InteriorPoint, "it finds Gramians wherever there are any")] * (work <= _MOST_INTERIOR_WORK)
    if not (model.live_transitions or model.initial_state.any()):
        return [Attempt(LyapunovEquations, "there is one mode")]
    if solver == "clarabel":
        _require_room_for_clarabel(prepared)
        return [Attempt(Clarabel, "it was asked for")]
    if solver == "interior":
        return [Attempt(InteriorPoint, "it was asked for")]
    if solver == "iteration":
        return [Attempt(Sweeps, "it was asked for"), *sure]
    if prepared.gramians is not None and work > _QUICK_INTERIOR_WORK:
        return [Attempt(FromProjection, "the projection has found Gramians"), *sure]
    if options.method == "paper":
        # Stored baselines were recorded with these two, and each solver gives a slightly different model.
        is_tiny = work <= _QUICK_INTERIOR_WORK and sdp.estimate(formulate(model)).is_quick and not dwell_time
        reference = [Attempt(Clarabel, "it gives the paper's own Gramians")] * is_tiny
        return [*reference, Attempt(Sweeps, "it gives nearly the paper's own Gramians"), *sure]
    is_quick = work <= _QUICK_INTERIOR_WORK
    if dwell_time:
        is_quick = work <= _QUICK_DWELL_WORK and len(sizes) <= _QUICK_DWELL_INEQUALITIES
    if is_quick:
        return [*sure, Attempt(Sweeps, "it needs less precision", failed)]
    return [Attempt(Sweeps, "it is quick on a model of this size"), *sure]


def _require_room_for_clarabel(prepared: Prepared) -> None:
    if not (cost := sdp.estimate(formulate(prepared.model))).affordable:
        raise CertificationError(
            f"Clarabel would need about {cost.seconds:,.0f} s and {cost.bytes / 1e9:,.1f} GB for each Gramian, and the "
            f"limits are {sdp.LONGEST_SECONDS} s and {sdp.MOST_BYTES / 1e9:.0f} GB. Use --solver auto.",
            "too_large",
        )
