"""A model with parameters (an LPV model) as a switched one, with a mode for each vertex of its parameter polytope.

Every inequality of the proof is convex in a mode's matrices. So one that holds at the vertices with one storage
function holds for every convex combination of them, however fast that changes. docs/guarantees.md has the argument.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

from hybrid2fmu import limits
from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.parameters import corner_values
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition

Value = TypeVar("Value")


def vertex_names(model: HybridModel) -> dict[str, list[str]]:
    """For each mode, the names of its corners."""
    places = [
        ", ".join(
            f"{one.name} = {value!r}".removesuffix(".0") for one, value in zip(model.parameters, own, strict=True)
        )
        for own in corner_values(model.parameters)
    ]
    return {name: [f"{name} at {place}" for place in places] for name in model.modes}


def at_vertices(model: HybridModel) -> HybridModel:
    """One more event leads round the corners of each mode and keeps the state, so any can be reached in no time.

    Guards and timers are left out, since the bounds are for all event sequences, whoever fires them.
    """
    names, onwards = vertex_names(model), "next_corner"
    corners = len(names[model.initial_mode])
    limits.require(
        len(names) * corners,
        limits.MODES,
        f"corners in all ({len(names)} modes with {corners} corners of the parameters each)",
        "Use fewer modes, or fix a parameter at one value.",
    )
    while onwards in model.events:
        onwards += "_"
    modes, steps = {}, []
    for name, mode in model.modes.items():
        own = names[name]
        for label, following, corner in zip(own, [*own[1:], own[0]], mode.corners, strict=True):
            modes[label] = corner.replace(output=model.moore_outputs[name], states=mode.states, sample_time=None)
            steps.append(Transition(label, onwards, following))
    for step in model.transitions:
        pairs = zip(names[step.source], names[step.target], strict=True)
        steps += [Transition(source, step.event, target, step.reset) for source, target in pairs]
    inputs, outputs = ([replace(one, fmu_name="") for one in side] for side in (model.inputs, model.outputs))
    return HybridModel(
        model.name,
        modes,
        steps,
        inputs=inputs,
        outputs=outputs,
        events=[*model.events, onwards],
        initial_mode=names[model.initial_mode][0],
        initial_state=model.initial_state,
        sample_time=model.sample_time,
    )


def from_vertices(original: HybridModel, reduced: HybridModel, keeps_signals: bool = True) -> HybridModel:
    """A reduction of the corners of ``original``, blended as those are. Resets are taken from the first corner.

    Unless it ``keeps_signals``, ``reduced`` may have other inputs, and there are no guards that would read them.
    """
    original = original if keeps_signals else original.without_guards()
    names, modes = vertex_names(original), {}
    for name, mode in original.modes.items():
        corners = [reduced.modes[label].replace(output=mode.output) for label in names[name]]
        modes[name] = corners[0].replace(corners=corners)
    resets = {(step.source, step.event): step.reset for step in reduced.transitions}
    steps = [replace(step, reset=resets[names[step.source][0], step.event]) for step in original.transitions]
    inputs = original.inputs if keeps_signals else None
    return original.replace(
        modes=modes, transitions=steps, inputs=inputs, initial_state=reduced.initial_state, reduction=None
    )


def by_vertex(model: HybridModel, values: Mapping[str, Value]) -> dict[str, Value]:
    """What is given for each mode, for each of its corners."""
    return {label: values[name] for name, labels in vertex_names(model).items() if name in values for label in labels}


def require_cover(record: ReductionRecord) -> None:
    """A parameter that moves is like infinitely many transitions between the vertices, with no time between them."""
    if record.dwell_time or record.most_transitions:
        raise CheckError(
            "the bound needs a dwell time or a limit on the transitions, so it does not cover the values between "
            "the parameters' corners."
        )


def record_for_vertices(model: HybridModel, record: ReductionRecord) -> ReductionRecord:
    """The record of a reduced model with parameters, as a claim about its corners that is yet to be checked."""
    orders, values = by_vertex(model, record.orders), by_vertex(model, record.singular_values)
    return replace(record, orders=orders, singular_values=values, certified=False, parameter_ranges={})


def record_from_vertices(model: HybridModel, record: ReductionRecord) -> ReductionRecord:
    """The record of the corners, for the model itself."""
    first = {name: labels[0] for name, labels in vertex_names(model).items()}
    return replace(
        record,
        orders={name: record.orders[label] for name, label in first.items()},
        singular_values={name: record.singular_values.get(label, []) for name, label in first.items()},
        original_digest=model.digest,
        parameter_ranges={one.name: [one.min, one.max] for one in model.parameters},
    )
