"""From a prepared model to a tested reduction, with all that could be proved of it."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hybrid2fmu.digits import rounded_up
from hybrid2fmu.model.frequency import time_scales
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.units import natural_units
from hybrid2fmu.reduction.aims import decays
from hybrid2fmu.reduction.attempts import solver_for
from hybrid2fmu.reduction.costs import require_dense
from hybrid2fmu.reduction.diagnosis.refusals import Diagnosis
from hybrid2fmu.reduction.gramians.solution import Solution
from hybrid2fmu.reduction.inequalities.problem import Stalled, shared_groups
from hybrid2fmu.reduction.options import Options
from hybrid2fmu.reduction.orders import Goal
from hybrid2fmu.reduction.plan import plan
from hybrid2fmu.reduction.prepare.prepared import Prepared
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.search import Search
from hybrid2fmu.reduction.tested import bounds
from hybrid2fmu.reduction.tested.choice import Chooser, Tested, shifted
from hybrid2fmu.reduction.tested.families import Families
from hybrid2fmu.reduction.truncation import Bases, project

log = logging.getLogger(__name__)

_TIME_CONSTANTS = 10
_STILL = 1e-3
"""A pole this far below the others' slowest is an integrator that round-off has moved."""
_MIDDLE_SHARE = 0.01
"""The share of the error to be expected that the truncation to the middle model may take."""
_MOST_LISTED = 6


def run_length(prepared: Prepared) -> float:
    """How long the runs of a model that does not decay are, unless the user says: ten of its time constants."""
    poles = np.concatenate([response.poles for response in prepared.responses.values()])
    sizes = np.sort(np.abs(poles))
    gaps = np.flatnonzero(sizes[: len(sizes) // 2] < _STILL * sizes[1 : len(sizes) // 2 + 1])
    moving = poles[np.abs(poles) > sizes[gaps[-1]]] if gaps.size else poles
    return _TIME_CONSTANTS * time_scales(moving)[0]


def tested_reduction(prepared: Prepared, goal: Goal, options: Options, tolerance: float | None) -> Reduction:
    """``tolerance`` is the user's aim, of which ``goal`` has what the steps so far have left."""
    chooser, base, search, found = _set_up(prepared, goal, options)
    tested = chooser.chosen(goal)
    reduction = _recorded(prepared, chooser, tested)
    if tested and search and found:
        log.info("Looking for a bound that holds under switching.")
        reduction = _with_proof(reduction, bounds.switched(search, found, base, tested), tolerance)
    log.info("Proving the bound of each mode alone.")
    own = bounds.mode_bounds(prepared, reduction.model)
    return replace(reduction, mode_bounds=own, notes=[*reduction.notes, *_told(own, prepared)])


def tested_alone(prepared: Prepared, goal: Goal, options: Options) -> Reduction:
    """The same choice, with nothing proved."""
    chooser = _set_up(prepared, goal, options)[0]
    return replace(_recorded(prepared, chooser, chooser.chosen(goal)), mode_bounds=dict.fromkeys(prepared.model.modes))


def _with_proof(tested: Reduction, proved: Reduction | None, tolerance: float | None) -> Reduction:
    """``proved`` is the same model in other states. It is certified only if its bound meets the tolerance."""
    if proved is None or proved.error_bound is None:
        note = "The reduced modes share a Lyapunov function, so no switching makes the reduced model grow."
        return replace(tested, notes=[*tested.notes, note])
    if tolerance is not None and proved.error_bound <= tolerance:
        record = replace(proved.record, tested_error=tested.tested_error)
        return replace(proved, model=proved.model.replace(reduction=record), record=record)
    record = replace(tested.record, digest=proved.model.digest)
    notes = [*tested.notes, f"What is proved under switching is looser. {proved.record.statement()}"]
    return Reduction(proved.model.replace(reduction=record), record, notes, switched_bound=proved.error_bound)


def _set_up(prepared: Prepared, goal: Goal, options: Options) -> tuple[Chooser, Bases, Search | None, Solution | None]:
    """The candidates are projections of a middle model if there are Gramians, and else of the model itself."""
    model, shift, horizon = prepared.model, 0.0, options.horizon or math.inf
    require_dense(model)
    if not decays(prepared):
        horizon = options.horizon or run_length(prepared)
        shift = max(0.0, *(own.poles.real.max() for own in prepared.responses.values())) + 1 / horizon
    search, found = (None, None) if shift or options.dwell_time else _gramians(prepared, goal, options)
    whole = {name: (np.eye(mode.size),) * 2 for name, mode in model.modes.items()}
    values: Mapping[str, Array] | None = None
    if found is None:
        base = _in_natural_units(model)
    else:
        aim = goal.tolerance or min(own.values[found.orders[name] - 1] for name, own in found.balancings.items())
        widths = Goal(None, _MIDDLE_SHARE * aim).choose(found.balancings)
        widths = {
            name: min(max(widths[name], found.orders[name]), own.usable) for name, own in found.balancings.items()
        }
        base = {name: own.bases(widths[name]) for name, own in found.balancings.items()}
        values = {name: own.values[: widths[name]] for name, own in found.balancings.items()}
    middle = project(model, whole | dict(base))
    dwell_time = 0.0 if options.dwell_time == "auto" else options.dwell_time
    families = Families(shifted(middle, -shift), values)
    return (
        Chooser(families, options.match_dc, dwell_time, horizon, shift, prepared.original.sample_time),
        base,
        search,
        found,
    )


def _gramians(prepared: Prepared, goal: Goal, options: Options) -> tuple[Search | None, Solution | None]:
    """Those of the plan's first attempt, if it finds any."""
    first = plan(prepared, options)[0]
    diagnosis = Diagnosis(prepared, goal, options, first)
    with suppress(Stalled):
        if diagnosis.has_tame_resets:
            log.info("Solving for the Gramians.")
            search = Search(prepared, goal, options, solver_for(first, prepared, options, diagnosis))
            return search, search.solver.solve(goal, False)
    return None, None


def _in_natural_units(model: HybridModel) -> Bases:
    bases = dict[str, tuple[Array, Array]]()
    for names in shared_groups(model):
        flows, inputs = zip(*(model.modes[name].explicit for name in names), strict=True)
        units = natural_units(flows, np.hstack(inputs), np.vstack([model.modes[name].C for name in names]))
        bases |= dict.fromkeys(names, (np.diag(units), np.diag(1 / units)))
    return bases


def _in_own_units(prepared: Prepared, chooser: Chooser, tested: Tested) -> float:
    """The choice was made with weighed signals, and with the offsets as one more input."""
    weights = [link.weights for link in prepared.links if link.weights is not None]
    before = sum(link.gain for link in prepared.links)
    if not (weights or prepared.original.has_offsets):
        return tested.error + before
    count = len(prepared.original.inputs)
    inputs, outputs = weights[0] if weights else (np.ones(count), np.ones(len(prepared.original.outputs)))

    def unweighed(model: HybridModel) -> HybridModel:
        modes = {
            name: mode.replace(
                B=mode.B[:, :count] / inputs[:count],
                C=mode.C / outputs[:, None],
                D=mode.D[:, :count] / inputs[:count] / outputs[:, None],
            )
            for name, mode in model.modes.items()
        }
        return model.replace(modes=modes, inputs=None)

    return chooser.error_of(unweighed(chooser.model), unweighed(tested.reduced)) + before


def _recorded(prepared: Prepared, chooser: Chooser, tested: Tested | None) -> Reduction:
    if chooser.dwell_time > chooser.least_wait:
        prepared = prepared.noting(
            "Fast switching makes the original itself grow, and then any model's error grows too. So the tests keep "
            f"transitions {chooser.dwell_time:g} s apart. Use --dwell-time to choose another time."
        )
    if tested is None:
        prepared = prepared.noting("No model with fewer states passed the tests, so every state is kept.")
        model, error = prepared.restored(prepared.model), sum(link.gain for link in prepared.links)
    else:
        model, error = (
            prepared.restored(shifted(tested.reduced, chooser.shift)),
            _in_own_units(prepared, chooser, tested),
        )
    model = model.replace(reduction=None)
    values = {name: own.values.tolist() for name, own in chooser.families.summed.items()}
    record = ReductionRecord(
        {name: mode.size for name, mode in model.modes.items()},
        {name: values.get(name, []) for name in model.modes},
        None,
        False,
        dwell_time=chooser.dwell_time,
        match_dc=chooser.match_dc,
        solver="best effort",
        digest=model.digest,
        original_digest=prepared.original.digest,
        horizon=chooser.horizon if chooser.horizon < math.inf else None,
        sample_time=model.sample_time,
        tested_error=error,
    )
    return Reduction(model.replace(reduction=record), record, [*prepared.notes])


def _told(own: Mapping[str, float | None], prepared: Prepared) -> list[str]:
    listed = [f"{rounded_up(bound)} in {name!r}" for name, bound in own.items() if bound is not None]
    if not listed:
        return []
    round_off = max((link.model_round_off for link in prepared.links), default=0.0)
    is_exact = not (round_off or prepared.kept)
    return [
        f"Proven for each mode alone: ||y - y_reduced|| / ||u|| is at most {', '.join(listed[:_MOST_LISTED])}"
        f"{', ...' * (len(listed) > _MOST_LISTED)}. It holds for: any inputs; no transition; a start from rest"
        + "; no offsets" * prepared.original.has_offsets
        + "; an original whose matrices are exact only to their round-off" * (not is_exact)
        + "."
    ]
