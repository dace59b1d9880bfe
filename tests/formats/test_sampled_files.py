"""Discrete time, guards and timers in files."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from scipy import signal

import hybrid2fmu as h
from tests.exporters import drivers
from tests.formats.files import write
from tests.samples import example

A, B, C = np.array([[0.9, 0.1], [0.0, 0.0]]), np.array([[0.0], [1.0]]), np.array([[1.0, 2.0]])
PLANT = {"A": A, "B": B, "C": C}


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model_file(text):
    Path("m.toml").write_text(text)
    return h.load("m.toml")


@pytest.mark.parametrize("kind", ["mat", "npz", "json"])
@pytest.mark.parametrize(
    ("variables", "given", "seconds"),
    [
        (PLANT | {"Ts": 0.5}, None, 0.5),
        (PLANT | {"Ts": 0.5, "TimeUnit": "minutes"}, None, 30.0),
        (PLANT | {"sample_rate": 4}, None, 0.25),
        (PLANT | {"Ts": -1}, 2.0, 2.0),
        (PLANT, 2.0, 2.0),
        ({"Ad": A, "Bd": B, "Cd": C, "dt": 0.1}, None, 0.1),
        ({"Ad": A, "Bd": B, "Cd": C}, 0.1, 0.1),
    ],
)
def test_the_sample_time_comes_from_the_file_or_the_user(kind, variables, given, seconds):
    file = write(f"m.{kind}", variables)
    stated = f"sample_time = {given}\n" if given else ""
    for model in (h.import_model(file, sample_time=given), model_file(f'{stated}[modes.a]\nfile = "{file}"')):
        (mode,) = model.modes.values()
        assert model.sample_time == seconds and np.array_equal(mode.A, A) and np.array_equal(mode.B, B)


@pytest.mark.parametrize(
    ("variables", "given", "message"),
    [
        (PLANT | {"Ts": 0.5}, 0.2, "Ts gives a sample time of 0.5 s, not 0.2 s"),
        (PLANT | {"Ts": 0.5, "dt": 0.1}, None, "give different sample times"),
        (PLANT | {"Ts": -1}, None, "has no sample time. Give one with --sample-time"),
        (PLANT | {"A": -3 * np.eye(2), "dt": 0.01}, None, "stable only as a continuous-time one"),
        (PLANT, -1.0, "above zero"),
        ({"M": np.eye(2), "K": np.eye(2), "damping": np.eye(2), "B": B, "C": C}, 0.1, "second-order model is cont"),
    ],
)
def test_refusals(variables, given, message):
    with pytest.raises(h.InputError, match=message):
        h.import_model(write("m.mat", variables), sample_time=given)


def test_modes_must_share_their_sample_time():
    files = [write(f"{name}.mat", PLANT | {"Ts": seconds}) for name, seconds in (("a", 0.1), ("b", 0.2), ("c", 0))]
    with pytest.raises(h.InputError, match=r"differ in their sample time \(mode a: 0.1 s, mode b: 0.2 s\)"):
        h.import_model(files[:2])
    with pytest.raises(h.InputError, match="mode c: continuous"):
        model_file('[modes.a]\nfile = "a.mat"\n[modes.c]\nfile = "c.mat"')


def test_an_unmarked_file_gets_a_hint(caplog):
    assert h.import_model(write("m.npz", PLANT)).sample_time is None and "--sample-time" in caplog.text


def test_an_operating_point_stays_at_rest():
    point = {"x_op": [3.0, 4.0], "u_op": [5.0], "y_op": [6.0], "Ts": 1.0}
    files = [write("a.mat", PLANT | point), write("b.mat", PLANT | point | {"x_op": [0.0, 1.0], "y_op": [7.0]})]
    model = h.import_model(files, keep_operating_point=True)
    result = h.simulate(model, h.Scenario([0, 9, 10, 500], [5] * 4, ["", "", "b", ""]))
    assert result.outputs[[1, 3], 0] == pytest.approx([6, 7])


def test_scipy_agrees():
    model = h.from_state_space(signal.StateSpace(A, B, C, [[0.5]], dt=0.1))
    (system,), inputs = h.to_scipy(model).values(), np.sin(np.arange(30))
    known = signal.dlsim(system, inputs)[1]
    assert h.simulate(model, h.Scenario(0.1 * np.arange(30), inputs)).outputs == pytest.approx(known, abs=1e-14)


@pytest.mark.parametrize("suffix", ["toml", "json", "mat"])
def test_guards_timers_and_the_sample_time_are_stored(suffix):
    model = example("thermostat").replace(sample_time=2.5)
    h.save(model, f"m.{suffix}")
    again = h.load(f"m.{suffix}")
    assert again.digest == model.digest and again.sample_time == 2.5
    assert [(step.when, step.after) for step in again.transitions] == [("air >= 15.5", None), ("air <= 14.5", 120)]
    if suffix == "json":
        schema = json.loads((Path(h.__file__).parent / "model.schema.json").read_text())
        jsonschema.validate(json.loads(Path("m.json").read_text()), schema)


def test_the_chiplet(shared, fmu_of, tmp_path):
    files = sorted((shared / "data" / "field" / "chiplet").glob("disc_*.csv"))
    model = h.import_model(files, sample_time=0.1, inputs=["1-4"], outputs=["1-4"], states_as_outputs=True)
    reduction = h.reduce(model)
    assert reduction.model.size <= 30 and h.check(model, reduction.model, reduction.certificate).certified
    A, B = (np.loadtxt(file, delimiter=",") for file in files)
    with drivers.instance(fmu_of(model, "c2"), tmp_path / "fmu") as it:
        it.begin(**drivers.ones(model))
        states = [np.zeros(len(A))]
        for step in range(20):
            it.fmu.doStep(0.35 * step, 0.35)
            while len(states) <= 35 * (step + 1) // 10:
                states.append(A @ states[-1] + B[:, :4].sum(axis=1))
            assert [it.get(one.name) for one in model.outputs] == pytest.approx(states[-1][:4], rel=1e-9)
