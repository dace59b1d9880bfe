"""Turn what the user asked of the original into weights on the signals, and a goal for the model that is balanced."""

import math
from collections.abc import Mapping

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.model.frequency import peak
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.peak_chain import PeakStage
from hybrid2fmu.reduction.findings import finding
from hybrid2fmu.reduction.request import Goal, Request
from hybrid2fmu.reduction.transforms.horizon import discounted, shifts
from hybrid2fmu.reduction.transforms.stage import Stage
from hybrid2fmu.reduction.transforms.vertices import orders_by_vertex
from hybrid2fmu.reduction.transforms.weights import Gains, weighed, with_centres, with_weights
from hybrid2fmu.simulation.reference_runs import ReferenceRuns

DEFAULT_SHARE = 0.01
"""With no order and no tolerance, each output is kept within this share of its gain."""
_WIDEST_WEIGHTS = 1e9
_UNEQUAL_RANGES = 20.0
"""Where the inputs' ranges differ by more than this factor, a plain truncation would spoil the peak bounds."""


def aimed(stage: Stage, request: Request, horizon: float | None) -> tuple[Stage, Goal]:
    """The model with its signals weighed, where that is needed, and the goal.

    A model that does not decay has the gains that show within the ``horizon``.
    """
    if request.runs is not None:
        return _for_runs(stage, request.runs)
    if request.limits is not None:
        return _for_limits(stage, request, request.limits, horizon)
    orders, scales = orders_by_vertex(request), request.scales_signals
    is_free = request.method == "auto" and not scales and request.gramians is None
    if orders is not None and is_free and (by_ranges := _weighed_by_ranges(stage)):
        return for_orders(by_ranges, orders)
    needs_weights = scales or stage.original.has_offsets
    if not (needs_weights or request.is_default):
        return (stage, Goal(None, request.tolerance or 0.0)) if orders is None else for_orders(stage, orders)
    probe = _with_gains(stage, horizon)
    if not probe.is_stable:  # It has no gains, and the search for Gramians will say why.
        return stage, Goal(orders, request.tolerance or 0.0)
    gains = Gains.of(probe) if needs_weights else None
    if gains is not None:
        stage = weighed(stage, gains, scales)
    if orders is not None:
        return for_orders(stage, orders)
    if request.tolerance is not None:
        return stage, Goal(None, request.tolerance)
    return _by_default(stage, probe, gains, scales, math.exp(probe.shift * (horizon or 0)))


def for_orders(stage: Stage, asked: Mapping[str, int]) -> tuple[Stage, Goal]:
    """The states that are kept whole count towards an order."""
    orders = {}
    for name, order in asked.items():
        kept = stage.kept.get(name, 0)
        orders[name] = min(max(order - kept, 1), stage.model.modes[name].size)
        if order <= kept:
            stage = stage.noting(finding("order_raised", mode=name, order=kept + 1, asked=order, marginal=kept))
    return stage, Goal(orders)


def ranges_of(model: HybridModel) -> dict[str, list[float]]:
    """The range of every input. Empty unless each has one."""
    ranges = {signal.name: list(signal.range) for signal in model.inputs if signal.range}
    return ranges if len(ranges) == len(model.inputs) else {}


def _with_gains(stage: Stage, horizon: float | None) -> Stage:
    if horizon is not None and not stage.is_stable:
        return discounted(stage, horizon, shifts(stage, horizon)[1])
    return stage


def _by_default(stage: Stage, probe: Stage, gains: Gains | None, scales: bool, discount: float) -> tuple[Stage, Goal]:
    """The gains are those of ``probe``, which are too large by the horizon's ``discount``."""
    model = stage.original
    is_by_output = model.has_offsets or (scales and len(model.outputs) > 1)
    if is_by_output or any(each.is_dear for each in probe.responses.values()):
        gain = float((gains or Gains.of(probe)).of_outputs.max() / discount)
    else:
        gain = max(peak(each).gain for each in probe.responses.values()) / discount
    if not gain:
        raise InputError("no mode alone passes its input to its output, so there is no default. Give an order.")
    tolerance, scales_outputs = DEFAULT_SHARE * gain, scales and len(model.outputs) > 1
    note = finding(
        "default_tolerance", tolerance=tolerance, gain=gain, is_by_output=is_by_output, scales_outputs=scales_outputs
    )
    return stage.noting(note), Goal(None, tolerance)


def _for_limits(
    stage: Stage, request: Request, given: Mapping[str, float], horizon: float | None
) -> tuple[Stage, Goal]:
    """Weigh each input by its size and each output by its limit, so that the truncation keeps what the limits need.

    An output with no limit may err by all of its own swing, or by a hundredth of it if a guard depends on it.
    """
    model = stage.original
    limits = np.array([given.get(signal.name, math.inf) for signal in model.outputs])
    sizes, allowed = _input_sizes(model), limits
    if free := [signal.name for signal in model.outputs if signal.name not in given]:
        probe = _with_gains(stage, horizon)
        swings = (Gains.of(probe).sizes @ sizes).max(axis=0) if probe.is_stable else np.zeros(len(limits))
        swings = swings * np.where(request.guarded_outputs, DEFAULT_SHARE, 1)
        allowed = np.where(np.isinf(limits), np.where(swings > 0, swings, max(given.values())), limits)
        stage = stage.noting(finding("outputs_without_limit", outputs=free))
    allowed = np.minimum(allowed, _WIDEST_WEIGHTS * allowed.min())
    inputs, least = _input_weights(model, sizes)
    guide = allowed.max() / (least * math.sqrt(len(sizes)))
    return with_weights(stage, inputs, allowed.max() / allowed), Goal(None, guide, limits)


def _for_runs(stage: Stage, runs: ReferenceRuns) -> tuple[Stage, Goal]:
    """Weigh each input by how far the runs move it, and each output by how exact it must be."""
    model, values = stage.original, np.vstack([plan.inputs for plan in runs.plans])
    sizes = np.abs(values).max(axis=0)
    if model.has_offsets and not stage.system.lasting:
        stage, sizes = with_centres(stage, (values.min(axis=0) + values.max(axis=0)) / 2), np.ptp(values, axis=0) / 2
    inputs, least = _input_weights(model, np.append(sizes, [1.0] * model.has_offsets))
    allowed = np.minimum(runs.accuracies, _WIDEST_WEIGHTS * runs.accuracies.min())
    # The proof takes a centred input only with a weight of 2 or more.
    guide = 2 * runs.aim * allowed.max() / (least * math.sqrt(len(inputs)))
    return with_weights(stage, 2 * inputs, allowed.max() / allowed), Goal(None, guide)


def _weighed_by_ranges(stage: Stage) -> Stage | None:
    model = stage.original
    if model.sample_time or not ranges_of(model):
        return None
    inputs = _input_weights(model, _input_sizes(model))[0]
    if inputs[: len(model.inputs)].max() <= _UNEQUAL_RANGES:
        return None
    return with_weights(stage, inputs, np.ones(len(model.outputs)))


def _input_sizes(model: HybridModel) -> Array:
    return PeakStage.after(model, ranges_of(model), []).box.sizes


def _input_weights(model: HybridModel, sizes: Array) -> tuple[Array, float]:
    """Factors in proportion to the inputs' ``sizes``, and the size that gets the factor 1."""
    real = sizes[: len(model.inputs)]
    least = max(real[real > 0].min(), real.max() / _WIDEST_WEIGHTS) if real.any() else 1.0
    return np.append(np.maximum(real / least, 1), sizes[len(real) :] / least), float(least)
