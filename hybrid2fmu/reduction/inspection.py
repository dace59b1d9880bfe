"""``inspect``: what a model is, and what reducing it would give."""

from contextlib import suppress
from typing import Any

import numpy as np

from hybrid2fmu.errors import CertificationError, InputError
from hybrid2fmu.model.frequency import Response, is_stable
from hybrid2fmu.model.system import HybridModel, require_model
from hybrid2fmu.reduction.gramian_search import Certifier, DwellTime
from hybrid2fmu.reduction.gramians.dense import Solver
from hybrid2fmu.reduction.gramians.solution import Solution
from hybrid2fmu.reduction.orders import Goal, error_bound
from hybrid2fmu.reduction.pipeline import require_options
from hybrid2fmu.reduction.rounding import round_off
from hybrid2fmu.reduction.threads import limited_threads
from hybrid2fmu.reduction.truncation import project

_SPARSE_ORDER = 60


def inspect(model: HybridModel, *, solver: Solver = "auto", dwell_time: DwellTime = 0.0) -> dict[str, Any]:
    """Sizes, automaton, stability, singular values and the bound at each order, as plain data.

    The Gramians are not tuned for any order, so ``reduce`` often does better. A model that cannot be
    certified is no error here: ``certified`` is false, and ``reason`` says why.
    """
    require_model(model)
    require_options(None, None, solver, dwell_time)
    responses = {name: Response(mode) for name, mode in model.modes.items()}
    facts: dict[str, Any] = {
        "name": model.name,
        "inputs": [signal.name for signal in model.inputs],
        "outputs": [signal.name for signal in model.outputs],
        "events": list(model.events),
        "initial_mode": model.initial_mode,
        "switched": model.switched,
        "transitions": [
            {"from": step.source, "event": step.event, "to": step.target, "identity": step.reset is None}
            for step in model.transitions
        ],
        "reduction": None if model.reduction is None else model.reduction.statement(),
    }
    with limited_threads(model.size):
        try:
            certifier = Certifier(model, {name: responses[name] for name in model.reachable}, solver, dwell_time)
            found, needed = certifier.solve(Goal(dict.fromkeys(model.modes, _SPARSE_ORDER)), refine=False)
        except CertificationError as error:
            facts |= {"certified": False, "reason": str(error), "cause": error.cause}
            facts |= {"singular_values": {}, "bounds": {}, "dwell_time": 0.0}
        else:
            facts |= {"certified": True, "solver": found.solver, "dwell_time": needed}
            facts["singular_values"] = {name: each.values.tolist() for name, each in found.balancings.items()}
            facts["bounds"] = _bounds(model, found)
        too_large = facts.get("cause") == "too_large"
        facts["modes"] = {name: _mode(model, name, None if too_large else responses[name]) for name in model.modes}
    return facts


def _bounds(model: HybridModel, found: Solution) -> dict[int, float]:
    """The bound at each order. Each has the round-off of the highest, which has the most."""
    gain, shared = found.certificate.jump_gain, found.balancings
    highest = max(each.usable for each in shared.values())
    while highest:
        bases = {name: (np.eye(mode.size, 1),) * 2 for name, mode in model.modes.items()}
        bases |= {name: each.bases(min(highest, each.usable)) for name, each in shared.items()}
        noise = round_off(model, project(model, bases), bases, shared, gain)
        if noise < np.inf:
            break
        highest //= 2
    bounds = {
        r: error_bound(shared, {n: min(r, each.usable) for n, each in shared.items()}, gain)
        for r in range(1, highest + 1)
    }
    return {order: bound and bound + noise for order, bound in bounds.items()}


def _mode(model: HybridModel, name: str, response: Response | None) -> dict[str, Any]:
    facts = {"states": model.modes[name].size, "output": model.moore_outputs[name], "reachable": name in model.routes}
    facts |= {"stable": None, "largest_real_part": None}
    if response is not None:
        with suppress(InputError):
            poles = response.poles if is_stable(response.poles) and model.size > 2000 else response.all_poles()
            facts |= {"stable": is_stable(poles), "largest_real_part": float(poles.real.max())}
    return facts
