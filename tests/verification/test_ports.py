"""What is called passed agrees at its ports, when a host drives both FMUs by name."""

import io
from dataclasses import replace
from functools import cache
from itertools import pairwise

import fmpy
import numpy as np
import pytest

import hybrid2fmu as h
from tests.equations import wall
from tests.samples import example
from tests.verification.tampering import foreign, patched

FAN = h.Switch("fan", [0, 1, 2, 3])
DOOR = h.Switch("door")


def room(table=None, outputs=("T", "wall"), reset=None, sign=1, unit="K"):
    """The fan's values 2 and 3 share a mode."""

    def mode(loss):
        A = [[-loss, 0.2, 0], [0.2, -5, 0.1], [0, 0.1, -20]]
        return h.Mode(A, [[1, 0.3 * sign], [1, 0], [1, 0.1]], [[1, 1, 1], [0.3, 1, 0]])

    modes = {"still": mode(1), "slow": mode(1.5), "fast": mode(4), "aired": mode(8)}
    when = {name: [] for name in modes}
    for value, name in enumerate(table or ["still", "slow", "fast", "fast"]):
        when[name].append({"fan": value, "door": False})
    when["aired"].append({"door": True})
    steps = [h.Transition(a, b, b, reset if (a, b) == ("slow", "aired") else None) for a in modes for b in modes]
    inputs = [h.Signal("power", "W", min=0, max=1), h.Signal("sun", "W", min=-1, max=1)]
    outputs = [h.Signal(name, unit, fmu_name=own) for name, own in zip(("a", "b"), outputs, strict=True)]
    return h.HybridModel(
        "room", modes, steps, inputs=inputs, outputs=outputs, switched=True, switches=[FAN, DOOR], when=when
    )


@cache
def reduction():
    return h.reduce(room(), 2)


def renamed_switches(model, **new):
    switches = [replace(one, fmu_name=new.get(one.name, "")) for one in model.switches]
    return model.replace(switches=switches)


def driven(path, table, outputs):
    """The outputs at the end of each row, through plain FMPy."""
    description = fmpy.read_model_description(path, validate=False)
    kinds = {"Boolean": bool, "Integer": np.int32, "Int32": np.int32}
    types = {one.name: kinds.get(one.type, float) for one in description.modelVariables}
    times, columns = np.array(table["time"], float), [name for name in table if name != "time"]
    rows = [(end, *(table[name][k] for name in columns)) for k, ends in enumerate(pairwise(times)) for end in ends]
    signals = np.array(rows, [("time", float), *((name, types[name]) for name in columns)])
    result = fmpy.simulate_fmu(path, validate=False, stop_time=times[-1], output_interval=times[1] / 4, input=signals)
    return np.column_stack([np.interp(times[1:] - times[1] / 4, result["time"], result[name]) for name in outputs])


def edited(seed):
    """The plant with one thing changed, by an amount that may be far below or far above the bound."""
    random = np.random.default_rng(seed)
    size = 10 ** random.uniform(-3, 0)
    table = ["still", "slow", "fast", "fast"]
    table[random.integers(2, 4)] = random.choice(["still", "slow"])
    edits = [
        lambda: room(outputs=("wall", "T")),
        lambda: room(table=table),
        lambda: room(table=list(random.permutation(["still", "slow", "fast", "fast"]))),
        lambda: room(unit="mK"),
        lambda: room(sign=1 - 2 * size),
        lambda: room(reset=(1 - size) * np.eye(3)),
    ]
    return edits[seed % len(edits)]()


@pytest.mark.parametrize("seed", [*range(6), 10, 11, *(pytest.param(k, marks=pytest.mark.slow) for k in range(12, 72))])
def test_a_pair_that_differs_by_more_than_the_bound_never_passes(fmu_of, tmp_path, seed):
    plant, random = edited(seed), np.random.default_rng(seed)
    pair = h.export(plant, tmp_path / "plant.fmu"), fmu_of(reduction().model)
    table = {"time": np.arange(81.0), "power": random.integers(2, size=80), "sun": random.choice([-1, 1], 80)}
    table |= {"fan": random.integers(4, size=80), "door": random.random(80) < 0.3}
    first, second = (driven(path, table, ["T", "wall"]) for path in pair)
    differs = (np.abs(first - second).max(axis=0) > list(reduction().peak_bounds.values())).any()
    verdict = h.verify(*pair)
    assert differs or seed % 6 > 1
    assert verdict.passed is False or not (differs or plant.outputs[0].unit == "mK")
    assert not verdict.is_proven or plant.when == room().when


@pytest.mark.parametrize(
    "heat",
    [
        "Q",
        "-Q",
        "Q + 1e-3 * Q * Q",
        "Q + 1e-9 * Q * Q",
        "fmin(Q, 90)",
        "Q * (gear == 2 ? 0.5 : 1)",
        "Q + 9 * (lid && gear == 1)",
    ],
)
def test_another_tools_plant_that_differs_by_more_than_the_bound_never_passes(fmu_of, tmp_path, compiler, heat):
    """The linear model has one mode for all values of both switches."""
    inputs = {"Q": 'min="0" max="100"', "gear": 'Int32 min="0" max="2"', "lid": 'Boolean start="false"'}
    small = h.reduce(h.import_model(wall(tmp_path / "linear.fmu", compiler, inputs, "Q")), 3, refine=False)
    assert len(small.model.modes) == 1
    pair = wall(tmp_path / "plant.fmu", compiler, inputs, heat), fmu_of(small.model)
    table = {"time": 600 * np.arange(7.0), "Q": [100] * 6, "gear": [0, 1, 2] * 2, "lid": [False] * 3 + [True] * 3}
    first, second = (driven(path, table, ["T_hot"]) for path in pair)
    differs = np.abs(first - second).max() > small.peak_bounds["T_hot"]
    assert differs == (heat not in ("Q", "Q + 1e-9 * Q * Q"))
    assert h.verify(*pair).passed is (not differs)


def test_the_campaign_changes_every_input_and_switch_both_ways(fmu_of, tmp_path):
    """The modes have other names and another order in the original, which no host can see."""
    model = room()
    names = {"aired": "d", "fast": "c", "slow": "b", "still": "a"}
    modes, when = ({new: own[old] for old, new in names.items()} for own in (model.modes, model.when))
    other = h.HybridModel("room", modes, inputs=model.inputs, outputs=model.outputs, switches=model.switches, when=when)
    h.assert_verified(
        h.export(other, tmp_path / "o.fmu"), fmu_of(reduction().model), record_baseline=tmp_path / "b.zip"
    )
    with np.load(tmp_path / "b.zip") as archive:
        runs = [np.load(io.BytesIO(archive[name])) for name in archive if name.endswith(".npz")]
    for column, values in enumerate((FAN.values, (0, 1))):
        changes = {pair for run in runs for pair in pairwise(run["switches"][:, column].tolist())}
        assert changes >= {(a, b) for a in values for b in values if a != b}
    for column, (low, high) in enumerate([(0, 1), (-1, 1)]):
        changes = {pair for run in runs for pair in pairwise(run["inputs"][:, column].tolist())}
        assert changes >= {(low, high), (high, low)}


def test_a_scenario_and_a_baseline_keep_their_values_when_the_table_changes(fmu_of, tmp_path):
    (tmp_path / "run.csv").write_text("time,power,sun,fan,door\n0,1,0,3,false\n10,1,0,3,false\n")
    small, options = fmu_of(reduction().model), {"scenarios": tmp_path / "run.csv"}
    h.assert_verified(fmu_of(room()), small, record_baseline=tmp_path / "b.zip", **options)
    changed = h.export(room(["still", "slow", "fast", "slow"]), tmp_path / "next.fmu")
    verdict = h.verify(changed, small, baseline=tmp_path / "b.zip", **options)
    assert [result.passed for result in verdict.scenarios] == [False, False]
    assert verdict.worst_scenario.switches["fan"].tolist()[-1] == 3


def test_two_fmus_from_other_tools_get_their_switches_changed(fmu_of, tmp_path):
    pair = [fmu_of(room(), "c2"), h.export(room(["still", "slow", "fast", "slow"]), tmp_path / "next.fmu", backend="c")]
    first, second = (foreign(path, tmp_path / f"{k}.fmu") for k, path in enumerate(pair))
    options = {"bound": 0.01, "kinds": ("cs", "cs")}
    assert h.verify(first, second, **options).passed is False
    runs = [h.Scenario([0, 9], [[1, 0]] * 2, switches={"fan": [value, value]}) for value in (2, 3)]
    assert [one.passed for one in h.verify(first, second, scenarios=runs, **options).scenarios] == [True, False]


def test_select_is_changed_too(fmu_of, tmp_path):
    model = room().replace(switches=None, when=None, outputs=["T", "wall"])
    wrong = patched(fmu_of(model), tmp_path / "r.fmu", "self.SELECT_EVENTS[asked[-1] - 1]", "self.SELECT_EVENTS[0]")
    assert [one.name for one in h.verify(fmu_of(model), wrong, bound=0.1).scenarios if not one.passed] == ["switches 1"]


def test_a_renamed_port_of_another_tools_fmu_does_not_pass_unseen(fmu_of, tmp_path, compiler):
    inputs = {"Q": 'min="0" max="100"', "sun": 'min="0" max="1"'}
    linear = h.import_model(wall(tmp_path / "a.fmu", compiler, inputs, "Q + sun"), keep_operating_point=True)
    small, run = fmu_of(h.reduce(linear, 3, refine=False).model), h.Scenario([0, 9], [50, 50])
    renamed = wall(tmp_path / "b.fmu", compiler, {"Q": inputs["Q"], "light": inputs["sun"]}, "Q + light")
    assert "in their place" in h.verify(renamed, small, scenarios=run).problems[0]
    celsius = wall(tmp_path / "c.fmu", compiler, inputs, "Q + sun", unit="degC")
    assert "degC in one FMU" in h.verify(celsius, small, scenarios=h.Scenario([0, 9], [[50, 0]] * 2)).problems[0]


def test_a_scenario_drives_a_model_by_its_switches_and_by_the_names_in_the_fmu(tmp_path):
    model = renamed_switches(room(), fan="fan[1]")
    (tmp_path / "run.csv").write_text("time,power,sun,fan[1],door\n0,1,0,1,0\n1,1,0,3,0\n2,1,0,3,0\n")
    run = h.load_scenario(tmp_path / "run.csv", model)
    assert h.simulate(model, run).modes == ["slow", "fast", "fast"]
    assert h.simulate(room(["still", "fast", "fast", "slow"]), run.with_rows_every(0.5)).modes[1:3] == ["fast", "slow"]
    h.save_scenario(run, tmp_path / "again.csv", model)
    assert h.load_scenario(tmp_path / "again.csv", model).switches["fan"].tolist() == [1, 3, 3]
    with pytest.raises(h.InputError, match="Did you mean 'fan'"):
        h.simulate(model, h.Scenario([0], [[1, 0]], switches={"fen": [1]}))


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda model: renamed_switches(model, fan="door", door="fan"), "names of their switches"),
        (lambda model: model.replace(outputs=room(outputs=("wall", "T")).outputs), "names of their outputs"),
        (
            lambda model: model.replace(
                inputs=[replace(model.inputs[k], fmu_name=n) for k, n in enumerate(["sun", "power"])]
            ),
            "names of their inputs",
        ),
    ],
)
def test_check_binds_the_names_that_a_host_sees(edit, words):
    small = reduction()
    with pytest.raises(h.CheckError, match=words):
        h.check(edit(room()), small.model, small.certificate)
    assert not edit(small.model).reduction.certified


def test_check_binds_the_names_of_events():
    model = example("gosea")
    small, other = h.reduce(model, 2, refine=False), {"e0": "e1", "e1": "e0"}
    steps = [replace(step, event=other[step.event]) for step in model.transitions]
    exchanged = model.replace(transitions=steps, events=[other[event] for event in model.events])
    assert exchanged.digest == model.digest
    with pytest.raises(h.CheckError, match="their events"):
        h.check(exchanged, small.model, small.certificate)
