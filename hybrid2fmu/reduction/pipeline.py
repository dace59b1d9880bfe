"""``reduce``: from a model and a goal to a reduced model with its proved bound."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hybrid2fmu.errors import CertificationError, CheckError, InputError
from hybrid2fmu.model.frequency import Response, peak
from hybrid2fmu.model.system import HybridModel, require_model
from hybrid2fmu.reduction.diagnosis import refusals
from hybrid2fmu.reduction.gramian_search import GramianSearch
from hybrid2fmu.reduction.gramians.given import GivenGramians
from hybrid2fmu.reduction.gramians.solution import DwellTime, GramianSolver, Settings, Solver
from hybrid2fmu.reduction.options import Method, Options
from hybrid2fmu.reduction.orders import Goal, requested_orders
from hybrid2fmu.reduction.prepare.coordinates import separating
from hybrid2fmu.reduction.prepare.prepared import Prepared
from hybrid2fmu.reduction.recording import recorded
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.search import Search
from hybrid2fmu.reduction.uncertified import best_effort
from hybrid2fmu.threads import limited_threads

log = logging.getLogger(__name__)

DEFAULT_SHARE = 0.01
_STIFF = 1e6
_LOOSE = 5
_WIDE_MARGIN = 1e-11
_LARGEST_SEPARATED = 1500


def reduce(
    model: HybridModel,
    order: int | Mapping[str, int] | None = None,
    *,
    tolerance: float | None = None,
    solver: Solver = "auto",
    refine: bool | None = None,
    dwell_time: DwellTime = 0.0,
    match_dc: bool = False,
    direct_bound: bool = False,
    uncertified: bool = False,
    gramians: Mapping[str, tuple[Any, Any]] | None = None,
    method: Method = "auto",
) -> Reduction:
    """Reduce a model, with a proof that ‖y − ŷ‖ ≤ error_bound · ‖u‖.

    Give ``order``, for all modes or by mode, or ``tolerance``. With neither, the tolerance is 1 % of the
    largest mode's H∞ norm. ``refine=False`` gives the paper's bound at once; by default the Gramians are tuned
    and the error is measured where that is cheap, and True allows ten times the work. ``method="paper"``
    keeps to the paper's truncation and to its rule for the orders. ``gramians`` maps each reachable mode to
    your own (P, Q), which are checked like ours; their bound is the paper's unless ``refine`` is True.
    Raises CertificationError if no bound can be proved.
    """
    require_model(model)
    if order is not None and tolerance is not None:
        raise InputError("give an order or a tolerance, not both.")
    if tolerance is not None and not 0 < tolerance < math.inf:
        raise InputError(f"the tolerance is {tolerance}. Give a number above zero.")
    options = Options(solver, dwell_time, refine, match_dc, direct_bound, method)
    asked = None if order is None else requested_orders(model, order)
    with limited_threads(model.size):
        if uncertified:
            if tolerance is not None or dwell_time or direct_bound or gramians is not None:
                raise InputError("an uncertified reduction has no bound. Give only an order, and match-dc if wanted.")
            return best_effort(model, asked, match_dc)
        if gramians is not None and dwell_time:
            raise InputError("your own Gramians cannot be combined with a dwell time. Leave out one of them.")
        responses = {name: Response(model.modes[name]) for name in model.reachable}
        first: GramianSolver = GramianSearch(model, responses, Settings(solver), dwell_time)
        notes: list[str] = []
        goal = Goal(asked, tolerance or 0.0) if asked or tolerance else _default_goal(responses, notes)
        if gramians is None:
            return _best(_searches(model, goal, options, first, responses), goal, notes)
        options = replace(options, refine=bool(refine), method="paper")
        try:
            search = Search(Prepared.of(model), goal, options, GivenGramians(model, gramians), responses)
            return recorded(search, search.run(), notes)
        except CheckError as refusal:
            raise CertificationError(f"The given Gramians prove nothing: {refusal}") from None


def _default_goal(responses: Mapping[str, Response], notes: list[str]) -> Goal:
    norm = max(peak(response).gain for response in responses.values())
    if not norm:
        raise InputError("no mode alone passes its input to its output, so there is no default. Give an order.")
    notes.append(
        f"No order or tolerance was given, so the aim is a bound of {DEFAULT_SHARE * norm:.4g}: 1 % of the largest "
        f"mode's H-infinity norm, {norm:.4g}."
    )
    return Goal(None, DEFAULT_SHARE * norm)


def _searches(
    model: HybridModel, goal: Goal, options: Options, first: GramianSolver, responses: Mapping[str, Response]
) -> Iterator[Search]:
    """The plain search, and then others for a model that round-off gets in the way of."""
    yield Search(Prepared.of(model), goal, options, first, responses)
    ways = [(Prepared.of(model), _WIDE_MARGIN)]
    if model.size <= _LARGEST_SEPARATED:
        log.info("Round-off is in the way. Trying other coordinates.")
        with suppress(CheckError):
            separated = Prepared.of(model, [separating(model)])
            ways = [(separated, 0.0), (separated, _WIDE_MARGIN), (separated, 1e3 * _WIDE_MARGIN), *ways]
    for prepared, margin in ways:
        own = {name: Response(prepared.model.modes[name]) for name in responses}
        with suppress(CertificationError):
            solver = GramianSearch(prepared.model, own, Settings(options.solver, margin), options.dwell_time)
            yield Search(prepared, goal, options, solver, own)


def _best(searches: Iterator[Search], goal: Goal, notes: list[str]) -> Reduction:
    """The first result that round-off has not spoilt. After one that it may have, one more search is tried."""
    found: list[Reduction] = []
    failures: list[CertificationError] = []
    has_given_up = False
    for search in searches:
        is_last = bool(found)
        try:
            found.append(recorded(search, search.run(), notes))
            record = found[-1].record
            is_loose = (record.error_bound or 0) > _LOOSE * (record.lower_bound or 0)
            is_last |= not (is_loose and search.options.is_free and _is_stiff(search))
        except CheckError as refusal:
            failures.append(refusals.refused_by_the_proof(refusal))
        except CertificationError as failure:
            is_last |= failure.cause not in ("none_found", "solver_failure") or not _is_stiff(search) or has_given_up
            has_given_up = True
            failures.append(failure)
        if is_last:
            break
    if not found:
        raise failures[0]
    return min(found, key=lambda one: (0 if goal.orders else sum(one.orders.values()), one.error_bound or 0))


def _is_stiff(search: Search) -> bool:
    sizes = np.abs(np.concatenate([response.poles for response in search.responses.values()]))
    return bool(sizes.max() > _STIFF * sizes.min() and search.prepared.model.size <= _LARGEST_SEPARATED)
