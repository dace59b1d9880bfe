"""The fewest states whose peak bounds meet a limit on each named output."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from hybrid2fmu.certificate.peaks import Stage
from hybrid2fmu.errors import CertificationError, InputError, located, unknown
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.aims import DEFAULT_SHARE, decays, with_gains
from hybrid2fmu.reduction.gramians.solution import Solution
from hybrid2fmu.reduction.inequalities.problem import Stalled
from hybrid2fmu.reduction.options import Options
from hybrid2fmu.reduction.orders import Goal
from hybrid2fmu.reduction.peaks.bounding import ranges_of, unranged, with_peaks
from hybrid2fmu.reduction.peaks.search import ellipsoids_for
from hybrid2fmu.reduction.prepare.prepared import Prepared
from hybrid2fmu.reduction.prepare.weights import Gains, with_weights
from hybrid2fmu.reduction.proposals import Proposal
from hybrid2fmu.reduction.search import Proved, Search
from hybrid2fmu.reduction.sizing import Orders, close_in, ladder

log = logging.getLogger(__name__)

_TRIALS = 9
_FIRST_RATIO = 6.0
"""A peak bound is expected to be this multiple of the L2 gain times the size of the inputs."""
_WIDEST_WEIGHTS = 1e9
_UNEQUAL_RANGES = 20.0


def checked_limits(model: HybridModel, given: Mapping[str, float]) -> dict[str, float]:
    """``given``, if it names outputs and every input has a range."""
    outputs = [signal.name for signal in model.outputs]
    with located("tolerance"):
        if not given:
            raise InputError(f"it names no output. Give a limit for some of: {', '.join(outputs)}.")
        for name, limit in given.items():
            if name not in outputs:
                raise unknown("output", name, outputs)
            if isinstance(limit, bool) or not isinstance(limit, Real) or not 0 < limit < math.inf:
                raise InputError(f"the limit of {name!r} is {limit!r}. Give a number above zero.")
        if model.sample_time:
            raise InputError("a sampled model has no peak bounds. Give an order, or a bare number for the L2 gain.")
        if not ranges_of(model):
            raise InputError(f"a limit on an output's peak error needs a range for every input, and {unranged(model)}")
    return {name: float(limit) for name, limit in given.items()}


def limited(prepared: Prepared, given: Mapping[str, float], watched: Array, options: Options) -> tuple[Prepared, Goal]:
    """Weigh each input by its size and each output by its limit, so that the truncation keeps what the limits need.

    An output with no limit may err by all of its own swing, or by a hundredth of it if it is ``watched`` by a guard.
    """
    model = prepared.original
    limits = np.array([given.get(signal.name, math.inf) for signal in model.outputs])
    sizes = Stage.after(model, ranges_of(model), []).box.sizes
    allowed = limits.copy()
    if np.isinf(limits).any():
        probe = with_gains(prepared, options)
        swings = (Gains.of(probe).sizes @ sizes).max(axis=0) if decays(probe) else 0 * limits.clip(0, 1)
        swings = swings * np.where(watched, DEFAULT_SHARE, 1)
        allowed = np.where(np.isinf(limits), np.where(swings > 0, swings, max(given.values())), limits)
    allowed = np.minimum(allowed, _WIDEST_WEIGHTS * allowed.min())
    inputs, least = _input_weights(model, sizes)
    if free := [signal.name for signal in model.outputs if signal.name not in given]:
        listed = ", ".join(free[:8]) + ", ..." * (len(free) > 8)
        prepared = prepared.noting(
            f"No limit was given for {listed}, so the error there may be large. Name each output that matters."
        )
    guide = allowed.max() / (least * math.sqrt(len(sizes)))
    return with_weights(prepared, inputs, allowed.max() / allowed), Goal(None, guide, limits)


def _input_weights(model: HybridModel, sizes: Array) -> tuple[Array, float]:
    """Factors in proportion to the inputs' ``sizes``, and the size that gets the factor 1."""
    real = sizes[: len(model.inputs)]
    least = max(real[real > 0].min(), real.max() / _WIDEST_WEIGHTS) if real.any() else 1.0
    return np.append(np.maximum(real / least, 1), sizes[len(real) :] / least), float(least)


def by_ranges(prepared: Prepared) -> Prepared | None:
    """With each input weighed by its range, if those differ so much that a plain truncation would spoil the peaks."""
    model = prepared.original
    if model.sample_time or not (ranges := ranges_of(model)):
        return None
    inputs = _input_weights(model, Stage.after(model, ranges, []).box.sizes)[0]
    if inputs[: len(ranges)].max() <= _UNEQUAL_RANGES:
        return None
    return with_weights(prepared, inputs, np.ones(len(model.outputs)))


def within_limits(search: Search) -> Proved:
    """Close in on the lowest orders that pass, and prove only those. CertificationError if none do."""
    prepared, goal, options = search.prepared, search.goal, search.options
    assert goal.limits is not None
    limits, stage = goal.limits, Stage.after(prepared.original, ranges_of(prepared.original), prepared.links)
    if (stage.spent >= limits).any():
        raise _missed(prepared.original, limits, stage.spent, "the projection of this large model alone may err by")
    named = np.isfinite(limits)
    importance = 1 / ((limits - stage.spent) * stage.scales)
    importance = np.maximum(importance / importance.max(), 1e-3 * ~named)
    first = search.solver.solve(Goal(None, goal.tolerance), options.refine)
    passed: list[Proposal] = []
    least, reason = np.full(len(limits), math.inf), "no order was tried"

    def solved(orders: Orders) -> Solution:
        return (
            first.for_goal(Goal(orders)) if prepared.is_projected else search.solver.solve(Goal(orders), options.refine)
        )

    def lower_bound(orders: Orders) -> float:
        return search.proposer(first.for_goal(Goal(orders))).lower_bound / goal.tolerance

    def share(orders: Orders) -> float:
        nonlocal least, reason
        log.info("Trying %d states.", max(orders.values()))
        try:
            proposal = search.proposer(solved(orders)).paper
            witnesses, bounds = ellipsoids_for(prepared.model, proposal, stage, importance)
        except (Stalled, CertificationError) as failure:
            reason = str(failure)
            return math.inf
        least = min(least, bounds, key=lambda own: float((own[named] / limits[named]).max()))
        # The proof's figure is a little above the search's, by round-off and by the cost of lossless resets.
        if (worst := 1.005 * float((bounds / limits).max())) <= 1:
            passed.append(replace(proposal, certificate=replace(proposal.certificate, peaks=witnesses)))
        return worst

    whole = first.for_goal(Goal(None, 0.0))
    close_in(ladder(whole), 1.0, lower_bound, share, _TRIALS, _FIRST_RATIO)
    for proposal in [*reversed(passed), search.proposer(whole).paper]:
        proposer = search.proposer(proposal.solution)
        tightest = proposer.tightest(options.effort, False) if options.measures else [proposal]
        witnesses = proposal.certificate.peaks
        proved = search.proved(
            [replace(one, certificate=replace(one.certificate, peaks=witnesses)) for one in tightest]
        )
        proved = with_peaks(prepared, proved)
        if proved.peak_bounds is not None:
            least = np.array(list(proved.peak_bounds.values()))
            if (least <= limits).all():
                return proved
    if np.isinf(least).all():
        raise CertificationError(
            f"None found: there is no peak bound, as {reason}. Give an order, or a bare tolerance."
        )
    raise _missed(prepared.original, limits, least, "the best bound found is")


def _missed(model: HybridModel, limits: Array, bounds: Array, what: str) -> CertificationError:
    worst = int(np.argmax(bounds / limits))
    return CertificationError(
        f"None found: the limit of {model.outputs[worst].name!r} is {limits[worst]:.4g}, and {what} "
        f"{bounds[worst]:.4g}. Raise the limit, or narrow the inputs' ranges.",
        "tolerance_not_met",
        best_bound=float(bounds[worst]),
    )
