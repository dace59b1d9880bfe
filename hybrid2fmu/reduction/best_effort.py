"""``--best-effort``: choose a model by tests, and then prove of it what can be proved."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from hybrid2fmu.errors import CheckError, InputError
from hybrid2fmu.model.frequency import peak, time_scales
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.units import natural_units
from hybrid2fmu.reduction.attempts import first_prover
from hybrid2fmu.reduction.candidates.middle_order import at_middle_order
from hybrid2fmu.reduction.candidates.orders import orders_for
from hybrid2fmu.reduction.candidates.solution import Solution
from hybrid2fmu.reduction.candidates.truncation import Bases, identities, project
from hybrid2fmu.reduction.candidates.unreachable import Unreachable
from hybrid2fmu.reduction.diagnosis.size import require_dense
from hybrid2fmu.reduction.evidence.choosing import Chooser, Tested
from hybrid2fmu.reduction.evidence.mode_bounds import mode_bounds
from hybrid2fmu.reduction.evidence.peaks.bounding import with_peaks
from hybrid2fmu.reduction.evidence.proving import Prover
from hybrid2fmu.reduction.evidence.recording import recorded
from hybrid2fmu.reduction.evidence.replay import tested_error
from hybrid2fmu.reduction.evidence.tests import Tests
from hybrid2fmu.reduction.findings import Refusal, finding
from hybrid2fmu.reduction.lmi.inequalities import shared_groups
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.reduction.request import Goal, Request
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.transforms.goals import aimed
from hybrid2fmu.reduction.transforms.projection import projected
from hybrid2fmu.reduction.transforms.stage import Stage

log = logging.getLogger(__name__)

_TIME_CONSTANTS = 10
"""Unless the user gives a horizon, the runs of a model that does not decay last this many of its time constants."""
_STILL = 1e-3
"""A pole this far below the others' slowest is an integrator that round-off has moved."""
_WIDE_SHARE = 0.01
"""The share of the expected error that the truncation which stands in for the model may take."""
_MOST_JUDGED = 3
"""If this many models that passed the short tests fail the long ones, more states will not help."""
_CLEAR_GAIN = 0.7
"""Tests can miss the worst case. So another model is preferred to the default's only below this share of its error."""


@dataclass(frozen=True, eq=False)
class Choice:
    """The ``chooser``'s model is the stage's on the bases ``wide``. Any Gramians for that are the ``solution``."""

    stage: Stage
    goal: Goal
    tolerance: float | None
    chooser: Chooser
    wide: Bases
    prover: Prover | None
    solution: Solution | None


def tested_reduction(stage: Stage, request: Request) -> Reduction:
    """The result is certified only if its bound meets the tolerance too."""
    choice = set_up(stage, request, tries_proofs=True)
    tested, error = _chosen(choice)
    reduction = unproved(choice, tested, error)
    if tested is not None and (proved := _proved(choice, tested, error)):
        reduction = _with_proof(reduction, *proved)
    log.info("Proving the bound of each mode alone.")
    bounds, stage = mode_bounds(choice.stage, reduction.model), choice.stage
    findings = [*reduction.findings]
    if known := {name: bound for name, bound in bounds.items() if bound is not None}:
        has_round_off = bool(stage.kept or any(link.model_round_off for link in stage.links))
        findings.append(
            finding("mode_bounds", bounds=known, has_offsets=stage.original.has_offsets, has_round_off=has_round_off)
        )
    return replace(reduction, mode_bounds=bounds, findings=findings)


def advised(stage: Stage, request: Request) -> Reduction | None:
    """What best effort gives in place of this request.

    None if it gives nothing that errs less than the model's gain.
    """
    if request.limits is not None or request.dwell_time == "auto":
        request = replace(request, limits=None, dwell_time=0.0)
    log.info("Looking for a remedy: best effort.")
    with suppress(Refusal, InputError, np.linalg.LinAlgError):
        choice = set_up(stage, replace(request, evidence="tests"), tries_proofs=False)
        tested, error = _chosen(choice)
        if error < max(peak(response).gain for response in choice.chooser.tests.responses.values()):
            return unproved(choice, tested, error)
    return None


def set_up(stage: Stage, request: Request, tries_proofs: bool) -> Choice:
    """Make the model small enough to test, with Gramians if it has any."""
    horizon = request.horizon or (None if stage.is_stable else _run_length(stage))
    stage, goal = aimed(stage, request, horizon)
    tolerance = goal.tolerance if goal.orders is None else None
    has_energy = stage.krylov is not None and stage.energy is not None
    stage, goal = projected(stage, goal, request, tries_proofs)
    require_dense(stage.model, request)
    shift, prover, solution = 0.0, None, None
    if not stage.is_stable:
        horizon = horizon or _run_length(stage)
        shift = max(0.0, *(own.poles.real.max() for own in stage.responses.values())) + 1 / horizon
    elif stage.is_proved and not request.dwell_time:
        stage, goal = at_middle_order(stage, goal, request)
        with suppress(NotFound):
            if prover := first_prover(stage, goal, request):
                log.info("Solving for the Gramians.")
                solution = prover.gramians.solve(goal, refine=False)
    model, energies = stage.model, None
    if solution is not None:
        wide = _wide_bases(solution)
        energies = {name: own.values[: wide[name][0].shape[1]] for name, own in solution.balancings.items()}
    elif has_energy and not shift:  # The projection's states are orthonormal in that energy.
        wide, energies = identities(model), {name: np.ones(model.modes[name].size) for name in model.reachable}
    else:
        wide = _in_natural_units(model)
    small = project(model, identities(model) | dict(wide) | Unreachable.of(stage, goal, request).bases)
    tests = Tests(small, request, horizon or math.inf, shift, is_stable=energies is not None)
    return Choice(stage, goal, tolerance, Chooser(tests, energies, solution is not None), wide, prover, solution)


def _run_length(stage: Stage) -> float:
    poles = np.concatenate([response.poles for response in stage.responses.values()])
    sizes = np.sort(np.abs(poles))
    gaps = np.flatnonzero(sizes[: len(sizes) // 2] < _STILL * sizes[1 : len(sizes) // 2 + 1])
    moving = poles[np.abs(poles) > sizes[gaps[-1]]] if gaps.size else poles
    return _TIME_CONSTANTS * time_scales(moving)[0]


def _wide_bases(found: Solution) -> Bases:
    expected = found.goal.tolerance or min(own.values[found.orders[name] - 1] for name, own in found.balancings.items())
    widths = orders_for(Goal(None, _WIDE_SHARE * expected), found.balancings)
    return {
        name: own.bases(min(max(widths[name], found.orders[name]), own.usable))
        for name, own in found.balancings.items()
    }


def _in_natural_units(model: HybridModel) -> Bases:
    bases: dict[str, tuple[Array, Array]] = {}
    for names in shared_groups(model):
        flows, inputs = zip(*(model.modes[name].explicit for name in names), strict=True)
        units = natural_units(flows, np.hstack(inputs), np.vstack([model.modes[name].C for name in names]))
        bases |= dict.fromkeys(names, (np.diag(units), np.diag(1 / units)))
    return bases


def _chosen(choice: Choice) -> tuple[Tested | None, float]:
    """The model and its tested error. None stands for the stage's whole model."""
    stage, goal, chooser, tolerance = choice.stage, choice.goal, choice.chooser, choice.tolerance
    candidates = chooser.within(goal.tolerance) if goal.orders is None else chooser.at_orders(goal.orders)
    for seed, tested in enumerate(islice(candidates, _MOST_JUDGED if tolerance is not None else None), 1):
        error = tested_error(stage, chooser.tests, tested.reduced, seed)
        if error < math.inf and (tolerance is None or error <= tolerance):
            return tested, error
    error = 0.0 if stage.spent == 0 and stage.is_proved else tested_error(stage, chooser.tests, stage.model, 0)
    if tolerance is not None and not error <= tolerance:
        raise Refusal(
            "tolerance_not_met",
            finding("tests_miss_tolerance", tolerance=tolerance, order=stage.model.size, error=error),
        )
    return None, error


def unproved(choice: Choice, tested: Tested | None, error: float | None) -> Reduction:
    """The reduction with no bound. ``error`` is the largest gain that a search has found, if there was one."""
    stage, tests = choice.stage, choice.chooser.tests
    findings = [*stage.findings]
    if tests.dwell_time > float(tests.request.dwell_time):
        findings.append(
            finding("tests_kept_apart", seconds=tests.dwell_time, has_parameters=bool(tests.request.model.parameters))
        )
    if tested is None:
        findings.append(finding("tests_keep_all_states"))
    elif tested.is_stable and tests.model.live_transitions:
        findings.append(finding("stable_under_switching"))
    model = stage.lift(stage.model if tested is None else tested.reduced).replace(reduction=None)
    values = {name: own.values.tolist() for name, own in choice.chooser.balancings.items()}
    record = ReductionRecord(
        {name: mode.size for name, mode in model.modes.items()},
        {name: values.get(name, []) for name in model.modes},
        None,
        False,
        dwell_time=tests.dwell_time,
        match_dc=tests.request.match_dc,
        solver="best effort",
        digest=model.digest,
        original_digest=stage.original.digest,
        horizon=tests.horizon if tests.horizon < math.inf else None,
        sample_time=model.sample_time,
        tested_error=error,
    )
    model = model.replace(reduction=record)
    return Reduction(model, record, projected=stage.projected, tolerance=choice.tolerance, findings=findings)


def _proved(choice: Choice, tested: Tested, error: float) -> tuple[Reduction, float] | None:
    """A model of the same orders with a bound for any switching, and its tested error.

    It is the one that the default would give at these orders, unless ``tested`` is clearly better.
    """
    if choice.prover is None or choice.solution is None:
        return None
    log.info("Looking for a bound that holds under switching.")
    orders = {name: V.shape[1] for name, (V, _) in tested.bases.items()}
    prover = replace(choice.prover, goal=Goal(orders))
    with suppress(NotFound, CheckError):
        accepted = prover.run()
        own = tested_error(choice.stage, choice.chooser.tests, accepted.proposal.reduced, 1)
        if _CLEAR_GAIN * own <= error and own <= (choice.tolerance or math.inf):
            return recorded(prover, with_peaks(choice.stage, accepted)), own
    with suppress(NotFound, CheckError, np.linalg.LinAlgError):
        return proof_of(choice, tested), error
    return None


def proof_of(choice: Choice, tested: Tested) -> Reduction:
    """That very model with its bounds. NotFound or CheckError if it gets none."""
    assert choice.prover is not None and choice.solution is not None
    orders = {name: V.shape[1] for name, (V, _) in tested.bases.items()}
    prover = replace(choice.prover, goal=Goal(orders))
    proposer = prover.proposer(replace(choice.solution, goal=prover.goal, orders=orders))
    expected = max(tested.error, proposer.truncations.first_dropped)
    candidate = proposer.truncations.completed(choice.wide, tested.bases)
    accepted = prover.accepted([proposer.with_gain_bound(candidate, expected, math.inf)])
    return recorded(prover, with_peaks(choice.stage, accepted))


def _with_proof(tested: Reduction, proved: Reduction, error: float) -> Reduction:
    """``proved`` has the tested ``error``. It stays certified only if its bound meets the tolerance."""
    assert proved.error_bound is not None
    if tested.tolerance is not None and proved.error_bound <= tested.tolerance:
        record = replace(proved.record, tested_error=error)
        return replace(proved, model=proved.model.replace(reduction=record), record=record, tolerance=tested.tolerance)
    record = replace(tested.record, digest=proved.model.digest, tested_error=error)
    findings = [one for one in tested.findings if one.kind != "stable_under_switching"]
    findings.append(finding("switched_bound", statement=proved.record.statement()))
    model = proved.model.replace(reduction=record)
    return replace(tested, model=model, record=record, findings=findings, switched_bound=proved.error_bound)
