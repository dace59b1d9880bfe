from dataclasses import replace

import numpy as np
import pytest

import hybrid2fmu as h
from tests.samples import example, gosea_with

MODEL = example("gosea")


@pytest.fixture
def arrays(gosea_reduction, tmp_path):
    h.save_certificate(gosea_reduction.certificate, tmp_path / "c.npz")
    return dict(np.load(tmp_path / "c.npz"))


def checked(reduced, arrays, tmp_path, model=MODEL):
    np.savez(tmp_path / "c.npz", **arrays)
    return h.check(model, reduced, h.load_certificate(tmp_path / "c.npz"))


def test_the_gramians_alone_are_enough(gosea_reduction, arrays, tmp_path):
    gramians = {key: value for key, value in arrays.items() if key[0] in "PQ"}
    assert len(gramians) == 8
    assert checked(gosea_reduction.model, gramians, tmp_path).error_bound == pytest.approx(gosea_reduction.error_bound)


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("P_1", lambda P: 0.999 * P),
        ("Q_3", lambda Q: 0.999 * Q),
        ("P_2", lambda P: -P),
        ("P_1", lambda P: P + 1e-3 * np.eye(3, k=1)),
        ("Q_1", lambda Q: Q * np.nan),
        ("Q_1", lambda Q: Q[:2, :2]),
        ("Q_4", lambda Q: 1.5 * Q),
        ("V_1", lambda V: V[:, ::-1]),
        ("W_3", lambda W: W * 1.0001),
    ],
)
def test_a_damaged_certificate_fails(gosea_reduction, arrays, tmp_path, key, change):
    with pytest.raises(h.CheckError):
        checked(gosea_reduction.model, arrays | {key: change(arrays[key])}, tmp_path)


def test_other_valid_gramians_do_not_prove_this_reduction(gosea_reduction, arrays, tmp_path):
    larger = {key: 2 * value for key, value in arrays.items() if key[0] in "PQ"}
    with pytest.raises(h.CheckError, match="below the proved"):
        checked(gosea_reduction.model, larger, tmp_path)


def test_a_missing_gramian_fails(gosea_reduction, arrays, tmp_path):
    del arrays["P_4"]
    with pytest.raises(h.CheckError, match="P_4"):
        checked(gosea_reduction.model, arrays, tmp_path)


@pytest.mark.parametrize("letter", "ABCD")
def test_a_changed_reduced_matrix_fails(gosea_reduction, letter):
    small = gosea_reduction.model
    mode = small.modes["q1"]
    changed = small.replace(modes={**small.modes, "q1": mode.replace(**{letter: getattr(mode, letter) + 1e-6})})
    assert not changed.reduction.certified
    with pytest.raises(h.CheckError, match=f"{letter} of mode 'q1'"):
        h.check(MODEL, changed, gosea_reduction.certificate)


def test_other_changes_fail(gosea_reduction):
    small, record = gosea_reduction.model, gosea_reduction.record
    first, *rest = small.transitions
    for model, reduced in (
        (MODEL, small.replace(transitions=[replace(first, reset=1.001 * first.reset), *rest])),
        (MODEL, small.replace(transitions=[replace(first, target="q2"), *rest])),
        (MODEL, small.replace(initial_state=[0, 1e-9])),
        (MODEL, small.replace(reduction=replace(record, error_bound=0.9999 * record.error_bound))),
        (MODEL, small.replace(reduction=None)),
        (gosea_with(2), small),
        (example("oven"), small),
    ):
        with pytest.raises(h.CheckError):
            h.check(model, reduced, gosea_reduction.certificate)


def test_the_conditions_of_a_bound_are_checked_too():
    model = gosea_with(1).replace(initial_state=[1, 2])
    reduction = h.reduce(model, 2, dwell_time=2, solver="iteration", refine=False)
    assert h.check(model, reduction.model, reduction.certificate).dwell_time == 2
    for key in ("dwell_time", "initial_energy"):
        record = replace(reduction.record, **{key: 0.99 * getattr(reduction.record, key)})
        with pytest.raises(h.CheckError, match="below the proved"):
            h.check(model, reduction.model.replace(reduction=record), reduction.certificate)
    with pytest.raises(h.CheckError):
        h.check(model, reduction.model, replace(reduction.certificate, decay=0.0))
