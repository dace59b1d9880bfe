"""``reduce``: from a model and a goal to a reduced model with its proved bound.

The model is prepared by exact steps (``prepare/``). ``plan.py`` lists the solvers to try, ``attempts.py`` runs that
list, ``search.py`` hands each result to the proof, and ``recording.py`` writes down the claim.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hybrid2fmu.certificate.check import TRANSITIONS_SHARE
from hybrid2fmu.errors import CertificationError, CheckError, InputError
from hybrid2fmu.model.corners import by_corner
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.system import HybridModel, require_model
from hybrid2fmu.reduction.aims import aimed, decays, for_orders
from hybrid2fmu.reduction.attempts import proved_by, run, solver_for
from hybrid2fmu.reduction.blends import through_corners
from hybrid2fmu.reduction.costs import require_a_route
from hybrid2fmu.reduction.diagnosis.refusals import Diagnosis
from hybrid2fmu.reduction.gramians.given import GivenGramians
from hybrid2fmu.reduction.gramians.solution import DwellTime, Solver
from hybrid2fmu.reduction.inequalities.problem import Stalled
from hybrid2fmu.reduction.options import Method, Options
from hybrid2fmu.reduction.orders import Goal, requested_orders
from hybrid2fmu.reduction.peaks.limits import by_ranges, checked_limits, limited
from hybrid2fmu.reduction.plan import plan
from hybrid2fmu.reduction.prepare.exact import exactly_reduced
from hybrid2fmu.reduction.prepare.horizon import best_discounted
from hybrid2fmu.reduction.prepare.prepared import Prepared
from hybrid2fmu.reduction.prepare.projection import projected, sketched
from hybrid2fmu.reduction.prepare.sampled import reworded
from hybrid2fmu.reduction.recording import recorded
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.search import Search
from hybrid2fmu.reduction.tested.best_effort import run_length, tested_alone, tested_reduction
from hybrid2fmu.reduction.tested.condensing import condensed
from hybrid2fmu.reduction.uncertified import unproved
from hybrid2fmu.threads import limited_threads

_QUICKLY_TESTED = 300
"""Up to this many states, finding what best effort would give takes no longer than the proof has."""


def reduce(
    model: HybridModel,
    order: int | Mapping[str, int] | None = None,
    *,
    tolerance: float | Mapping[str, float] | None = None,
    solver: Solver = "auto",
    refine: bool | None = None,
    dwell_time: DwellTime = 0.0,
    match_dc: bool = False,
    direct_bound: bool = False,
    uncertified: bool = False,
    gramians: Mapping[str, tuple[Any, Any]] | None = None,
    method: Method = "auto",
    horizon: float | None = None,
    best_effort: bool = False,
) -> Reduction:
    """Reduce a model, with a proof that ‖y − ŷ‖ ≤ error_bound · ‖u‖.

    If every input has a range, each output's largest error is proved too. With no order and no tolerance, each output
    is kept within 1 % of its own gain.

    Args:
        model: The original.
        order: The states to keep, for all modes or by mode.
        tolerance: A number is the largest ``error_bound`` to accept. A dict limits each named output's error at every
            instant, in its unit.
        solver: How the Gramians are found: "auto", "interior", "iteration" or "clarabel".
        refine: False gives the paper's bound at once. By default the Gramians are tuned and the error is measured
            where that is cheap, and True allows ten times the work.
        dwell_time: The least time between transitions that the bound needs to cover, or "auto" to find one.
        match_dc: Whether to make each mode's steady-state gain exact.
        direct_bound: Whether to measure the error with the greatest care, even if ``refine`` is False.
        uncertified: Whether to reduce at once, with no bound and no test.
        gramians: Your own (P, Q) for each reachable mode. They are checked like ours.
        method: "scaled" weighs the signals by their gains. "paper" keeps to the paper's truncation.
        horizon: The longest run, in seconds, that the bound needs to cover. The modes then need not be stable.
        best_effort: Whether to choose the order by the error that a search over inputs and events finds. The result is
            ``certified`` only if the tolerance is proved as well.

    Returns:
        A ``Reduction``, with the reduced model, its bounds and its certificate.

    Raises:
        CertificationError: No bound can be proved. Its ``cause`` and its message say why.
        InputError: The options do not fit the model or one another.

    Example:
        model = h.load("models/gosea.toml")
        reduction = h.reduce(model, order=2)
        print(reduction.error_bound, reduction.peak_bounds)
    """
    require_model(model)
    if model.parameters:
        if dwell_time or gramians is not None:
            raise InputError(
                "a parameter may change at any rate, so its model takes no dwell time or Gramians of your own. Leave "
                "that out."
            )
        order = by_corner(model, requested_orders(model, order)) if order is not None else None
        choices: dict[str, Any] = {
            "solver": solver,
            "refine": refine,
            "match_dc": match_dc,
            "direct_bound": direct_bound,
        }
        choices |= {"uncertified": uncertified, "method": method, "horizon": horizon, "best_effort": best_effort}
        return through_corners(model, lambda corners: reduce(corners, order, tolerance=tolerance, **choices))
    if order is not None and tolerance is not None:
        raise InputError("give an order or a tolerance, not both.")
    if best_effort and (uncertified or gramians is not None or isinstance(tolerance, Mapping) or dwell_time == "auto"):
        raise InputError(
            "best effort takes an order or a bare tolerance, and a dwell time in seconds. Leave out uncertified, your "
            "own Gramians, limits on the peak errors and the dwell time 'auto'."
        )
    limits = None
    if isinstance(tolerance, Mapping):
        if uncertified or gramians is not None:
            raise InputError("limits on the peak errors need our own Gramians and a proof. Give an order instead.")
        limits, tolerance = checked_limits(model, tolerance), None
    if tolerance is not None and not 0 < tolerance < math.inf:
        raise InputError(f"the tolerance is {tolerance}. Give a number above zero.")
    options = Options(solver, dwell_time, refine, match_dc, direct_bound, method, horizon)
    asked = None if order is None else requested_orders(model, order)
    if model.sample_time and (dwell_time or horizon or gramians is not None):
        raise InputError("a sampled model takes no dwell time, horizon or Gramians of your own. Leave that out.")
    watched = np.any([np.zeros(len(model.outputs)), *(guard.outputs for guard in model.guards.values())], axis=0)
    is_default = asked is None and tolerance is None and limits is None
    if method == "auto" and (is_default or (watched.any() and len(watched) > 1)):
        options = replace(options, method="scaled")  # a guard's signal must not be sacrificed to a stronger one
    plain = model.without_guards()  # the bounds are for all event sequences, whoever fires them
    with limited_threads(model.size):
        if uncertified:
            if tolerance is not None or dwell_time or direct_bound or horizon or gramians is not None:
                raise InputError("an uncertified reduction has no bound. Give only an order, and match-dc if wanted.")
            return _with_guards(model, unproved(plain, asked, match_dc))
        if gramians is not None:
            return _with_guards(model, _with_given(plain, gramians, asked, tolerance, options))
        if best_effort and (small := condensed(plain)):
            return _with_guards(model, _tested_in_place_of(plain, *small, asked, tolerance, options))
        obstacle = ""
        try:
            _factors_in_use = require_a_route(plain, solver, dwell_time)
            prepared = sketched(exactly_reduced(plain, only_if_needed=method == "paper"), options)
            obstacle = prepared.obstacle
            if best_effort:
                return _with_guards(model, _tested(prepared, asked, tolerance, options))
            if limits:
                prepared, goal = limited(prepared, limits, watched, options)
            elif asked is not None and options.method == "auto" and (weighted := by_ranges(prepared)):
                prepared, goal = for_orders(weighted, asked)
            else:
                prepared, goal = aimed(prepared, asked, tolerance, options)
            aim = goal
            prepared, goal = projected(prepared, goal, options)
            if horizon is not None:
                prepared = best_discounted(prepared, horizon, partial(_rank, goal, options))
            reduction = run(plan(prepared, options), prepared, goal, options)
            if aim.orders is None and aim.limits is None:
                _require_tolerance(reduction, aim.tolerance)
                reduction = _with_what_tests_would_give(reduction, prepared, goal, options)
            return _with_guards(model, _with_projection(reduction, prepared))
        except CertificationError as error:
            if model.sample_time:
                error = reworded(model, error)
            error.args = (f"{obstacle} {error}".lstrip(),)
            if error.scenario is not None and model.has_offsets:  # its last input stands for the offsets
                growing = error.scenario
                error.scenario = Scenario(growing.time, growing.inputs[:, :-1], growing.events, growing.name)
            raise error from None


def _tested(
    prepared: Prepared, asked: Mapping[str, int] | None, tolerance: float | None, options: Options, proves: bool = True
) -> Reduction:
    """A model that does not decay has the gains that show within a run."""
    horizon = options.horizon or (None if decays(prepared) else run_length(prepared))
    options = replace(options, horizon=horizon)
    prepared, aim = aimed(prepared, asked, tolerance, options)
    # The tests need a dense model, which the paper's own route for a large one would not give.
    prepared, goal = projected(prepared, aim, replace(options, method="auto"))
    if not proves:
        return tested_alone(prepared, goal, options)
    found = tested_reduction(prepared, goal, options, aim.tolerance if aim.orders is None else None)
    return _with_projection(found, prepared)


def _tested_in_place_of(
    large: HybridModel,
    small: HybridModel,
    error: float,
    asked: Mapping[str, int] | None,
    tolerance: float | None,
    options: Options,
) -> Reduction:
    """The tests are against the ``small`` model. What is proved of that says nothing of the large one."""
    found = _tested(exactly_reduced(small, only_if_needed=False), asked, tolerance, options, proves=False)
    record = replace(found.record, original_digest=large.digest, tested_error=(found.tested_error or 0.0) + error)
    note = (
        f"The modes share no energy, so the tests were against their projection on {small.size} states. Its own error "
        f"was found for each mode alone, as about {error:.2g}, and is part of the tested error."
    )
    return Reduction(
        found.model.replace(reduction=record), record, [*found.notes, note], None, found.mode_bounds, projected=small
    )


def _with_projection(reduction: Reduction, prepared: Prepared) -> Reduction:
    return replace(reduction, projected=prepared.restored(prepared.model)) if prepared.is_projected else reduction


def _require_tolerance(reduction: Reduction, tolerance: float) -> None:
    if (bound := reduction.error_bound or 0.0) > tolerance * (1 + TRANSITIONS_SHARE):
        size, step = reduction.model.size, max(reduction.record.steps, key=lambda step: step["bound"])
        raise CertificationError(
            f"The tolerance {tolerance:.4g} is not met. The best that was proved has {size} states, and most of its "
            f"bound comes from the {step['kind']} step. {reduction.record.statement()} To take that, give --order "
            f"{size}. Else --best-effort gives a model whose error is tested, not proved.",
            "tolerance_not_met",
            best_bound=bound,
        )


def _with_what_tests_would_give(reduction: Reduction, prepared: Prepared, goal: Goal, options: Options) -> Reduction:
    """Where the proof needs every state, the user is told what would be gained without it."""
    original = prepared.original
    if any(reduction.orders[name] < original.modes[name].size for name in original.reachable):
        return reduction
    advice = "--best-effort may keep fewer, with an error that is tested, not proved."
    if original.size <= _QUICKLY_TESTED and not prepared.shift:
        found = tested_alone(prepared, goal, replace(options, dwell_time=reduction.record.dwell_time))
        advice = "--best-effort would keep them all too."
        if sum(found.orders.values()) < sum(reduction.orders.values()):
            advice = (
                f"--best-effort keeps {found.model.size}, with an error of {found.tested_error:.3g} that is tested, "
                "not proved."
            )
    note = f"The tolerance {goal.tolerance:.4g} allows no reduction: every state is kept. {advice}"
    return replace(reduction, notes=[*reduction.notes, note])


def _with_guards(model: HybridModel, reduction: Reduction) -> Reduction:
    """The reduced model with the guards and timers of ``model``."""
    if not model.fires_itself:
        return reduction
    own, steps = {(step.source, step.event): step for step in model.transitions}, []
    for step in reduction.model.transitions:
        given = own[step.source, step.event]
        # A reset that acts on dropped states alone still restarts the timers, so it must not become the identity.
        if step.changes_nothing and not given.changes_nothing:
            raise CertificationError(f"None found: {step} no longer changes the reduced state. Keep more states.")
        steps.append(replace(step, when=given.when, after=given.after))
    reduced = reduction.model.replace(transitions=steps, reduction=None).with_record(reduction.record)
    assert reduced.reduction is not None
    if reduced.reduction.early_timer is None:
        return replace(reduction, model=reduced, record=reduced.reduction)
    record = reduced.reduction.without_bounds()
    advice = (
        f"For a bound, try --dwell-time {record.early_timer:.12g}, lengthen the timers to the dwell time, or remove "
        "them and send those events from outside."
    )
    return Reduction(reduced.replace(reduction=record), record, [*reduction.notes, advice], reduction.certificate)


def _with_given(
    model: HybridModel,
    gramians: Mapping[str, tuple[Any, Any]],
    asked: Mapping[str, int] | None,
    tolerance: float | None,
    options: Options,
) -> Reduction:
    if options.dwell_time or options.horizon or model.has_offsets or regular(model) is not model:
        raise InputError(
            "your own Gramians cannot be combined with a dwell time, a horizon, offsets or a singular E. Omit them."
        )
    options = replace(options, refine=bool(options.refine), method="paper")
    prepared, goal = aimed(Prepared.of(model), asked, tolerance, options)
    try:
        search = Search(prepared, goal, options, GivenGramians(model, gramians))
        return recorded(search, proved_by(search))
    except CheckError as refusal:
        raise CertificationError(f"The given Gramians prove nothing: {refusal}") from None


def _rank(goal: Goal, options: Options, prepared: Prepared) -> tuple[int, float] | None:
    """How good the first attempt's untuned Gramians are, if it finds any."""
    first = plan(prepared, options)[0]
    diagnosis = Diagnosis(prepared, goal, options, first)
    if not decays(prepared) or not (options.dwell_time or diagnosis.has_tame_resets):
        return None
    try:
        return solver_for(first, prepared, options, diagnosis).solve(goal, False).rank
    except Stalled:
        return None
