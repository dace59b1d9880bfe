"""Importing other tools' FMUs: aliases, arrays, lazy outputs, and Co-Simulation alone."""

import numpy as np
import pytest
from fmpy import read_model_description

import hybrid2fmu as h
from tests.tanks import tanks

KNOWN = np.array([[-2, 0, 1, 0], [1, -1, 0, 1], [0.5, 1, 0, 0]])
SHUT = [{"valve": 0}]


def jacobian(model):
    (mode,) = model.modes.values()
    return np.block([[mode.A, mode.B], [mode.C, mode.D]])


@pytest.mark.parametrize("kind", ["ModelExchange", "CoSimulation"])
@pytest.mark.parametrize("exact", [False, True])
def test_the_matrices_are_right(tmp_path, compiler, caplog, kind, exact):
    model = h.import_model(tanks(tmp_path, compiler, kind, exact), keep_operating_point=True, parameters=SHUT)
    assert [one.name for one in model.inputs + model.outputs] == ["feed_1", "feed_2", "sensor_y"]
    assert jacobian(model) == pytest.approx(KNOWN, abs=1e-9) and "disagrees" not in caplog.text
    assert h.simulate(model, h.Scenario([0, 9], [[1, 0]] * 2)).outputs[-1] == pytest.approx(1.5)


@pytest.mark.parametrize("kind", ["ModelExchange", "CoSimulation"])
def test_a_boolean_input_is_a_switch_and_names_stay_the_fmus(tmp_path, compiler, kind):
    model = h.import_model(tanks(tmp_path, compiler, kind))
    assert model.when == {"valve_false": [{"valve": False}], "valve_true": [{"valve": True}]}
    assert [mode.A[1, 1] for mode in model.modes.values()] == pytest.approx([-1, -3])
    exported = read_model_description(h.export(model, tmp_path / "linear.fmu")).modelVariables
    assert {one.name for one in exported if one.causality != "local"} == {"feed[1]", "feed[2]", "sensor.y", "valve"}


def test_the_verdict_is_against_the_plant_and_a_bent_one_is_called_so(tmp_path, compiler, cli):
    told = cli("build --order 2 --backend c --range feed_1=0.2:3 -o out --json", tanks(tmp_path, compiler), status=1)
    assert told["coverage"]["modes"] == 2 and told["error_parts"][1]["linearising"][0] > 0.1
    assert "not linear over the ranges" in cli("import --range feed[1]=0.2:3 -o m.json", tmp_path / "tanks.fmu").output


def test_parameters_may_be_entries_of_arrays(tmp_path, compiler):
    model = h.import_model(tanks(tmp_path, compiler), parameters=[{"tank.level[1]": 2, "pump.q[1]": 4, "valve": 1}])
    assert np.diag(jacobian(model))[:2] == pytest.approx([-4, -3])


def test_wrong_directional_derivatives_are_noticed_and_replaced(tmp_path, compiler, caplog):
    assert jacobian(h.import_model(tanks(tmp_path, compiler, exact=True, fault=1), parameters=SHUT)) == pytest.approx(
        KNOWN, abs=1e-9
    )
    assert "differences are used" in caplog.text


def test_a_silent_zero_draws_a_warning(tmp_path, compiler, caplog):
    assert not jacobian(h.import_model(tanks(tmp_path, compiler, fault=2), parameters=SHUT))[2].any()
    assert "disagrees with the FMU" in caplog.text and "sensor.y has moved" in caplog.text


@pytest.mark.parametrize(
    ("states", "message"), [("hidden", "lists no states"), ("calculated", r"let its state tank.level\[1\] be set")]
)
def test_co_simulation_alone_says_what_is_missing(tmp_path, compiler, states, message):
    with pytest.raises(h.InputError, match=message):
        h.import_model(tanks(tmp_path, compiler, "CoSimulation", states=states))
