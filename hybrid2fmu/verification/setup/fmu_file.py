"""An FMU as ``verify`` sees it before running it."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, get_args

from fmpy import read_model_description

from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.fmu.archive import open_fmu
from hybrid2fmu.formats.fmu.ranges import declared_limits
from hybrid2fmu.formats.fmu.variables import REALS, Entry, entries
from hybrid2fmu.formats.native.embedded import embedded_model
from hybrid2fmu.formats.tables.text import parsing
from hybrid2fmu.model import names
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.parameters import Parameter
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.sampled import twin
from hybrid2fmu.model.switches import Switching
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.writing import PathLike

Kind = Literal["auto", "cs", "me"]


@dataclass(frozen=True)
class Port:
    """A variable of an FMU. Another tool's need not have an identifier for a name."""

    name: str
    unit: str
    reference: int
    type: str = "Real"
    is_input: bool = False
    index: int = 0
    size: int = 1
    """Of the array whose entry ``index`` it is."""
    start: float = 0.0
    nominal: float = 1.0
    ends: tuple[float, float] = (-math.inf, math.inf)
    description: str = ""
    aliases: tuple[str, ...] = ()

    @property
    def is_real(self) -> bool:
        """Whether it holds a double."""
        return self.type in REALS

    @property
    def is_integer(self) -> bool:
        """Whether it holds a 32-bit integer."""
        return self.type in ("Integer", "Int32")


ABSENT = Port("", "", -1, "Integer")
"""Stands for an event counter that only the other FMU has."""


@dataclass(frozen=True)
class Switch:
    """An input of an FMU, and its values in each of our modes. Where a mode has several, they take turns."""

    port: Port
    values: Mapping[str, Sequence[float]]


@dataclass(frozen=True, eq=False)
class FmuFile:
    """The archive's ``content``, its variables, and its ``model`` if we exported it."""

    path: str
    content: bytes = field(repr=False)
    kind: Kind
    inputs: Sequence[Port]
    outputs: Sequence[Port]
    counters: Sequence[Port]
    discrete: Sequence[Port]
    """``mode`` and ``discrete_output``."""
    has_select: bool
    stop_time: float
    model: HybridModel | None
    """What it runs, with no singular E, no guards, and in continuous time."""
    digest: str = ""
    """That of the model as it was given."""
    record: ReductionRecord | None = None
    given: HybridModel | None = None
    """The model as it was given."""
    switch: int | None = None
    """The value reference of the parameter that turns its own events off."""
    ports: Sequence[Port] = ()
    """All its inputs, outputs and tunable parameters."""
    usual_step: float = math.inf
    """That of its default experiment."""
    is_loosely_paired: bool = False
    """Whether it has variables of its own, and was paired with one of ours as far as they go."""
    first_inputs: Sequence[float] = ()
    """If given, the inputs during initialisation."""
    switches: Sequence[Switch] = ()
    guide: HybridModel | None = None
    """The model whose modes drive the ``switches``."""
    parameters: Sequence[Port] = ()
    """The Real inputs on which the model's matrices depend. They are not among the ``inputs``."""

    @property
    def events(self) -> list[str]:
        """The names of the events, in the order in which they fire together."""
        return [port.name.removeprefix(names.EVENT_PREFIX) for port in self.counters]

    @property
    def selectable(self) -> list[str]:
        """The event for each value of ``select``."""
        return self.model.selectable if self.model else self.events if self.has_select else []

    @property
    def switching(self) -> Switching | None:
        """The switches of its model, or of the model that it is paired with."""
        model = self.model or self.guide
        return model.switching if model else None

    @property
    def is_as_modelled(self) -> bool:
        """Whether it carries a model with just these variables, in this order."""
        model = self.model
        return model is not None and (
            [signal.name for signal in model.inputs + model.outputs] + list(model.events)
            == [port.name for port in (*self.inputs, *self.outputs)] + self.events
        )


def read_fmu(path: PathLike, kind: Kind = "auto") -> FmuFile:
    """Read an FMU's description. "auto" prefers Co-Simulation for our FMUs, and Model Exchange for other tools'."""
    file = Path(path)
    if kind not in get_args(Kind):
        raise unknown("kind", kind, get_args(Kind))
    with located(file), open_fmu(file) as archive:
        given = embedded_model(archive)
        model = given and twin(regular(given).without_guards())
        content = file.read_bytes()
        with parsing("FMU"):
            description = read_model_description(io.BytesIO(content), validate=False)
            experiment = description.defaultExperiment
            stop_time, step = (float(getattr(experiment, key, None) or 0) for key in ("stopTime", "stepSize"))
        if description.fmiVersion[0] not in "23":
            raise InputError(f"it is for FMI {description.fmiVersion}. Export it for FMI 2 or 3.")
        stepper = description.coSimulation
        has = {"cs": stepper and stepper.canHandleVariableCommunicationStepSize, "me": description.modelExchange}
        # Another tool's own solver may be one explicit Euler step, which would be counted as the model's error.
        is_unlike_ours = given is None and all(
            (variable.name, variable.causality) != ("mode", "output") for variable in description.modelVariables
        )
        if kind == "auto":
            kind = "me" if not has["cs"] or (is_unlike_ours and has["me"]) else "cs"
        if not has[kind]:
            lacking = "Model Exchange" if kind == "me" and has["cs"] else "Co-Simulation with steps of any size"
            raise InputError(f"it has no {lacking}. Export it with that; --backend c has both kinds.")
        ports = [_port(entry) for entry in entries(filter(_is_port, description.modelVariables))]
        if given and given.switching:
            ports = _by_identifiers(ports, given)
        told = {port.name: port for port in ports if port.is_integer and not port.is_input}
        triggers = [port for port in ports if port.is_integer and port.is_input]
        signals = {variable.name for variable in description.modelVariables if variable.causality != "parameter"}
        signals |= {signal.name for signal in given.inputs + given.outputs} if given else set()
        reals = [
            port for port in ports if port.is_real and (port.name in signals or port.name.rpartition("[")[0] in signals)
        ]
        inputs, outputs = ([port for port in reals if port.is_input == side] for side in (True, False))
        switches = [v.valueReference for v in description.modelVariables if given and v.name == names.GUARDS_SWITCH]
        if not inputs or not outputs:
            raise InputError("it has no Real input or no Real output, so there is no gain to measure.")
    file_as_read = FmuFile(
        str(path),
        content,
        kind,
        inputs,
        outputs,
        [port for port in triggers if port.name.startswith(names.EVENT_PREFIX)],
        [told[name] for name in ("mode", "discrete_output") if name in told],
        any(port.name == "select" for port in triggers),
        stop_time if 0 < stop_time < 1e15 else 10.0,
        model,
        given.digest if given else "",
        given.reduction if given else None,
        given,
        switches[0] if given and given.fires_itself else None,
        ports,
        step if 0 < step < 1e15 else math.inf,
    )
    file_as_read = with_parameters(file_as_read, given.parameters if given else ())
    return _driven_by_switches(file_as_read, model.switching) if model and model.switching else file_as_read


def with_parameters(file: FmuFile, parameters: Sequence[Parameter]) -> FmuFile:
    """The FMU with its variables of these names set apart from its inputs."""
    known, ports = {port.name: port for port in file.ports if port.is_real and port.is_input}, []
    for one in parameters:
        if not (port := known.get(one.name) or known.get(one.description)):
            raise InputError(
                f"{file.path} has no Real input or tunable parameter {one.name}, on which the other FMU depends. Give "
                "two FMUs of the same model."
            )
        ports.append(replace(port, ends=(one.min, one.max)))
    taken = {port.name for port in ports}
    others, inputs = ([port for port in own if port.name not in taken] for own in (file.ports, file.inputs))
    return replace(file, inputs=inputs, ports=others, parameters=ports) if ports else file


def _by_identifiers(ports: Sequence[Port], model: HybridModel) -> list[Port]:
    """The ports of one of our FMUs under the model's names for them. The FMU's own names stay as aliases."""
    own = {signal.fmu_name: signal.name for signal in model.inputs + model.outputs}
    own |= {switch.fmu_name: switch.name for switch in model.switches or ()}
    return [replace(port, name=own[port.name], aliases=(port.name,)) if port.name in own else port for port in ports]


def _driven_by_switches(file: FmuFile, switching: Switching) -> FmuFile:
    """Scenarios speak of events. This FMU has no inputs for those, and is given the switches of each event's mode."""
    assert file.model is not None
    ports, positions = (
        {port.name: port for port in file.ports},
        {m: switching.positions_of(m) for m in file.model.modes},
    )
    switches = [
        Switch(ports[one.name], {mode: [position[k] for position in own] for mode, own in positions.items()})
        for k, one in enumerate(switching.switches)
        if one.name in ports
    ]
    counters = [replace(ABSENT, name=names.EVENT_PREFIX + event) for event in file.model.events]
    return replace(file, counters=counters, has_select=False, switches=switches, guide=file.model)


def _is_port(variable: Any) -> bool:
    is_tunable = variable.causality == "parameter" and variable.variability == "tunable"
    return variable.type not in ("String", "Binary", "Clock") and (
        is_tunable or variable.causality in ("input", "output")
    )


def _port(entry: Entry) -> Port:
    variable = entry.variable
    low, high = declared_limits([variable])[0].tolist()
    return Port(
        entry.name,
        entry.unit,
        entry.reference,
        variable.type,
        variable.causality != "output",
        entry.index,
        entry.size,
        entry.start,
        entry.nominal,
        (low, high),
        variable.description or "",
        tuple(alias.name + entry.name.removeprefix(variable.name) for alias in getattr(variable, "aliases", ())),
    )
