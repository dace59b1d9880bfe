"""Kept poles in awkward units, edited files, and the one list of conditions."""

import dataclasses
import html
import inspect
import zipfile
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag

import hybrid2fmu as h
from hybrid2fmu.model import frame
from hybrid2fmu.proof.coordinates import Coordinates
from tests.samples import ROOT, chain, example, rod

CASES = ROOT / "tests" / "cases" / "claims"


def case(name):
    return h.load(CASES / f"{name}.toml")


def largest_error(model, reduced, seconds, events=None):
    run = h.Scenario([0, seconds], [1, 1], events).with_rows_every(seconds / 500)
    return np.abs(h.simulate(model, run).outputs - h.simulate(reduced, run).outputs).max()


def test_a_coupling_that_its_unit_makes_small_is_kept():
    model = case("sensor")
    reduction = h.reduce(model)
    assert reduction.model.size == 3 and h.check(model, reduction.model, reduction.certificate).certified
    assert 0.01 < largest_error(model, reduction.model, 20) <= reduction.peak_bounds["node"] < 0.04


@pytest.mark.parametrize(
    ("row", "column", "entry", "reason"),
    [(4, 0, 1e-6, "out to"), (4, 0, 1e-200, "out to"), (2, 5, 1e-200, "in from"), (2, 0, -1e6 - 1e-6, "")],
)
def test_a_coupling_of_one_mode_with_a_rigid_body_is_never_dropped(row, column, entry, reason):
    off = case("stage").modes["off"]
    A = off.A.copy()
    A[row, column] = entry
    with pytest.raises(h.CertificationError, match=f"cannot be split off: A of mode 'on' has a coupling {reason}"):
        h.reduce(case("stage").replace(modes={"off": off, "on": off.replace(A=A)}))


@pytest.mark.parametrize(
    ("name", "reason"),
    [("stage", "has a coupling out"), ("sensor", "has a coupling out"), ("pump", "timer of a --kick")],
)
def test_a_false_claim_of_an_earlier_release_fails(name, reason):
    folder = ROOT / "tests" / "released" / "false-claims" / name
    with pytest.raises(h.CheckError, match=reason):
        h.check(case(name), h.load(folder / "reduced.json"), h.load_certificate(folder / "certificate.npz"))


def test_a_certificate_cannot_widen_the_round_off_or_mix_the_states_first():
    model = case("meter")
    reduction = h.reduce(model, 2)
    (split,) = reduction.certificate.before
    for before, reason in (
        ([replace(split, round_off=1e-9)], "no more than 1e-12"),
        ([Coordinates({1: np.eye(3)}), split], "comes after one that mixes"),
    ):
        with pytest.raises(h.CheckError, match=reason):
            h.check(model, reduction.model, replace(reduction.certificate, before=before))


@pytest.mark.parametrize("seed", [None, 0, 1, 2])
def test_a_resettable_integrator_is_reduced_as_if_it_were_not_there(seed):
    """Turned by a random rotation, the reset of the other states is the identity only to round-off."""
    T = np.eye(3) if seed is None else np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    meter = case("meter")
    mode, (step,) = meter.modes["run"], meter.transitions
    model = meter.replace(
        modes={"run": h.Mode(T @ mode.A @ T.T, T @ mode.B, mode.C @ T.T)},
        transitions=[replace(step, reset=T @ step.reset @ T.T)],
    )
    reduction, lags = h.reduce(model, 2), h.HybridModel("lags", {"run": h.Mode(np.diag([-1, -2]), [1, 1], [1, 1])})
    assert reduction.error_bound == pytest.approx(h.reduce(lags, 1).error_bound, rel=1e-2)
    assert h.check(model, reduction.model, reduction.certificate).most_transitions is None
    assert reduction.model.transitions[0].reset == pytest.approx(np.diag([0, 1]))
    assert h.inspect(model)["certified"]


def test_a_reset_that_feeds_an_integrator_from_the_other_states_is_named():
    meter = case("meter")
    feeding = replace(meter.transitions[0], reset=[[1, 0, 0], [0, 1, 0], [1, 0, 0]])
    with pytest.raises(h.CertificationError, match="reset of run --zero--> run has a coupling in from"):
        h.reduce(meter.replace(transitions=[feeding]))


def test_a_reset_of_a_state_that_no_output_sees_is_no_traceback():
    meter = case("meter")
    model = meter.replace(modes={"run": meter.modes["run"].replace(C=[1, 1, 0])})
    reduction = h.reduce(model, 1)
    assert h.check(model, reduction.model, reduction.certificate).error_bound == pytest.approx(0.038, rel=0.02)


def test_a_projection_pays_for_a_start_that_only_the_reduced_model_has():
    mode = h.Mode(chain(1300), np.eye(1300)[400], np.eye(1300)[900])
    warm = h.HybridModel("rod", {"only": mode}, initial_state=np.full(1300, 20.0))
    reduction = h.reduce(warm, 5, refine=False)
    assert reduction.record.steps[0]["kind"] == "projection"
    with pytest.raises(h.CheckError, match="below the proved one"):
        h.check(warm.replace(initial_state=None), reduction.model, reduction.certificate)


def test_a_large_mass_matrix_that_is_taken_as_symmetric_is_a_condition():
    E = sparse.diags_array([0.1, 1, 0.1 + 1e-16], offsets=[-1, 0, 1], shape=(610, 610))
    model = rod(610, 1)
    model = model.replace(modes={"fan0": model.modes["fan0"].replace(E=E)})
    assert h.reduce(model, 2, refine=False).record.model_round_off == 1e-14


@cache
def thermostat():
    model = example("thermostat", ranged=True)
    return model, h.reduce(model, 4)


def edits(model):
    """For each field of a model and of its parts, the model with another value in it."""
    (name, mode), step = next(iter(model.modes.items())), next(one for one in model.transitions if one.when)
    signal, size = model.inputs[0], mode.size

    def in_mode(**change):
        return model.replace(modes=model.modes | {name: mode.replace(**change)})

    def in_step(**change):
        return model.replace(transitions=[replace(one, **change) if one is step else one for one in model.transitions])

    def in_signal(**change):
        return model.replace(inputs=[replace(signal, **change), *model.inputs[1:]])

    yield from ((key, in_mode(**{key: getattr(mode, key) * 1.5 + 0.01 * (key == "D")})) for key in "ABCD")
    yield "E", in_mode(E=1.5 * (np.eye(size) if mode.E is None else mode.E))
    yield "offset", in_mode(offset=mode.offset + 1)
    yield "output_offset", in_mode(output_offset=mode.output_offset + 1)
    yield "output", in_mode(output="other")
    yield "states", in_mode(states=[f"s{k}" for k in range(size)])
    yield "reset", in_step(reset=0.5 * np.eye(size))
    yield "when", in_step(when=f"{step.when} + 6")
    yield "when", in_step(when=None)
    yield "after", in_step(after=77.0)
    yield "target", in_step(target=step.source, reset=0.5 * np.eye(size))
    yield "warn", in_step(target=step.source, after=None, warn=True)
    yield "mode_outputs", model.replace(mode_outputs=[h.ModeOutput("on", dict.fromkeys(model.modes, True))])
    yield "unit", in_signal(unit="kW")
    yield "min", in_signal(min=signal.min - 1)
    yield "max", in_signal(max=None)
    yield "max", in_signal(max=10 * signal.max)
    yield "start", in_signal(start=signal.max)
    yield "description", in_signal(description="edited")
    yield "name", model.replace(name="edited")
    yield "initial_state", model.replace(initial_state=model.initial_state + 50)
    yield "initial_mode", model.replace(initial_mode=step.target)
    yield "events", model.replace(events=[*model.events, "more"])
    yield "sample_time", model.replace(sample_time=0.1)


FREE = {"states", "start", "description", "name"}
STILL_TRUE = {"min", "max", "output", "events"}
"""A statement names the ranges that it is for. A renamed Moore output, or an idle event, changes no run."""


@pytest.mark.parametrize("side", [0, 1], ids=["original", "reduced"])
def test_check_notices_a_change_of_each_field_that_a_claim_rests_on(side):
    model, reduction = thermostat()
    for field, edited in edits((model, reduction.model)[side]):
        pair = (model, edited) if side else (edited, reduction.model)
        if field in FREE:
            assert h.check(*pair, reduction.certificate).certified
        else:
            with pytest.raises(h.CheckError):
                h.check(*pair, reduction.certificate)
                pytest.fail(f"a change of {field} passed")
        assert not side or edited.reduction.certified == (field in FREE | STILL_TRUE), field


def test_every_field_has_an_edit_above():
    fields = {
        name for kind in (h.HybridModel, h.Mode, h.Transition, h.Signal) for name in inspect.signature(kind).parameters
    }
    whole_parts = {"modes", "transitions", "inputs", "outputs", "switched", "reduction", "source", "event"}
    whole_parts |= {"switches", "fmu_name"}  # A model with guards has none. The tests of switches edit those.
    whole_parts |= {"parameters", "corners"}  # Nor has it these, which the tests of parameters edit.
    whole_parts |= {"hidden"}  # Its only output cannot be hidden, so the next test has that.
    whole_parts |= {"linearised_from", "linearised_with"}  # These only label the bounds.
    assert fields - whole_parts == {field for field, _ in edits(thermostat()[0])}


def test_an_output_that_is_hidden_in_one_model_only_is_a_difference():
    model = h.HybridModel("two", {"a": h.Mode([[-1]], [[1]], [[1], [2]])})
    assert frame.differences(model, model.replace(outputs=["y1", h.Signal("y2", hidden=True)]))


def test_a_field_that_is_added_later_is_bound_at_once():
    Delayed = dataclasses.make_dataclass("Delayed", [("delay", float, 0.0)], bases=(h.Signal,), frozen=True)
    model = rod(4)
    assert not frame.differences(model, model.replace(inputs=[Delayed("u1")]))
    assert frame.differences(model, model.replace(inputs=[Delayed("u1", delay=2.0)])) == ["'delay' of 'u1'"]


def test_edits_that_leave_the_claim_true_pass():
    model, reduction = thermostat()
    narrower = model.replace(inputs=[replace(one, max=one.max - 1) for one in model.inputs])
    spaced = model.replace(transitions=[replace(one, when=one.when and f" {one.when} ") for one in model.transitions])
    assert all(h.check(one, reduction.model, reduction.certificate).certified for one in (narrower, spaced))
    assert reduction.model.without_guards().reduction.certified


def test_a_condition_cannot_be_edited_out_and_names_cannot_swap_their_bounds():
    small = thermostat()[1].model
    assert not small.replace(reduction=replace(small.reduction, fires_itself=False)).reduction.certified
    small = h.reduce(rod(6), 2, method="scaled", refine=False).model
    assert not small.replace(outputs=small.outputs[::-1]).reduction.certified


def test_verify_does_not_call_a_pair_with_other_guards_proven(fmu_of):
    model, reduction = thermostat()
    warmer = dict(edits(model))["after"]
    run = h.Scenario([0, 100], [[one.max for one in model.inputs]] * 2)
    verdicts = [h.verify(fmu_of(one), fmu_of(reduction.model), scenarios=run) for one in (model, warmer)]
    assert [(one.is_proven, bool(one.conditions)) for one in verdicts] == [(True, True), (False, False)]


@pytest.mark.parametrize(
    ("name", "options", "kind"),
    [("sampled", "--order 1", "sample_time"), ("growing", "--order 2 --horizon 5", "horizon")],
)
def test_every_place_that_prints_a_bound_prints_all_its_conditions(cli, tmp_path, name, options, kind):
    model = CASES / f"{name}.toml"
    (tmp_path / "s.csv").write_text(f"time,{case(name).inputs[0].name}\n0,1\n3,1\n")
    built = cli(f"build {options} --backend modelica --scenario s.csv -o out", model).stdout
    conditions = cli("check out/reduced.json out/certificate.npz --json", model)["conditions"]
    assert conditions == cli(f"reduce {options} -o r.json --json", model)["conditions"]
    assert {kind, "start"} <= {one["kind"] for one in conditions}
    assert name == "sampled" or conditions[-1]["kind"] == "model_round_off"
    with zipfile.ZipFile(tmp_path / "out/reduced.fmu") as archive:
        texts = [archive.read(member).decode() for member in ("modelDescription.xml", "documentation/index.html")]
    texts += [(tmp_path / "out" / file).read_text(encoding="utf-8") for file in ("report.html", "reduced.mo")]
    texts += [cli("check out/reduced.json out/certificate.npz", model).stdout]
    texts += [
        built.partition("Holds for:")[2],
        cli("verify out/original.fmu out/reduced.fmu --scenario s.csv --no-report").stdout,
    ]
    for text in texts:
        assert all(one["text"] in html.unescape(text) for one in conditions)


def test_the_statement_on_guards_lets_the_shift_vary():
    reduction = h.reduce(case("relay"), 1)
    assert "may differ from one crossing to the next" in reduction.record.peak_statement({})


def test_a_timer_within_the_dwell_time_leaves_the_model_uncertified(cli):
    told = cli("reduce --order 2 --dwell-time 1 -o r.json --certificate c.npz --json", CASES / "pump.toml")
    assert (told["certified"], told["error_bound"], told["peak_bounds"], told["conditions"]) == (False, None, None, [])
    assert "own timers can fire after 0.1 s" in told["statement"] == h.load("r.json").reduction.statement()
    assert "timer of a --kick--> a" in cli("check r.json c.npz", CASES / "pump.toml", status=1).stderr
    slow = case("pump").replace(transitions=[replace(case("pump").transitions[0], after=1.0)])
    assert h.reduce(slow, 2, dwell_time=1).record.certified


def test_simulate_tells_when_a_guard_breaks_the_dwell_time(cli, tmp_path):
    step = h.Transition("a", "kick", "a", block_diag(0.2, 0.2, 2), when="y >= 0.5")
    reduction = h.reduce(case("pump").replace(transitions=[step]), 2, dwell_time=1)
    assert "the model's own included" in reduction.record.holds_for()
    h.save(reduction.model, tmp_path / "r.json")
    (tmp_path / "s.csv").write_text("time,u\n0,1\n3,2\n")
    told = cli("simulate r.json --scenario s.csv -o a.csv").stderr
    assert "within the dwell time of 1 s" in told and "u leaves its range" in told
