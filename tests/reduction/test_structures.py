"""Large damped structures, against their exact frequency response."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import hybrid2fmu as h
from hybrid2fmu import limits
from hybrid2fmu.exporters.elimination import eliminations
from hybrid2fmu.model import pardiso
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.projection.energy import dissipated_energy
from hybrid2fmu.reduction.projection.krylov import KrylovBasis
from hybrid2fmu.reduction.projection.pencils import Pencils
from hybrid2fmu.reduction.projection.second_order import PairedBasis
from hybrid2fmu.simulation.stepping_cost import campaign_seconds
from tests.exporters import drivers
from tests.solids import girder

NODES = 700


def worst_error(model, reduced, lowest=0.0):
    found = 0.0
    for name, mode in model.modes.items():
        small = reduced.modes[name]
        for s in 1j * np.r_[lowest, np.geomspace(30, 3000, 25), np.abs(np.linalg.eigvals(small.A).imag).clip(lowest)]:
            exact = mode.C @ spsolve(sparse.csc_array(s * mode.E - mode.A), mode.B[:, 0])
            found = max(found, abs(exact - small.C @ np.linalg.solve(s * np.eye(small.size) - small.A, small.B)).max())
    return found


@pytest.fixture(scope="module")
def damped():
    model = girder(NODES, dashpots=(0.0, 1.0))
    return model, h.reduce(model, 2, refine=False)


def test_a_damper_that_switches_is_certified(damped, tmp_path):
    model, reduction = damped
    assert reduction.record.steps[0]["kind"] == "projection"
    assert worst_error(model, reduction.model) <= reduction.error_bound < 1e-3
    h.save_certificate(reduction.certificate, tmp_path / "c.npz")
    assert h.check(model, reduction.model, h.load_certificate(tmp_path / "c.npz")).certified


@pytest.mark.parametrize(("key", "factor"), [("gamma", 64), ("gamma", 1.5), ("rho", 0.1), ("rho", 1e9)])
def test_a_coupling_that_the_damping_does_not_allow_is_refused(damped, key, factor):
    model, reduction = damped
    (step,) = reduction.certificate.before
    forged = replace(reduction.certificate, before=[replace(step, **{key: getattr(step, key) * factor})])
    with pytest.raises(h.CheckError, match=r"dissipate|power of two"):
        h.check(model, reduction.model, forged)


def test_the_block_diagonal_matrices_lie_below_the_true_ones():
    energy = dissipated_energy(girder(601, dashpots=(0.0, 50.0)))
    floors = [(energy.H, energy.metric.matrix), (energy.spread * energy.metric.matrix, energy.H)]
    for upper, lower in [*floors, *((-(flow.K + flow.K.T), flow.loss.matrix) for flow in energy.sides[0])]:
        np.linalg.cholesky((upper - 0.999 * lower).toarray())
    system = System.of(girder(601, dashpots=(0.0, 50.0)))
    basis = PairedBasis(energy, KrylovBasis.sketched(Pencils.of(system, energy, np.eye(2)), system))
    shifted = basis.pencils.shifts[1] * energy.H - energy.sides[0][0].K
    right = np.random.default_rng(0).normal(size=(1202, 1))
    for side, matrix in enumerate((shifted, shifted.T)):
        exact = spsolve(matrix.tocsc(), right)
        assert basis._solve(1, 0, right, side)[:, 0] == pytest.approx(exact, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("options", [{"springs": (1.0, 1.02)}, pytest.param({"is_free": True}, marks=pytest.mark.slow)])
def test_what_has_no_shared_energy_gets_a_tested_model(options):
    model = girder(NODES, **options)
    reduction = h.reduce(model, best_effort=True)
    assert not reduction.record.certified
    assert reduction.model.size < 30
    assert worst_error(model, reduction.model, lowest=30.0) <= 1.05 * reduction.tested_error


@pytest.mark.skipif(not pardiso.is_installed(), reason="pypardiso has no wheel for this machine")
def test_pardiso_solves_whitens_and_refuses_an_indefinite_matrix():
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40)).tolil()
    right = np.random.default_rng(0).normal(size=(40, 3))
    white = pardiso.Pardiso(line, is_symmetric=True).forward(right)
    assert white.T @ white == pytest.approx(right.T @ np.linalg.solve(line.toarray(), right))
    uneven = sparse.csr_array(line + 0.3 * sparse.eye_array(40, k=1))
    assert uneven.T @ pardiso.Pardiso(uneven, is_symmetric=False).solve(right, "T") == pytest.approx(right)
    line[0, 0], line[-1, -1] = 0.9, 1
    with pytest.raises(pardiso.BadPivot):
        pardiso.Pardiso(line, is_symmetric=True)


@pytest.mark.skipif(not pardiso.is_installed(), reason="pypardiso has no wheel for this machine")
def test_pardiso_gives_no_solution_of_a_singular_system_and_no_verdict_on_its_own_failure(monkeypatch):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40)).tolil()
    line[0, 0], line[-1, -1] = 1, 1
    for is_symmetric in (False, True):
        with pytest.raises(pardiso.BadPivot, match="1 pivots are zero"):
            pardiso.Pardiso(line * (1 + 1j), is_symmetric)
    monkeypatch.setitem(pardiso._KINDS, (False, True), 99)
    with pytest.raises(h.Hybrid2FmuError, match="error code -1"):
        pardiso.Pardiso(line, is_symmetric=True)


def test_build_holds_the_model_to_the_full_response_where_steps_would_take_hours(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "DENSE_STATES", 1000)
    monkeypatch.setattr("hybrid2fmu.cli.building._AFFORDABLE_SECONDS", 0)
    h.save(model := girder(NODES), tmp_path / "girder.toml")
    told = cli("build girder.toml --order 2 --no-refine --no-report -o out --json")
    (full,) = (one for one in told["scenarios"] if one["name"].startswith("full original"))
    assert told["passed"]
    assert worst_error(model, h.load(tmp_path / "out/reduced.json")) <= full["gain"] <= told["error_bound"]
    other = girder(NODES, springs=(1.1,))
    pair = tmp_path / "out/projected.fmu", tmp_path / "out/reduced.fmu"
    assert not h.verify(*pair, scenarios=[h.Scenario([0, 0.1], [1, 1])], full=other).passed


def test_a_structures_fmu_steps_in_second_order_form_and_its_cost_follows_its_vibrations(fmu_of, tmp_path, monkeypatch):
    model, run = girder(40), h.Scenario([0, 0.02], [1, 1])
    exact = h.simulate(model, run).outputs[-1, 0]
    monkeypatch.setattr(limits, "DENSE_STATES", 50)
    assert len(eliminations([model.modes["mode1"]], 0.01)[0].order) == 40
    with drivers.instance(h.export(model, tmp_path / "girder.fmu", backend="c"), tmp_path / "unpacked") as it:
        it.begin(u1=1).fmu.doStep(0, 0.02)
        assert it.get("y1") == pytest.approx(exact, rel=1e-6)
    A = model.modes["mode1"].A.tolil()
    A[40:, 40:] = 0.05 * A[40:, :40]
    overdamped = model.replace(modes={"mode1": model.modes["mode1"].replace(A=A.tocsr())})
    assert campaign_seconds(model, 0.5) > 20 * campaign_seconds(overdamped, 0.5)
