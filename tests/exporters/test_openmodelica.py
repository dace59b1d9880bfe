"""The Modelica text and the C FMU in OpenModelica itself, against closed forms and the simulator."""

import re
import shlex
import subprocess
from pathlib import Path

import fmpy
import numpy as np
import pytest

import hybrid2fmu as h
from tests import openmodelica as om
from tests.samples import ROOT, example

pytestmark = pytest.mark.usefixtures("omc", "cli")


def heater(when=None, **options):
    modes = {"on": h.Mode([[-1]], [1], [1]), "off": h.Mode([[-1]], [0], [1])}
    steps = [h.Transition("on", "stop", "off", when=when)]
    return h.HybridModel("plant", modes, steps, **{"inputs": ["u"], "outputs": ["y"]} | options)


def as_text(model, body, stop):
    return om.simulate(body, stop, h.export(model, "plant.mo", backend="modelica"))


def test_guards_at_their_threshold_and_in_feedback_and_small_states():
    """One run serves several models, since compiling is what takes the time."""
    resonator = h.HybridModel("small", {"a": h.Mode([[0, 1], [-100, -0.2]], [0, 1e-7], [1e9, 0])})
    hiding = heater("noEvent >= 0.75", inputs=[h.Signal("abs", min=0, max=9)], outputs=["noEvent"])
    models = {"jump": heater("u >= 1"), "fed": heater("y >= 0.75"), "small": resonator, "hiding": hiding}
    files = [h.export(model, f"{name}.mo", backend="modelica", name=name) for name, model in models.items()]
    body = """jump a(u = if time >= 1 then 1 else 0, event_stop = 0);
        fed b(u = if b.mode == 1 then 1.5 else 0, event_stop = 0);
        fed c(u = 1.5, guards_enabled = false, event_stop = if c.y >= 0.75 then 1 else 0);
        fed d(u = 0.5, event_stop = 0, steady_start = true);
        fed e(u = 0.5, event_stop = 0, x_start = {2}, mode_start = fed.Mode.off);
        hiding f(abs = 1.5, event_stop = 0);
        small g(u1 = 1);"""
    found = om.simulate(body, 10, *files)
    assert np.abs(found["a.y"]).max() < 1e-6 and found["a.mode"][-1] == 2
    for name in ("b.y", "c.y", "f.noEvent"):
        assert om.at(found, name, 1) == pytest.approx(1.5 / np.e, rel=1e-5)
    assert (om.at(found, "d.y", 0), om.at(found, "e.y", 1)) == pytest.approx((0.5, 2 / np.e), rel=1e-5)
    assert found["g.y1"][-1] == pytest.approx(h.simulate(resonator, h.Scenario([0, 10], [1, 1])).outputs[-1, 0], 1e-3)


def test_sampled_models_in_loops():
    lag = h.HybridModel("lag", {"a": h.Mode([[0.5]], [1], [1])}, sample_time=0.1)
    modes = {"rising": h.Mode([[0.9]], [0.1], [1]), "holding": h.Mode([[1]], [0], [1])}
    held = h.HybridModel("held", modes, [h.Transition("rising", "hold", "holding", when="y1 >= 0.3")], sample_time=0.1)
    files = [h.export(model, f"{model.name}.mo", backend="modelica") for model in (lag, held)]
    body = """discrete Real command(start = 0, fixed = true);
        lag a(u1 = command);
        held b(u1 = 1 - b.y1, event_hold = 0);
        held c(u1 = 1, guards_enabled = false, event_hold = if time >= 0.3 then 1 else 0);
        equation when sample(0, 0.1) then command = 1 - a.y1; end when;"""
    found = om.simulate(body, 2, *files)
    steps = np.arange(20)
    assert om.at(found, "a.y1", 0.05 + steps / 10) == pytest.approx(2 / 3 * (1 - (-0.5) ** steps))
    assert (found["b.y1"][-1], found["b.mode"][-1]) == pytest.approx((0.5 * (1 - 0.8**5), 2))
    assert found["c.y1"][-1] == pytest.approx(1 - 0.9**3)


def test_resets_and_timers_as_in_the_simulator():
    model, run = example("thermostat"), h.Scenario([0, 3000], [[1500], [1500]])
    bindings = [f"{model.inputs[0].name} = 1500", *(f"event_{event} = 0" for event in model.events)]
    found, exact = as_text(model, f"thermostat p({', '.join(bindings)});", 3000), h.simulate(model, run)
    assert len(exact.transitions) > 2
    assert found[f"p.{model.outputs[0].name}"][-1] == pytest.approx(exact.outputs[-1, 0], rel=1e-4)


@pytest.mark.parametrize("name", ["gosea", "oven"])
def test_the_package_runs_both_blocks_through_their_modes(cli, name):
    told = cli(
        "build --order 2 --no-refine --no-report --backend modelica -o out --json", ROOT / "models" / f"{name}.toml"
    )
    found = om.simulate("", 9 if name == "gosea" else 9000, f"out/{name}_package.mo", name=f"{name}_package.Example")
    assert len(set(found["reduced.mode"])) > 1 and (found["reduced.mode"] == found["original.mode"]).all()
    assert 0 < np.abs(found["error[1]"]).max() <= next(iter(told["peak_bounds"].values()))


def test_a_block_needs_no_connection_for_an_event_that_is_not_used():
    h.export(heater(), "plant_package.mo", backend="modelica")
    body = "plant_package.Block a(u = 1), b(u = 1, use_event_stop = true, event_stop = time >= 1);"
    found = om.simulate(body, 3, "plant_package.mo")
    assert (found["a.y"][-1], found["b.y"][-1]) == pytest.approx((1 - np.exp(-3), np.exp(-2) - np.exp(-3)), rel=1e-5)


def test_the_wrapper_passes_events_into_an_imported_fmu(compiler):
    h.export(heater("y >= 0.75"), "plant.fmu", backend="c")
    body = """plant_OpenModelica a(u = 1, guards_enabled = false, event_stop = if time >= 2 then 1 else 0);
        plant_me_FMU b(u = 1.5, event_stop = 0);"""
    found = om.simulate_imported(body, 3, "plant.fmu", "plant")
    assert found["a.y"][-1] == pytest.approx(np.exp(-1) - np.exp(-3), rel=1e-3)
    assert om.at(found, "b.y", 1) == pytest.approx(1.5 / np.e, rel=1e-3)


def test_the_page_leads_from_a_model_to_its_replacement(cli, compiler):
    page = (ROOT / "docs" / "modelica.md").read_text(encoding="utf-8")
    for file, script in zip(("export.mos", "both.mos"), re.findall(r"```modelica\n(.*?)```", page, re.S), strict=True):
        Path(file).write_text(script)
    shown = ""
    for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.S)).splitlines():
        program, *words = shlex.split(line)
        if program == "omc":
            shown += subprocess.run([program, *words], capture_output=True, text=True, check=True).stdout
        else:
            shown += cli(" ".join(words)).output
    assert re.search(r"18 reduced to \d\n.*the recovered model under equal events.*passed", shown, re.S)
    assert "frozen at their values: h." in shown and "not linear" not in shown
    assert "--switch fan=0,1,2" in cli("build Cabinet.fmu -o other", status=2).output

    def interface(path):
        ports = (v for v in fmpy.read_model_description(path).modelVariables if v.causality in ("input", "output"))
        starts = {"false": 0.0, "true": 1.0}
        return {
            (v.name, v.type, v.unit, v.description, v.causality == "input" and float(starts.get(v.start, v.start)))
            for v in ports
        }

    assert interface("out/reduced.fmu") == interface("Cabinet.fmu")
    both = om.results("Both")
    assert np.abs(np.diff(both["small.heating"])).sum() == np.abs(np.diff(both["plant.heating"])).sum() > 10
    assert np.abs(both["small.T_load"] - both["plant.T_load"]).max() < 0.01 * np.ptp(both["plant.T_load"])
    body = "Cabinet_reduced_OpenModelica p(T_set = 330, T_room = 290, fan = 1, door = time >= 500);"
    imported = om.simulate_imported(body, 1000, "out/reduced.fmu", "Cabinet_reduced")
    run = h.Scenario([0, 500, 1000], [[290, 330]] * 3, switches={"fan": [1] * 3, "door": [False, True, True]})
    exact = h.simulate(h.load("out/reduced.json"), run).outputs[-1, 1]
    assert imported["p.T_load"][-1] == pytest.approx(exact, abs=0.01)
    assert both["small.T_load"][np.searchsorted(both["time"], 1000)] == pytest.approx(exact, abs=0.05)


TWO_LAGS = """model P
  input Real u(start = 2); input Boolean open(start = %s); output Real y;
  Real a(start = 1, fixed = true), b(start = 5, fixed = true);
equation
  der(a) = -a + u%s; der(b) = a - (if open then 4 else 2) * b; y = b;
end P;"""


def test_linearize_away_from_rest_gives_the_plant_with_its_switch(cli):
    for value in ("false", "true"):
        om.run_script(f'loadString("{TWO_LAGS % (value, "")}"); linearize(P, stopTime = 0, cflags = "-O0");')
        Path("linearized_model.mo").rename(f"{value}.mo")
    assert (
        "not at rest" in cli("import false.mo true.mo --switch open=false,true --keep-operating-point -o m.json").output
    )
    model = h.load("m.json")
    assert ([one.name for one in model.inputs], list(model.when.values())) == (
        ["u"],
        [[{"open": False}], [{"open": True}]],
    )
    Path("s.csv").write_text("time,u,open\n0,2,0\n1,2,1\n30,2,1\n")
    outputs = h.simulate(model, h.load_scenario("s.csv", model)).outputs[:, 0]
    assert outputs == pytest.approx([5, 1 - np.exp(-1) + 5 * np.exp(-2), 0.5], rel=1e-5)


def test_a_step_in_time_becomes_a_timer_and_else_draws_a_warning(cli):
    source = TWO_LAGS % ("false", " + (if time > 0.5 then 3 else 0)")
    om.run_script(
        f'loadString("{source}"); buildModelFMU(P, version = "2.0", fmuType = "me", platforms = {{"static"}});'
    )
    assert [step.after for step in h.import_model("P.fmu", parameters=[{"open": 1}]).transitions] == pytest.approx(
        [0.5]
    )
    assert "depends on time, which moves y" in cli("import P.fmu --parameters open=true --outputs y -o m.json").output
    assert h.load("m.json").modes["open_1"].A[1, 1] == pytest.approx(-4)
