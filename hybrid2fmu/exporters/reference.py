"""A reference result for importers to compare with, placed as the layered standard fmi-ls-ref has it."""

import csv
import io
import logging
import math
from itertools import compress

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.exporters.description import Description
from hybrid2fmu.exporters.package import Members
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.rendering import verbatim
from hybrid2fmu.simulation.simulator import simulate_within

log = logging.getLogger(__name__)

FOLDER = "extra/org.fmi-standard.fmi-ls-ref"
_STEPS = 100
_LARGE_STEPS = 10
_MOST_TRANSITIONS = 2_000


def reference_result(description: Description) -> Members:
    """The simulator's response to constant inputs and up to four events, as Co-Simulation samples it."""
    model = description.model
    steps = _LARGE_STEPS if description.is_large else _STEPS
    times = np.arange(steps + 1) * (description.stop_time / steps)
    events = [""] * len(times)
    mode, switching = model.initial_mode, model.switching
    is_driven = switching.chooses_mode if switching else not model.fires_itself
    # A short horizon may leave room for fewer events under the dwell time.
    gap = max(steps // 5, math.ceil(description.dwell_time / times[1]))
    for turn, row in enumerate(range(steps // 5, steps, gap)):
        if is_driven and (exits := model.exits(mode)):
            events[row], mode = exits[turn % len(exits)].event, exits[turn % len(exits)].target
    # Two rows for each time: an FMU is sampled before the event, which acts in the next step.
    doubled = [event for pair in zip([""] * len(times), events, strict=True) for event in pair]
    held = [signal.nearest(1.0) for signal in model.inputs]
    scenario = Scenario(np.repeat(times, 2), np.tile(held, (len(doubled), 1)), doubled)
    try:
        result = simulate_within(model, scenario, _MOST_TRANSITIONS)
    except InputError as error:
        if not model.fires_itself:
            raise
        log.info("The FMU holds no reference result. %s", error)
        return {}
    told = [] if switching else [description.mode, description.discrete_output]
    driven = description.inputs + (description.switches if switching else description.counters)
    is_shown = [one.causality == "output" for one in description.outputs]
    shown = [*compress(description.outputs, is_shown), *told, *description.mode_outputs]
    inputs: list[list[object]] = [["time", *(one.fmu_name or one.name for one in driven)]]
    outputs: list[list[object]] = [["time", *(one.fmu_name or one.name for one in shown)]]
    for row, time in enumerate(times.tolist()):
        triggers = tuple(events[: row + 1].count(event) for event in model.events)
        if switching:
            triggers = switching.positions_of(result.modes[2 * row + 1])[0] if is_driven else switching.start
        inputs.append([time, *held, *triggers])
        number = model.numbers[result.modes[2 * row]]
        discrete = [number, description.moore[number - 1]] if told else []
        discrete += [values[number - 1] for values in description.mode_output_values]
        outputs.append([time, *result.outputs[2 * row, is_shown].tolist(), *discrete])
    members: Members = {f"{FOLDER}/fmi-ls-manifest.xml": verbatim("fmu/fmi-ls-manifest.xml")}
    for name, rows in (("input", inputs), ("result", outputs)):
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
        members[f"{FOLDER}/{name}.csv"] = text.getvalue()
    return members
