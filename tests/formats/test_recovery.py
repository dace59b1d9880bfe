"""The automaton that is recovered from a plant's FMU, against the equations that the FMU was made from."""

import zipfile
from unittest.mock import Mock

import numpy as np
import pytest

import hybrid2fmu as h
from hybrid2fmu import limits
from hybrid2fmu.formats.fmu.probe import Probe, unpacked
from hybrid2fmu.formats.fmu.recovery.plant import NotRecoverable, PlantOptions, recovered
from tests.equations import plant_fmu, wall

POWER = {"Q": 'unit="W" min="0" max="100"'}
UNIT = {"u": 'min="-1" max="1"'}


@pytest.fixture
def made(tmp_path, compiler):
    return lambda *arguments, **options: plant_fmu(tmp_path / "Plant.fmu", compiler, *arguments, **options)


def last(model, time, *inputs, **more):
    return h.simulate(model, h.Scenario([0, time], [inputs] * 2, **more))


def test_a_thermostat_gives_its_thresholds_and_its_boolean_output(made):
    equations = "dx[0] = (on ? 0 : 3 + u) - x[0]; y = x[0]; hot = on; z[0] = x[0] - (on ? 1 : 1.5);"
    plant = made(UNIT, {"y": "", "hot": "Boolean"}, [0], equations, "on = x[0] > (on ? 1 : 1.5);", 1)
    model = h.import_model(plant)
    assert [step.when for step in model.transitions] == ["y > 1.5", "y < 1.0"]
    assert model.mode_outputs[0].values == {"hot_false": False, "hot_true": True}
    times = [time for time, _ in last(model, 1.5, 0).transitions]
    assert times == pytest.approx(np.cumsum(np.log([2, 1.5, 4 / 3])), rel=1e-6)


def test_a_limiter_with_no_indicator_gives_a_guard_on_a_hidden_output(made):
    equations = "dx[0] = u - x[0]; dx[1] = fmin(fmax(x[0], -0.2), 0.5) - x[1]; y = x[1];"
    model = h.import_model(made(UNIT, {"y": ""}, [0, 0], equations))
    assert len(model.modes) == 3 and [one.hidden for one in model.outputs] == [False, True]
    assert [last(model, 40, u).outputs[-1, 0] for u in (-1, 0.3, 1)] == pytest.approx([-0.2, 0.3, 0.5], abs=1e-6)


def test_a_reset_is_recovered(made):
    equations = "dx[0] = 2 + u - x[0]; y = x[0]; z[0] = x[0] - 0.5;"
    model = h.import_model(made(UNIT, {"y": ""}, [0], equations, "if (x[0] > 0.5) x[0] = 0.2 * x[0];", 1))
    times = [time for time, _ in last(model, 0.6, 0).transitions]
    assert times == pytest.approx(np.cumsum(np.log([2 / 1.5, 1.9 / 1.5])), rel=1e-6)


def test_a_clamped_integrator_leaves_its_limit_again(made):
    equations = "dx[0] = on ? 0 : u - 0.1 * x[0]; y = x[0]; z[0] = on ? 0.1 - u : x[0] - 1;"
    plant = made(UNIT, {"y": ""}, [0], equations, "on = x[0] >= 1 && u > 0.1;", 1)
    run = h.Scenario([0, 5, 6, 12], [1, 0, 1, 1])
    assert h.simulate(h.import_model(plant), run).outputs[1:, 0] == pytest.approx([1, np.exp(-0.1), 1], abs=1e-4)


def test_a_guard_that_no_run_crosses_only_warns(made, caplog):
    equations = "dx[0] = u - (on ? 5 : 1) * x[0]; y = x[0]; z[0] = x[0] - 3;"
    plant = made(UNIT, {"y": ""}, [0], equations, "on = x[0] > 3;", 1)
    model = recovered(plant, PlantOptions()).model
    assert [(step.when, step.warn) for step in model.transitions] == [("y > 3.0", True)]
    assert last(model, 9, 4).warning and not last(model, 9, 1).warning


def test_a_users_scenario_shows_a_mode_that_random_steps_do_not(made, tmp_path):
    plant = made({"u": ""}, {"y": ""}, [0], "dx[0] = fmin(u, 50) - x[0]; y = x[0];")
    (tmp_path / "run.csv").write_text("time,u\n0,80\n9,80\n")
    counts = [len(recovered(plant, PlantOptions(scenarios=own)).model.modes) for own in ([], [tmp_path / "run.csv"])]
    assert counts == [1, 2]


def test_an_input_that_multiplies_a_state_becomes_a_parameter_on_a_grid_that_fits(made):
    inputs = UNIT | {"q": 'min="1" max="9" start="4"'}
    model = h.import_model(made(inputs, {"y": ""}, [0], "dx[0] = u - sqrt(q) * x[0]; y = x[0];"))
    assert [(one.name, one.start) for one in model.parameters] == [("q", 4)]
    for q in (1.3, 2.7, 6.1):
        assert last(model, 30, 1, parameters=[[q]] * 2).outputs[-1, 0] == pytest.approx(q**-0.5, abs=0.005)


def test_the_equations_that_are_not_linear_are_named_and_taken_where_the_plant_works(made):
    equations = "dx[0] = u - x[0]; dx[1] = 3 + x[0] - x[1] * x[1]; y = x[1];"
    found = recovered(made({"u": 'min="0.5" max="1.5"'}, {"y": ""}, [1, 0.1], equations), PlantOptions())
    assert found.doubts[0].startswith("The equations of x[2] are not linear")
    assert last(found.model, 30, 1).outputs[-1, 0] == pytest.approx(2, abs=0.1)


def test_it_stops_above_the_limit_on_modes(made, monkeypatch):
    monkeypatch.setattr(limits, "RECOVERED_MODES", 4)
    steps = " + ".join(f"fabs(u - {k / 5})" for k in range(-4, 5))
    with pytest.raises(NotRecoverable, match="more than 4 modes"):
        recovered(made(UNIT, {"y": ""}, [0], f"dx[0] = {steps} - x[0]; y = x[0];"), PlantOptions())


@pytest.mark.parametrize("keep", [True, False])
def test_a_parameter_that_is_kept_starts_at_its_default(made, keep):
    plant = made(UNIT, {"y": ""}, [0], "dx[0] = u - x[0] / d; y = x[0];", parameters={"d": 'start="2"'})
    model = h.import_model(plant, at={"d": [1, 5]}, keep_operating_point=keep)
    assert model.parameters[0].start == 2
    assert not keep or last(model, 60, 1).outputs[-1, 0] == pytest.approx(2, abs=0.02)


def test_a_parameter_that_moves_a_threshold_is_refused(made):
    equations = "dx[0] = (on ? 0 : u) - x[0]; y = x[0]; z[0] = x[0] - (on ? 0.1 : top);"
    plant = made(UNIT, {"y": ""}, [0], equations, "on = x[0] > (on ? 0.1 : top);", 1, parameters={"top": 'start="0.5"'})
    with pytest.raises(h.InputError, match="--at top: it moves a threshold"):
        h.import_model(plant, at={"top": [0.4, 0.6]}, keep_operating_point=True)


def test_a_parameter_that_only_sets_a_start_is_refused(made):
    equations = "dx[0] = u - x[0]; y = x[0];"
    plant = made(UNIT, {"y": ""}, [0], equations, "if (!on) x[0] = x0; on = 1;", parameters={"x0": 'start="0"'})
    with pytest.raises(h.InputError, match=r"--at x0: it sets the start of the state x\[1\]"):
        h.import_model(plant, at={"x0": [0, 1]}, keep_operating_point=True)


def test_signals_of_single_precision_are_real(made):
    ports = {"u": "", "trim": "Float32"}, {"y": "", "shown": "Float32"}
    model = h.import_model(made(*ports, [0], "dx[0] = u + trim - x[0]; y = shown = x[0];"))
    assert last(model, 30, 1, 2).outputs[-1] == pytest.approx([3, 3], rel=1e-4)


def test_an_fmu_that_allows_one_instance_is_imported(tmp_path, compiler):
    flags = 'canBeInstantiatedOnlyOncePerProcess="true"'
    plant = wall(tmp_path / "Once.fmu", compiler, POWER | {"lid": 'Boolean start="false"'}, "Q + 9 * lid", flags=flags)
    assert list(h.import_model(plant).modes) == ["lid_false", "lid_true"]


def test_an_input_is_set_only_in_initialization_mode_and_a_parameter_before_it(made, monkeypatch):
    inputs = UNIT | {"lid": 'Boolean start="false"'}
    plant = made(inputs, {"y": ""}, [0], "dx[0] = u - k * x[0]; y = x[0];", parameters={"k": 'start="1"'})
    fmu = Mock(**{"updateDiscreteStates.return_value": [0] * 6})
    monkeypatch.setattr("hybrid2fmu.formats.fmu.probe.loaded", lambda *_: fmu)
    with unpacked(plant) as unpacked_fmu, Probe(*unpacked_fmu, {"lid": 1, "k": 2}, {}).started():
        calls = [call[0] for call in fmu.method_calls]
    assert calls[:5] == ["instantiate", "setFloat64", "enterInitializationMode", "setBoolean", "exitInitializationMode"]


def test_an_fmu_for_another_platform_is_called_so(made, tmp_path):
    plant = made(UNIT, {"y": ""}, [0], "dx[0] = u - x[0]; y = x[0];")
    with zipfile.ZipFile(plant) as source, zipfile.ZipFile(tmp_path / "Other.fmu", "w") as other:
        other.writestr("modelDescription.xml", source.read("modelDescription.xml"))
        other.writestr("binaries/riscv-plan9/plant.dll", "")
    with pytest.raises(h.InputError, match="a binary only for riscv-plan9"):
        h.import_model(tmp_path / "Other.fmu")
