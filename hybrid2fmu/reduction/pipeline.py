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

from hybrid2fmu.errors import CertificationError, CheckError, InputError
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.system import HybridModel, require_model
from hybrid2fmu.reduction.aims import aimed, decays, for_orders
from hybrid2fmu.reduction.attempts import proved_by, run, solver_for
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
from hybrid2fmu.reduction.prepare.projection import projected
from hybrid2fmu.reduction.prepare.sampled import reworded
from hybrid2fmu.reduction.recording import recorded
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.search import Search
from hybrid2fmu.reduction.uncertified import best_effort
from hybrid2fmu.threads import limited_threads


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
        uncertified: Whether to reduce by best effort, with no bound.
        gramians: Your own (P, Q) for each reachable mode. They are checked like ours.
        method: "scaled" weighs the signals by their gains. "paper" keeps to the paper's truncation.
        horizon: The longest run, in seconds, that the bound needs to cover. The modes then need not be stable.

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
    if order is not None and tolerance is not None:
        raise InputError("give an order or a tolerance, not both.")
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
            return _with_guards(model, best_effort(plain, asked, match_dc))
        if gramians is not None:
            return _with_guards(model, _with_given(plain, gramians, asked, tolerance, options))
        obstacle = ""
        try:
            require_a_route(plain, solver, dwell_time)
            prepared = exactly_reduced(plain, only_if_needed=method == "paper")
            obstacle = prepared.obstacle
            if limits:
                prepared, goal = limited(prepared, limits, watched, options)
            elif asked is not None and options.method == "auto" and (weighted := by_ranges(prepared)):
                prepared, goal = for_orders(weighted, asked)
            else:
                prepared, goal = aimed(prepared, asked, tolerance, options)
            prepared, goal = projected(prepared, goal, options)
            if horizon is not None:
                prepared = best_discounted(prepared, horizon, partial(_rank, goal, options))
            return _with_guards(model, run(plan(prepared, options), prepared, goal, options))
        except CertificationError as error:
            if model.sample_time:
                error = reworded(model, error)
            error.args = (f"{obstacle} {error}".lstrip(),)
            if error.scenario is not None and model.has_offsets:  # its last input stands for the offsets
                growing = error.scenario
                error.scenario = Scenario(growing.time, growing.inputs[:, :-1], growing.events, growing.name)
            raise error from None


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
