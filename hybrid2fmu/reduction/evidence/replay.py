"""The tested error: the worst cases that the tests find on a small model, played against the user's own."""

import logging
import math

import numpy as np

from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.frequency import Response
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.vertices import from_vertices
from hybrid2fmu.reduction.evidence.tests import Held, Tests, as_users_model, held_mode
from hybrid2fmu.reduction.request import Request
from hybrid2fmu.reduction.transforms.stage import Stage
from hybrid2fmu.simulation.error_system import ErrorSystem
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.simulation.radau import outputs_after_steps

log = logging.getLogger(__name__)

_RUNS = 80


def tested_error(stage: Stage, tests: Tests, reduced: HybridModel, seed: int) -> float:
    """The largest L2 gain that is shown against the original, in its own signals. No bound is added to it."""
    log.info("Testing the model with new scenarios.")
    request, exact = tests.request, stage.exact
    own = tests.of_other_signals(stage.without_offsets(stage.lift(tests.model, exact)))
    small = stage.without_offsets(stage.lift(reduced, exact))
    if (held := own.held(small)) is None:
        return math.inf
    if stage.projected:  # Only the user's own model has the large matrices as they are, with every state.
        original, stand_in, lifted = (
            _at_rest(model, request)
            for model in (regular(stage.original), stage.lift(tests.model), stage.lift(reduced))
        )
    else:  # After the exact steps the outputs are still the original's, and no state grows that both models share.
        original, lifted = (as_users_model(model, request) for model in (stage.without_offsets(exact.model), small))
    errors = [] if tests.horizon < math.inf else [_under_a_sinusoid(original, lifted, held, own)]
    if tests.needs_runs:
        gain, plan = own.worst_run(small, _RUNS, seed)
        if gain == math.inf:
            return math.inf
        if stage.projected:
            errors.append(_in_a_sparse_run(original, stand_in, lifted, plan))
        else:
            errors.append(_gain(ErrorSystem(original, lifted).predict(plan).energy.sum(), plan))
    return max(errors)


def _at_rest(model: HybridModel, request: Request) -> HybridModel:
    """With the user's parameters, and without offsets or an initial state."""
    if model.has_offsets:
        model = model.replace(
            modes={name: own.replace(offset=None, output_offset=None) for name, own in model.modes.items()}
        )
    model = model.replace(initial_state=None)
    return from_vertices(request.model.without_guards(), model) if request.model.parameters else model


def _under_a_sinusoid(original: HybridModel, reduced: HybridModel, held: Held, tests: Tests) -> float:
    """An integrator that both models keep has no response at zero, so a frequency is far below the poles at least."""
    slowest = min(np.abs(response.poles).min() for response in tests.responses.values())
    frequency = max(held.peak.frequency, 1e-4 * slowest)
    ours, theirs = (Response(held_mode(model, held.mode, held.values))(frequency) for model in (original, reduced))
    return float(np.linalg.norm(ours - theirs, 2))


def _in_a_sparse_run(original: HybridModel, stand_in: HybridModel, reduced: HybridModel, plan: Plan) -> float:
    """The error is e + d, where e is that of the stand-in, and d is the small difference of the original from it.

    The energy of e is exact. The rest, (2e + d) · d, is sampled in the middle of each step.
    """
    halves = plan.divided(np.full(len(plan.steps), 2), np.repeat(plan.steps / 2, 2))
    prediction = ErrorSystem(stand_in, reduced).predict(halves)
    e = np.subtract(*prediction.outputs)[1::2]
    d = (outputs_after_steps(original, halves) - outputs_after_steps(stand_in, halves))[::2]
    return _gain(prediction.energy.sum() + plan.steps @ ((2 * e + d) * d).sum(axis=1), plan)


def _gain(energy: float, plan: Plan) -> float:
    return math.sqrt(max(energy, 0.0) / plan.input_energy.sum())
