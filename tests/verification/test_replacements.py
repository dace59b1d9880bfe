"""``build`` of a plant with modes of its own, and the tolerances that its replacement is held to."""

from dataclasses import replace

import numpy as np
import pytest

import hybrid2fmu as h
from hybrid2fmu.formats.fmu.recovery.plant import PlantOptions
from hybrid2fmu.proof.centring import Centring
from hybrid2fmu.replacement import Plant
from hybrid2fmu.simulation.agreement import compared
from hybrid2fmu.simulation.plan import plan_for
from tests.equations import plant_fmu, wall
from tests.exporters import drivers

INPUTS = {"Q": 'unit="W" min="40" max="100"', "T_amb": 'unit="K" min="283" max="303" start="293"'}
BUILD = "build --backend c --no-report -o out"


def cabinet(path, compiler, low=308, told="on"):
    """A thermostat halves the heat that enters a chain of eight layers."""
    equations = f"""
        dx[0] = ((on ? 0.1 : 1) * 100 + 0.1 * Q + 10 * (x[1] - x[0])) / 500;
        for (int k = 1; k < 7; k++) dx[k] = (x[k - 1] - 2 * x[k] + x[k + 1]) / 5;
        dx[7] = (10 * (x[6] - x[7]) + (door ? 9 : 6) * (T_amb - x[7])) / 50;
        T = x[0]; resting = {told}; z[0] = x[0] - (on ? {low} + 15 : 330);"""
    ports = INPUTS | {"door": 'Boolean start="false"'}, {"T": 'unit="K"', "resting": "Boolean"}
    return plant_fmu(path, compiler, *ports, [293] * 8, equations, f"on = x[0] > (on ? {low} + 15 : 330);", 1)


@pytest.fixture(scope="module")
def replaced(tmp_path_factory, compiler):
    plant = Plant.read(cabinet(tmp_path_factory.mktemp("plant") / "Cabinet.fmu", compiler), PlantOptions())
    return plant, plant.reduced(0, tolerance=None)


def test_the_replacement_is_smaller_passes_and_has_a_labelled_proof(replaced, fmu_of):
    plant, reduction = replaced
    assert len(plant.model.modes) == 4 and reduction.model.size < 6
    record = h.check(plant.model, reduction.model, reduction.certificate)
    assert "the recovered model under equal events" in record.statement()
    verdict = h.verify(plant.path, fmu_of(reduction.model, "c3"))
    assert verdict.passed and verdict.error_bound is None and not verdict.is_proven
    assert verdict.coverage["modes"] == 4 and 0 < verdict.as_dict()["plant_errors"]["T"] < 2


@pytest.mark.parametrize(
    ("change", "words"), [({"low": 306}, "T misses the plant"), ({"told": "!on"}, "resting differs")]
)
def test_it_fails_against_a_plant_that_differs(replaced, fmu_of, tmp_path, compiler, change, words):
    run = h.Scenario([0, 3000], [[50, 290]] * 2, switches={"door": [False] * 2})
    other = cabinet(tmp_path / "Other.fmu", compiler, **change)
    verdict = h.verify(other, fmu_of(replaced[1].model, "c3"), scenarios=[run])
    assert verdict.passed is False and words in verdict.problems[0]


def test_a_model_that_records_no_tolerances_gets_the_default(replaced, fmu_of):
    plant, reduction = replaced
    run = h.Scenario([0, 3000], [[50, 290]] * 2, switches={"door": [False] * 2})
    verdict = h.verify(plant.path, fmu_of(h.reduce(plant.model, 1, refine=False).model, "c3"), scenarios=[run])
    assert verdict.passed is False and verdict.tolerances["T"] == pytest.approx(reduction.record.tolerances["T"], 0.2)


def test_the_bounds_of_a_centred_model_hold_under_equal_events(replaced):
    plant, reduction = replaced
    record, random = reduction.record, np.random.default_rng(0)
    times, events = np.linspace(0, 6000, 601), [*random.choice([*plant.model.events, *[""] * 40], 601)]
    inputs = np.repeat(np.column_stack([random.choice([40, 100], 61), random.choice([283, 303], 61)]), 10, 0)[:601]
    first, second = (
        h.simulate(one.without_guards(), h.Scenario(times, inputs, events)) for one in (plant.model, reduction.model)
    )
    error = (first.outputs - second.outputs)[:, 0]
    assert 0.05 * record.peak_bounds["T"] < np.abs(error).max() <= record.peak_bounds["T"]
    assert np.mean(error**2) <= record.error_bound**2 * (np.mean(inputs**2, axis=0).sum() + record.offset_power)
    centres, weights = reduction.certificate.before[0].centres, reduction.certificate.before[1].inputs
    assert centres.tolist() == [70, 293]
    assert record.offset_power == pytest.approx(weights[2] ** -2 + (centres**2 / (weights[:2] ** 2 - 1)).sum())


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        (lambda centring, weights: [Centring(centring.centres[:1]), weights], "one number for each input"),
        (lambda centring, weights: [Centring(centring.centres / 2)] * 2 + [weights], "centred after a step"),
    ],
)
def test_a_forged_centring_is_refused(replaced, steps, words):
    plant, reduction = replaced
    forged = replace(reduction.certificate, before=steps(*reduction.certificate.before))
    with pytest.raises(h.CheckError, match=words):
        h.check(plant.model, reduction.model, forged)


@pytest.mark.parametrize(("delay", "is_forgiven"), [(0.005, True), (0.03, False)])
def test_an_event_may_be_shifted_by_a_hundredth_of_the_time_since_the_last(delay, is_forgiven):
    modes = {name: h.Mode([[-1]], [[0]], [[0]], [[level]]) for level, name in enumerate(("low", "high"))}
    model = h.HybridModel("timer", modes, [h.Transition("low", "up", "high", after=1.0)])
    plan = plan_for(h.Scenario([0, 2], [1, 1]), model.events, 2048)
    plant = (plan.times > 1 + delay)[:, None] * 1.0
    errors = compared(model, plan, plant, lambda fine: (fine.times > 1)[:, None] * 1.0).errors
    assert errors.max() == (not is_forgiven)


def test_a_plant_that_is_not_linear_fails_with_its_states_and_the_error(cli, tmp_path, compiler):
    plant = wall(
        tmp_path / "Wall.fmu", compiler, {"Q": 'min="0" max="400"'}, "Q - 2e-8 * (pow(x[0], 4) - pow(293.15, 4))"
    )
    told = cli(f"{BUILD} --json", plant, status=1)
    assert told["problems"][0].startswith("The equations of x[1] are not linear")
    assert f"The error that was reached: T_hot {told['plant_errors']['T_hot']:.3g} K" in told["problems"][0]


def test_parameters_are_kept_set_or_listed_as_frozen(cli, tmp_path, compiler):
    parameters = {"gain": 'start="1"', "loss": 'start="2"', "bias": 'start="0"'}
    heat = "gain * Q + bias - loss * (x[0] - 293.15)"
    plant = wall(tmp_path / "Wall.fmu", compiler, {"Q": 'min="0" max="100"'}, heat, parameters=parameters)
    told = cli(f"{BUILD} --at loss=1,5 --parameters gain=3 --json", plant)
    assert told["frozen_parameters"] == ["gain", "bias"] and told["tested_ranges"]["loss"] == [1, 5]
    for settings, loss in (({}, 2), ({"loss": 4}, 4)):
        with drivers.instance("out/reduced.fmu", tmp_path / str(loss)) as it:
            it.begin(Q=50, **settings).fmu.doStep(0, 5000)
            assert it.get("T_hot") - 293.15 == pytest.approx(150 / (loss + 1.25), abs=1)
