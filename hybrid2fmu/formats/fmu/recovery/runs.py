"""Play plans on a plant's FMU, so that a model of it can be held to what it did."""

import numpy as np

from hybrid2fmu.formats.fmu.recovery.instance import Instance, PlantFailure
from hybrid2fmu.formats.fmu.variables import Entry
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.simulation.agreement import MOST_TRANSITIONS
from hybrid2fmu.simulation.plan import Plan


def outputs_of(plant: Instance, discrete: list[Entry], model: HybridModel, plan: Plan) -> Array:
    """At the start and at the end of each step: the model's Real outputs that are ports, then its mode outputs.

    ``discrete`` are the plant's Boolean and Integer outputs. May raise PlantFailure.
    """
    places = {entry.name: place for place, entry in enumerate(plant.probe.inputs, plant.size)}
    rows = {entry.name: row for row, entry in enumerate(plant.probe.outputs, plant.size)}
    read = [rows[one.fmu_name or one.name] for one in model.outputs if not one.hidden]
    by_name = {entry.name: entry for entry in discrete}
    followers = [by_name[one.fmu_name or one.name] for one in model.mode_outputs]
    names = [one.fmu_name or one.name for one in (*model.inputs, *(own.signal for own in model.parameters))]
    starts = np.tile([one.signal.start_value for one in model.parameters], (len(plan.steps), 1))
    driven = np.hstack([plan.inputs, starts if plan.parameters is None else plan.parameters])
    columns = [column for column, name in enumerate(names) if name in places]
    point = plant.restart({name: value for name, value in zip(names, driven[0], strict=True) if name not in places})
    positions = [plant.position] * len(driven)
    if plan.switches is not None:
        positions = list(map(tuple, plan.switches_by_step(plant.position).tolist()))
    found, events = [np.append(plant.values(point)[read], plant.discrete(followers))], 0
    for values, position, end in zip(driven, positions, plan.times[1:] - plan.start, strict=True):
        moved = point.copy()
        moved[[places[names[column]] for column in columns]] = values[columns]
        if position != plant.position or not np.array_equal(moved, point):
            point = plant.settle(moved, position)
        while plant.time < end:
            point, is_event = plant.advance(point, end)
            point = plant.settle(point, position) if is_event else point
            if (events := events + is_event) > MOST_TRANSITIONS:
                raise PlantFailure(f"it has more than {MOST_TRANSITIONS:,} events in one run")
        found.append(np.append(plant.values(point)[read], plant.discrete(followers)))
    return np.array(found)
