"""An FMU as ``verify`` sees it before running it."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, get_args

from fmpy import read_model_description

from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.foreign.fmu_archive import open_fmu
from hybrid2fmu.formats.native.embedded import embedded_model
from hybrid2fmu.formats.tables.text import parsing
from hybrid2fmu.model import names
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.sampled import twin
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.writing import PathLike

Kind = Literal["auto", "cs", "me"]
_REALS, _INTEGERS = ("Real", "Float64"), ("Integer", "Int32")


@dataclass(frozen=True)
class Port:
    """A variable of an FMU. Another tool's need not have an identifier for a name."""

    name: str
    unit: str
    reference: int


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

    @property
    def events(self) -> list[str]:
        """The names of the events, in the order in which they fire together."""
        return [port.name.removeprefix(names.EVENT_PREFIX) for port in self.counters]

    @property
    def selectable(self) -> list[str]:
        """The event for each value of ``select``."""
        return self.model.selectable if self.model else self.events if self.has_select else []

    def aligned(self, other: FmuFile) -> FmuFile:
        """This FMU with its variables in the order of ``other``'s. They must have the same ones."""
        groups: dict[str, Any] = {}
        for group in ("inputs", "outputs", "counters", "discrete"):
            own = {port.name: port for port in getattr(self, group)}
            wanted = [port.name for port in getattr(other, group)]
            if differing := sorted(own.keys() ^ set(wanted)):
                raise InputError(
                    f"{other.path} and {self.path} do not have the same variables: only one has "
                    f"{', '.join(differing)}. Give two FMUs of the same model."
                )
            groups[group] = [own[name] for name in wanted]
        return FmuFile(**vars(self) | groups)

    @property
    def is_as_modelled(self) -> bool:
        """Whether it carries a model with just these variables, in this order."""
        model = self.model
        return model is not None and (
            [signal.name for signal in model.inputs + model.outputs] + list(model.events)
            == [port.name for port in (*self.inputs, *self.outputs)] + self.events
        )


def read_fmu(path: PathLike, kind: Kind = "auto") -> FmuFile:
    """Read an FMU's description. "auto" takes Co-Simulation where it has that, else Model Exchange."""
    file = Path(path)
    if kind not in get_args(Kind):
        raise unknown("kind", kind, get_args(Kind))
    with located(file), open_fmu(file) as archive:
        given = embedded_model(archive)
        model = given and twin(regular(given).without_guards())
        content = file.read_bytes()
        with parsing("FMU"):
            description = read_model_description(io.BytesIO(content), validate=False)
            stop_time = float(getattr(description.defaultExperiment, "stopTime", None) or 0)
        if description.fmiVersion[0] not in "23":
            raise InputError(f"it is for FMI {description.fmiVersion}. Export it for FMI 2 or 3.")
        stepper = description.coSimulation
        has = {"cs": stepper and stepper.canHandleVariableCommunicationStepSize, "me": description.modelExchange}
        kind = ("cs" if has["cs"] else "me") if kind == "auto" else kind
        if not has[kind]:
            lacking = "Model Exchange" if kind == "me" and has["cs"] else "Co-Simulation with steps of any size"
            raise InputError(f"it has no {lacking}. Export it with that; --backend c has both kinds.")

        def ports(causality: str, types: Sequence[str]) -> list[Port]:
            found = [v for v in description.modelVariables if v.causality == causality and v.type in types]
            if any(getattr(variable, "dimensions", None) for variable in found):
                raise InputError("it has array variables. Export it with scalar inputs and outputs.")
            return [Port(variable.name, variable.unit or "", variable.valueReference) for variable in found]

        triggers, told = ports("input", _INTEGERS), {port.name: port for port in ports("output", _INTEGERS)}
        inputs, outputs = ports("input", _REALS), ports("output", _REALS)
        if not inputs or not outputs:
            raise InputError("it has no Real input or no Real output, so there is no gain to measure.")
    return FmuFile(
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
        next((port.reference for port in ports("parameter", ["Boolean"]) if port.name == names.GUARDS_SWITCH), None),
    )
