import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hybrid2fmu as h
from hybrid2fmu.simulation.stepping import Clock, Flow
from tests.samples import example, random_model, random_scenario


def test_closed_form_with_mass_matrix_feedthrough_and_initial_state():
    model = h.HybridModel("m", {"a": h.Mode([[-4]], [[2]], [[3]], [[0.5]], E=[[2]])}, initial_state=[2])
    time = np.array([5, 5.1, 5.7, 9])
    result = h.simulate(model, h.Scenario(time, np.ones(4)))
    assert np.allclose(result.outputs[:, 0], 3 * (0.5 + 1.5 * np.exp(-2 * (time - 5))) + 0.5, rtol=1e-14, atol=0)


def test_events_at_one_instant_fire_in_row_order_and_unmatched_ones_do_nothing():
    modes = {"a": h.Mode([[0]], [[1]], [[1]], output="low"), "b": h.Mode(np.zeros((2, 2)), [0, 0], [1, 10])}
    steps = [h.Transition("a", "up", "b", [[2], [3]]), h.Transition("b", "down", "a", [[1, 1]])]
    scenario = h.Scenario([0, 1, 1, 1, 1], np.ones(5), ["", "down", "up", "down", "up"])
    result = h.simulate(h.HybridModel("m", modes, steps), scenario)
    assert result.outputs[:, 0].tolist() == [0, 1, 32, 5, 160]
    assert result.discrete_outputs == ["low", "low", "b", "low", "b"]


@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_solve_ivp(seed):
    model = random_model(seed)
    scenario = random_scenario(model, seed, 25)
    name, state, expected = "m0", model.initial_state, []
    for row, (time, held) in enumerate(zip(scenario.time, scenario.inputs, strict=True)):
        if row and time > scenario.time[row - 1]:
            A, force = model.modes[name].A, model.modes[name].B @ scenario.inputs[row - 1]
            span = (scenario.time[row - 1], time)
            state = solve_ivp(lambda _, x, A, f: A @ x + f, span, state, args=(A, force), rtol=1e-11, atol=1e-13).y[
                :, -1
            ]
        for step in model.transitions:
            if (step.source, step.event) == (name, scenario.events[row]):
                name, state = step.target, step.reset @ state
                break
        expected.append(model.modes[name].C @ state + model.modes[name].D @ held)
    assert np.allclose(h.simulate(model, scenario).outputs, expected, atol=1e-8)


def test_units_of_the_states_do_not_matter():
    scenario = random_scenario(random_model(1), 1)
    plain, scaled = (h.simulate(random_model(1, decades=decades), scenario).outputs for decades in (0, 7))
    assert np.allclose(plain, scaled, atol=1e-11)


def test_a_stiff_model_keeps_its_slow_pole():
    model = h.HybridModel("m", {"a": h.Mode([[-1e12, 1e12], [1, -2]], [0, 1], [0, 1])})
    assert h.simulate(model, h.Scenario([0, 1], [1, 1])).outputs[1, 0] == pytest.approx(1 - np.exp(-1), abs=1e-11)


@pytest.mark.parametrize("jitter", [0, 1e-5])
def test_nearly_equal_steps_share_one_exponential_and_lose_no_time(jitter):
    flow, clock, vector = Flow(np.array([[0.0, 30], [-30, 0]]), np.zeros((2, 1))), Clock(), np.array([0.0, 1, 0])
    times = 1000 + 0.001 * (np.arange(5001) + jitter * np.random.default_rng(0).random(5001))
    for time, step in zip(times.tolist(), np.diff(times).tolist(), strict=False):
        clock.advance(flow, vector, time, step)
    assert len(clock.anchors) == 1
    assert vector[0] == pytest.approx(np.sin(30 * (times[-1] - times[0])), abs=1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], np.ones((3, 2))), "backwards at row 3"),
        (([0, 1], [[1, 1], [np.nan, 1]]), "row 2"),
        (([0, 1], np.ones((2, 2)), ["", "e2"]), "unknown event 'e2'"),
        (([0, 1], [1, 1]), "The model needs 2"),
    ],
)
def test_bad_scenarios_are_refused(arguments, message):
    with pytest.raises(h.InputError, match=message):
        h.simulate(random_model(0), h.Scenario(*arguments))


def test_further_rows_change_no_result():
    model, run = example("oven"), h.Scenario([0, 25, 25, 40], [9, 5, 5, 0], ["", "open", "close", ""], shown=[0, 2, 3])
    coarse, fine = h.simulate(model, run), h.simulate(model, run.with_rows_every(10))
    assert fine.time.tolist() == [0, 10, 20, 25, 30, 40] and fine.outputs[[0, 3, 5]] == pytest.approx(coarse.outputs)
