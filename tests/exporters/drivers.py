"""Drive an export of any backend, through some importer, by a table of inputs.

Each driver takes ``rows``: the Integer inputs, by name, for each step of ``STEP`` seconds with unit
Real inputs. It returns the first output and the mode at the end of the last step.
"""

from contextlib import contextmanager

import fmpy
import numpy as np
import pytest

import hybrid2fmu as h
from hybrid2fmu.model.record import ReductionRecord

STEP = 0.25


class Instance:
    """An FMPy instance whose variables are set and got by name, in either FMI version."""

    def __init__(self, path, folder, kind, **options):
        self.description = fmpy.read_model_description(path)
        self.is_fmi3 = self.description.fmiVersion == "3.0"
        self.variables = {variable.name: variable for variable in self.description.modelVariables}
        self.fmu = fmpy.instantiate_fmu(fmpy.extract(path, folder), self.description, kind, **options)

    def set(self, **values):
        for name, value in values.items():
            getattr(self.fmu, f"set{self.variables[name].type}")([self.variables[name].valueReference], [value])

    def get(self, name):
        return getattr(self.fmu, f"get{self.variables[name].type}")([self.variables[name].valueReference])[0]

    def begin(self, start=0.0, **values):
        if not self.is_fmi3:
            self.fmu.setupExperiment(startTime=start)
        self.fmu.enterInitializationMode(**({"startTime": start} if self.is_fmi3 else {}))
        self.set(**values)
        self.fmu.exitInitializationMode()
        return self

    def settle(self):
        """Run the event iteration; return whether the states changed."""
        return (self.fmu.updateDiscreteStates if self.is_fmi3 else self.fmu.newDiscreteStates)()[3]

    def state(self, verb, *arguments):
        return getattr(self.fmu, f"{verb}FMUState")(*arguments)


@contextmanager
def instance(path, folder, kind="CoSimulation", **options):
    made = Instance(path, folder, kind, **options)
    try:
        yield made
    finally:
        made.fmu.freeInstance()


def ones(model):
    return {signal.name: 1.0 for signal in model.inputs}


def co_simulation(model, path, folder, rows, event_mode=False):
    with instance(path, folder, event_mode_used=event_mode) as it:
        it.begin(**ones(model), **rows[0])
        for number, row in enumerate(rows):
            if event_mode and number:
                it.fmu.enterEventMode()
            it.set(**row)
            if event_mode:
                it.settle()
                it.fmu.enterStepMode()
            it.fmu.doStep(number * STEP, STEP)
        return it.get(model.outputs[0].name), it.get("mode")


def model_exchange(model, path, folder, rows, is_careless=False):
    """A careless importer sets Integer inputs in Continuous-Time Mode, and waits to be asked for Event Mode."""
    from ctypes import c_double

    from scipy.integrate import solve_ivp

    with instance(path, folder, "ModelExchange") as it:
        fmu, size = it.begin(**ones(model), **rows[0]).fmu, model.size
        buffer = (c_double * size)()

        def slope(_, state):
            fmu.setContinuousStates((c_double * size)(*state), size)
            (fmu.getContinuousStateDerivatives if it.is_fmi3 else fmu.getDerivatives)(buffer, size)
            return buffer[:]

        for number, row in enumerate(rows):
            if is_careless and number:
                before = it.get("mode")
                it.set(**row)
                assert it.get("mode") == before
            if not number or not is_careless or fmu.completedIntegratorStep()[0]:
                if number:
                    fmu.enterEventMode()
                it.set(**row)
                it.settle()
                fmu.enterContinuousTimeMode()
            fmu.getContinuousStates(buffer, size)
            slope(0, solve_ivp(slope, (0, STEP), buffer[:], rtol=1e-10, atol=1e-12).y[:, -1])
        return it.get(model.outputs[0].name), it.get("mode")


def triggers(model):
    return [f"event_{event}" for event in model.events] + ["select"] * model.switched


def held(rows, name):
    return [next((row[name] for row in rows[number::-1] if name in row), 0) for number in range(len(rows))]


def modelica(model, _, folder, rows, steps=None):
    rumoca = pytest.importorskip("rumoca")
    file = h.export(model, folder / "model.mo", backend="modelica")
    name = file.read_text(encoding="utf-8").rpartition("end ")[2].strip(";\n")
    lines = [f"it.{signal.name} = 1;" for signal in model.inputs]
    for trigger in triggers(model):
        values = held(rows, trigger)
        earlier = "".join(
            f"if time < {(number + 1) * STEP} then {value} else " for number, value in enumerate(values[:-1])
        )
        lines.append(f"it.{trigger} = {earlier}{values[-1]};")
    with file.open("a") as stream:
        stream.write(f"model Bench\n{name} it;\nequation\n" + "\n".join(lines) + "\nend Bench;\n")
    result = rumoca.Session().load(str(file), model="Bench").simulate(t=(0, (steps or len(rows)) * STEP), dt=STEP / 5)
    return result[f"it.{model.outputs[0].name}"][-1], result["it.mode"][-1]


def cosim(model, path, _, rows):
    pytest.importorskip("libcosimpy")
    from libcosimpy.CosimExecution import CosimExecution
    from libcosimpy.CosimManipulator import CosimManipulator
    from libcosimpy.CosimObserver import CosimObserver
    from libcosimpy.CosimSlave import CosimLocalSlave

    reference = {
        variable.name: variable.valueReference for variable in fmpy.read_model_description(path).modelVariables
    }
    execution = CosimExecution.from_step_size(int(STEP * 1e9))
    slave = execution.add_local_slave(CosimLocalSlave(fmu_path=str(path), instance_name="it"))
    observer, manipulator = CosimObserver.create_last_value(), CosimManipulator.create_override()
    execution.add_observer(observer)
    execution.add_manipulator(manipulator)
    manipulator.slave_real_values(slave, [reference[name] for name in ones(model)], list(ones(model).values()))
    for row in rows:
        if row:
            manipulator.slave_integer_values(slave, [reference[name] for name in row], list(row.values()))
        execution.step()
    output = observer.last_real_values(slave, [reference[model.outputs[0].name]])[0]
    return output, observer.last_integer_values(slave, [reference["mode"]])[0]


def expected(model, fired):
    """What the simulator gives when ``fired[k]`` lists the events at the start of step k."""
    rows = [(number * STEP, event) for number, events in enumerate([*fired, ""]) for event in events.split() or [""]]
    scenario = h.Scenario([time for time, _ in rows], np.ones((len(rows), len(model.inputs))), [e for _, e in rows])
    result = h.simulate(model, scenario)
    return result.outputs[-1, 0], list(model.modes).index(result.modes[-1]) + 1


def claiming(model, original=None, **claim):
    """``model`` with a record that claims what is given, as if it had been proved."""
    fields = {"orders": {name: mode.size for name, mode in model.modes.items()}, "singular_values": {}}
    fields |= {"error_bound": 1.0, "certified": True, "digest": model.digest}
    record = ReductionRecord(original_digest=(original or model).digest, **fields | claim)
    return model.replace(reduction=record.sealed())
