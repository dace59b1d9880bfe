"""``inspect``: what a model is, and what reducing it would give."""

from contextlib import suppress
from typing import Any

import numpy as np

from hybrid2fmu.errors import CertificationError, InputError
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.frequency import Response, is_stable
from hybrid2fmu.model.sampled import twin
from hybrid2fmu.model.system import HybridModel, require_model
from hybrid2fmu.proof.allowances import TRANSITIONS_SHARE
from hybrid2fmu.reduction.api import reduce
from hybrid2fmu.reduction.candidates.balancing import ROUND_OFF
from hybrid2fmu.reduction.request import DwellTime, Request, Solver
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.wording.sentences import sentence
from hybrid2fmu.threads import one_blas_thread

_HIGHEST_ORDER = 60
_ABOUT_THE_ORDER = ("order_raised", "order_lowered", "rounding")
_CONDITIONS = ("certified", "solver", "dwell_time", "initial_energy", "most_transitions", "horizon", "offset_power")


def inspect(
    model: HybridModel, *, solver: Solver = "auto", dwell_time: DwellTime = 0.0, horizon: float | None = None
) -> dict[str, Any]:
    """Look a model over before reducing it.

    The bounds are the a priori ones, for untuned Gramians, so ``reduce`` often does much better.

    Args:
        model: The model.
        solver: As in ``reduce``.
        dwell_time: As in ``reduce``.
        horizon: As in ``reduce``.

    Returns:
        Plain data: sizes, automaton, stability, singular values and the bound at each order. If no bound can be
        proved, ``certified`` is false and ``reason`` says why.

    Raises:
        InputError: An option is wrong.

    Example:
        model = h.load("models/gosea.toml")
        print(h.inspect(model)["bounds"])
    """
    require_model(model)
    Request.of(model, solver=solver, dwell_time=dwell_time, horizon=horizon)
    responses = {name: Response(mode) for name, mode in twin(regular(model)).modes.items()}
    facts: dict[str, Any] = {
        "name": model.name,
        "inputs": [signal.name for signal in model.inputs],
        "outputs": [signal.name for signal in model.outputs],
        "events": list(model.events),
        "initial_mode": model.initial_mode,
        "switched": model.switched,
        "sample_time": model.sample_time,
        "transitions": [
            {"from": step.source, "event": step.event, "to": step.target, "identity": step.reset is None}
            | ({"when": step.when, "after": step.after} if step.fires_itself else {})
            for step in model.transitions
        ],
        "reduction": None if model.reduction is None else model.reduction.statement(),
    }
    with one_blas_thread():
        try:
            # One state at least must go, or the conditions of a truncation would not show.
            found = reduce(
                model,
                int(np.clip(regular(model).size - 1, 1, _HIGHEST_ORDER)),
                solver=solver,
                dwell_time=dwell_time,
                horizon=horizon,
                refine=False,
            )
            if not found.record.certified:
                raise CertificationError(found.record.statement())
        except CertificationError as error:
            facts |= {"certified": False, "reason": str(error), "cause": error.cause}
            facts |= {"singular_values": {}, "bounds": {}, "dwell_time": 0.0, "initial_energy": 0.0}
        else:
            facts |= {key: getattr(found.record, key) for key in _CONDITIONS}
            facts["singular_values"] = {name: found.singular_values[name] for name in model.reachable}
            facts["conditions"] = [one for one in found.record.conditions() if "l2" in one["bounds"]]
            facts["input_size"] = found.record.input_size
            facts["notes"] = [sentence(one) for one in found.findings if one.kind not in _ABOUT_THE_ORDER]
            facts["bounds"] = _bounds(model, found)
        too_large = facts.get("cause") == "too_large"
        facts["modes"] = {name: _mode(model, name, None if too_large else responses[name]) for name in model.modes}
    return facts


def _bounds(model: HybridModel, found: Reduction) -> dict[int, float]:
    """The bound at each order, with the allowances that were proved at one high order."""
    shared = [np.array(values) for values in {tuple(found.singular_values[name]) for name in model.reachable}]
    usable = [int((values > ROUND_OFF * values[0]).sum()) for values in shared]
    factor = 2 * (found.record.jump_gain or 1) ** 0.5

    def a_priori(order: int) -> float:
        return factor * sum(
            float(values[min(order, most) :].sum()) for values, most in zip(shared, usable, strict=True)
        )

    truncated = next(step["states"] for step in found.record.steps if step["kind"] == "truncation")
    kept = (
        found.model.size - truncated
        if any(step["kind"] in ("split", "deflation") for step in found.record.steps)
        else 0
    )
    allowance = max(0.0, (found.error_bound or 0) - a_priori(truncated))
    share = 1 + TRANSITIONS_SHARE * bool(found.record.most_transitions)
    return {kept + order: share * a_priori(order) + allowance for order in range(1, max(usable) + 1)}


def _mode(model: HybridModel, name: str, response: Response | None) -> dict[str, Any]:
    facts = {"states": model.modes[name].size, "output": model.moore_outputs[name], "reachable": name in model.routes}
    facts |= {"stable": None, "largest_real_part": None}
    if response is not None:
        with suppress(InputError):
            poles = response.poles if is_stable(response.poles) and model.size > 2000 else response.all_poles()
            facts |= {"stable": is_stable(poles), "largest_real_part": float(poles.real.max())}
    return facts
