"""``reduce``: from a model and a goal to a reduced model with its bound."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np

from hybrid2fmu.certificate import Certificate
from hybrid2fmu.errors import CertificationError, CheckError, InputError, located, unknown
from hybrid2fmu.model.frequency import Response, peak
from hybrid2fmu.model.matrices import Array, as_matrix, dense
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel, require_model
from hybrid2fmu.reduction import direct
from hybrid2fmu.reduction.balancing import Balancing, balance_modes
from hybrid2fmu.reduction.gramian_search import Certifier, DwellTime
from hybrid2fmu.reduction.gramians.dense import STOPPED_EARLY, Solver
from hybrid2fmu.reduction.gramians.screen import prove
from hybrid2fmu.reduction.gramians.solution import Solution
from hybrid2fmu.reduction.inequalities.problem import Stalled
from hybrid2fmu.reduction.lowrank import Dissipative
from hybrid2fmu.reduction.orders import Goal, requested_orders
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.rounding import round_off
from hybrid2fmu.reduction.threads import in_parallel, limited_threads
from hybrid2fmu.reduction.truncation import Bases, project
from hybrid2fmu.reduction.uncertified import best_effort

log = logging.getLogger(__name__)

DEFAULT_SHARE = 0.01
_DENSE_CERTIFICATE_UP_TO = 2000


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
) -> Reduction:
    """Reduce by balanced truncation, with a proof that ‖y − ŷ‖ ≤ error_bound · ‖u‖.

    Give ``order``, for all modes or by mode, or ``tolerance``. With neither, the tolerance is 1 % of the
    largest mode's H∞ norm. ``refine`` tunes the Gramians for the orders; None does so where it is cheap.
    ``gramians`` maps each reachable mode to your own (P, Q), which are checked like ours.
    Raises CertificationError if no bound can be proved.
    """
    require_model(model)
    require_options(order, tolerance, solver, dwell_time)
    asked = None if order is None else requested_orders(model, order)
    with limited_threads(model.size):
        if uncertified:
            if tolerance is not None or dwell_time or direct_bound or gramians is not None:
                raise InputError("an uncertified reduction has no bound. Give only an order, and match-dc if wanted.")
            return best_effort(model, asked, match_dc)
        if gramians is not None and dwell_time:
            raise InputError("your own Gramians cannot be combined with a dwell time. Leave out one of them.")
        notes: list[str] = []
        if model.reduction is not None:
            notes.append(
                "This model is a reduced one itself. The new bound is on the error from it, not from its original."
            )
        responses = {name: Response(model.modes[name]) for name in model.reachable}
        certifier = Certifier(model, responses, solver, dwell_time)
        if asked is None and tolerance is None:
            norm = max(peak(response).gain for response in responses.values())
            if not norm:
                raise InputError("no mode alone passes its input to its output, so there is no default. Give an order.")
            tolerance = DEFAULT_SHARE * norm
            notes.append(
                f"No order or tolerance was given, so the aim is a bound of {tolerance:.4g}: 1 % of the largest "
                f"mode's H-infinity norm, {norm:.4g}."
            )
        goal = Goal(asked, tolerance or 0.0)
        found, needed = certifier.solve(goal, refine) if gramians is None else (_given(model, gramians, goal), 0.0)
        if dwell_time and not needed:
            notes.append("No dwell time is needed: the bound holds for every event sequence.")
        if found.solver == STOPPED_EARLY:
            notes.append(
                "The iteration did not converge, so the bound is true but loose."
                + " A longer dwell time will tighten it." * bool(needed)
            )
        idle = _unreachable(model, goal, notes)
        found, bases, reduced, bound = _truncate(model, found, idle, match_dc)
        if bound > 1.01 * found.bound:
            notes.append(f"The model is so stiff that round-off makes up {bound - found.bound:.2g} of the bound.")
        notes += _order_notes(model, goal, found.orders)
        balancings = {**found.balancings, **{name: alone.balancings[name] for name, alone in idle.items()}}
        certificate = found.certificate
        record = ReductionRecord(
            orders={name: mode.size for name, mode in reduced.modes.items()},
            singular_values={name: balancings[name].values.tolist() if name in balancings else [] for name in bases},
            error_bound=bound,
            certified=True,
            dwell_time=needed,
            initial_energy=initial_energy(model, balancings),
            match_dc=match_dc,
            lower_bound=_lower_bound(responses, reduced, bound, bound - found.bound) if bound else 0.0,
            direct_bound=_direct_bound(model, reduced, certificate, bound, notes) if direct_bound else None,
            solver=found.solver,
            digest=reduced.digest,
            original_digest=model.digest,
        )
    return Reduction(
        reduced.replace(reduction=record), record, notes, partial(_stored, model, certificate, idle, bases)
    )


def initial_energy(model: HybridModel, balancings: Mapping[str, Balancing]) -> float:
    """x₀ᵀ P⁻¹ x₀, rounded up."""
    state = model.initial_state
    return (1 + 1e-6) * balancings[model.initial_mode].energy(state) if state.any() else 0.0


def require_options(order: object, tolerance: float | None, solver: str, dwell_time: object) -> None:
    """Refuse options that make no sense."""
    if order is not None and tolerance is not None:
        raise InputError("give an order or a tolerance, not both.")
    if tolerance is not None and not 0 < tolerance < math.inf:
        raise InputError(f"the tolerance is {tolerance}. Give a number above zero.")
    if solver not in get_args(Solver):
        raise unknown("solver", solver, get_args(Solver))
    if dwell_time != "auto" and not (isinstance(dwell_time, int | float) and 0 <= dwell_time < math.inf):
        raise InputError(f"the dwell time is {dwell_time!r}. Give a number of seconds, zero or more, or 'auto'.")


def _given(model: HybridModel, gramians: Mapping[str, tuple[Any, Any]], goal: Goal) -> Solution:
    number = model.numbers
    sides: tuple[dict[int, Array], dict[int, Array]] = {}, {}
    with located("gramians"):
        for name, pair in gramians.items():
            if name not in number:
                raise unknown("mode", name, number)
            for side, letter, matrix in zip(sides, "PQ", pair, strict=True):
                side[number[name]] = dense(as_matrix(matrix, f"{letter} of {name!r}"))
    certificate = Certificate(*sides)
    try:
        prove(model, certificate)
    except CheckError as error:
        raise CertificationError(f"The given Gramians prove nothing: {error}") from None
    return Solution.of(certificate, balance_modes(model, certificate), "given", goal)


def _unreachable(model: HybridModel, goal: Goal, notes: list[str]) -> dict[str, Solution]:
    """Treat each mode that no event reaches as a model of its own. One that is not stable is left out."""
    found = {}
    for name, mode in model.modes.items():
        if name not in model.routes:
            notes.append(f"No event sequence reaches mode {name!r}, so it is no part of the bound.")
            with suppress(CertificationError):
                alone = HybridModel(model.name, {name: mode})
                found[name] = Certifier(alone, {name: Response(mode)}, "auto", 0.0).solve(goal, False)[0]
    return found


def _bases(model: HybridModel, found: Solution, idle: Mapping[str, Solution]) -> Bases:
    """A bound of zero is true only of the very same matrices, so then nothing is even balanced."""
    bases = {}
    for name, mode in model.modes.items():
        own = found if name in found.orders else idle.get(name)
        bases[name] = own.balancings[name].bases(own.orders[name]) if own and own.bound else (np.eye(mode.size),) * 2
    return bases


def _order_notes(model: HybridModel, goal: Goal, orders: Mapping[str, int]) -> list[str]:
    if goal.orders is not None:
        return [
            f"Mode {name!r} keeps {order} states, not {goal.orders[name]}: the other singular values are round-off."
            for name, order in orders.items()
            if order < goal.orders[name]
        ]
    if all(orders[name] == model.modes[name].size for name in model.reachable):
        return [
            f"The tolerance {goal.tolerance:.4g} allows no reduction: every state is kept. "
            "Run inspect to see the bound at each order."
        ]
    return []


def _truncate(
    model: HybridModel, found: Solution, idle: Mapping[str, Solution], match_dc: bool
) -> tuple[Solution, Bases, HybridModel, float]:
    """Project, and add the round-off to the bound. Where that breaks a tolerance, keep more states."""
    goal = found.goal
    while True:
        bases = _bases(model, found, idle)
        reduced = project(model, bases, [*found.orders, *idle] if match_dc else ())
        noise = round_off(model, reduced, bases, found.balancings, found.certificate.jump_gain)
        if goal.orders is not None or found.bound + noise <= goal.tolerance:
            return found, bases, reduced, found.bound + noise
        tighter = Goal(None, max(0.0, min(goal.tolerance - noise, 0.999 * found.bound)))
        found = Solution.of(found.certificate, found.balancings, found.solver, tighter)


def _lower_bound(responses: Mapping[str, Response], reduced: HybridModel, bound: float, noise: float) -> float:
    """The largest H∞ error of a mode held for ever, measured to within ``noise``. It is a last guard too."""
    log.info("Measuring the error of each mode alone.")
    names, size = list(responses), max(response.mode.size for response in responses.values())

    def largest(half: int) -> float:
        return max([0.0, *(peak(responses[name], Response(reduced.modes[name])).gain for name in names[half::2])])

    if bound == math.inf or not (lower := max(in_parallel(size, largest))) <= bound * (1 + 1e-6) + noise:
        raise CertificationError(
            "Solver failure: round-off spoilt the reduced model, whose poles span too many decades. Ask for a lower "
            "order, or remove the fastest dynamics from the model first.",
            "solver_failure",
        )
    return min(lower, bound)


def _direct_bound(
    model: HybridModel, reduced: HybridModel, certificate: Certificate, proven: float, notes: list[str]
) -> float | None:
    log.info("Solving the error system's own inequality.")
    try:
        bound = direct.direct_bound(model, reduced, certificate.decay, certificate.jump_gain)
    except Stalled as reason:
        notes.append(f"There is no direct bound: {reason}.")
        return None
    if bound > proven:
        notes.append("The direct bound is the looser of the two here.")
    if model.initial_state.any():
        notes.append("The direct bound holds from a zero state only.")
    return bound


def _stored(model: HybridModel, certificate: Certificate, idle: Mapping[str, Solution], bases: Bases) -> Certificate:
    """The certificate as users get it: with its bases, and dense unless it is large."""
    number = model.numbers
    factored = certificate.factored
    if factored is not None and len(factored.weights) <= _DENSE_CERTIFICATE_UP_TO:
        P, Q = Dissipative(model, factored.weights).expand(factored)
        live = [number[name] for name in model.reachable]
        certificate = Certificate(dict.fromkeys(live, P), dict.fromkeys(live, Q))
    for name, alone in idle.items():
        if alone.certificate.P:
            own = ({**getattr(certificate, side), number[name]: getattr(alone.certificate, side)[1]} for side in "PQ")
            certificate = replace(certificate, P=next(own), Q=next(own))
    V, W = ({number[name]: pair[side] for name, pair in bases.items()} for side in (0, 1))
    return replace(certificate, V=V, W=W)
