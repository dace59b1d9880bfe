"""From a plant's FMU to its hybrid model: explore, find the edges, merge the modes, refine the grid, and assemble."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.fmu.probe import Probe, unpacked
from hybrid2fmu.formats.fmu.ranges import Ranges
from hybrid2fmu.formats.fmu.recovery.assembling import Automaton, assembled
from hybrid2fmu.formats.fmu.recovery.edges import Edge, EdgeFinder, with_release_times
from hybrid2fmu.formats.fmu.recovery.exploring import TooManyModes, Visited
from hybrid2fmu.formats.fmu.recovery.grids import Axis, Tables, require_keepable
from hybrid2fmu.formats.fmu.recovery.instance import Instance, PlantFailure
from hybrid2fmu.formats.fmu.recovery.merging import is_violated, merged
from hybrid2fmu.formats.fmu.recovery.planes import SAME
from hybrid2fmu.formats.fmu.recovery.ports import Ports
from hybrid2fmu.formats.fmu.recovery.survey import Survey, surveyed
from hybrid2fmu.formats.fmu.switches import ports_of, switches_of
from hybrid2fmu.formats.fmu.variables import REALS, parameters_of
from hybrid2fmu.formats.readers.variables import shortened
from hybrid2fmu.formats.tables.scenario_file import load_scenario
from hybrid2fmu.model import names
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.parameters import Parameter, corner_values
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.system import HybridModel

log = logging.getLogger(__name__)

_RELEASE = 1e-4
"""The share of the shortest run in which a signal that was held on its threshold may leave it."""


class NotRecoverable(InputError):
    """The plant is no hybrid automaton within the limits."""


@dataclass(frozen=True)
class PlantOptions:
    """What the user says of a plant. ``values`` are set in it, and ``at`` names parameters to keep, with values."""

    switches: Mapping[str, Sequence[int]] = field(default_factory=dict)
    ranges: Ranges = field(default_factory=dict)
    values: Mapping[str, float] = field(default_factory=dict)
    at: Mapping[str, Sequence[float]] = field(default_factory=dict)
    scenarios: Sequence[Path] = ()


@dataclass(frozen=True, eq=False)
class Recovered:
    """The ``model`` of a plant, and the ``run_lengths`` that suit it. ``doubts`` say where the plant is not like it."""

    model: HybridModel
    run_lengths: list[float]
    doubts: list[str]
    is_affine: bool
    """Whether every equation of every mode is affine, at any fixed values of the parameters."""

    @property
    def is_switched_linear(self) -> bool:
        """Whether linearising at the start, in each position of the switches, gives all of this model."""
        model = self.model
        is_chosen = model.switching is not None and model.switching.chooses_mode
        return self.is_affine and is_chosen and not (model.parameters or model.mode_outputs)


@contextmanager
def opened(path: Path, options: PlantOptions) -> Iterator[tuple[Instance, Ports] | None]:
    """The plant and its ports. None if it cannot be explored: that needs Model Exchange, and continuous Real inputs."""
    with located(path), unpacked(path) as (folder, description):
        probe, entries = Probe(folder, description, options.values, options.ranges), ports_of(path)
        is_ours = any(entry.name == "discrete_output" for entry in entries)
        has_signals = probe.states and probe.inputs and probe.outputs and not probe.has_discrete_inputs
        if is_ours or not (probe.is_exchange and has_signals) or len(probe.states) > limits.GUARDED_STATES:
            yield None
            return
        ports = Ports(probe, entries, switches_of(entries, options.switches, options.values))
        ports.narrow(options.at)
        plant = Instance(probe, ports.switch_entries, ports.start)
        try:
            yield plant, ports
        finally:
            plant.close()


def recovered(path: Path, options: PlantOptions) -> Recovered | None:
    """None if the FMU cannot be explored. NotRecoverable if it has too many modes, or stops before they are known."""
    with opened(path, options) as found:
        if found is None:
            return None
        try:
            return _recovered(path, *found, options)
        except TooManyModes:
            refusal = (
                f"it has more than {limits.RECOVERED_MODES} modes, or equations that change at every event. Narrow the "
                "ranges of its inputs with --range, or hold some of its switches with --parameters."
            )
        except PlantFailure as failure:
            refusal = (
                f"it stopped while its modes were sought ({failure}). Narrow the ranges of its inputs with --range."
            )
    raise NotRecoverable(f"{path}: {refusal}")


def _recovered(path: Path, plant: Instance, ports: Ports, options: PlantOptions) -> Recovered:
    given = [_axis(plant, ports, name, levels) for name, levels in options.at.items()]
    held = {axis.place: (axis.levels[0] + axis.levels[-1]) / 2 for axis in given if axis.place is not None}
    if len(held) == len(ports.inputs):
        raise InputError("--at: no input would be left beside the parameters. Keep one as an input.")
    all_outputs = list(ports.discrete)
    survey = surveyed(plant, ports, held, [_scenario(file, ports) for file in options.scenarios])
    explorer, scale = survey.explorer, survey.explorer.sampler.scale
    axes = given + [
        Axis(ports.inputs[place - plant.size].name, explorer.ranged[place], place)
        for place in explorer.sampler.held
        if place not in held
    ]
    tables, states = Tables(explorer, axes), [entry.name for entry in ports.states]
    finder = EdgeFinder(explorer, {mode: tables.matrix(mode) for mode in explorer.modes}, states)
    seen = finder.edges()
    for axis in (axis for axis in axes if axis.place is None):
        require_keepable(explorer, axis, states, _points_round_guards(seen, scale))
    groups, edges = merged(explorer.modes, seen, lambda one, other: _is_like(one, other, tables), scale)
    flows = {mode: tables.matrix(mode)[: plant.size] for mode in groups}
    edges = with_release_times(edges, flows, scale, float(f"{_RELEASE * min(survey.lengths):.1g}"))
    axes, coarse = tables.refined(list(groups), survey.swings, 1 / max(survey.lengths))
    parameters = [_parameter(plant, ports, axis) for axis in axes]
    matrices = {mode: [tables.matrix(mode, values) for values in corner_values(parameters)] for mode in groups}
    places = {number: axis.place for number, axis in enumerate(axes) if axis.place is not None}
    model = assembled(path.stem, Automaton(matrices, edges, parameters, places, plant.restart(), scale), ports)
    doubts = [*_doubts(survey, ports, groups, edges), *finder.doubts.values(), *filter(None, [coarse])]
    if left := [entry.name for entry in all_outputs if entry not in ports.discrete]:
        log.warning("%s: These outputs do not follow the mode, and are left out: %s.", path, shortened(left))
    model = model.replace(linearised_from=names.printable(path.name), linearised_with=options.values)
    return Recovered(model, survey.lengths, doubts, not explorer.sampler.curved)


def _axis(plant: Instance, ports: Ports, name: str, values: Sequence[float]) -> Axis:
    """A parameter of the FMU must be able to start at its own default, so its grid reaches to that."""
    if len(levels := set(values)) < 2:
        raise InputError(f"the parameter {name} needs two different values at least. Give more.")
    for place, (entry, signal) in enumerate(zip(ports.inputs, ports.input_signals, strict=True), plant.size):
        if name in (entry.name, signal.name):
            return Axis(entry.name, tuple(sorted(levels)), place)
    settable = parameters_of(plant.probe.description)
    if name not in settable:
        if any(name == one.name for one in plant.probe.description.modelVariables):
            raise InputError(
                f"--at {name}: the FMU does not let that be set. Name a parameter that it is computed from."
            )
        raise unknown("parameter or Real input", name, [*settable, *(entry.name for entry in ports.inputs)])
    if settable[name].variable.type not in REALS:
        raise InputError(f"--at {name}: only a Real parameter can be kept. Fix this one with --parameters.")
    default = plant.probe.parameters.get(name, settable[name].start)
    if not min(levels) <= default <= max(levels):
        log.warning("--at %s: its default of %g is added to those values, so that it can start there.", name, default)
        levels.add(default)
    return Axis(name, tuple(sorted(levels)))


def _parameter(plant: Instance, ports: Ports, axis: Axis) -> Parameter:
    ends, between = (axis.levels[0], axis.levels[-1]), axis.levels[1:-1]
    if axis.place is not None:
        signal = ports.input_signals[axis.place - plant.size]
        return Parameter(signal.name, *ends, signal.start, signal.unit, signal.description, between, signal.fmu_name)
    entry, name = parameters_of(plant.probe.description)[axis.name], ports.identifier(axis.name)
    start, text = plant.probe.parameters.get(axis.name, entry.start), names.printable(entry.description)
    return Parameter(name, *ends, start, entry.unit, text, between, axis.name if name != axis.name else "")


def _scenario(file: Path, ports: Ports) -> Scenario:
    """The file is read as for a model that has these ports."""
    count = len(ports.inputs)
    blank = Mode([[-1.0]], np.zeros((1, count)), [[0.0]])
    inputs = [replace(signal, min=None, max=None) for signal in ports.input_signals]
    model = HybridModel("plant", {"any": blank}, inputs=inputs, outputs=["_"], switches=ports.switches)
    return load_scenario(file, model)


def _is_like(first: Visited, second: Visited, tables: Tables) -> bool:
    """Modes that are alike at the middle of the parameters' ranges may still differ at their ends."""
    explorer = tables.explorer
    ends = [tuple(axis.levels[end] for axis in tables.axes) for end in (0, -1)] if tables.axes else []
    return explorer.is_like(first, second) and all(
        explorer.sampler.are_alike(tables.matrix(first, values), tables.matrix(second, values), first.anchor)
        for values in ends
    )


def _points_round_guards(edges: Sequence[Edge], scale: Array) -> dict[Visited, list[Array]]:
    found: dict[Visited, list[Array]] = {}
    for edge in edges:
        if edge.plane and edge.samples:
            step = 1e2 * SAME * np.sign(edge.plane.row[:-1]) * scale
            found.setdefault(edge.source, []).extend([edge.samples[0].beyond - step, edge.samples[0].beyond + step])
    return found


def _doubts(survey: Survey, ports: Ports, groups: Mapping[Visited, list[Visited]], edges: Sequence[Edge]) -> list[str]:
    explorer, found = survey.explorer, []
    labels = [entry.name for entry in (*ports.states, *explorer.plant.probe.outputs)]
    if rows := sorted(explorer.sampler.curved - explorer.time_varying):
        found.append(
            f"The equations of {shortened([labels[row] for row in rows])} are not linear, and were linearised where "
            "the plant operates."
        )
    if rows := sorted(explorer.time_varying):
        found.append(
            f"The plant depends on time, in the equations of {shortened([labels[row] for row in rows])}. Make what "
            "changes with time an input."
        )
    if any(edge.target and edge.plane and is_violated(edge.plane, groups[edge.source]) for edge in edges):
        found.append("One of its guards is more than one linear inequality, as a condition with 'and' is.")
    return found + ([survey.failure] if survey.failure else [])
