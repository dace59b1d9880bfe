"""A refusal gives the next command, and that command works. Many identity jumps are solved and proved quickly."""

import re
from fractions import Fraction

import numpy as np
import pytest
from scipy.io import loadmat

import hybrid2fmu as h
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.storage import _has_room
from hybrid2fmu.reduction.candidates.gramians import LMISearch
from hybrid2fmu.reduction.diagnosis.participation import advice_on_states, participation
from hybrid2fmu.reduction.lmi.solve import INTERIOR
from hybrid2fmu.reduction.request import Goal
from hybrid2fmu.reduction.transforms.exact import exactly_reduced
from hybrid2fmu.reduction.transforms.horizon import discounted
from hybrid2fmu.reduction.transforms.stage import Stage
from hybrid2fmu.reduction.wording.sentences import paragraph
from tests.samples import assert_sound, gosea_with, pumped


def refusal(model, **options):
    with pytest.raises(h.CertificationError) as caught:
        h.reduce(model, 2, refine=False, **options)
    return str(caught.value)


def advised(option, text):
    return float(re.search(rf"--{option} ([\d.e+-]+) ", text)[1])


def drifting(states=None):
    """The third state grows at 0.1 in one mode, and the first is dead."""
    modes = {}
    for name, rate in (("calm", -0.5), ("stall", 0.1)):
        A = [[-3, 0, 0, 0], [0, -1, 0.1 + rate, 0], [0, 0.1, rate, 0], [0, 1, 0, -2]]
        modes[name] = h.Mode(A, [0, 1, 1, 0], [1, 1, 1, 1], states=states)
    return h.HybridModel("m", modes)


def sweep(count):
    """An oscillator whose frequency triples from the first mode to the last, so that switching pumps it."""
    rates = np.linspace(1, 3, count)
    flows = [[[0, 1, 0], [-rate * rate, -0.2 * rate, 0.1], [0.1, 0, -5]] for rate in rates]
    return h.HybridModel("m", {f"m{k}": h.Mode(A, [0, 1, 1], [1, 0, 0.1]) for k, A in enumerate(flows)})


def test_a_mode_that_grows_is_given_a_horizon_and_a_state_to_drop():
    text = refusal(drifting())
    assert re.search("Proved unstable: mode 'stall'.*most part in mode 'stall': 3\\..*--drop-states 3 leaves", text)
    assert 2 <= (seconds := advised("horizon", text)) <= 20
    assert h.reduce(drifting(), 2, horizon=seconds, refine=False).record.horizon == seconds


def test_states_are_numbered_as_in_the_original():
    original = drifting(["dead", "speed", "angle", "lag"])
    modes = {
        name: h.Mode(mode.A[1:, 1:], mode.B[1:], mode.C[:, 1:], states=mode.states[1:])
        for name, mode in original.modes.items()
    }
    assert re.search(
        r"3 \(angle\).*--drop-states 3 ", paragraph(advice_on_states(h.HybridModel("m", modes), "stall", original))
    )


def test_participation_is_the_product_of_the_eigenvectors_in_any_units():
    A, units = np.array([[0.0, 1.0], [2.0, -1.0]]), np.array([1e-6, 1e3])
    assert participation(A * units / units[:, None]) == pytest.approx([2 / 3, 1 / 3])


@pytest.mark.parametrize(("model", "has_horizon"), [(pumped(), True), (gosea_with(1), False)])
def test_the_advised_dwell_time_and_horizon_work(model, has_horizon):
    text = refusal(model, solver="iteration")
    assert h.reduce(model, 2, dwell_time=advised("dwell-time", text), refine=False, solver="iteration").record.certified
    assert ("--horizon" in text) == has_horizon
    if has_horizon:
        assert h.reduce(model, 2, horizon=advised("horizon", text), refine=False, solver="iteration").record.certified


def test_many_modes_get_a_dwell_time_and_gramians_that_meet_every_jump():
    model = sweep(14)
    reduction = h.reduce(model, 2, dwell_time="auto", refine=False, solver="iteration")
    certificate = reduction.certificate
    assert reduction.record.dwell_time >= np.log(certificate.jump_gain) / (2 * certificate.decay) > 0
    for side in (np.array(list(certificate.P.values())), np.array(list(certificate.Q.values()))):
        assert np.linalg.eigvalsh(certificate.jump_gain * side[:, None] - side).min() > 0
    assert_sound(model, reduction, step=0.5)


def test_the_quick_jump_test_passes_nothing_that_exact_arithmetic_refutes():
    random, passed = np.random.default_rng(0), 0
    exact = np.vectorize(Fraction, otypes=[object])
    for _ in range(300):
        # The reset all but annihilates the large direction of S, so that the image is mostly round-off.
        v = random.normal(size=2)
        S, M = 1e8 * np.outer(v, v) + np.eye(2), np.array([[v[1]], [-v[0]]])
        S = (S + S.T) / 2
        image = (exact(M).T @ exact(S) @ exact(M))[0, 0]
        before = float(image) * (1 + random.choice([-1, 1]) * 10 ** random.uniform(-12, -3))
        if _has_room(Ball.of(np.array([[before]])), Ball.of(M), Ball.of(S), 1.0):
            passed += 1
            assert Fraction(before) > image
    assert passed > 10
    doubtful = Ball(np.eye(1), np.zeros((1, 1)), np.full((1, 1), 0.1))
    assert not _has_room(Ball.of(1.2 * np.eye(1)), doubtful, Ball.of(np.eye(1)), 1.0)
    assert not _has_room(Ball.of(1.05 * np.eye(1)), None, doubtful, 1.0)


@pytest.mark.parametrize("shift", [0.1, 0.3])
def test_the_shifted_grid_has_gramians_once_its_dead_states_are_gone(shared, shift):
    data = loadmat(shared / "data/field/grid.mat")
    grid = h.HybridModel("grid", {f"m{k}": h.Mode(data["A"][:, :, k], data["B"], data["C"]) for k in range(2)})
    prepared = discounted(exactly_reduced(Stage.of(grid)), 1.0, shift)
    assert LMISearch(prepared.model, INTERIOR).solve(Goal(dict.fromkeys(grid.modes, 26)), False).bound < 1e-3
