"""The reference simulator: exact, or with error control for a large model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.sparse_stepping import SparseFlow, is_large
from hybrid2fmu.model.stepping import Clock, Flow
from hybrid2fmu.model.system import HybridModel


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One row for each scenario row, taken after that row's input and event.

    ``integration_error`` is the largest error estimate of one internal step, over the largest entry of the
    state. It is 0 unless the model is large, as steps are then exact.
    """

    time: Array
    outputs: Array
    modes: list[str]
    discrete_outputs: list[str]
    integration_error: float = 0.0
    transitions: Sequence[tuple[float, str]] = ()
    """The time and the event of each transition that was taken, whoever fired it."""


def simulate(model: HybridModel, scenario: Scenario) -> Trajectory:
    """Run ``scenario`` from the model's initial mode and state, by matrix exponentials or sparse solves."""
    scenario.require_fit(len(model.inputs), model.events)
    model = regular(model)
    linear, inputs = model.modes, scenario.inputs
    if model.has_offsets:
        linear = {name: mode.homogeneous for name, mode in linear.items()}
        inputs = np.column_stack([inputs, np.ones(len(inputs))])
    flows: dict[str, Flow | SparseFlow] = {
        name: SparseFlow(linear[name]) if is_large(model) else Flow(*linear[name].explicit) for name in model.reachable
    }
    readouts = {name: np.hstack([mode.C, mode.D]) for name, mode in linear.items()}
    outputs = np.empty((len(scenario), len(model.outputs)))
    modes = []
    clock, error = Clock(), 0.0
    name, now = model.initial_mode, float(scenario.time[0])
    vector = np.concatenate([model.initial_state, inputs[0]])
    rows = zip(scenario.time.tolist(), inputs, scenario.events, strict=True)
    with np.errstate(over="ignore", invalid="ignore"):
        for row, (time, held, event) in enumerate(rows):
            if time > now:
                flow = flows[name]
                if isinstance(flow, SparseFlow):
                    error = max(error, flow.advance(vector, time - now))
                else:
                    clock.advance(flow, vector, now, time - now)
                now = time
            if event and (step := model.table.get((name, event))):
                if step.reset is not None:
                    vector = np.concatenate([step.reset @ vector[: flows[name].size], held])
                name = step.target
            vector[flows[name].size :] = held
            outputs[row] = readouts[name].dot(vector)
            modes.append(name)
    shown = slice(None) if scenario.shown is None else list(scenario.shown)
    if scenario.shown is not None:
        modes = [modes[row] for row in scenario.shown]
    moore = model.moore_outputs
    return Trajectory(scenario.time[shown], outputs[shown], modes, [moore[name] for name in modes], error)
