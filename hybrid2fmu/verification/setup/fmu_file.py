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
from hybrid2fmu.formats.fmu.loading import require_a_binary
from hybrid2fmu.formats.fmu.ranges import declared_limits
from hybrid2fmu.formats.fmu.switches import declared_values
from hybrid2fmu.formats.fmu.variables import DISCRETES, REALS, Entry, entries, parameters_of
from hybrid2fmu.formats.native.embedded import embedded_model
from hybrid2fmu.formats.tables.text import parsing
from hybrid2fmu.model import frame, names
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.parameters import Parameter
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.sampled import twin
from hybrid2fmu.model.switches import Switching
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.writing import PathLike

Kind = Literal["auto", "cs", "me"]
KIND_NAMES = {"cs": "Co-Simulation", "me": "Model Exchange"}


@dataclass(frozen=True)
class Port:
    """A variable of an FMU. Scenarios and records call it ``name``, and a host calls it ``fmu_name``."""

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
    fmu_name: str = ""
    values: tuple[int, ...] = ()
    """All that a Boolean, an Integer or an enumeration can be, if the FMU declares that."""
    is_setting: bool = False
    """Whether FMI calls it a parameter."""

    @property
    def is_real(self) -> bool:
        """Whether it holds a floating-point number."""
        return self.type in REALS

    @property
    def is_integer(self) -> bool:
        """Whether it holds a 32-bit integer."""
        return self.type in ("Integer", "Int32")


ABSENT = Port("", "", -1, "Integer")
"""Stands for an event counter or a switch that only the other FMU has."""


@dataclass(frozen=True)
class ModeInput:
    """An input of another tool's FMU that the user has mapped to our modes, and its value in each."""

    port: Port
    values: Mapping[str, float]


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
    select: Port | None
    stop_time: float
    model: HybridModel | None
    """What it runs, with no singular E, no guards, and in continuous time."""
    digest: str = ""
    """That of the model as it was given."""
    record: ReductionRecord | None = None
    given: HybridModel | None = None
    """The model as it was given."""
    guards_switch: int | None = None
    """The value reference of the parameter that turns its own events off."""
    ports: Sequence[Port] = ()
    """All its inputs, outputs and tunable parameters."""
    usual_step: float = math.inf
    """That of its default experiment."""
    is_loosely_paired: bool = False
    """Whether it has variables of its own, and was paired with one of ours as far as they go."""
    first_inputs: Sequence[float] = ()
    """If given, the inputs during initialisation."""
    switches: Sequence[Port] = ()
    """Its Boolean, Integer and enumeration inputs, but for the event counters and ``select``."""
    mode_inputs: Sequence[ModeInput] = ()
    guide: HybridModel | None = None
    """For another tool's FMU whose switches or ``mode_inputs`` go with the modes of ours: our model."""
    parameters: Sequence[Port] = ()
    """The Real inputs on which the model's matrices depend. They are not among the ``inputs``."""
    kinds: Sequence[Kind] = ()
    """All the ways in which it can be run."""
    event_indicators: int = 0
    solver_tolerance: float = 1e-10
    """That of CVode, in Model Exchange."""
    mode_outputs: Sequence[Port] = ()
    """The Boolean and Integer outputs that follow the mode of our model."""
    settings: Sequence[Port] = ()
    """For another tool's FMU: all its numeric parameters."""
    presets: Mapping[str, float] = field(default_factory=dict)
    """The values that were set in it when our model was taken from it, by their names in it."""

    @property
    def events(self) -> list[str]:
        """The names of the events, in the order in which they fire together."""
        return [port.name.removeprefix(names.EVENT_PREFIX) for port in self.counters]

    @property
    def selectable(self) -> list[str]:
        """The event for each value of ``select``."""
        return self.model.selectable if self.model else self.events if self.select else []

    @property
    def switching(self) -> Switching | None:
        """The switches of its model, or of the model that it is paired with."""
        model = self.guide if self.is_loosely_paired else self.model
        return model.switching if model else None

    @property
    def is_as_modelled(self) -> bool:
        """Whether it carries a model with just these variables, in this order."""
        if self.model is None:
            return False
        ports = frame.ports(self.model)
        signals = [port.fmu_name for port in (*self.inputs, *self.outputs)]
        return (ports["inputs"] + ports["outputs"], list(self.model.events)) == (signals, self.events)


def read_fmu(path: PathLike, kind: Kind = "auto") -> FmuFile:
    """Read an FMU's description. "auto" prefers Co-Simulation for our FMUs, and Model Exchange for other tools'."""
    file = Path(path)
    if kind not in get_args(Kind):
        raise unknown("kind", kind, get_args(Kind))
    with located(file), open_fmu(file) as archive:
        given = embedded_model(archive)
        model = given and twin(regular(given).without_guards())
        content, members = file.read_bytes(), archive.namelist()
        with parsing("FMU"):
            description = read_model_description(io.BytesIO(content), validate=False)
            experiment = description.defaultExperiment
            stop_time, step = (float(getattr(experiment, key, None) or 0) for key in ("stopTime", "stepSize"))
        if description.fmiVersion[0] not in "23":
            raise InputError(f"it is for FMI {description.fmiVersion}. Export it for FMI 2 or 3.")
        if given is None:
            require_a_binary(members)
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
        # A hidden output is no port, but the bounds cover it and so it is tested.
        hidden = {one.fmu_name or one.name for one in given.outputs if one.hidden} if given else set()
        variables = (one for one in description.modelVariables if _is_port(one) or one.name in hidden)
        ports = [_port(entry) for entry in entries(variables)]
        ports = _by_identifiers(ports, given) if given else ports
        tunable = {one.name for one in description.modelVariables if one.causality == "parameter"}
        signals = [port for port in ports if not {port.fmu_name, port.fmu_name.rpartition("[")[0]} & tunable]
        inputs, outputs = ([one for one in signals if one.is_real and one.is_input == side] for side in (True, False))
        if not inputs or not outputs:
            raise InputError("it has no Real input or no Real output, so there is no gain to measure.")
    told = {port.name: port for port in signals if port.is_integer and not port.is_input}
    followers = [one.name for one in given.mode_outputs] if given else []
    told = {name: port for name, port in told.items() if name not in followers}
    # A model with switches has its event counters as parameters, so its switches may have any names.
    triggers = [port for port in ports if port.is_integer and port.is_input]
    triggers = [port for port in triggers if port.is_setting or not (given and given.switching)]
    counters = [port for port in triggers if port.name.startswith(names.EVENT_PREFIX)]
    select = next((port for port in triggers if port.name == "select" and counters), None)
    discrete_inputs = [port for port in signals if port.is_input and port.type in DISCRETES]
    guards_switches = (one.valueReference for one in description.modelVariables if one.name == names.GUARDS_SWITCH)
    file_as_read = FmuFile(
        path=str(path),
        content=content,
        kind=kind,
        inputs=inputs,
        outputs=outputs,
        counters=counters,
        discrete=[told[name] for name in ("mode", "discrete_output") if name in told],
        select=select,
        stop_time=stop_time if 0 < stop_time < 1e15 else 10.0,
        model=model,
        digest=given.digest if given else "",
        record=given.reduction if given else None,
        given=given,
        guards_switch=next(guards_switches) if given and given.fires_itself else None,
        ports=ports,
        usual_step=step if 0 < step < 1e15 else math.inf,
        switches=[port for port in discrete_inputs if port not in (*counters, select)],
        kinds=[one for one in get_args(Kind) if has.get(one)],
        event_indicators=int(description.numberOfEventIndicators or 0),
        mode_outputs=[port for port in signals if port.name in followers],
        settings=[] if given else list(map(_port, parameters_of(description).values())),
    )
    return with_parameters(file_as_read, given.parameters if given else ())


def with_parameters(file: FmuFile, parameters: Sequence[Parameter]) -> FmuFile:
    """The FMU with its variables of these names set apart from its inputs."""
    known, ports = {port.name: port for port in (*file.settings, *file.ports) if port.is_real and port.is_input}, []
    for one in parameters:
        if not (port := known.get(one.fmu_name) or known.get(one.name) or known.get(one.description)):
            raise InputError(
                f"{file.path} has no Real input or parameter {one.name}, on which the other FMU depends. Give "
                "two FMUs of the same model."
            )
        ports.append(replace(port, name=one.name, ends=(one.min, one.max)))
    taken = {port.fmu_name for port in ports}
    others, inputs = ([port for port in own if port.fmu_name not in taken] for own in (file.ports, file.inputs))
    return replace(file, inputs=inputs, ports=others, parameters=ports) if ports else file


def _by_identifiers(ports: Sequence[Port], model: HybridModel) -> list[Port]:
    """The ports of one of our FMUs under the model's names for them."""
    own = {signal.fmu_name: signal.name for signal in model.inputs + model.outputs}
    own |= {one.fmu_name: one.name for one in model.parameters} | {one.fmu_name: one.name for one in model.mode_outputs}
    own |= {switch.fmu_name: switch.name for switch in model.switches or ()}
    return [replace(port, name=own.get(port.name, port.name)) for port in ports]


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
        variable.causality in ("input", "parameter"),
        entry.index,
        entry.size,
        entry.start,
        entry.nominal,
        (low, high),
        variable.description or "",
        tuple(alias.name + entry.name.removeprefix(variable.name) for alias in getattr(variable, "aliases", ())),
        entry.name,
        tuple(declared_values(variable)) if variable.type in DISCRETES else (),
        variable.causality == "parameter",
    )
