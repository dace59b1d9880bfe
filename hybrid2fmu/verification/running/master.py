"""Step one FMU through a plan, with FMPy. This runs in the worker process, never in the user's."""

from __future__ import annotations

import ctypes
import math
import sys
from collections import deque
from collections.abc import Callable
from ctypes import c_bool, c_double, c_int, c_size_t, c_void_p
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
from fmpy import fmi2, fmi3, read_model_description

from hybrid2fmu.verification.setup.fmu_file import FmuFile
from hybrid2fmu.verification.setup.plan import Plan
from hybrid2fmu.verification.setup.results import Samples

CVODE_TOLERANCE = 1e-10

_messages: deque[str] = deque(maxlen=3)
_unloaded: list[object] = []


def _log(*arguments: Any) -> None:
    _messages.append(arguments[-1].decode(errors="replace"))


class FmuFailure(Exception):
    """The FMU refused a call."""


class Master:
    """One FMU, unpacked in ``folder``. ``pulse`` is called every so often, as a sign of life."""

    def __init__(self, file: FmuFile, folder: Path, pulse: Callable[[], None] = lambda: None) -> None:
        self.file, self.folder, self.pulse = file, folder.resolve(), pulse
        self.description = read_model_description(folder, validate=False)
        self.is_fmi3 = self.description.fmiVersion.startswith("3")
        if file.kind == "cs":
            interface, kind = (self.description.coSimulation, fmi3.FMU3Slave if self.is_fmi3 else fmi2.FMU2Slave)
        else:
            interface, kind = (self.description.modelExchange, fmi3.FMU3Model if self.is_fmi3 else fmi2.FMU2Model)
        self.fmu = kind(
            guid=self.description.guid, modelIdentifier=interface.modelIdentifier, unzipDirectory=str(self.folder)
        )
        self.references = {
            group: np.array([port.reference for port in getattr(file, group)], np.uint32)
            for group in ("inputs", "outputs", "counters", "discrete")
        }
        self._instantiate()
        self.is_used = False

    def _instantiate(self) -> None:
        fmu, before = self.fmu, set(sys.modules)
        if self.is_fmi3:
            fmu.instantiate(logMessage=_log)
            return
        fmu.callbacks = fmi2.fmi2CallbackFunctions.from_buffer_copy(fmi2.defaultCallbacks)
        fmu.callbacks.logger = self._logger = fmi2.fmi2CallbackLoggerTYPE(_log)
        resources = self.folder / "resources"
        # pythonfmu decodes no escape in a URI but that of the space.
        is_python = (resources / "slavemodule.txt").is_file()
        uri = f"file:///{resources.as_posix().lstrip('/')}" if is_python else resources.as_uri()
        kind = fmi2.fmi2CoSimulation if self.file.kind == "cs" else fmi2.fmi2ModelExchange
        arguments = (b"verify", kind, fmu.guid.encode(), uri.encode(), ctypes.byref(fmu.callbacks), False, False)
        fmu.component = fmu.fmi2Instantiate(*arguments)
        if not fmu.component:
            raise FmuFailure(f"it could not be instantiated. {' '.join(_messages)}")
        # Another Python FMU may use the same module names.
        for name in set(sys.modules) - before:
            if str(getattr(sys.modules[name], "__file__", None)).startswith(str(resources)):
                _unloaded.append(sys.modules.pop(name))

    def _access(self, verb: str, is_real: bool, group: str) -> Callable[[int], int]:
        """A bare call that gets or sets a group of variables at an address. FMPy's own wrappers cost more."""
        types = ("Float64", "Int32") if self.is_fmi3 else ("Real", "Integer")
        name = f"fmi{3 if self.is_fmi3 else 2}{verb}{types[not is_real]}"
        signature = [c_void_p, c_void_p, c_size_t, c_void_p] + [c_size_t] * self.is_fmi3
        function = ctypes.CFUNCTYPE(c_int, *signature)((name, self.fmu.dll))
        instance, references, count = (
            self.fmu.component,
            self.references[group].ctypes.data,
            len(self.references[group]),
        )
        if not count:
            return lambda address: 0
        if self.is_fmi3:
            return lambda address: function(instance, references, count, address, count)
        return lambda address: function(instance, references, count, address)

    def _stepper(self) -> Callable[[float, float], int]:
        instance = self.fmu.component
        if not self.is_fmi3:
            step2 = ctypes.CFUNCTYPE(c_int, c_void_p, c_double, c_double, c_int)(("fmi2DoStep", self.fmu.dll))
            return lambda time, step: step2(instance, time, step, 1)
        signature = (c_void_p, c_double, c_double, c_bool, *[c_void_p] * 4)
        step3 = ctypes.CFUNCTYPE(c_int, *signature)(("fmi3DoStep", self.fmu.dll))
        self._flags = np.zeros(4)
        a, b, c, d = (self._flags.ctypes.data + 8 * index for index in range(4))
        return lambda time, step: step3(instance, time, step, True, a, b, c, d)

    def _begin(self, plan: Plan) -> None:
        fmu = self.fmu
        # Our FMUs keep their cached exponentials over a reset. Others may not support one.
        if self.is_used and self.file.model is not None:
            fmu.reset()
        elif self.is_used:
            (fmu.fmi3FreeInstance if self.is_fmi3 else fmu.fmi2FreeInstance)(fmu.component)
            self._instantiate()
        self.is_used = True
        if self.is_fmi3:
            fmu.enterInitializationMode(startTime=plan.start)
        else:
            fmu.setupExperiment(startTime=plan.start)
            fmu.enterInitializationMode()
        if self.file.switch is not None:
            fmu.setBoolean([self.file.switch], [plan.is_free])
        (fmu.setFloat64 if self.is_fmi3 else fmu.setReal)(self.references["inputs"].tolist(), plan.inputs[0].tolist())
        fmu.exitInitializationMode()

    def run(self, plan: Plan) -> Samples:
        """Play the plan from a fresh start."""
        _messages.clear()
        try:
            self._begin(plan)
            return self._play(plan)
        except FmuFailure:
            raise
        except Exception as error:  # FMPy raises plain exceptions
            raise FmuFailure(f"{error} {' '.join(_messages)}".strip()) from None

    def _play(self, plan: Plan) -> Samples:
        inputs = np.ascontiguousarray(plan.inputs, np.float64)
        outputs = np.zeros((len(inputs) + 1, len(self.file.outputs)))
        discrete = np.zeros((len(inputs) + 1, len(self.file.discrete)), np.int32)
        counters = np.zeros(len(self.file.counters), np.int32)
        set_inputs, get_outputs = self._access("Set", True, "inputs"), self._access("Get", True, "outputs")
        set_counters, get_discrete = (self._access("Set", False, "counters"), self._access("Get", False, "discrete"))
        integrator = None if self.file.kind == "cs" else _Integrator(self, plan.start)
        advance = self._stepper() if integrator is None else integrator.step
        if integrator is not None:
            set_inputs, set_counters = (integrator.in_event_mode(set_inputs), integrator.in_event_mode(set_counters))
        u, y, d = inputs.ctypes.data, outputs.ctypes.data, discrete.ctypes.data
        u_stride, y_stride, d_stride = 8 * inputs.shape[1], 8 * outputs.shape[1], 4 * discrete.shape[1]
        times, steps = plan.times.tolist(), plan.steps.tolist()
        status, due = get_outputs(y) | get_discrete(d), 0.0
        for events, stretch in plan.stretches():
            np.add.at(counters, events, 1)
            status |= set_counters(counters.ctypes.data)
            for k in stretch:
                y += y_stride
                d += d_stride
                # A status above 1 is an error, after which the FMU may take no more calls.
                if (
                    status > 1
                    or set_inputs(u) > 1
                    or advance(times[k], steps[k]) > 1
                    or get_outputs(y) > 1
                    or get_discrete(d) > 1
                ):
                    raise FmuFailure(f"it returned an error at time {times[k]:g}. {' '.join(_messages)}".strip())
                u += u_stride
                if monotonic() > due:
                    self.pulse()
                    due = monotonic() + 0.1
        return Samples(outputs, discrete)


class _Integrator:
    """Steps a Model Exchange FMU with FMPy's CVode. Every change of an input is an event."""

    def __init__(self, master: Master, start: float) -> None:
        from fmpy.simulation import Input
        from fmpy.sundials import CVodeSolver

        self.fmu, self.is_fmi3, self.is_in_event_mode = master.fmu, master.is_fmi3, True
        fmu, description = self.fmu, master.description
        # CVode's own time restarts at every step, so that a very short step is still one it can take.
        self.offset = start
        self._settle()
        self.solver = CVodeSolver(
            nx=description.numberOfContinuousStates,
            nz=description.numberOfEventIndicators,
            get_x=fmu.getContinuousStates,
            set_x=fmu.setContinuousStates,
            get_dx=fmu.getContinuousStateDerivatives if self.is_fmi3 else fmu.getDerivatives,
            get_z=fmu.getEventIndicators,
            get_nominals=fmu.getNominalsOfContinuousStates,
            set_time=lambda time: fmu.setTime(self.offset + time),
            input=Input(fmu, description, None),
            startTime=0.0,
            relativeTolerance=CVODE_TOLERANCE,
            maxNumSteps=1_000_000,
        )

    def _enter_event_mode(self) -> None:
        if not self.is_in_event_mode:
            self.fmu.enterEventMode()
            self.is_in_event_mode = True

    def in_event_mode(self, setter: Callable[[int], int]) -> Callable[[int], int]:
        """``setter``, made legal at any time between steps."""

        def wrapped(address: int) -> int:
            self._enter_event_mode()
            return setter(address)

        return wrapped

    def _settle(self) -> None:
        while (told := (self.fmu.updateDiscreteStates if self.is_fmi3 else self.fmu.newDiscreteStates)())[0]:
            pass
        self.due = told[5] if told[4] else math.inf
        self.fmu.enterContinuousTimeMode()
        self.is_in_event_mode = False

    def step(self, time: float, step: float) -> int:
        """As DoStep."""
        self.offset, done = time, 0.0
        while done < step:
            self._enter_event_mode()
            self._settle()
            self.solver.reset(done)
            end = min(step, self.due - time) if self.due - time > done else step
            done = self.solver.step(done, end)[2]
            self.fmu.setTime(time + done)
            self.fmu.completedIntegratorStep()
        if self.due - time <= step * (1 + 1e-9):
            self._enter_event_mode()
            self._settle()
        return 0
