"""One suite of event rules, for every backend and every importer that runs here."""

from functools import partial

import pytest

import hybrid2fmu as h
from tests.exporters import drivers
from tests.samples import ROOT, example, hostile_model, random_model

IMPORTERS = {
    "python": ("python", drivers.co_simulation, 1e-12),
    "fmi2 cs": ("c2", drivers.co_simulation, 1e-12),
    "fmi3 cs": ("c3", drivers.co_simulation, 1e-12),
    "fmi3 cs with event mode": ("c3", partial(drivers.co_simulation, event_mode=True), 1e-12),
    "fmi2 me": ("c2", drivers.model_exchange, 1e-8),
    "fmi3 me": ("c3", drivers.model_exchange, 1e-8),
    "fmi2 me, set in continuous time": ("c2", partial(drivers.model_exchange, is_careless=True), 1e-8),
    "fmi3 me, set in continuous time": ("c3", partial(drivers.model_exchange, is_careless=True), 1e-8),
    "libcosimpy": ("c2", drivers.cosim, 1e-12),
    "rumoca": (None, drivers.modelica, 1e-5),
}
GOSEA = example("gosea").replace(initial_state=[1, -2])
SWITCHED = h.HybridModel("switched", random_model(5, sizes=(2, 2)).modes, events=["m2", "m0", "m1"])
CASES = {
    "none": (GOSEA, [{}, {}], ["", ""]),
    "at the start": (GOSEA, [{"event_e0": 1}, {}], ["e0", ""]),
    "in the last step": (GOSEA, [{}, {"event_e1": 1}], ["", "e1"]),
    "twice over": (GOSEA, [{}, {"event_e1": 2}, {"event_e1": 5}], ["", "e1 e1", "e1 e1 e1"]),
    "two at once": (GOSEA, [{}, {"event_e1": 1, "event_e0": 1}], ["", "e0 e1"]),
    "pulses": (
        GOSEA,
        [{}, {"event_e0": 1}, {"event_e0": 0}, {"event_e0": 1}, {"event_e0": 1}],
        ["", "e0", "", "e0", ""],
    ),
    "no transition": (example("hotplate"), [{"event_unload": 1}, {"event_load": 2}, {}], ["", "load", ""]),
    "select": (
        SWITCHED,
        [{"select": 2}, {"select": 0}, {"select": 3, "event_m0": 1}, {"event_m1": 1}, {}],
        ["m1", "", "m0 m2", "m1", ""],
    ),
    "hostile names": (hostile_model(), [{}, {"event_e0": 1}], ["", "e0"]),
    "dwell time, steady state and initial state": (
        h.load(ROOT / "tests" / "released" / "format1" / "reduced.json"),
        [{}, {"event_e0": 1}],
        ["", "e0"],
    ),
    "one mode": (h.HybridModel("x", {"a": GOSEA.modes["q1"]}), [{}, {}], ["", ""]),
}


@pytest.mark.parametrize("importer", IMPORTERS)
@pytest.mark.parametrize("case", CASES)
def test_event_rules(fmu_of, tmp_path, importer, case):
    (target, drive, tolerance), (model, rows, fired) = IMPORTERS[importer], CASES[case]
    result = drive(model, target and fmu_of(model, target), tmp_path, rows)
    assert result == pytest.approx(drivers.expected(model, fired), rel=tolerance)


@pytest.mark.parametrize("target", ["python", "c2", "c3"])
def test_setters_only_store_and_getters_change_nothing(fmu_of, tmp_path, target):
    with drivers.instance(fmu_of(GOSEA, target), tmp_path) as it:
        it.begin(start=7.0, u=1.0, event_e0=1)
        assert [it.get("mode"), it.get("y"), it.get("mode")] == [3, pytest.approx(-1 / 3), 3]
        it.fmu.doStep(7.0, 0.25)
        it.set(event_e1=1)
        it.set(event_e1=0, event_e0=1)
        it.fmu.doStep(7.25, 0.25)
        assert (it.get("y"), it.get("mode")) == pytest.approx(drivers.expected(GOSEA, ["e0", ""]))


@pytest.mark.parametrize("target", ["python", "c2", "c3"])
def test_an_event_at_the_stop_time_waits_for_a_step(fmu_of, tmp_path, target):
    with drivers.instance(fmu_of(GOSEA, target), tmp_path) as it:
        it.begin(u=1.0).fmu.doStep(0, 0.25)
        it.set(event_e0=1)
        it.fmu.terminate()
        assert (it.get("y"), it.get("mode")) == pytest.approx(drivers.expected(GOSEA, [""]))


def test_modelica_acts_at_once_at_the_stop_time(tmp_path):
    known = h.simulate(GOSEA, h.Scenario([0, drivers.STEP], [1, 1], ["", "e0"])).outputs[-1, 0]
    assert drivers.modelica(GOSEA, None, tmp_path, [{}, {"event_e0": 1}], steps=1) == pytest.approx(
        (known, 3), rel=1e-5
    )


@pytest.mark.parametrize("target", ["c2", "c3"])
def test_model_exchange_acts_at_once_and_reports_only_real_jumps(fmu_of, tmp_path, target):
    with drivers.instance(
        fmu_of(SWITCHED.replace(initial_state=[1, 2]), target), tmp_path / "a", "ModelExchange"
    ) as it:
        it.begin().set(select=2)
        assert (it.get("mode"), it.settle(), it.get("mode")) == (2, False, 2)
    with drivers.instance(fmu_of(GOSEA, target), tmp_path / "b", "ModelExchange") as it:
        assert not it.begin().settle()
        it.set(event_e0=1)
        assert it.settle()
        it.fmu.terminate()
        assert (it.get("mode"), it.get("y")) == (3, pytest.approx(-1 / 3))
