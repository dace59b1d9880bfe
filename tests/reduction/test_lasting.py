"""Clusters of poles that do not decay, in sampled models and in large sparse ones."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse

import hybrid2fmu as h
from hybrid2fmu.model.units import natural_units
from hybrid2fmu.proof.sparse_cholesky import negative_eigenvalues


def sheet(growth=0.0, bodies=1, side=36, leaks=(0.0,)):
    """Insulated square plates. With no growth, each has a pole at zero. A leak cools the middle by diffusion alone."""
    line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side)).tolil()
    line[0, 0] = line[-1, -1] = -1
    A = sparse.block_diag([(1 + body) * 50 * sparse.kronsum(line, line) for body in range(bodies)], "csr")
    size, modes = A.shape[0], {}
    random = np.random.default_rng(0)
    B, C = random.random((size, 1)) * (np.arange(size) % side < 5)[:, None], random.random((1, size)) / size
    for number, leak in enumerate(leaks):
        bridge = sparse.coo_array(([1.0, -1.0], ([0, 0], [0, side**2 - 1])), shape=(1, size))
        modes[f"m{number}"] = h.Mode(A + growth * sparse.eye_array(size) - leak * bridge.T @ bridge, B, C)
    return h.HybridModel("sheet", modes, initial_state=np.linspace(0, 1, size))


def response(mode, s):
    A = sparse.csc_array(mode.A)
    return mode.C @ sparse.linalg.spsolve(s * sparse.eye_array(mode.size, format="csc") - A, mode.B[:, 0]) + mode.D


@pytest.mark.parametrize(
    ("options", "kept"), [({}, 1), ({"growth": 0.5}, 3), ({"bodies": 2}, 2), ({"leaks": (0, 9)}, 1)]
)
def test_a_large_model_keeps_only_its_few_lasting_states(options, kept, tmp_path):
    model = sheet(**options)
    reduction = h.reduce(model, refine=False)
    assert [step["kind"] for step in reduction.record.steps][:2] == ["deflation", "projection"]
    assert reduction.model.size < 30
    for name, mode in model.modes.items():
        small = reduction.model.modes[name]
        assert (np.linalg.eigvals(small.A).real > -1e-9).sum() == kept
        assert max(abs(response(mode, s) - response(small, s)).max() for s in (0.03j, 1j, 30j)) < reduction.error_bound
    h.save_certificate(reduction.certificate, tmp_path / "c.npz")
    assert h.check(model, reduction.model, h.load_certificate(tmp_path / "c.npz")).certified


def test_a_deflation_that_misses_a_state_or_overstates_the_decay_is_refused():
    model = sheet(growth=0.5)
    reduction = h.reduce(model, 8, refine=False)
    first, *rest = reduction.certificate.before
    for step, reason in (
        (replace(first, rate=3 * first.rate), "do not all decay"),
        (replace(first, U=first.U + 1e-9), "kept whole"),
    ):
        with pytest.raises(h.CheckError, match=reason):
            h.check(model, reduction.model, replace(reduction.certificate, before=[step, *rest]))
    mode = model.modes["m0"]
    coupled = model.replace(modes={"m0": mode.replace(A=mode.A + 1e-7 * sparse.eye_array(mode.size, k=50))})
    with pytest.raises(h.CheckError, match="kept whole"):
        h.check(coupled, reduction.model, reduction.certificate)


def test_negative_eigenvalues_are_counted():
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(50, 50))
    exact = 2 - 2 * np.cos(np.arange(1, 51) * np.pi / 51)
    assert [negative_eigenvalues(line - s * sparse.eye_array(50)) for s in (0, 0.1, 1.3)] == [
        (exact < s).sum() for s in (0, 0.1, 1.3)
    ]


@pytest.mark.parametrize("pole", [1.0, -1.0, 1.02])
def test_a_jordan_block_of_a_sampled_model_is_kept_whole(pole):
    random = np.random.default_rng(1)
    A = linalg.block_diag(np.diag(np.linspace(0, 0.9, 12)), pole * np.eye(3) + np.eye(3, k=1))
    A[:12, 12:] = random.normal(size=(12, 3))
    B = np.vstack([random.normal(size=(14, 1)), [[1.0]]])
    model = h.HybridModel("chain", {"m": h.Mode(A, B, random.normal(size=(1, 15)))}, sample_time=60)
    reduction = h.reduce(model)
    assert reduction.model.size < 12
    assert h.check(model, reduction.model, reduction.certificate).certified
    run = h.Scenario(60 * np.arange(100), random.normal(size=100))
    error = h.simulate(model, run).outputs - h.simulate(reduction.model, run).outputs
    assert np.linalg.norm(error) <= reduction.error_bound * np.linalg.norm(run.inputs)


def test_units_stay_bounded_where_some_inputs_reach_only_some_outputs():
    C = linalg.block_diag(np.ones((5, 1)), np.ones((1, 1)))
    units = natural_units([-np.eye(2)], np.eye(2), C)
    assert units.max() / units.min() < 1e4


@pytest.mark.parametrize(("name", "options", "order"), [("column", {"sample_time": 60}, 30), ("hf2d9", {}, 30)])
def test_public_plants(shared, name, options, order):
    model = h.import_model(shared / f"data/field/{name}.mat", **options)
    reduction = h.reduce(model)
    assert reduction.model.size <= order
    assert h.check(model, reduction.model, reduction.certificate).certified
