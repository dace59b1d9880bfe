"""Boolean and Integer inputs that choose the mode: in the model, its files, its scenarios and every export."""

from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import hybrid2fmu as h
from tests.exporters.drivers import instance

SWITCHES = [h.Switch("window"), h.Switch("fan", [0, 1, 5], start=1, description="Speed")]
WHEN = {
    "still": {"window": False, "fan": 0},
    "blown": [{"window": False, "fan": 1}, {"window": False, "fan": 5}],
    "aired": [{"window": True, "fan": 0}, {"window": True, "fan": 1}],
}
RATES = {"still": 1.0, "blown": 2.0, "aired": 4.0}
ROWS = [(False, 1), (False, 5), (True, 1), (False, 0), (True, 0)]
STEP = 0.25


def room(**changes):
    modes = {name: h.Mode([[-rate, 0], [1, -30]], [1, 0], [1, 0.1]) for name, rate in RATES.items()}
    return h.HybridModel(
        "room", modes, **{"inputs": ["u"], "outputs": ["y"], "switches": SWITCHES, "when": WHEN} | changes
    )


def scenario(folder):
    rows = (f"{k * STEP},1,{str(window).lower()},{fan}\n" for k, (window, fan) in enumerate([*ROWS, ROWS[-1]]))
    (folder / "run.csv").write_text("time,u,window,fan\n" + "".join(rows))
    return h.load_scenario(folder / "run.csv", room())


def test_a_scenarios_columns_choose_the_mode_and_the_state_is_kept(tmp_path):
    run, state = scenario(tmp_path), 0.0
    for rate in (2, 2, 4, 1, 4):
        state = 1 / rate + (state - 1 / rate) * np.exp(-rate * STEP)
    first_state = room().replace(modes={name: mode.replace(C=[1, 0]) for name, mode in room().modes.items()})
    assert h.simulate(first_state, run).outputs[-1, 0] == pytest.approx(state)
    h.save_scenario(run, tmp_path / "again.csv", room())
    assert (tmp_path / "again.csv").read_text().startswith("time,u,window,fan\n0.0,1.0,0,1\n")
    assert h.load_scenario(tmp_path / "again.csv", room()).events == run.events
    (tmp_path / "run.csv").write_text("time,u,window,fan\n0,1,0,1\n1,1,1,5\n")
    with pytest.raises(h.InputError, match="line 3: the model has no mode for window = true and fan = 5"):
        h.load_scenario(tmp_path / "run.csv", room())


@pytest.mark.parametrize("suffix", [".toml", ".json", ".mat"])
def test_files_keep_them(tmp_path, suffix):
    h.save(room(), file := tmp_path / f"room{suffix}")
    model = h.load(file)
    assert (list(model.switches), model.when, model.initial_mode) == (SWITCHES, room().when, "blown")


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"when": WHEN | {"still": {"fan": 0}}}, "window = true and fan = 0 chooses mode 'still' too"),
        ({"when": WHEN | {"still": {"window": 0, "fan": 0}}}, "window cannot be 0. Give one of: false, true"),
        ({"when": WHEN | {"still": {"windo": False}}}, "Did you mean 'window'"),
        ({"when": WHEN | {"blown": {"window": False, "fan": 5}}}, "no mode is for the start"),
        ({"when": {"still": {}}}, "modes.blown.when: give the values"),
        ({"switches": None}, "has no switches"),
        ({"initial_mode": "still"}, "the switches start in 'blown'"),
        ({"transitions": [h.Transition("still", "go", "aired")]}, "the switches fire events"),
        ({"inputs": ["fan"]}, "names two inputs"),
        ({"inputs": [h.Signal("u", fmu_name="y")]}, "two variables of the FMU"),
    ],
)
def test_what_is_refused(changes, reason):
    with pytest.raises(h.InputError, match=reason):
        room(**changes)


@pytest.mark.parametrize("target", ["python", "c2", "c3"])
@pytest.mark.parametrize("order", [None, {"still": 1, "blown": 2, "aired": 1}], ids=["kept", "with resets"])
def test_co_simulation(fmu_of, tmp_path, target, order):
    model = h.reduce(room(), order, refine=False).model if order else room()
    path = fmu_of(model, target)
    assert not validate_fmu(str(path))
    with instance(path, tmp_path / "fmu") as it:
        ports = {(v.name, v.type, v.start) for v in it.variables.values() if v.causality == "input" and v.name != "u"}
        assert ports == {("window", "Boolean", "false"), ("fan", "Int32" if it.is_fmi3 else "Integer", "1")}
        it.begin(u=1.0)
        for number, (window, fan) in enumerate(ROWS):
            it.set(window=window, fan=fan)
            it.fmu.doStep(number * STEP, STEP)
        assert it.get("y") == pytest.approx(h.simulate(model, scenario(tmp_path)).outputs[-1, 0], rel=1e-12)
        assert (it.get("window"), it.get("mode")) == (True, 3)


@pytest.mark.parametrize("target", ["c2", "c3"])
def test_model_exchange(fmu_of, tmp_path, target):
    rows = [(k * STEP + end * STEP, 1.0, *row) for k, row in enumerate(ROWS) for end in (0, 1)]
    table = np.array(rows, [("time", float), ("u", float), ("window", bool), ("fan", np.int32)])
    path, stop = str(fmu_of(room(), target)), len(ROWS) * STEP
    found = fmpy.simulate_fmu(path, fmi_type="ModelExchange", input=table, stop_time=stop, relative_tolerance=1e-9)
    assert found["y"][-1] == pytest.approx(h.simulate(room(), scenario(tmp_path)).outputs[-1, 0], rel=1e-6)


@pytest.mark.parametrize("target", ["python", "c2", "c3"])
@pytest.mark.parametrize(
    ("values", "words"), [({"fan": 2}, "fan = 2"), ({"window": True, "fan": 5}, "window = 1 and fan = 5")]
)
def test_values_with_no_mode_are_an_error_in_the_host(fmu_of, tmp_path, capfd, target, values, words):
    with instance(fmu_of(room(), target), tmp_path) as it, pytest.raises(Exception, match="failed with status"):
        it.begin(u=1.0).set(**values)
        it.fmu.doStep(0.0, STEP)
    assert f"no mode for {words}" in "".join(capfd.readouterr())


def test_the_proof_is_bound_to_what_the_switches_choose():
    reduction = h.reduce(room(), 1)
    swapped = WHEN | {"still": WHEN["aired"], "aired": WHEN["still"]}
    assert h.check(room(), reduction.model, reduction.certificate).certified
    assert not reduction.model.replace(when=swapped).reduction.certified
    with pytest.raises(h.CheckError, match="when"):
        h.check(room(when=swapped), reduction.model, reduction.certificate)


def test_build_takes_every_change_of_mode(cli, compiler):
    h.save(room(), "room.toml")
    told = cli("build room.toml --order still=1,blown=2,aired=1 --backend c -o out --json")
    assert told["passed"] and told["coverage"]["transitions"] == 6
    assert Path("out/report.html").is_file()
