"""Guards, timers and samples, against closed forms, in the simulator and in every kind of export."""

import math
import re
from dataclasses import replace

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from scipy import optimize

import hybrid2fmu as h
from hybrid2fmu import limits
from tests import openmodelica as om
from tests.exporters import drivers
from tests.samples import example, rod

T = h.Transition
STEPPED = ["simulate", "python", "c2", "c3"]


def thermostat(low=1.0, high=2.0):
    """y' = 3 − y while on, and −y while off."""
    modes = {"on": h.Mode([[-1]], [[3]], [[1]]), "off": h.Mode([[-1]], [[0]], [[1]])}
    steps = [T("on", "hot", "off", when=f"y1 >= {high}"), T("off", "cold", "on", when=f"y1 <= {low}")]
    return h.HybridModel("thermostat", modes, steps)


def ball(floor=0.0, bounce=0.8):
    """Dropped from 5 m under a gravity of 10 m/s², it lands after 1 s, and comes to rest at (1 + e) / (1 − e) s."""
    mode = h.Mode([[0, 1], [0, 0]], [[0], [0]], [[1, 0]], offset=[0, -10])
    step = T("air", "bounce", "air", np.diag([1, -bounce]), when=f"y1 <= {floor}")
    return h.HybridModel("ball", {"air": mode}, [step], initial_state=[5 + floor, 0])


def stopwatch(A, B, C, when, start=None):
    """The last state counts the time until the guard is first true, and is the output from then on."""
    size = len(A)
    first = h.Mode(np.pad(A, (0, 1)), np.append(B, 0), np.append(C, 0), offset=np.eye(size + 1)[-1])
    modes = {"wait": first, "done": h.Mode([[0]], [[0]], [[1]])}
    step = T("wait", "stop", "done", np.eye(size + 1)[-1:], when=when)
    return h.HybridModel("watch", modes, [step], initial_state=None if start is None else [*start, 0])


def pulses():
    """It counts the time for which it is high: 0.3 s in every second."""
    modes = {"high": h.Mode([[0]], [[1]], [[1]]), "low": h.Mode([[0]], [[0]], [[1]])}
    return h.HybridModel("pulses", modes, [T("high", "fall", "low", after=0.3), T("low", "rise", "high", after=0.7)])


def counter():
    """Sampled: it adds up its input until that makes 3, then halves for two samples, and starts again."""
    modes = {"up": h.Mode([[1]], [[1]], [[1]], [[0.25]]), "down": h.Mode([[0.5]], [[0]], [[1]])}
    steps = [T("up", "full", "down", when="y1 >= 3"), T("down", "again", "up", after=0.2)]
    return h.HybridModel("counter", modes, steps, sample_time=0.1)


def integrators():
    """Five in a chain, the last all but exact, so that y = t⁵/120. A timer that changes nothing cuts the steps."""
    mode = h.Mode(np.eye(5, k=1) - np.diag([0, 0, 0, 0, 1e-17]), np.eye(5)[-1], np.eye(5)[0])
    return h.HybridModel("chain", {"a": mode, "b": mode}, [T("a", "go", "b", after=1.0)])


def rocket():
    """It lifts off from rest, where the guard for its landing is on its threshold with no slope."""
    modes = {"air": h.Mode([[0, 1], [0, 0]], [0, 1], [1, 0]), "ground": h.Mode(np.zeros((2, 2)), [0, 0], [1, 0])}
    return h.HybridModel("rocket", modes, [T("air", "land", "ground", when="y1 <= 0")])


def bounces(count):
    return [1 + sum(2 * 0.8**k for k in range(1, number + 1)) for number in range(count)]


_LN2, _LN3 = math.log(2), math.log(3)
_SPIKE = optimize.brentq(lambda t: math.exp(-1e5 * t) - math.exp(-2e5 * t) - 0.2499, 0, _LN2 / 1e5, xtol=1e-20)
CASES = {  # the model, the length of a run with unit input, and its last output and mode
    "thermostat": (thermostat(), 3.0, (2 * math.exp(_LN3 + 2 * _LN2 - 3), 2)),
    "ball": (ball(), 4.0, (5.12 * (4 - bounces(3)[-1]) - 5 * (4 - bounces(3)[-1]) ** 2, 1)),
    "timers": (pulses(), 4.5, (1.5, 2)),
    "grazing": (
        stopwatch([[0, 1], [-1, 0]], [0, 0], [1, 0], "y1 >= 0.999999", [0, 1]),
        2 * math.pi,
        (math.asin(0.999999), 2),
    ),
    "near miss": (stopwatch([[0, 1], [-1, 0]], [0, 0], [1, 0], "y1 >= 1.000001", [0, 1]), 20.0, (math.sin(20), 1)),
    "spike": (stopwatch(np.diag([-1e5, -2e5]), [1e5, 2e5], [-1, 1], "y1 >= 0.2499"), 10.0, (_SPIKE, 2)),
    "true at the start": (stopwatch([[-1]], [1], [1], "y1 + u1 > 0.5"), 1.0, (0, 2)),
    "integrators": (integrators(), 2.0, (32 / 120, 2)),
    "lift-off": (rocket(), 2.0, (2, 1)),
    "sampled": (counter(), 0.85, (1.375, 2)),
}
SMOOTH = ["thermostat", "ball", "timers", "true at the start", "lift-off", "sampled"]


def run(model, target, fmu_of, folder, length, steps, start=0.0):
    times = np.linspace(start, start + length, steps + 1)
    if target == "simulate":
        result = h.simulate(model, h.Scenario(times, np.ones(steps + 1)))
        return result.outputs[-1, 0], model.numbers[result.modes[-1]]
    with drivers.instance(fmu_of(model, target), folder) as it:
        it.begin(start, **drivers.ones(model))
        for time in times[:-1]:
            it.fmu.doStep(time, length / steps)
        return it.get(model.outputs[0].name), it.get("mode")


def imported(path, kind, length, **options):
    names = [v.name for v in fmpy.read_model_description(path).modelVariables if v.causality == "input"]
    options = {"start_values": {names[0]: 1}, "output_interval": length / 2, "relative_tolerance": 1e-10} | options
    return fmpy.simulate_fmu(str(path), fmi_type=kind, stop_time=length, record_events=True, **options)


@pytest.mark.parametrize("target", STEPPED)
@pytest.mark.parametrize("case", CASES)
def test_closed_forms_hold_for_any_step_and_start(fmu_of, tmp_path, case, target):
    model, length, known = CASES[case]
    for steps, start in ((1, 0.0), (7, 0.0), (170, 12.3)):
        found = run(model, target, fmu_of, tmp_path / str(steps), length, steps, start)
        assert found == pytest.approx(known, rel=1e-9, abs=1e-15)


@pytest.mark.parametrize("target", ["c2", "c3"])
@pytest.mark.parametrize("case", SMOOTH)
def test_model_exchange(fmu_of, case, target):
    model, length, known = CASES[case]
    assert validate_fmu(str(fmu_of(model, target))) == []
    last = imported(fmu_of(model, target), "ModelExchange", length)[-1]
    assert (last["y1"], last["mode"]) == pytest.approx(known, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("case", SMOOTH)
def test_modelica(tmp_path, case):
    model, length, known = CASES[case]
    found = drivers.modelica(model, None, tmp_path, [{}], steps=length / drivers.STEP)
    assert found == pytest.approx(known, rel=2e-4, abs=1e-9)


def test_the_simulator_reports_the_event_times():
    times, events = zip(*h.simulate(thermostat(), h.Scenario([0, 3], [1, 1])).transitions, strict=True)
    assert events == ("hot", "cold", "hot") and times == pytest.approx(_LN3 + _LN2 * np.arange(3), rel=1e-13)
    times = [time for time, _ in h.simulate(ball(), h.Scenario([0, 8], [0, 0])).transitions]
    assert times == pytest.approx(bounces(10), rel=1e-13)


@pytest.mark.parametrize("event_mode", [False, True])
@pytest.mark.parametrize(("model", "first"), [(thermostat(), _LN3), (pulses(), 0.3), (counter(), 0.3)])
def test_fmi3_returns_early_where_that_is_allowed(fmu_of, tmp_path, model, first, event_mode):
    with drivers.instance(fmu_of(model, "c3"), tmp_path, event_mode_used=event_mode, early_return_allowed=True) as it:
        it.begin(u1=1.0)
        if event_mode:
            it.settle(), it.fmu.enterStepMode()
        has_event, _, is_early, reached = it.fmu.doStep(0, 10)
        assert (has_event, is_early, reached) == (event_mode, True, pytest.approx(first, rel=1e-13))
        if event_mode:
            assert it.get("mode") == 1
            it.fmu.enterEventMode(), it.settle()
        assert it.get("mode") == 2


ENDLESS = {
    "Zeno": (ball(), "At time (9|8.9999).* air --bounce--> air"),
    "Zeno above zero": (ball(-3.0, 0.99), "At time (199|198.9).* air --bounce--> air"),
    "no hysteresis": (thermostat(2.0, 2.0), r"At time 1.098612.*(?=.*on --hot--> off)(?=.*off --cold--> on)"),
    "overlap": (thermostat(2.5, 2.0), r"At time 1.098612.*chattering"),
}


@pytest.mark.parametrize("case", ENDLESS)
@pytest.mark.parametrize("steps", [1, 500])
def test_endless_switching_stops_with_its_cause(fmu_of, tmp_path, capfd, case, steps):
    model, message = ENDLESS[case]
    with pytest.raises(h.InputError, match=message):
        run(model, "simulate", fmu_of, tmp_path, 400.0, steps)
    for target in ("c2", "python"):
        with pytest.raises(fmpy.fmi1.FMICallException):
            run(model, target, fmu_of, tmp_path / target, 400.0, steps)
        assert re.search(message, "".join(capfd.readouterr()))


def test_endless_switching_stops_model_exchange(fmu_of):
    for case in ("Zeno", "no hysteresis"):
        with pytest.raises((fmpy.fmi1.FMICallException, RuntimeError)):
            imported(fmu_of(ENDLESS[case][0], "c2"), "ModelExchange", 10.0, timeout=20)


def test_a_late_start_is_no_chattering_but_a_timer_below_the_clocks_resolution_is():
    quick = thermostat().replace(modes={k: m.replace(A=1e4 * m.A, B=1e4 * m.B) for k, m in thermostat().modes.items()})
    counts = [len(h.simulate(quick, h.Scenario([start, start + 2**-6], [1, 1])).transitions) for start in (0, 1.7e9)]
    assert counts[0] == counts[1] > 200
    ticking = pulses().replace(transitions=[replace(step, after=1e-7) for step in pulses().transitions])
    with pytest.raises(h.InputError, match="without end"):
        h.simulate(ticking, h.Scenario([1.7e9, 1.7e9 + 1], [1, 1]))


def test_what_is_due_acts_before_inputs_that_change_in_event_mode(fmu_of, tmp_path):
    steps = [T("a", "timer", "b", after=1.0), T("b", "seen", "c", when="u1 >= 0.5")]
    model = h.HybridModel("order", dict.fromkeys("abc", h.Mode([[0]], [[1]], [[1]])), steps)
    with drivers.instance(fmu_of(model, "c3"), tmp_path, event_mode_used=True, early_return_allowed=True) as it:
        it.begin(u1=1.0).settle(), it.fmu.enterStepMode(), it.fmu.doStep(0, 2), it.fmu.enterEventMode()
        it.set(u1=0.0), it.settle()
        assert (it.get("mode"), it.get("u1")) == (3, 0)


def test_too_many_transitions_in_one_step_are_refused(fmu_of, tmp_path, capfd):
    with pytest.raises(fmpy.fmi1.FMICallException):
        run(pulses(), "c2", fmu_of, tmp_path, 1e6, 1)
    assert "more than 100,000 transitions in one step" in capfd.readouterr().out


@pytest.mark.parametrize("target", [*STEPPED, "modelica"])
def test_the_order_at_one_instant(fmu_of, tmp_path, target):
    """The timer goes first, then the outside event, then the first of two guards that are true on entry."""
    modes = dict.fromkeys("abcdef", h.Mode([[0]], [[1]], [[1]]))
    steps = [T("a", "timer", "b", after=1.0), T("a", "push", "f"), T("b", "push", "c")]
    steps += [T("c", "first", "d", when="y1 >= 0.5"), T("c", "second", "e", when="y1 >= 0")]
    model = h.HybridModel("order", modes, steps, events=["second", "push", "first", "timer"])
    if target == "modelica":
        assert drivers.modelica(model, None, tmp_path, [{}] * 4 + [{"event_push": 1}])[1] == 4
    elif target == "simulate":
        assert h.simulate(model, h.Scenario([0, 1], [1, 1], ["", "push"])).modes[-1] == "d"
    else:
        assert drivers.co_simulation(model, fmu_of(model, target), tmp_path, [{}] * 4 + [{"event_push": 1}])[1] == 4


@pytest.mark.parametrize("target", ["python", "c2", "c3"])
@pytest.mark.parametrize("model", [pulses(), counter(), thermostat()])
def test_saved_state_holds_the_timers_and_guards_can_be_turned_off(fmu_of, tmp_path, model, target):
    with drivers.instance(fmu_of(model, target), tmp_path / "a") as it:
        it.begin(u1=1.0).fmu.doStep(0, 0.45)
        saved, runs = it.state("serialize", it.state("get")), []
        for _ in range(2):
            it.fmu.doStep(0.45, 1.72)
            runs.append((it.get("y1"), it.get("mode")))
            it.state("set", it.state("deserialize", saved))
        assert runs[0] == runs[1] == pytest.approx(run(model, "simulate", fmu_of, tmp_path, 2.17, 1))
    with drivers.instance(fmu_of(model, target), tmp_path / "b") as it:
        it.begin(u1=1.0, guards_enabled=False).fmu.doStep(0, 2.17)
        known = run(model.without_guards(), "simulate", fmu_of, tmp_path, 2.17, 1)
        assert (it.get("y1"), it.get("mode"), it.get("guards_enabled")) == (pytest.approx(known[0]), 1, False)


@pytest.mark.parametrize("target", ["python", "c2", "c3"])
def test_a_sampled_fmu_reads_inputs_only_at_samples(fmu_of, tmp_path, target):
    with drivers.instance(fmu_of(counter().without_guards(), target), tmp_path) as it:
        it.begin()
        seen = []
        for number, value in enumerate([4.0, 99, 99, 99, 8, 99]):
            it.set(u1=value)
            it.fmu.doStep(0.025 * number, 0.025)
            seen.append(it.get("y1"))
    assert seen == [1, 1, 1, 4 + 99 / 4, 6, 6]


@pytest.mark.parametrize("target", ["simulate", "c2"])
def test_a_large_model_fires_when_the_same_model_in_dense_form_does(fmu_of, tmp_path, monkeypatch, target):
    mode = rod(40, 1).modes["fan0"]
    mode = mode.replace(B=mode.B[:, :1], C=mode.C[:1], D=None)
    steady = h.simulate(h.HybridModel("m", {"on": mode}), h.Scenario([0, 1e3], [1, 1])).outputs[-1, 0]
    steps = [T("on", "hot", "off", when=f"y1 >= {steady / 2}"), T("off", "wake", "on", after=0.2)]
    model = h.HybridModel("large", {"on": mode, "off": mode.replace(B=0 * mode.B)}, steps)
    dense = h.simulate(model, h.Scenario([0, 2], [1, 1]))
    monkeypatch.setattr(limits, "GUARDED_STATES", 10)
    assert len(dense.transitions) > 2
    assert run(model, target, fmu_of, tmp_path, 2.0, 3)[0] == pytest.approx(dense.outputs[-1, 0], rel=1e-6)


def test_the_example_thermostat_holds_its_room():
    result = h.simulate(example("thermostat"), h.Scenario(np.arange(0, 40_000, 100), np.full(400, 1500)))
    assert len(result.transitions) > 10 and np.abs(result.outputs[200:] - 15).max() < 1


def test_the_filtered_oscillator_in_modelica(shared, tmp_path):
    model = h.load(shared / "models" / "filtosc.toml")
    model = model.replace(inputs=[replace(model.inputs[0], min=None, max=None)])
    known = run(model, "simulate", None, None, 20.0, 1)
    assert drivers.modelica(model, None, tmp_path, [{}], steps=80) == pytest.approx(known, abs=1e-4)


def test_the_filtered_oscillator(shared, fmu_of, tmp_path):
    model, first = h.load(shared / "models" / "filtosc.toml"), [1.0839, 1.4118, 2.6559]
    model = model.replace(inputs=[replace(model.inputs[0], min=None, max=None)])
    exact = h.simulate(model, h.Scenario([0, 20], [0, 0]))
    assert len(exact.transitions) == 25 and [t for t, _ in exact.transitions[:3]] == pytest.approx(first, abs=1e-4)
    for target, kind, step in [(target, "CoSimulation", step) for target in STEPPED[1:] for step in (1e-3, 5.0)] + [
        (target, "ModelExchange", 5.0) for target in STEPPED[2:]
    ]:
        result = imported(fmu_of(model, target), kind, 20.0, start_values={}, output_interval=step)
        assert list(result[-1])[1:4] == pytest.approx(exact.outputs[-1], abs=1e-9 if kind[0] == "C" else 1e-6)
        if kind == "ModelExchange" or step < 1:
            changes = result["time"][1:][np.diff(result["mode"]) != 0]
            assert len(changes) == 25 and changes[:3] == pytest.approx(first, abs=1e-3)


def regulated():
    """y' = drive − rate · y. A hidden output turns the drive off for good, and a switch doubles it until then."""

    def mode(drive):
        corners = [h.Mode([[-rate]], [[drive]], [[1], [2]]) for rate in (1, 3)]
        return corners[0].replace(corners=corners)

    steps = [T("low", "boosted", "high"), T("high", "calmed", "low"), T("high", "hot", "off", when="twice > 1")]
    return h.HybridModel(
        "regulated",
        {"low": mode(1), "high": mode(2), "off": mode(0)},
        [*steps, T("off", "cold", "off", when="y < 0.1", warn=True)],
        inputs=["u"],
        outputs=["y", h.Signal("twice", hidden=True)],
        switches=[h.Switch("boost", [False, True], False)],
        when={"boosted": [{"boost": True}], "calmed": [{"boost": False}]},
        parameters=[h.Parameter("rate", 1, 3)],
        mode_outputs=[h.ModeOutput("heating", {"low": True, "high": True, "off": False})],
    )


_REGULATED = 0.5 * math.exp(_LN2 - 2)
"""At a rate of 2 it reaches 0.5 after ln(2) / 2 s, and then decays until 1 s."""


@pytest.mark.parametrize("target", ["python", "c2", "c3"])
def test_switches_guards_parameters_and_mode_outputs_work_together(fmu_of, tmp_path, target, capfd):
    path = fmu_of(regulated(), target)
    outputs = [one.name for one in fmpy.read_model_description(path).modelVariables if one.causality == "output"]
    assert outputs == ["y", "heating"] and not validate_fmu(str(path))
    with drivers.instance(path, tmp_path, debug_logging=True) as it:
        it.begin(u=1, rate=2, boost=True).fmu.doStep(0, 0.25)
        assert it.get("heating")
        it.fmu.doStep(0.25, 0.75)
        assert it.get("y") == pytest.approx(_REGULATED) and not it.get("heating")
        assert "--cold-->" not in "".join(capfd.readouterr())
        it.fmu.doStep(1, 1)
        assert target == "python" or "--cold-->" in "".join(capfd.readouterr())


def test_they_do_so_in_the_simulator_and_in_a_file(tmp_path):
    h.save(regulated(), tmp_path / "regulated.toml")
    run = h.Scenario([0, 1], [1, 1], parameters=[[2], [2]], switches={"boost": [True, True]})
    found = h.simulate(h.load(tmp_path / "regulated.toml"), run)
    assert found.outputs[-1, 0] == pytest.approx(_REGULATED) and found.modes[-1] == "off" and not found.warning


def test_they_do_so_in_openmodelica(omc, cli):
    text = h.export(regulated(), "regulated.mo", backend="modelica")
    found = om.simulate("regulated p(u = 1, rate = 2, boost = true);", 1, text)
    assert found["p.y"][-1] == pytest.approx(_REGULATED, rel=1e-5) and not found["p.heating"][-1]
