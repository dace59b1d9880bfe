"""Step one FMU through a plan, with FMPy. This runs in the worker process, never in the user's."""

from __future__ import annotations

import ctypes
import math
import sys
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from ctypes import c_bool, c_double, c_int, c_void_p
from functools import partial
from pathlib import Path
from time import monotonic, perf_counter
from typing import Any

import numpy as np
from fmpy import fmi2, read_model_description

from hybrid2fmu.formats.fmu.cvode import cvode_for, step_to_event
from hybrid2fmu.formats.fmu.loading import loaded
from hybrid2fmu.formats.fmu.starts import set_starts, settable_entries
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.verification.running.access import Access, access, set_value
from hybrid2fmu.verification.setup.fmu_file import ABSENT, FmuFile, Port
from hybrid2fmu.verification.setup.results import FmuFailure, Samples

_MOST_PARTS = 100

_messages: deque[str] = deque(maxlen=3)
_unloaded: list[object] = []


def _log(*arguments: Any) -> None:
    _messages.append(arguments[-1].decode(errors="replace"))


class Master:
    """One FMU, unpacked in ``folder``. ``pulse`` is called every so often, as a sign of life."""

    def __init__(self, file: FmuFile, folder: Path, pulse: Callable[[], None] = lambda: None) -> None:
        self.file, self.folder, self.pulse = file, folder.resolve(), pulse
        self.description = read_model_description(str(folder), validate=False)
        self.is_fmi3 = self.description.fmiVersion.startswith("3")
        self.fmu = loaded(self.folder, self.description, file.kind != "cs")
        self._instantiate()
        self.is_used = False
        self.seconds = 0.0
        """How long the steps of the last run took, without its initialisation."""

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
        return access(self.fmu, self.is_fmi3, verb, group in ("inputs", "outputs"), getattr(self.file, group))

    def _set(self, ports: Sequence[Port], values: Iterable[float]) -> None:
        for port, value in zip(ports, values, strict=True):
            set_value(self.fmu, port, value)

    def _set_mode_inputs(self, mode: str) -> None:
        mapped = self.file.mode_inputs
        self._set([one.port for one in mapped], [one.values[mode] for one in mapped])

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

    def free(self) -> None:
        """Free the instance. The library stays loaded."""
        (self.fmu.fmi3FreeInstance if self.is_fmi3 else self.fmu.fmi2FreeInstance)(self.fmu.component)

    def _restart(self) -> None:
        # Our FMUs keep their cached exponentials over a reset. Others may not support one.
        if self.file.model is not None:
            self.fmu.reset()
            return
        kind = self.description.coSimulation if self.file.kind == "cs" else self.description.modelExchange
        if kind.canBeInstantiatedOnlyOncePerProcess:
            self.fmu.freeInstance()  # This unloads its library too.
            self.fmu = loaded(self.folder, self.description, self.file.kind != "cs")
        else:
            self.free()
        self._instantiate()

    def _begin(self, plan: Plan) -> None:
        if self.is_used:
            self._restart()
        fmu, file, self.is_used = self.fmu, self.file, True
        values = [] if plan.parameters is None else list(zip(file.parameters, plan.parameters[0], strict=True))
        # Another tool's FMU starts as it was linearised, but for its own parameters.
        starts = {port.fmu_name: value for port, value in values if port.is_setting and not file.given}
        starts = {**file.presets, **starts}
        settable = settable_entries(self.description) if starts else {}
        set_starts(fmu, settable, starts, are_inputs=False)
        if self.is_fmi3:
            fmu.enterInitializationMode(startTime=plan.start)
        else:
            fmu.setupExperiment(startTime=plan.start)
            fmu.enterInitializationMode()
        set_starts(fmu, settable, starts, are_inputs=True)
        if file.guards_switch is not None:
            fmu.setBoolean([file.guards_switch], [plan.is_free])
        self._set(file.switches, [port.start for port in file.switches])
        if file.guide is not None:
            self._set_mode_inputs(file.guide.initial_mode)
        first = np.array(file.first_inputs or plan.inputs[0], np.float64)
        if self._access("Set", "inputs")(first.ctypes.data) > 1:
            raise FmuFailure(f"it refused its first inputs. {' '.join(_messages)}".strip())
        for port, value in values if file.given else ():
            set_value(fmu, port, value)
        fmu.exitInitializationMode()

    def run(self, plan: Plan) -> Samples:
        """Play the plan from a fresh start."""
        _messages.clear()
        try:
            self._begin(plan)
            began = perf_counter()
            samples = self._play(plan)
            self.seconds = perf_counter() - began
            return samples
        except FmuFailure:
            raise
        except Exception as error:  # FMPy raises plain exceptions
            raise FmuFailure(f"{error} {' '.join(_messages)}".strip()) from None

    def _with_parameters(self, set_inputs: Access, parameters: Array) -> Access:
        """``set_inputs``, which then also sets the parameters of each step in turn."""
        ports = [port if self.file.given or not port.is_setting else ABSENT for port in self.file.parameters]
        rows = iter(np.ascontiguousarray(parameters, np.float64))
        set_parameters = access(self.fmu, self.is_fmi3, "Set", True, ports)
        return lambda address: max(set_inputs(address), set_parameters(next(rows).ctypes.data))

    def _play(self, plan: Plan) -> Samples:
        inputs = np.ascontiguousarray(plan.inputs, np.float64)
        outputs = np.zeros((len(inputs) + 1, len(self.file.outputs)))
        told = [*self.file.discrete, *self.file.mode_outputs]
        discrete = np.zeros((len(inputs) + 1, len(told)), np.int32)
        counters = np.zeros(len(self.file.counters), np.int32)
        set_inputs, get_outputs = self._access("Set", "inputs"), self._access("Get", "outputs")
        set_counters, get_discrete = self._access("Set", "counters"), access(self.fmu, self.is_fmi3, "Get", False, told)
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
        switches = self.file.switches or list(filter(None, [self.file.select]))
        values = None if plan.switches is None else plan.switches_by_step([port.start for port in switches])
        is_selected = values is not None and (not self.file.switches or self.file.switching is not None)
        for events, stretch in plan.stretches():
            np.add.at(counters, [] if is_selected else events, 1)
            status |= set_counters(counters.ctypes.data)  # This also takes Model Exchange into Event Mode.
            if values is not None:
                self._set(switches, values[stretch.start])
            if guide is not None:
                for event in events:
                    mode = move.target if (move := guide.table.get((mode, self.file.events[event]))) else mode
                self._set_mode_inputs(mode)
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
        discrete, followers = np.hsplit(discrete, [len(self.file.discrete)])
        if integrator is None:
            return Samples(outputs, discrete, mode_outputs=followers)
        return Samples(outputs, discrete, integrator.fired_indicators, integrator.evaluations, followers)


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
        self.fmu, self.is_fmi3, self.is_in_event_mode = master.fmu, master.is_fmi3, True
        fmu, description = self.fmu, master.description
        # CVode's own time restarts at every step, so that a very short step is still one it can take.
        self.offset, self.evaluations = start, 0
        self.indicators = np.zeros(description.numberOfEventIndicators or 0)
        self.was_positive, self.was_not = np.zeros((2, len(self.indicators)), bool)
        self._settle()
        self.solver = cvode_for(
            fmu, description, master.file.solver_tolerance, lambda time: fmu.setTime(self.offset + time), self._count
        )

    def _count(self) -> None:
        self.evaluations += 1

    def _note_indicators(self) -> None:
        if count := len(self.indicators):
            self.fmu.getEventIndicators(self.indicators.ctypes.data_as(ctypes.POINTER(c_double)), count)
            self.was_positive |= self.indicators > 0
            self.was_not |= self.indicators <= 0

    def _has_crossed(self, signs: Array) -> bool:
        self._note_indicators()
        return bool(((self.indicators > 0) != signs).any())

    @property
    def fired_indicators(self) -> frozenset[int]:
        """The event indicators that have had both signs."""
        return frozenset(np.flatnonzero(self.was_positive & self.was_not).tolist())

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
        self._note_indicators()

    def step(self, time: float, step: float) -> int:
        """As DoStep."""
        self.offset, done = time, 0.0
        while done < step:
            self._enter_event_mode()
            self._settle()
            self.solver.reset(done)
            end = min(step, self.due - time) if self.due - time > done else step
            done = step_to_event(self.solver, end, partial(self._has_crossed, self.indicators > 0))
            self.fmu.setTime(time + done)
            self.fmu.completedIntegratorStep()
            self._note_indicators()
        if self.due - time <= step * (1 + 1e-9):
            self._enter_event_mode()
            self._settle()
        return 0
