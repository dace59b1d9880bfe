"""Step one FMU through a plan, with FMPy. This runs in the worker process, never in the user's."""

from __future__ import annotations

import ctypes
import math
import sys
from collections import Counter, deque
from collections.abc import Callable
from ctypes import c_bool, c_double, c_int, c_void_p
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
from fmpy import fmi2, read_model_description

from hybrid2fmu.formats.fmu.loading import loaded
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.verification.running.access import Access, access
from hybrid2fmu.verification.setup.fmu_file import FmuFile
from hybrid2fmu.verification.setup.plan import Plan
from hybrid2fmu.verification.setup.results import Samples

CVODE_TOLERANCE = 1e-10
_MOST_PARTS = 100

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
        self.description = read_model_description(str(folder), validate=False)
        self.is_fmi3 = self.description.fmiVersion.startswith("3")
        self.fmu = loaded(self.folder, self.description, file.kind != "cs")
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

    def _access(self, verb: str, group: str) -> Access:
        return access(
            self.fmu, self.is_fmi3, verb, group in ("inputs", "outputs", "parameters"), getattr(self.file, group)
        )

    def _set_switches(self, mode: str, visit: int) -> None:
        """Give the switches their values for this visit to a mode of ours."""
        for switch in self.file.switches:
            port, value = switch.port, switch.values[mode][visit % len(switch.values[mode])]
            kind = port.type.replace("Enumeration", "Int64" if self.is_fmi3 else "Integer")
            values = getattr(self.fmu, f"get{kind}")([port.reference], port.size) if port.size > 1 else [0]
            values[port.index] = value if kind.startswith(("Real", "Float")) else int(value)
            getattr(self.fmu, f"set{kind}")([port.reference], values)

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
        if self.file.guide is not None:
            self._set_switches(self.file.guide.initial_mode, 0)
        first = np.array(self.file.first_inputs or plan.inputs[0], np.float64)
        if self._access("Set", "inputs")(first.ctypes.data) > 1:
            raise FmuFailure(f"it refused its first inputs. {' '.join(_messages)}".strip())
        if plan.parameters is not None:
            values = np.array(plan.parameters[0], np.float64)
            self._access("Set", "parameters")(values.ctypes.data)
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

    def _with_parameters(self, set_inputs: Access, parameters: Array) -> Access:
        """``set_inputs``, which then also sets the parameters of each step in turn."""
        rows, set_parameters = iter(np.ascontiguousarray(parameters, np.float64)), self._access("Set", "parameters")
        return lambda address: max(set_inputs(address), set_parameters(next(rows).ctypes.data))

    def _play(self, plan: Plan) -> Samples:
        inputs = np.ascontiguousarray(plan.inputs, np.float64)
        outputs = np.zeros((len(inputs) + 1, len(self.file.outputs)))
        discrete = np.zeros((len(inputs) + 1, len(self.file.discrete)), np.int32)
        counters = np.zeros(len(self.file.counters), np.int32)
        set_inputs, get_outputs = self._access("Set", "inputs"), self._access("Get", "outputs")
        set_counters, get_discrete = self._access("Set", "counters"), self._access("Get", "discrete")
        integrator = None if self.file.kind == "cs" else _Integrator(self, plan.start)
        advance = self._stepper() if integrator is None else integrator.step
        if integrator is None and self.file.is_loosely_paired:
            advance = _in_parts(advance, min(self.file.usual_step, self.file.stop_time / 500))
        if integrator is not None:
            set_inputs, set_counters = (integrator.in_event_mode(set_inputs), integrator.in_event_mode(set_counters))
        if plan.parameters is not None:
            set_inputs = self._with_parameters(set_inputs, plan.parameters)
        u, y, d = inputs.ctypes.data, outputs.ctypes.data, discrete.ctypes.data
        u_stride, y_stride, d_stride = 8 * inputs.shape[1], 8 * outputs.shape[1], 4 * discrete.shape[1]
        times, steps = plan.times.tolist(), plan.steps.tolist()
        status, due = get_outputs(y) | get_discrete(d), 0.0
        guide, mode = self.file.guide, self.file.guide.initial_mode if self.file.guide else ""
        visits = Counter[str]()
        for events, stretch in plan.stretches():
            np.add.at(counters, events, 1)
            status |= set_counters(counters.ctypes.data)
            if guide is not None and self.file.switches:
                for event in events:
                    mode = move.target if (move := guide.table.get((mode, self.file.events[event]))) else mode
                self._set_switches(mode, visits[mode])  # Model Exchange is in Event Mode since the counters were set
                visits[mode] += 1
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


def _in_parts(advance: Callable[[float, float], int], longest: float) -> Callable[[float, float], int]:
    """Another tool's FMU may be accurate only for steps like those of its default experiment."""

    def stepped(time: float, step: float) -> int:
        count = min(math.ceil(step / longest), _MOST_PARTS)
        statuses = (advance(time + part * step / count, step / count) for part in range(count))
        return next((status for status in statuses if status > 1), 0)

    return stepped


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
