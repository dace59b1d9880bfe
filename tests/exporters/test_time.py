"""Time and guards mean the same in the simulator and in every FMU, however the host keeps its clock."""

import ctypes
import math

import fmpy
import numpy as np
import pytest

import hybrid2fmu as h
from tests.exporters.drivers import instance

TARGETS = pytest.mark.parametrize("target", ["python", "c2", "c3"])
ON, OFF = h.Mode([[-1]], [1], [1]), h.Mode([[-1]], [0], [1])


def tank(**rule):
    return h.HybridModel("tank", {"on": ON, "off": OFF}, [h.Transition("on", "full", "off", **rule)])


@TARGETS
@pytest.mark.parametrize(("start", "is_difference"), [(0.0, False), (3e7, False), (3e7, True)])
def test_a_host_that_adds_its_steps_loses_no_sample(fmu_of, tmp_path, target, start, is_difference):
    delay = h.HybridModel("delay", {"a": h.Mode([[0]], [1], [1])}, sample_time=0.001)
    with instance(fmu_of(delay, target), tmp_path) as it:
        it.begin(start)
        time = start
        for k in range(3000 if start else 12_000):
            it.set(u1=k)
            it.fmu.doStep(time, (time + 0.001) - time if is_difference else 0.001)
            time += 0.001
            assert it.get("y1") == k


@TARGETS
def test_nor_does_it_move_a_timer(fmu_of, tmp_path, target):
    with instance(fmu_of(tank(after=5.0), target), tmp_path) as it:
        it.begin(time := 3e7)
        for k in range(1, 5002):
            it.fmu.doStep(time, 0.001)
            time += 0.001
            assert it.get("mode") == 1 + (k >= 5000)


def relay():
    steps = [h.Transition("off", "start", "on", when="u1 > 0"), h.Transition("on", "stop", "off", when="u1 <= 0")]
    return h.HybridModel("relay", {"off": OFF, "on": ON}, steps)


def oscillator(rate=1e10):
    modes = {"up": h.Mode([[-rate]], [rate], [1]), "down": h.Mode([[-rate]], [0], [1])}
    steps = [h.Transition("up", "high", "down", when="y1 >= 0.6"), h.Transition("down", "low", "up", when="y1 <= 0.4")]
    return h.HybridModel("fast", modes, steps)


def test_a_strict_guard_is_false_on_its_threshold_and_fast_switching_is_no_chattering():
    run = h.simulate(relay(), h.Scenario([0, 5, 7, 9], [0, 1, 0, 0]))
    assert run.transitions == [(5, "start"), (7, "stop")]
    half_period, first = math.log(1.5), math.log(2.5)
    assert len(h.simulate(oscillator(), h.Scenario([0, 1e-8], [1, 1])).transitions) == 1 + (100 - first) // half_period


def random_machine(random):
    """Two or three modes in a ring, left by guards, timers or both, and perhaps sampled."""
    period, count = random.choice([None, 0.05]), random.integers(2, 4)
    modes, steps = {}, []
    for k in range(count):
        A = random.normal(size=(2, 2)) - 2.5 * np.eye(2)
        modes[f"m{k}"] = h.Mode(
            np.eye(2) + period * A if period else A, random.normal(size=2) * (period or 1) * 3, [1, 0.3]
        )
        guard = f"y1 + {random.choice([0, 0.5])} * u1 {random.choice(['>', '>=', '<', '<='])} {random.choice([0, 0.2])}"
        rule = {"when": guard if random.random() < 0.8 else None, "after": random.choice([0.05, 0.1, 0.33])}
        steps.append(h.Transition(f"m{k}", f"e{k}", f"m{(k + 1) % count}", random.choice([1, 0.5]) * np.eye(2), **rule))
    return h.HybridModel("machine", modes, steps, sample_time=period)


@pytest.mark.parametrize("target", ["python", "c2"])
@pytest.mark.parametrize("seed", [*range(8), "relay", "fast"])
def test_the_simulator_and_the_fmus_agree_under_uneven_steps(fmu_of, tmp_path, target, seed):
    random = np.random.default_rng(seed if isinstance(seed, int) else 0)
    model = {"relay": relay, "fast": oscillator}[seed]() if isinstance(seed, str) else random_machine(random)
    steps = random.choice([0.05, 0.1, 0.0371, 0.41], 80) * (1e-9 if seed == "fast" else 1)
    inputs = random.choice([-1.0, 0.0, 0.4, 1.0], 80) if seed != "fast" else np.ones(80)
    times = np.array([math.fsum(steps[:k]) for k in range(81)])
    exact = h.simulate(model, h.Scenario(times, np.append(inputs, inputs[-1])))
    with instance(fmu_of(model, target), tmp_path) as it:
        it.begin(u1=inputs[0])
        time = 0.0
        for step, value in zip(steps, inputs, strict=True):
            it.set(u1=value)
            it.fmu.doStep(time, step)
            time += step
        assert it.get("y1") == pytest.approx(exact.outputs[-1, 0], rel=1e-6, abs=1e-12)
        assert it.get("mode") == model.numbers[exact.modes[-1]] and exact.transitions


def test_with_event_mode_the_mode_changes_only_there(fmu_of, tmp_path):
    with instance(fmu_of(tank(when="y1 >= 0.5"), "c3"), tmp_path, event_mode_used=True) as it:
        it.begin(u1=1.0).settle()
        it.fmu.enterStepMode()
        assert it.fmu.doStep(0.0, 1.0)[0] and (it.get("mode"), it.get("y1")) == (1, pytest.approx(1 / math.e))
        it.fmu.enterEventMode()
        it.settle()
        it.fmu.enterStepMode()
        assert not it.fmu.doStep(1.0, 1.0)[0] and it.get("mode") == 2


def test_a_timer_that_has_run_out_asks_for_event_mode(fmu_of, tmp_path):
    with instance(fmu_of(tank(when="y1 >= 0.5", after=0.1), "c3"), tmp_path, "ModelExchange") as it:
        it.begin(u1=1.0).settle()
        it.fmu.enterContinuousTimeMode()
        for time in (0.05, 0.1):
            it.fmu.setTime(time)
            it.fmu.setContinuousStates((ctypes.c_double * 1)(1 - math.exp(-time)), 1)
            assert it.fmu.completedIntegratorStep()[0] == (time == 0.1)


def test_two_impacts_in_one_step_of_the_solver(fmu_of):
    flying = h.Mode(np.kron(np.eye(2), [[0, 1], [0, 0]]), [0, -1, 0, -1], np.eye(4)[[0, 2]])
    steps = [
        h.Transition("a", f"lands{k}", "a", np.diag(np.where(np.arange(4) == 2 * k - 1, -0.9, 1)), f"y{k} <= 0")
        for k in (1, 2)
    ]
    model = h.HybridModel("balls", {"a": flying}, steps, inputs=[h.Signal("g", start=9.81)], initial_state=[1, 0, 1, 0])
    options = {"fmi_type": "ModelExchange", "solver": "Euler", "step_size": 1e-3, "output_interval": 1e-3}
    end = fmpy.simulate_fmu(str(fmu_of(model, "c2")), stop_time=1, **options)[-1]
    assert end["y1"] == end["y2"] == pytest.approx(0.71, abs=0.02)


def test_the_modelica_text_takes_an_event_at_the_instant_of_a_sample(tmp_path):
    rumoca = pytest.importorskip("rumoca")
    modes = {"low": h.Mode([[0]], [1], [1]), "high": h.Mode([[0]], [10], [1])}
    model = h.HybridModel("gain", modes, [h.Transition("low", "go", "high")], sample_time=0.25)
    text = h.export(model, tmp_path / "gain.mo", backend="modelica").read_text()
    bench = "model Bench gain it(u1 = 1, event_go = if time >= 0.5 then 1 else 0); end Bench;"
    assert rumoca.Session().loads(text + bench, model="Bench").simulate(t=(0, 0.9), dt=0.05)["it.y1"][-1] == 10
