"""Choose the order by the error against a plant's own runs, and then prove the bounds of that model."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hybrid2fmu.errors import CheckError, InputError
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.vertices import from_vertices
from hybrid2fmu.reduction.attempts import proved_reduction
from hybrid2fmu.reduction.best_effort import Choice, proof_of, set_up, unproved
from hybrid2fmu.reduction.candidates.order_search import Orders, ladder
from hybrid2fmu.reduction.evidence.choosing import Tested
from hybrid2fmu.reduction.findings import Refusal, finding
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.reduction.request import Request
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.transforms.goals import for_orders
from hybrid2fmu.reduction.transforms.guards import guarded
from hybrid2fmu.reduction.transforms.stage import Stage

log = logging.getLogger(__name__)

_GROWTH = 1.08
"""Each order that is tried is at least this many times the one before."""
_MOST_PROOFS = 4
"""After this many models that agree with the plant and get no proof, the smallest of them is taken without one."""


def reduction_by_runs(stage: Stage, request: Request) -> Reduction:
    """The smallest model that agrees with the runs. If none does, the model keeps all its states."""
    choice, first = set_up(stage, request, tries_proofs=True), None
    for count, tested in enumerate(_agreeing(choice, request), 1):
        first = first or tested
        if choice.solution is None:
            break
        with suppress(NotFound, CheckError, np.linalg.LinAlgError):
            return _noted(proof_of(choice, tested))
        if count == _MOST_PROOFS:
            break
    if first is None and choice.solution is not None:
        with suppress(Refusal):
            orders = {name: mode.size for name, mode in stage.original.modes.items()}
            return _noted(proved_reduction(*for_orders(stage, orders), request))
    found = unproved(choice, first, None)
    findings = [one for one in found.findings if one.kind != "tests_kept_apart"]
    record = replace(found.record, dwell_time=0.0, horizon=None)  # Those were for tests that were not run.
    found = replace(found, model=found.model.replace(reduction=record), record=record)
    return _noted(replace(found, findings=[*findings, finding("runs_without_proof")]))


def _noted(found: Reduction) -> Reduction:
    return replace(found, findings=[*found.findings, finding("chosen_by_runs")])


def _agreeing(choice: Choice, request: Request) -> Iterator[Tested]:
    """The candidates that agree with the runs, smallest first."""
    assert request.runs is not None
    for orders in _orders(choice):
        for candidate in choice.chooser.candidates(orders):
            with suppress(InputError, Refusal):  # Its guards chatter, or it has lost a reset.
                model = _as_the_users(request.model, choice.stage.lift(candidate.reduced))
                share = request.runs.error(model, request.runs.aim)
                log.info("With %d states the runs err by %.3g of the tolerance, or more.", model.size, share)
                if share <= request.runs.aim and (stable := choice.chooser.if_stable(candidate)):
                    yield stable


def _orders(choice: Choice) -> Iterator[Orders]:
    """Up to those of the model that the candidates are made from, unless that is still the whole model."""
    wide, whole, last = choice.chooser.tests.model, choice.stage.model, 0
    ceiling = {name: min(wide.modes[name].size + 1, whole.modes[name].size) for name in wide.reachable}
    for orders in ladder(choice.chooser.balancings, ceiling):
        if sum(orders.values()) >= _GROWTH * last:
            last = sum(orders.values())
            yield orders


def _as_the_users(original: HybridModel, reduced: HybridModel) -> HybridModel:
    """With the original's parameters and guards."""
    reduced = from_vertices(original.without_guards(), reduced) if original.parameters else reduced
    return guarded(original, reduced) if original.fires_itself else reduced
