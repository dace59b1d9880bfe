"""Linearise a Model Exchange FMU at its start values, through FMPy."""

import ctypes
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from fmpy import instantiate_fmu, read_model_description

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, unknown
from hybrid2fmu.formats.foreign.fmu_archive import open_fmu
from hybrid2fmu.formats.foreign.ranges import INPUT_LIMITS, declared_limits
from hybrid2fmu.formats.foreign.variables import Text, Variables, system_blocks
from hybrid2fmu.formats.tables.text import parsing
from hybrid2fmu.model.matrices import Array

_EVENT_ROUNDS = 100


def linearise(path: Path, parameters: Mapping[str, float]) -> Variables:
    """A, B, C, D and the names, after setting ``parameters``: any numeric variables with a start value."""
    with open_fmu(path) as archive, tempfile.TemporaryDirectory(prefix="hybrid2fmu-") as folder, parsing("FMU"):
        archive.extractall(folder)
        description = read_model_description(folder, validate=False)
        if description.modelExchange is None or description.fmiVersion[0] not in "23":
            raise InputError("it is not an FMI 2 or 3 FMU for Model Exchange. Export it as that.")
        limits.require(len(description.derivatives), limits.DENSE_STATES, "states", "Export its sparse matrices.")
        fmu = instantiate_fmu(folder, description, "ModelExchange")
        try:
            _initialise(fmu, description, parameters)
            return _Linearisation(fmu, description).variables()
        finally:
            fmu.freeInstance()


def _initialise(fmu: Any, description: Any, parameters: Mapping[str, float]) -> None:
    settable = {v.name: v for v in description.modelVariables if v.start is not None and v.variability != "constant"}
    is_fmi3 = description.fmiVersion[0] == "3"
    for name, value in parameters.items():
        if name not in settable or settable[name].type in ("String", "Binary"):
            raise unknown("parameter", name, settable)
        kind = settable[name].type.replace("Enumeration", "Int64" if is_fmi3 else "Integer")
        is_real = kind.startswith(("Real", "Float"))
        if not is_real and value != round(value):
            raise InputError(f"the parameter {name!r} is {value}. It takes a whole number.")
        getattr(fmu, f"set{kind}")([settable[name].valueReference], [value if is_real else int(value)])
    if not is_fmi3:
        fmu.setupExperiment(startTime=0.0)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    update = fmu.updateDiscreteStates if is_fmi3 else fmu.newDiscreteStates
    if all(update()[0] for _ in range(_EVENT_ROUNDS)):
        raise InputError("its events do not settle at the start. Choose other start values.")
    fmu.enterContinuousTimeMode()


class _Linearisation:
    """The Jacobian of [x'; y] in [x; u], at the point where the FMU now is."""

    def __init__(self, fmu: Any, description: Any) -> None:
        self.fmu, self.is_fmi3 = fmu, description.fmiVersion[0] == "3"
        continuous = [
            v for v in description.modelVariables if v.type in ("Real", "Float64") and v.variability == "continuous"
        ]
        self.inputs, self.outputs = ([v for v in continuous if v.causality == side] for side in ("input", "output"))
        self.slopes = [entry.variable for entry in description.derivatives]
        self.states = [variable.derivative for variable in self.slopes]
        if any(getattr(variable, "dimensions", None) for variable in self.inputs + self.outputs + self.slopes):
            raise InputError("it has array variables. Export it with scalar states, inputs and outputs.")
        if not self.states:
            raise InputError("it has no continuous states, so there is nothing to reduce.")
        interface = description.modelExchange
        self.is_exact = any(getattr(interface, f"providesDirectionalDerivative{s}", False) for s in ("", "s"))

    def _get(self, variables: list[Any]) -> Array:
        getter = self.fmu.getFloat64 if self.is_fmi3 else self.fmu.getReal
        return np.array(getter([variable.valueReference for variable in variables]) if variables else [])

    def _response(self, point: Array) -> Array:
        size = len(self.states)
        self.fmu.setContinuousStates((ctypes.c_double * size)(*point[:size]), size)
        if self.inputs:
            setter = self.fmu.setFloat64 if self.is_fmi3 else self.fmu.setReal
            setter([variable.valueReference for variable in self.inputs], point[size:].tolist())
        slopes = (ctypes.c_double * size)()
        (self.fmu.getContinuousStateDerivatives if self.is_fmi3 else self.fmu.getDerivatives)(slopes, size)
        return np.append(slopes[:], self._get(self.outputs))

    def _column(self, point: Array, index: int, known: Any) -> Array:
        if self.is_exact:
            unknowns = [variable.valueReference for variable in self.slopes + self.outputs]
            return np.array(self.fmu.getDirectionalDerivative(unknowns, [known.valueReference], [1.0]))
        step = 2.0 ** np.round(np.log2(1e-5 * max(abs(point[index]), abs(float(known.nominal or 1)))))
        change = step * np.eye(1, len(point), index)[0]
        return np.asarray((self._response(point + change) - self._response(point - change)) / (2 * step))

    def variables(self) -> Variables:
        """What a data file of this linearisation would hold."""
        knowns, size = self.states + self.inputs, len(self.states)
        point = self._get(knowns)
        at_point = self._response(point)
        jacobian = np.column_stack([self._column(point, index, known) for index, known in enumerate(knowns)])
        found = system_blocks(jacobian, size)
        for key, group in (("state", self.states), ("input", self.inputs), ("output", self.outputs)):
            found[f"{key}_names"] = Text(tuple(variable.name for variable in group))
            found[f"{key}_units"] = Text(tuple(v.unit or getattr(v.declaredType, "unit", None) or "" for v in group))
        found[INPUT_LIMITS] = declared_limits(self.inputs)
        slopes = at_point[:size]
        # Rounding in the FMU's own sums is no drift.
        is_steady = (np.abs(slopes) <= 1e-6 * np.abs(jacobian[:size]) @ np.abs(point)).all()
        drift = np.zeros(size) if is_steady else slopes
        return found | {"x_op": point[:size], "xdot_op": drift, "u_op": point[size:], "y_op": at_point[size:]}
