"""Dwell time, steady-state matching, initial states, diagnoses and best effort."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import block_diag

import hybrid2fmu as h
from tests.samples import assert_sound, example, gosea_with, pumped, random_model, random_scenario

# The half that runs by default still has every combination of any three options.
COMBINATIONS = [
    pytest.param(*case, marks=pytest.mark.slow if number.bit_count() % 2 else ())
    for number, case in enumerate(product(["iteration", "clarabel"], [0, 2.0], [False, True], [False, True]))
]


def steady_gain(mode):
    return mode.D - mode.C @ np.linalg.solve(*mode.explicit)


@pytest.mark.parametrize(("solver", "dwell_time", "match_dc", "started"), COMBINATIONS)
def test_the_extensions_combine_and_dissipate(solver, dwell_time, match_dc, started):
    """One state is dropped, so the paper's storage function applies as it stands."""
    model = random_model(11, sizes=(3, 3), modes=2, contraction=1.8 if dwell_time else 0.8)
    model = model.replace(initial_state=[1, -2, 0.5] if started else None)
    reduction = h.reduce(model, {"m0": 2}, solver=solver, refine=False, dwell_time=dwell_time, match_dc=match_dc)
    assert_sound(model, reduction, step=0.3)
    small, certificate, record = reduction.model, reduction.certificate, reduction.record
    assert record.dwell_time == dwell_time
    assert (record.initial_energy > 0) == started
    beta, storage = reduction.singular_values["m0"][2], {}
    assert record.error_bound == pytest.approx(2 * beta * certificate.jump_gain**0.5)
    for number, name in enumerate(model.modes, 1):
        full, kept, V = model.modes[name], small.modes[name], certificate.V[number]
        minus, plus = np.hstack([np.eye(3), -V]), np.hstack([np.eye(3), V])
        S = storage[name] = minus.T @ certificate.Q[number] @ minus + beta**2 * plus.T @ np.linalg.solve(
            certificate.P[number], plus
        )
        A, B = block_diag(full.A, kept.A) + certificate.decay * np.eye(len(S)), np.vstack([full.B, kept.B])
        error = np.hstack([full.C, -kept.C, full.D - kept.D])
        rate = np.block([[A.T @ S + S @ A, S @ B], [B.T @ S, -4 * beta**2 * np.eye(2)]]) + error.T @ error
        assert np.linalg.eigvalsh(rate)[-1] <= 1e-10 * np.abs(rate).max()
        assert np.allclose(steady_gain(full), steady_gain(kept), atol=1e-10) == (match_dc or name == "m1")
    for step, twin in zip(model.transitions, small.transitions, strict=True):
        M, before = block_diag(step.reset, twin.reset), storage[step.source]
        assert (
            np.linalg.eigvalsh(M.T @ storage[step.target] @ M - certificate.jump_gain * before)[-1]
            <= 1e-10 * before.max()
        )
    start = np.concatenate([model.initial_state, small.initial_state])
    assert start @ storage["m0"] @ start <= 4 * beta**2 * record.initial_energy


@pytest.mark.parametrize(("model", "words"), [(gosea_with(1), "resets of the cycle"), (pumped(), "repeating")])
def test_growth_is_proved_by_a_scenario_and_cured_by_a_dwell_time(model, words):
    with pytest.raises(h.CertificationError, match=f"Proved unstable.*{words}.*--dwell-time auto") as caught:
        h.reduce(model, 2)
    outputs = np.abs(h.simulate(model, caught.value.scenario).outputs)
    assert caught.value.cause == "unstable"
    assert outputs[-4:].max() > 1000 * outputs[:6].max()
    reduction = h.reduce(model, 2, dwell_time="auto", solver="iteration")
    assert (
        reduction.record.dwell_time >= np.log(reduction.certificate.jump_gain) / (2 * reduction.certificate.decay) > 0
    )
    assert_sound(model, reduction, step=0.5)


def test_too_short_a_dwell_time_is_refuted_by_a_scenario_that_keeps_it():
    with pytest.raises(h.CertificationError, match="longer dwell time") as caught:
        h.reduce(pumped(), 2, dwell_time=0.5, solver="iteration")
    scenario = caught.value.scenario
    assert np.diff(scenario.time[np.array(scenario.events) != ""]).min() >= 0.5 - 1e-9


def test_no_dwell_time_is_asked_for_where_none_is_needed():
    reduction = h.reduce(example("oven"), 4, dwell_time="auto")
    assert reduction.record.dwell_time == 0
    assert "No dwell time" in reduction.notes[0]


def test_a_stable_system_without_gramians_is_proved_to_have_none():
    """Dayawansa and Martin's pair: stable under any switching, with no common quadratic Lyapunov function."""
    modes = {"a": h.Mode([[-1, -1], [1, -1]], [1, 0], [1, 0]), "b": h.Mode([[-1, -10], [0.1, -1]], [1, 0], [1, 0])}
    for solver in ("auto", "iteration", "clarabel"):
        with pytest.raises(h.CertificationError, match="may still be stable") as caught:
            h.reduce(h.HybridModel("m", modes), 1, solver=solver)
        assert (caught.value.cause, caught.value.scenario) == ("no_gramians", None)


@pytest.mark.parametrize(
    ("A", "words", "cause"),
    [
        ([[0, 1], [0, -1]], "integrator", "no_gramians"),
        ([[0, 2], [-2, 0]], "undamped", "no_gramians"),
        ([[-1e-6, 0], [0, -1e9]], "too stiff", "none_found"),
        ([[0.5, 2], [-2, 0.5]], "0.5 ± 2j", "unstable"),
    ],
)
def test_a_mode_that_is_not_stable_is_named(A, words, cause):
    """The other mode keeps the pole from being split off."""
    modes = {"lone": h.Mode(A, [1, 1], [1, 1]), "other": h.Mode([[-1, 0.5], [0.3, -2]], [1, 1], [1, 1])}
    with pytest.raises(h.CertificationError, match=f"'lone'.*{words}.*--horizon") as caught:
        h.reduce(h.HybridModel("m", modes), 1)
    assert caught.value.cause == cause


@pytest.mark.parametrize("match_dc", [False, True])
def test_best_effort_keeps_what_does_not_decay(match_dc):
    basis = np.random.default_rng(0).normal(size=(7, 7))
    modes = {
        name: h.Mode(
            basis @ np.diag([0, first, -1, -1.2, -1.4, -40, -50]) @ np.linalg.inv(basis),
            basis.sum(axis=1),
            np.linalg.inv(basis).sum(axis=0),
        )
        for name, first in (("a", 0.2), ("b", 0.1))
    }
    model = h.HybridModel("m", modes)
    reduction = h.reduce(model, 5, uncertified=True, match_dc=match_dc)
    assert (reduction.error_bound, reduction.certificate, reduction.record.certified) == (None, None, False)
    assert "UNCERTIFIED" in reduction.record.statement()
    assert np.allclose(np.sort(np.linalg.eigvals(reduction.model.modes["a"].A).real)[-2:], [0, 0.2], atol=1e-9)
    full, kept = (h.simulate(one, random_scenario(model, 0)).outputs for one in (model, reduction.model))
    assert np.abs(full - kept).max() < 0.02 * np.abs(full).max()
    assert h.reduce(model, 1, uncertified=True).orders == {"a": 2, "b": 2}
