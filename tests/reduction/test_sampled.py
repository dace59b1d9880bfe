"""Sampled and self-switching models, through reduce, check and verify."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import linalg

import hybrid2fmu as h
from hybrid2fmu.proof.bilinear import Bilinear
from hybrid2fmu.proof.horizon import Horizon
from tests.samples import random_model


def sampled(seed, step=0.3):
    """Random modes and resets, held for a step. One state of the first mode is a pure delay."""
    model, modes = random_model(seed), {}
    for name, mode in model.modes.items():
        A, B = mode.explicit
        whole = linalg.expm(step * np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0))))[: len(A)]
        whole[0, : len(A)] *= bool(modes)
        modes[name] = h.Mode(0.8 * whole[:, : len(A)], whole[:, len(A) :], mode.C, mode.D)
    return model.replace(modes=modes, sample_time=step)


def worst_gain(model, reduced, rows=60):
    """The exact gain over all inputs for one event sequence, by the recursion itself."""
    random, count, maps = np.random.default_rng(0), len(model.inputs), []
    events = [random.choice([*model.events, "", "", ""]) for _ in range(rows)]
    for one in (model, reduced):
        name, outputs = one.initial_mode, []
        states = np.zeros((one.modes[name].size, count * rows))
        for row, event in enumerate(events):
            if move := one.table.get((name, event)):
                name, states = move.target, move.matrix(len(states)) @ states
            mode, held = one.modes[name], np.eye(count, count * rows, count * row)
            outputs.append(mode.C @ states + mode.D @ held)
            states = mode.A @ states + mode.B @ held
        maps.append(np.vstack(outputs))
    return np.linalg.norm(maps[0] - maps[1], 2)


@cache
def made(seed=0, refine=None):
    return sampled(seed), h.reduce(sampled(seed), 2, refine=refine)


@pytest.mark.parametrize(("seed", "refine"), [(0, None), (1, False), (2, None)])
def test_the_bound_holds_for_the_recursion(seed, refine):
    model, reduction = made(seed, refine)
    record = h.check(model, reduction.model, reduction.certificate)
    assert reduction.model.sample_time == 0.3 and "sampled and held every 0.3 s" in record.statement()
    assert record.error_bound / 30 < worst_gain(model, reduction.model) <= record.error_bound


def test_an_integrator_is_kept_and_the_steady_state_matched():
    A, B = np.diag([1.0, 0.5, 0.0, -0.4]), np.ones((4, 1))
    model = h.HybridModel("m", {"a": h.Mode(A, B, [[1, 1, 0.1, 0.01]], offset=[0, 1, 0, 0])}, sample_time=2.0)
    reduction = h.reduce(model, 2)
    assert np.abs(np.linalg.eigvals(reduction.model.modes["a"].A)).max() == pytest.approx(1)
    assert worst_gain(model, reduction.model) <= h.check(model, reduction.model, reduction.certificate).error_bound


@pytest.mark.parametrize(
    ("pole", "options", "reason"), [(-1, {}, "pole at -1"), (0.1, {"horizon": 1.0}, "no dwell time")]
)
def test_refusals(pole, options, reason):
    model = h.HybridModel("m", {"a": h.Mode(np.diag([pole, pole]), [[1], [1]], [[1, 1]])}, sample_time=1.0)
    with pytest.raises((h.CertificationError, h.InputError), match=reason):
        h.reduce(model, 1, **options)


def test_a_chain_that_does_not_hold_in_discrete_time_is_refused():
    model, reduction = made()
    certificate = reduction.certificate
    with pytest.raises(h.CheckError, match="does not hold in discrete time"):
        h.check(model, reduction.model, replace(certificate, before=[*certificate.before, Horizon(1.0, 0.0)]))
    with pytest.raises(h.CheckError, match="certificate is for a model with another sample time"):
        h.check(model.replace(sample_time=None), reduction.model.replace(sample_time=None), certificate)
    with pytest.raises(h.CheckError, match="differ in their sample time"):
        h.check(model.replace(sample_time=0.6), reduction.model, certificate)
    for step, reason in ((0.6, "violates the flow"), (-0.3, "the sample time is -0.3")):
        with pytest.raises(h.CheckError, match=reason):
            h.check(model, reduction.model, replace(certificate, before=[Bilinear(step), *certificate.before[1:]]))


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"sample_time": 0.6}, "record is for another sample time"), ({"peak_bounds": {"y1": 1.0}}, "has no peak bounds")],
)
def test_a_record_that_is_not_of_the_sampled_model_is_refused(change, reason):
    model, reduction = made()
    edited = replace(reduction.record, **change).sealed()
    with pytest.raises(h.CheckError, match=reason):
        h.check(model, reduction.model.replace(reduction=edited), reduction.certificate)


def test_verify_measures_the_held_error(fmu_of):
    """The error is the input one sample late, times 0.25. Of five samples of 1 it shows in four."""
    first = h.HybridModel("m", {"a": h.Mode([[0.0]], [[1.0]], [[1.0]])}, sample_time=0.1)
    second = first.replace(modes={"a": h.Mode([[0.0]], [[1.0]], [[0.75]])})
    run = h.Scenario([0, 0.12, 0.17, 0.5], [1, 50, 1, 1])
    verdict = h.verify(fmu_of(first), fmu_of(second), scenarios=run, bound=0.25)
    assert verdict.passed and verdict.observed_gain == pytest.approx(0.25 * 0.8**0.5)


def test_a_campaign_on_a_sampled_model(fmu_of):
    model, reduction = made()
    verdict = h.verify(fmu_of(model), fmu_of(reduction.model))
    assert verdict.passed and verdict.observed_gain > 0.5 * worst_gain(model, reduction.model)


def thermostat(gain):
    """From 0, y = gain · (1 − exp(−t)) reaches 0.5 at −ln(1 − 0.5 / gain). It then cools for a second."""
    modes = {"on": h.Mode([[-1.0]], [[1.0]], [[gain]]), "off": h.Mode([[-1.0]], [[0.0]], [[gain]])}
    steps = [h.Transition("on", "hot", "off", when="y1 >= 0.5"), h.Transition("off", "wake", "on", after=1.0)]
    return h.HybridModel("m", modes, steps)


def test_own_events_are_replayed_and_their_drift_is_not_judged(fmu_of):
    run = h.Scenario([0, 1.2], [1, 1])
    (result,) = h.verify(fmu_of(thermostat(1.0)), fmu_of(thermostat(0.9)), scenarios=run, bound=0.1).scenarios
    assert result.status == "passed" and result.events == 1
    assert result.drift.event_time == pytest.approx(np.log(0.5) - np.log(1 - 0.5 / 0.9), rel=1e-9)


def test_guards_reach_the_reduced_model_and_its_statement():
    modes = {k: h.Mode(np.diag([-1.0, -9]), [[b], [b]], [[1.0, 0.1]]) for k, b in (("on", 1.0), ("off", 0.0))}
    model = thermostat(1.0).replace(modes=modes, inputs=[h.Signal("u1", min=0, max=1)])
    reduction = h.reduce(model, 1)
    assert [(step.when, step.after) for step in reduction.model.transitions] == [("y1 >= 0.5", None), (None, 1.0)]
    record = h.check(model, reduction.model, reduction.certificate)
    assert "may switch at different times" in record.statement() and "thresholds are moved" in record.peak_statement({})


def test_an_output_that_only_the_offsets_drive_does_not_spoil_the_bound():
    mode = h.Mode(-np.diag([1.0, 2, 9, 30]), [1, 0, 1, 1], [[1, 0, 0.1, 0.01], [0, 1, 0, 0]], offset=[1, 1, 0, 0])
    record = h.reduce(h.HybridModel("m", {"a": mode})).record
    assert record.offset_power < 10 and record.error_bound < 0.02
