"""Peak bounds, against closed forms and against the exact worst input for given events."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import linalg

import hybrid2fmu as h
from hybrid2fmu.proof.peak import Box, Ellipsoid
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction import policy
from tests.reduction.test_projection import convected
from tests.samples import MODELS, contact, example, gosea_with, random_model, rod


def ranged(model, low=-1.0, high=1.0):
    return model.replace(inputs=[h.Signal(u.name, min=low, max=high) for u in model.inputs])


def worst_peaks(model, reduced, step, rows=150, every=7):
    """For one event sequence: each output's largest error at any sample, over all held inputs in range."""
    random = np.random.default_rng(rows)
    events = [random.choice(model.events) if model.events and row % every == 0 else "" for row in range(rows)]
    count, maps = len(model.inputs), []
    for one in (model, reduced):
        name, samples = one.initial_mode, []
        states = np.pad(one.initial_state[:, None], ((0, 0), (count * rows, 0)))  # the last column is the constant
        for row, event in enumerate(events):
            if move := one.table.get((name, event)):
                name, states = move.target, move.matrix(len(states)) @ states
            mode = one.modes[name].homogeneous
            held = np.vstack([np.eye(count, count * rows + 1, count * row), np.eye(1, count * rows + 1, count * rows)])
            held[:count, -1] = 0
            samples.append(mode.C @ states + mode.D @ held)
            generator = np.pad(np.hstack(mode.explicit), ((0, count + 1), (0, 0)))
            states = (linalg.expm(generator * step) @ np.vstack([states, held]))[: mode.size]
        maps.append(np.array(samples))
    low, high = np.vstack([np.tile([u.range for u in model.inputs], (rows, 1)), [1, 1]]).T
    error = maps[0] - maps[1]
    return (np.abs(error @ (low + high) / 2) + np.abs(error) @ (high - low) / 2).max(axis=0)


def assert_holds(model, reduction, step, slack, **run):
    record = h.check(model, reduction.model, reduction.certificate)
    assert record.peak_bounds, reduction.notes
    bounds, found = np.array(list(record.peak_bounds.values())), worst_peaks(model, reduction.model, step, **run)
    assert (found <= bounds).all() and bounds.max() < slack * found.max()


def test_one_state_meets_its_closed_form():
    """x' = −4 x + 3 u and y = 2 x + u / 2 reach (2 · 3 / 4 + 1 / 2) · 5 = 10."""
    error = System.of(h.HybridModel("one", {"a": h.Mode([[-4.0]], [[3.0]], [[2.0]], [[0.5]])}))
    peaks = Ellipsoid({}, {1: np.array([[7.0]])}, {}, rate=2.0).peaks(error, Box.of(np.array([-1.0]), np.array([5.0])))
    assert 10 <= peaks.bounds[0] < 10.00001


def test_one_mode_is_bounded_closely():
    model = ranged(rod(10, modes=1))
    assert_holds(model, h.reduce(model, 2), 0.002, 2, rows=300)


@pytest.mark.parametrize("seed", range(4))
def test_resets_starts_and_ranges_without_zero(seed):
    model = ranged(random_model(seed), 0.5, 2.0)
    model = model.replace(initial_state=np.ones(model.modes[model.initial_mode].size) * (seed % 2))
    assert_holds(model, h.reduce(model, 2, match_dc=seed == 2), 0.1, 40)


def test_offsets():
    model = ranged(rod(10), 0, 3)
    modes = {
        name: mode.replace(offset=np.linspace(0, 9, 10), output_offset=[20.0, 20.0])
        for name, mode in model.modes.items()
    }
    assert_holds(model := model.replace(modes=modes), h.reduce(model, 4), 0.01, 20)


def test_a_dwell_time():
    model = ranged(gosea_with(1.0))
    assert_holds(model, h.reduce(model, 2, dwell_time=1.4), 0.1, 100, every=14)


def test_a_horizon_for_an_unstable_model():
    model = ranged(rod(8))
    modes = {name: mode.replace(A=mode.A + (k * 14) * np.eye(8)) for k, (name, mode) in enumerate(model.modes.items())}
    assert_holds(model := model.replace(modes=modes), h.reduce(model, 3, horizon=0.15), 0.001, 60)


def test_lossless_resets():
    model = ranged(contact(3))
    assert_holds(model, h.reduce(model, 2), 0.02, 60)


@cache
def projected():
    model = ranged(convected(80, start=np.linspace(0, 0.1, 80)), 0, 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(policy, "PROJECTED_FROM", 50)
        return model, h.reduce(model, 5, refine=False)


def test_a_projection_and_its_own_share():
    model, reduction = projected()
    assert_holds(model, reduction, 0.002, 30, rows=60)
    (step,) = reduction.certificate.before
    modes = {name: h.Mode(step.A[k], step.B[k], step.C[k]) for name, k in model.numbers.items()}
    small = model.replace(modes=modes, initial_state=step.start)
    share = step.prove(System.of(model), System.of(model)).peaks(np.ones(len(model.inputs)))
    assert (worst_peaks(model, small, 0.002, rows=60) <= share).all()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda s: {"rate": 2 * s.rate}, "does not lose its energy"),
        (lambda s: {"decay": s.rate}, "below half of its rate"),
        (lambda s: {"rate": 0.0, "decay": 0.0}, "projection step has no peak bound"),
    ],
)
def test_a_projection_with_false_rates_is_refused(change, reason):
    model, reduction = projected()
    (step,) = reduction.certificate.before
    with pytest.raises(h.CheckError, match=reason):
        h.check(model, reduction.model, replace(reduction.certificate, before=[replace(step, **change(step))]))


@cache
def made():
    model = ranged(random_model(1))
    return model, h.reduce(model, 2)


def test_the_bounds_survive_their_files(tmp_path):
    model, reduction = made()
    h.save(reduction.model, tmp_path / "r.toml")
    h.save_certificate(reduction.certificate, tmp_path / "c.npz")
    record = h.check(model, h.load(tmp_path / "r.toml"), h.load_certificate(tmp_path / "c.npz"))
    assert record.certified and record.peak_bounds == pytest.approx(reduction.record.peak_bounds)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda r: {"peak_bounds": {k: 0.99 * v for k, v in r.peak_bounds.items()}}, "below the proved"),
        (lambda r: {"input_ranges": dict.fromkeys(r.input_ranges, (-1, 1.1))}, "below the proved"),
        (lambda r: {"input_ranges": dict.fromkeys(r.input_ranges, (1, -1))}, "ends below its start"),
        (lambda r: {"input_ranges": dict.fromkeys(r.input_ranges, (-1e200, 1e200))}, "no finite peak bound"),
        (lambda r: {"input_ranges": {}}, "not those of the model's inputs"),
        (lambda r: {"peak_bounds": {"other": 1e9}}, "not those of the model's outputs"),
    ],
)
def test_an_edited_record_is_refused(change, reason):
    model, reduction = made()
    edited = replace(reduction.record, **change(reduction.record))
    assert not reduction.model.replace(reduction=edited).reduction.certified
    with pytest.raises(h.CheckError, match=reason):
        h.check(model, reduction.model.replace(reduction=edited.sealed()), reduction.certificate)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda e: {"rate": 10 * e.rate}, "violates the flow"),
        (lambda e: {"rate": -e.rate}, "must be above 0"),
        (lambda e: {"P": {k: P * 50.0**k for k, P in e.P.items()}}, "violates the jump"),
        (lambda e: {"late": {k: P * 50.0**k for k, P in e.P.items()}, "fading": 1.0}, "late_.* violates the jump"),
        (lambda e: {"decay": 1e-6, "jump_gain": 1.01}, "need a dwell time"),
    ],
)
def test_a_damaged_ellipsoid_is_refused(change, reason):
    model, reduction = made()
    damaged = [replace(one, **change(one)) for one in reduction.certificate.peaks]
    with pytest.raises(h.CheckError, match=reason):
        h.check(model, reduction.model, replace(reduction.certificate, peaks=damaged))
    with pytest.raises(h.CheckError, match="has no ellipsoid"):
        h.check(model, reduction.model, replace(reduction.certificate, peaks=[]))


def test_inputs_without_a_range_are_named():
    model = h.HybridModel("m", {"a": h.Mode(np.diag([-1.0, -2]), np.eye(2), [[1.0, 1]])})
    assert h.reduce(model, 1).as_dict()["peak_bounds"] is None
    model = model.replace(inputs=[h.Signal("heat", min=0, max=1), "fan"])
    assert "'fan' has none" in " ".join(h.reduce(model, 1).notes)
    with pytest.raises(h.InputError, match="'fan' has none"):
        h.reduce(model, tolerance={"y1": 0.1})


def test_named_limits_give_a_smaller_model_the_looser_they_are(cli, tmp_path):
    model, name = ranged(example("oven"), 0, 2000), "core"
    h.save(model, tmp_path / "m.toml")
    result = cli("reduce --tolerance core=0.5 -o r.json --json", tmp_path / "m.toml")
    assert 0.5 / 30 < result["peak_bounds"][name] <= 0.5
    assert max(result["orders"].values()) < model.size
    looser = h.reduce(model, tolerance={name: 50.0})
    assert sum(looser.orders.values()) < sum(result["orders"].values()) and looser.record.peak_bounds[name] <= 50


def test_a_limit_that_nothing_smaller_meets_keeps_every_state():
    reduction = h.reduce(made()[0], tolerance={"y1": 1e-3})
    assert reduction.record.peak_bounds["y1"] <= 1e-3 and "every state is kept" in " ".join(reduction.notes)


@pytest.mark.parametrize(
    ("limits", "reason"), [({"z": 1.0}, "Use one of: y1"), ({"y1": 0}, "above zero"), ({}, "names no")]
)
def test_bad_limits(limits, reason):
    with pytest.raises(h.InputError, match=reason):
        h.reduce(made()[0], tolerance=limits)


def test_modes_that_need_a_dwell_time_get_a_peak_bound_of_use():
    files = [MODELS / f"tower_{name}.mat" for name in ("free", "braced")]
    reduction = h.reduce(h.import_model(files, ranges={"wind": (-1, 1)}), 6, dwell_time=2.0, refine=False)
    assert reduction.record.lower_bound < reduction.record.peak_bounds["sway"] < 0.66


def test_an_order_is_spent_where_the_ranges_are_wide():
    """The second input is weak in L2, but its range makes it the one that moves the output."""
    mode = h.Mode(-np.diag([1.0, 30]), np.diag([1, 0.3]), [1, 1])
    model = h.HybridModel("m", {"a": mode}, inputs=[h.Signal("a", min=-1, max=1), h.Signal("b", min=-1e4, max=1e4)])
    assert h.reduce(model, 1).peak_bounds["y1"] < 5 < 50 < h.reduce(model, 1, method="paper").peak_bounds["y1"]
