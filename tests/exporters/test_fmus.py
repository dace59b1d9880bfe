"""What holds for the FMUs of every backend."""

import ctypes
import shutil
import subprocess
import sys
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import hybrid2fmu as h
from hybrid2fmu.si_units import base_unit
from tests.exporters.drivers import instance
from tests.samples import HOSTILE, example, gosea_with, hostile_model, random_model

TARGETS = pytest.mark.parametrize("target", ["python", "c2", "c3"])
STIFF = h.HybridModel("stiff", {"a": h.Mode([[-1e9, 1e9], [1, -2]], [0, 1], [0, 1])})
MODELS = {name: example(name) for name in ("gosea", "oven", "hotplate", "clutch")}
MODELS |= {"random": random_model(3, sizes=(3, 45), decades=5), "stiff": STIFF}


def through_fmpy(model, path, step, **options):
    """FMPy's own master and the simulator, on 40 steps with events and, in Co-Simulation, changing inputs."""
    random, time = np.random.default_rng(0), np.arange(41) * step
    inputs = random.normal(size=(1 if options else 41, len(model.inputs))) * np.ones((41, 1))
    events = [random.choice(model.events) if model.events and row % 4 == 1 else "" for row in range(41)]
    columns = {"time": time} | {signal.name: inputs[:, k] for k, signal in enumerate(model.inputs)}
    columns |= {f"event_{e}": np.cumsum(np.array(events) == e, dtype=np.int32) for e in model.events}
    table = np.rec.fromarrays(list(columns.values()), names=list(columns))
    result = fmpy.simulate_fmu(
        path, stop_time=time[-1], output_interval=step, input=table, record_events=False, **options
    )
    # Co-Simulation samples each time before its new input and event; Model Exchange after.
    before = np.vstack([inputs[:1], inputs[:-1]])
    both = np.stack([before, inputs], axis=1).reshape(82, -1)
    known = h.simulate(model, h.Scenario(np.repeat(time, 2), both, [e for event in events for e in ("", event)]))
    rows = slice(bool(options), None, 2)
    assert [list(model.modes)[number - 1] for number in result["mode"]] == known.modes[rows]
    assert [model.discrete_outputs[number - 1] for number in result["discrete_output"]] == known.discrete_outputs[rows]
    found = np.column_stack([result[signal.name] for signal in model.outputs])
    return np.abs(found - known.outputs[rows]).max() / np.abs(known.outputs).max()


@TARGETS
@pytest.mark.parametrize("name", MODELS)
def test_valid_and_exact_at_any_step_size(fmu_of, target, name):
    path = fmu_of(MODELS[name], target)
    assert validate_fmu(str(path)) == []
    for step in (2.0**-10, 0.375, 4096.0):
        assert through_fmpy(MODELS[name], path, step) < 1e-9


@pytest.mark.parametrize("target", ["c2", "c3"])
@pytest.mark.parametrize("name", ["gosea", "oven", "hotplate", "clutch", "random"])
def test_model_exchange_under_cvode(fmu_of, target, name):
    model, step = (
        (random_model(3), 0.125)
        if name == "random"
        else (MODELS[name], 32.0 if name in ("oven", "hotplate") else 2.0**-6)
    )
    assert through_fmpy(model, fmu_of(model, target), step, fmi_type="ModelExchange", relative_tolerance=1e-9) < 1e-5


@TARGETS
def test_a_step_that_only_closes_a_gap_of_round_off(fmu_of, tmp_path, target):
    times = [0, 0.1, np.nextafter(0.2, 0), 0.2]
    with instance(fmu_of(h.HybridModel("lag", {"a": h.Mode([[-3]], [[3]], [[1]])}), target), tmp_path) as it:
        it.begin(u1=1.0)
        for time, step in zip(times, np.diff(times), strict=False):
            it.fmu.doStep(time, step)
        assert it.get("y1") == pytest.approx(1 - np.exp(-0.6), rel=1e-14)


@TARGETS
def test_the_same_model_gives_the_same_bytes(fmu_of, tmp_path, target):
    options = {} if target == "python" else {"backend": "c", "fmi": int(target[1])}
    first = fmu_of(example("oven"), target).read_bytes()
    assert h.export(example("oven"), tmp_path / "again.fmu", **options).read_bytes() == first


@TARGETS
def test_users_text_stays_text(fmu_of, target):
    path = fmu_of(hostile_model(), target)
    description = fmpy.read_model_description(path)
    variable = next(variable for variable in description.modelVariables if variable.name == "x")
    assert validate_fmu(str(path)) == []
    assert {description.modelName, description.description, variable.unit, variable.description} == {HOSTILE}
    with zipfile.ZipFile(path) as archive:
        assert b"<img" not in archive.read("documentation/index.html")
        assert not any(
            b"onerror=" in archive.read(name) for name in archive.namelist() if name.endswith((".py", ".c", ".h"))
        )


@TARGETS
def test_outputs_depend_on_an_input_only_through_feedthrough(fmu_of, target):
    model = random_model(0)
    modes = {name: mode.replace(D=[[0, name == "m1"], [0, 0]]) for name, mode in model.modes.items()}
    outputs = fmpy.read_model_description(fmu_of(model.replace(modes=modes), target)).outputs
    inputs = [[v.name for v in unknown.dependencies if v.name in ("u1", "u2")] for unknown in outputs]
    assert inputs == [["u2"], [], [], []]


def test_every_backend_and_the_reduced_model_have_one_interface(fmu_of, gosea_reduction):
    def interface(path):
        variables = fmpy.read_model_description(path).modelVariables
        return [
            (v.name, v.valueReference, v.causality, v.variability)
            for v in variables
            if v.causality in ("input", "output")
        ]

    paths = [fmu_of(example("gosea"), target) for target in ("python", "c2", "c3")]
    assert all(interface(path) == interface(fmu_of(gosea_reduction.model)) for path in paths)


@TARGETS
def test_save_step_restore_and_replay_is_bit_identical(fmu_of, tmp_path, target):
    path, steps = fmu_of(random_model(3), target), [0.1, 0.1 + 1e-17, 0.10000001, *np.linspace(0.01, 0.3, 12), 0.1]

    def replay(it):
        it.set(event_e1=2)
        return [(it.fmu.doStep(1, step), it.get("y1"), it.get("mode"))[1:] for step in steps]

    with instance(path, tmp_path / "a") as it, instance(path, tmp_path / "b") as other:
        it.begin(u1=1.0).fmu.doStep(0, 0.1 + 2e-16)
        it.set(event_e0=1)
        state = it.state("get")
        stored, first = it.state("serialize", state), replay(it)
        it.state("set", state)
        other.state("set", other.state("deserialize", stored))
        assert replay(it) == first == replay(other)
        it.fmu.reset()
        assert (it.begin().get("mode"), it.get("y1"), it.get("event_e1")) == (1, 0, 0)
        with pytest.raises(FMICallException):
            other.state("deserialize", stored[:-3])


@TARGETS
@pytest.mark.parametrize(
    "misuse",
    [
        lambda it: it.fmu.doStep(0, -1),
        lambda it: it.set(u=np.nan),
        lambda it: it.set(y=1.0),
        lambda it: (it.set(event_e0=2**31 - 1), it.fmu.doStep(0, 1)),
    ],
)
def test_misuse_gives_an_error_status(fmu_of, tmp_path, target, misuse):
    with instance(fmu_of(example("gosea"), target), tmp_path) as it, pytest.raises(FMICallException):
        misuse(it.begin())


@TARGETS
def test_one_warning_when_events_come_too_fast(fmu_of, tmp_path, target):
    model = gosea_with(1).replace(initial_state=[1, 2])
    small = h.reduce(model, 2, dwell_time=2, match_dc=True, solver="iteration", refine=False).model
    path, messages = fmu_of(small, target), []
    with instance(path, tmp_path, debug_logging=True, logger=lambda *told: messages.append(told[-1])) as it:
        it.begin()
        for count, (time, step, warnings) in enumerate([(0, 2, 0), (2, 1, 0), (3, 1, 1), (4, 1, 1)], 1):
            it.set(event_e0=count)
            it.fmu.doStep(time, step)
            assert len(messages) == warnings
    assert b"dwell time of 2 s" in messages[0]
    assert b"at least 2 s apart" in zipfile.ZipFile(path).read("documentation/index.html")
    assert through_fmpy(small, path, 0.5) < 1e-9


def test_python_fmus_of_one_name_share_a_process_that_cannot_import_the_package(tmp_path):
    folder = tmp_path / "mes modèles"
    for gain in (1, 2):
        h.export(
            h.HybridModel("same", {"a": h.Mode([[-1]], [[1]], [[gain]])}, initial_state=[1]), folder / f"{gain}.fmu"
        )
    script = (
        "import sys, fmpy; sys.modules['hybrid2fmu'] = None\n"
        "print([float(fmpy.simulate_fmu(f'{k}.fmu', stop_time=1)['y1'][0]) for k in (1, 2) * 15][-2:])"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[1.0, 2.0]"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("valgrind"), reason="Valgrind is not installed")
def test_a_python_host_exits_without_the_wrappers_use_after_free(fmu_of):
    script = "import sys, fmpy; fmpy.simulate_fmu(sys.argv[1], stop_time=1, validate=False)"
    command = ["valgrind", "-q", "--undef-value-errors=no", sys.executable, "-c", script, fmu_of(example("gosea"))]
    assert "finalizePythonInterpreter" not in subprocess.run(command, capture_output=True, text=True, check=True).stderr


@pytest.mark.parametrize("target", ["c2", "c3"])
def test_directional_derivatives_are_the_active_modes_matrices(fmu_of, tmp_path, target):
    model = random_model(3)
    with instance(fmu_of(model, target), tmp_path, "ModelExchange") as it:
        it.begin(event_e0=1).settle()
        mode, reference = model.modes["m1"], {name: v.valueReference for name, v in it.variables.items()}
        knowns = [reference[name] for name in [*(f"x[{i + 1}]" for i in range(mode.size)), "u1", "u2"]]
        unknowns = [reference[name] for name in [*(f"der(x[{i + 1}])" for i in range(mode.size)), "y1", "y2"]]
        seed = np.arange(1.0, len(knowns) + 1)
        assert np.allclose(
            it.fmu.getDirectionalDerivative(unknowns, knowns, seed.tolist()),
            np.block([[mode.A, mode.B], [mode.C, mode.D]]) @ seed,
        )


def test_a_directional_derivative_follows_a_pending_event_as_the_output_does(fmu_of, tmp_path):
    model = random_model(3)
    with instance(fmu_of(model, "c3"), tmp_path, "ModelExchange") as it:
        it.begin(event_e0=1, u1=1.0)
        time_and_input, output = [0, it.variables["u1"].valueReference], [it.variables["y1"].valueReference]
        assert (
            it.fmu.getDirectionalDerivative(output, time_and_input, [1, 1])
            == [it.get("y1")]
            == [model.modes["m1"].D[0, 0]]
        )


def test_input_derivatives_give_an_exact_first_order_hold(fmu_of, tmp_path):
    with instance(fmu_of(h.HybridModel("lag", {"a": h.Mode([[-3]], [[3]], [[1]])}), "c2"), tmp_path) as it:
        it.begin().fmu.doStep(0, 0.5)
        it.fmu.setRealInputDerivatives([1], [1], [2.0])
        time = 0.0
        for step in (0.5, 0.5, 0.50001, 7.0):
            it.fmu.doStep(time, step)
            time += step
            assert it.get("y1") == pytest.approx(2 * (time - (1 - np.exp(-3 * time)) / 3), rel=1e-13)


def test_instances_on_many_threads_do_not_interfere(fmu_of, tmp_path):
    from concurrent.futures import ThreadPoolExecutor

    with instance(fmu_of(MODELS["random"], "c2"), tmp_path) as it:

        def run(_):
            fmu, value = it.fmu, ctypes.c_double(1)
            own = fmu.fmi2Instantiate(b"t", 1, fmu.guid.encode(), b"", ctypes.byref(fmu.callbacks), 0, 0)
            fmu.fmi2EnterInitializationMode(own)
            fmu.fmi2SetReal(own, (ctypes.c_uint * 1)(1), 1, ctypes.byref(value))
            fmu.fmi2ExitInitializationMode(own)
            for step in np.linspace(0.01, 1, 100):
                fmu.fmi2DoStep(own, 0, step, 1)
            fmu.fmi2GetReal(own, (ctypes.c_uint * 1)(3), 1, ctypes.byref(value))
            fmu.fmi2FreeInstance(own)
            return value.value

        with ThreadPoolExecutor(4) as threads:
            assert set(threads.map(run, range(12))) == {run(0)}


@pytest.mark.parametrize("target", ["c2", "c3"])
def test_the_reference_result_is_what_the_fmu_gives(fmu_of, tmp_path, target):
    path = fmu_of(example("hotplate"), target)
    folder = f"{fmpy.extract(path, tmp_path)}/extra/org.fmi-standard.fmi-ls-ref"
    table, known = (
        np.genfromtxt(f"{folder}/{name}.csv", delimiter=",", names=True, dtype=None) for name in ("input", "result")
    )
    result = fmpy.simulate_fmu(path, input=table)
    assert np.allclose(result["surface"], known["surface"], atol=1e-12)
    assert result["mode"].tolist() == known["mode"].tolist()


@pytest.mark.parametrize(
    ("unit", "base"),
    [
        ("W/(m2.K)", {"K": -1, "kg": 1, "s": -3}),
        ("km/h", {"m": 1, "s": -1, "factor": pytest.approx(1 / 3.6)}),
        ("1/s", {"s": -1}),
        ("kg", {"kg": 1}),
        ("apples", None),
    ],
)
def test_units(unit, base):
    assert base_unit(unit) == base
