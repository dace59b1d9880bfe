"""Start another tool's FMU, and read its derivatives and outputs at chosen states and inputs."""

import ctypes
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from scipy.integrate import LSODA

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, unknown
from hybrid2fmu.formats.fmu.loading import loaded
from hybrid2fmu.formats.fmu.ranges import Ranges
from hybrid2fmu.formats.fmu.variables import (
    REALS,
    Entry,
    entries,
    entries_of,
    get_reals,
    set_reals,
    whole_references,
)
from hybrid2fmu.model.matrices import Array

_EVENT_ROUNDS = 100
_PARTS = 20
"""A Co-Simulation FMU may take one explicit step for each of the importer's."""


class Probe:
    """The FMU that is unpacked in ``folder``, with ``parameters`` set: any numeric variables with a start value."""

    def __init__(self, folder: str, description: Any, parameters: Mapping[str, float], ranges: Ranges) -> None:
        self.folder, self.description, self.parameters, self.ranges = folder, description, parameters, ranges
        self.is_fmi3, self.is_exchange = description.fmiVersion[0] == "3", description.modelExchange is not None
        reals = [v for v in description.modelVariables if v.type in REALS]
        self.inputs, self.outputs = (entries(v for v in reals if v.causality == side) for side in ("input", "output"))
        self.has_discrete_inputs = any(entry.variable.variability != "continuous" for entry in self.inputs)
        self.slopes = entries(unknown.variable for unknown in description.derivatives)
        self.states = entries(unknown.variable.derivative for unknown in description.derivatives)
        limits.require(len(self.states), limits.DENSE_STATES, "states", "Export its sparse matrices.")
        # FMPy does not read FMI 3's spelling of this flag.
        root = ElementTree.parse(Path(folder, "modelDescription.xml")).getroot()
        flags = next(root.iter("ModelExchange" if self.is_exchange else "CoSimulation")).attrib
        self.has_derivatives = any(flags.get(f"providesDirectionalDerivative{s}") in ("true", "1") for s in ("", "s"))

    @contextmanager
    def started(self, point: Array | None = None) -> Iterator[Any]:
        """A fresh instance, after its initialisation. ``point`` gives start values for [x; u]."""
        fmu = loaded(Path(self.folder), self.description, self.is_exchange)
        fmu.instantiate()
        try:
            self._set_parameters(fmu)
            if point is not None:
                set_reals(fmu, self.states, point[: len(self.states)])
            if not self.is_fmi3:
                fmu.setupExperiment(startTime=0.0)
            fmu.enterInitializationMode()
            if point is not None:
                set_reals(fmu, self.inputs, point[len(self.states) :])
            fmu.exitInitializationMode()
            if self.is_exchange:
                self._settle(fmu)
            yield fmu
        finally:
            fmu.freeInstance()

    def _set_parameters(self, fmu: Any) -> None:
        fixed = ("constant", "structuralParameter", "String", "Binary")
        variables = (v for v in self.description.modelVariables if v.start is not None)
        variables = (v for v in variables if not {v.variability, v.causality, v.type} & {*fixed})
        settable = {entry.name: entry for variable in variables for entry in entries_of(variable)}
        arrays: dict[int, list[float]] = {}
        for name, value in self.parameters.items():
            if (entry := settable.get(name)) is None:
                raise unknown("parameter", name, settable)
            kind = entry.variable.type.replace("Enumeration", "Int64" if self.is_fmi3 else "Integer")
            is_real = kind.startswith(("Real", "Float"))
            if not is_real and value != round(value):
                raise InputError(f"the parameter {name!r} is {value}. It takes a whole number.")
            starts = [one.start for one in entries_of(entry.variable)]
            values = arrays.setdefault(entry.reference, starts) if entry.size > 1 else starts
            values[entry.index] = value
            getattr(fmu, f"set{kind}")([entry.reference], values if is_real else list(map(int, values)))

    def _settle(self, fmu: Any) -> None:
        update = fmu.updateDiscreteStates if self.is_fmi3 else fmu.newDiscreteStates
        if all(update()[0] for _ in range(_EVENT_ROUNDS)):
            raise InputError("its events do not settle at the start. Choose other start values.")
        fmu.enterContinuousTimeMode()

    def point(self, fmu: Any) -> Array:
        """[x; u] now."""
        return np.append(get_reals(fmu, self.states), get_reals(fmu, self.inputs))

    def reading(self, fmu: Any) -> Array:
        """[x'; y] now. Some FMUs bring their outputs up to date only if these are read first."""
        outputs = get_reals(fmu, self.outputs)
        return np.append(self._slopes(fmu) if self.is_exchange else get_reals(fmu, self.slopes), outputs)

    def _slopes(self, fmu: Any) -> Array:
        slopes = (ctypes.c_double * len(self.states))()
        (fmu.getContinuousStateDerivatives if self.is_fmi3 else fmu.getDerivatives)(slopes, len(slopes))
        return np.array(slopes)

    def _set_states(self, fmu: Any, states: Array) -> None:
        fmu.setContinuousStates((ctypes.c_double * len(states))(*states), len(states))

    def response(self, fmu: Any, point: Array) -> Array:
        """[x'; y] at [x; u]. In Co-Simulation states can be set only before the start, so each takes a new one."""
        if self.is_exchange:
            self._set_states(fmu, point[: len(self.states)])
            if self.has_discrete_inputs:
                fmu.enterEventMode()
            set_reals(fmu, self.inputs, point[len(self.states) :])
            if self.has_discrete_inputs:
                self._settle(fmu)
            return self.reading(fmu)
        lacking = (
            "it is for Co-Simulation only, has no directional derivatives, and does not let {} be set at the start. "
            "Export it for Model Exchange, or with directional derivatives."
        )
        if fixed := [entry.name for entry in self.states if entry.variable.start is None]:
            raise InputError(lacking.format(f"its state {fixed[0]}"))
        with self.started(point) as fresh:
            if not np.allclose(self.point(fresh), point, rtol=1e-12, atol=0):
                raise InputError(lacking.format("its states"))
            return self.reading(fresh)

    def reading_at(self, point: Array, time: float) -> Array:
        """[x'; y] of a fresh Model Exchange instance at [x; u] and a time, after the events that they cause."""
        with self.started() as fmu:
            fmu.setTime(time)
            self.response(fmu, point)
            fmu.completedIntegratorStep()
            fmu.enterEventMode()
            self._settle(fmu)
            return self.response(fmu, point)

    def derivative(self, fmu: Any, known: Entry) -> Array:
        """The FMU's own derivative of [x'; y] in one state or input."""
        unknowns, seed = self.slopes + self.outputs, np.eye(1, known.size, known.index)[0].tolist()
        sizes = [len(unknowns)] * self.is_fmi3
        return np.array(fmu.getDirectionalDerivative(whole_references(unknowns), [known.reference], seed, *sizes))

    def simulated(self, change: Array, times: Array, seconds: float) -> Array:
        """The outputs at ``times``, as far as ``seconds`` of work get, after a step of the inputs at the start."""
        rows, deadline = [], time.monotonic() + seconds
        with self.started() as fmu:
            if self.is_exchange:
                fmu.enterEventMode()
            set_reals(fmu, self.inputs, get_reals(fmu, self.inputs) + change)
            if self.is_exchange:
                self._settle(fmu)
            for start, end in zip([0.0, *times], times, strict=False):
                if not (self._integrate if self.is_exchange else self._step)(fmu, start, end, deadline):
                    break
                rows.append(get_reals(fmu, self.outputs))
        return np.reshape(rows, (-1, len(self.outputs)))

    def _step(self, fmu: Any, start: float, end: float, deadline: float) -> bool:
        for part in range(_PARTS):
            fmu.doStep(start + part * (end - start) / _PARTS, (end - start) / _PARTS)
        return time.monotonic() < deadline

    def _integrate(self, fmu: Any, start: float, end: float, deadline: float) -> bool:
        def slopes(now: float, states: Array) -> Array:
            fmu.setTime(now)
            self._set_states(fmu, states)
            return self._slopes(fmu)

        scales = 1e-10 * np.array([entry.nominal for entry in self.states])
        solver = LSODA(slopes, start, get_reals(fmu, self.states), end, rtol=1e-9, atol=scales)
        while solver.status == "running" and time.monotonic() < deadline:
            solver.step()
        slopes(solver.t, solver.y)
        # An event makes every FMU work out its outputs afresh.
        fmu.completedIntegratorStep()
        fmu.enterEventMode()
        self._settle(fmu)
        return bool(solver.status == "finished")
