"""Start another tool's FMU, and read its derivatives and outputs at chosen states and inputs."""

import ctypes
import math
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from fmpy import read_model_description
from scipy.integrate import LSODA

from hybrid2fmu import limits
from hybrid2fmu.errors import Hybrid2FmuError, InputError
from hybrid2fmu.formats.fmu.archive import open_fmu
from hybrid2fmu.formats.fmu.loading import loaded, require_a_binary
from hybrid2fmu.formats.fmu.ranges import Ranges
from hybrid2fmu.formats.fmu.starts import set_starts, settable_entries
from hybrid2fmu.formats.fmu.variables import REALS, Entry, entries, get_reals, set_reals, whole_references
from hybrid2fmu.formats.tables.text import parsing
from hybrid2fmu.model.matrices import Array

_EVENT_ROUNDS = 100
_PARTS = 20
"""A Co-Simulation FMU may take one explicit step for each of the importer's."""


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[str, Any]]:
    """A folder that holds the FMU's files, and its description. InputError if it cannot be run here."""
    with open_fmu(path) as archive, tempfile.TemporaryDirectory(prefix="hybrid2fmu-") as folder:
        with parsing("FMU"):
            archive.extractall(folder)
            description = read_model_description(folder, validate=False)
        if description.fmiVersion[0] not in "23" or not (description.modelExchange or description.coSimulation):
            raise InputError("it is not an FMI 2 or 3 FMU for Model Exchange or Co-Simulation. Export it as that.")
        require_a_binary(archive.namelist())
        with refusing():
            yield folder, description


@contextmanager
def refusing() -> Iterator[None]:
    """FMPy reports an FMU's refusal, or a library that does not load, by a plain exception."""
    try:
        yield
    except Exception as error:
        if isinstance(error, Hybrid2FmuError) or not type(error).__module__.startswith(("fmpy", "builtins")):
            raise
        raise InputError(f"it could not be run: {error} See that it simulates in FMPy.") from None


def iterate_events(fmu: Any) -> float:
    """Finish Event Mode. Return the time of the next event that the FMU knows in advance, or infinity."""
    update = getattr(fmu, "updateDiscreteStates", None) or fmu.newDiscreteStates
    for _ in range(_EVENT_ROUNDS):
        if not (told := update())[0]:
            fmu.enterContinuousTimeMode()
            return float(told[5]) if told[4] else math.inf
    raise InputError("its events do not settle. Choose other start values.")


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
        self._settable = settable_entries(description)
        # FMPy does not read FMI 3's spelling of this flag.
        root = ElementTree.parse(Path(folder, "modelDescription.xml")).getroot()
        flags = next(root.iter("ModelExchange" if self.is_exchange else "CoSimulation")).attrib
        self.has_derivatives = any(flags.get(f"providesDirectionalDerivative{s}") in ("true", "1") for s in ("", "s"))

    @contextmanager
    def started(self, point: Array | None = None, values: Mapping[str, float] | None = None) -> Iterator[Any]:
        """A fresh instance, after its initialisation. ``point`` gives start values for [x; u], and ``values`` others.

        Its library is loaded anew, as an FMU that allows one instance in a process needs.
        """
        fmu, values = (
            loaded(Path(self.folder), self.description, self.is_exchange),
            {**self.parameters, **(values or {})},
        )
        fmu.instantiate()
        try:
            set_starts(fmu, self._settable, values, are_inputs=False)
            if point is not None:
                set_reals(fmu, self.states, point[: len(self.states)])
            if not self.is_fmi3:
                fmu.setupExperiment(startTime=0.0)
            fmu.enterInitializationMode()
            set_starts(fmu, self._settable, values, are_inputs=True)
            if point is not None:
                set_reals(fmu, self.inputs, point[len(self.states) :])
            fmu.exitInitializationMode()
            self.next_event_time = iterate_events(fmu) if self.is_exchange else math.inf
            yield fmu
        finally:
            fmu.freeInstance()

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
        """[x'; y] of a Model Exchange instance at [x; u]."""
        self._set_states(fmu, point[: len(self.states)])
        if self.has_discrete_inputs:
            fmu.enterEventMode()
        set_reals(fmu, self.inputs, point[len(self.states) :])
        if self.has_discrete_inputs:
            iterate_events(fmu)
        return self.reading(fmu)

    def fresh_response(self, point: Array) -> Array:
        """The same in Co-Simulation. There states can be set only before the start, so it takes a new instance."""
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
            iterate_events(fmu)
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
                iterate_events(fmu)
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
        iterate_events(fmu)
        return bool(solver.status == "finished")
