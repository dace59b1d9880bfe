"""The projection step, on models that are small enough to be compared densely."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from scipy import sparse

import hybrid2fmu as h
from hybrid2fmu.proof.ball import rounded_product
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.lmi.inequalities import formulate
from hybrid2fmu.reduction.lmi.problem import LMIProblem, RelativeTrace, SmallGramian
from hybrid2fmu.reduction.lmi.solve import CLARABEL, solve
from tests.samples import error_norm, random_scenario, rod, worst_mode_error


@pytest.fixture(autouse=True)
def _small_models_too(monkeypatch):
    monkeypatch.setattr(policy, "PROJECTED_FROM", 50)


def convected(size, E=None, start=None):
    model = rod(size)
    flow = sparse.diags_array([np.full(size - 1, 3.0 * size), np.full(size, -3.0 * size)], offsets=[-1, 0])
    modes = {name: mode.replace(A=mode.A + k * flow, E=E) for k, (name, mode) in enumerate(model.modes.items())}
    return model.replace(modes=modes, initial_state=start)


@cache
def made():
    model = convected(100, start=np.linspace(0, 0.1, 100))
    return model, h.reduce(model, 6, refine=False)


def test_the_bound_holds_and_is_checked_from_files(tmp_path):
    model, reduction = made()
    h.save_certificate(reduction.certificate, tmp_path / "c.npz")
    record = h.check(model, reduction.model, h.load_certificate(tmp_path / "c.npz"))
    first = record.steps[0]
    assert (first["kind"], record.error_bound) == ("projection", pytest.approx(reduction.error_bound))
    assert first["states"] < 60
    step = reduction.certificate.before[0]
    modes = {name: h.Mode(step.A[k], step.B[k], step.C[k]) for name, k in model.numbers.items()}
    assert 1e-4 * first["bound"] < worst_mode_error(model, h.HybridModel("small", modes)) <= first["bound"]
    run = random_scenario(model, 0, 8, 0.02)
    assert error_norm(model, reduction.model, run, 8) <= record.error_bound * np.sqrt(
        run.input_norm**2 + record.initial_energy
    )


@pytest.mark.parametrize("last_bits", [0, 4])
def test_rates_that_span_ten_decades(last_bits, monkeypatch):
    """Another machine's round-off is like a change in the last bits, and must not change the bound much."""
    capacities = np.geomspace(6000, 2e-5, 120) * (1 + 2e-16 * last_bits * np.cos(np.arange(120)))
    model = convected(120, E=sparse.diags_array(capacities))
    rates = np.abs(np.linalg.eigvals(model.modes["fan0"].explicit[0]))
    assert rates.min() < 0.1 and rates.max() > 1e9
    reduction = h.reduce(model, 10, refine=False)
    monkeypatch.undo()
    dense = h.reduce(model, 10, refine=False)
    assert (reduction.record.steps[0]["kind"], dense.record.steps[0]["kind"]) == ("projection", "truncation")
    assert worst_mode_error(model, reduction.model) <= reduction.error_bound < 2 * dense.error_bound < 0.03


@pytest.mark.parametrize(
    ("field", "change", "reason"),
    [
        ("V", lambda V: V + 1e-3 * np.cos(np.arange(V.size)).reshape(V.shape), "violates the flow"),
        ("V", lambda V: V[1:], "basis V is missing"),
        ("C", lambda C: {k: 1.5 * own for k, own in C.items()}, "violates the flow|below the proved"),
        ("start", lambda start: 0 * start, "nothing of the initial state"),
        ("T", lambda T: T / 100, "T_1 violates the flow"),
        ("weights", lambda w: w[1:], "not for the 100 states"),
        ("weights", lambda w: -w, "do not dissipate"),
    ],
)
def test_a_damaged_projection_is_refused(field, change, reason):
    model, reduction = made()
    (step,) = reduction.certificate.before
    damaged = replace(reduction.certificate, before=[replace(step, **{field: change(getattr(step, field))})])
    with pytest.raises(h.CheckError, match=reason):
        h.check(model, reduction.model, damaged)


def test_an_inexact_sparse_solve_is_refused(monkeypatch):
    model, reduction = made()
    honest = SparseCholesky.solve
    monkeypatch.setattr(SparseCholesky, "solve", lambda self, columns: 0.999 * honest(self, columns))
    with pytest.raises(h.CheckError, match="too ill-conditioned for a sparse solve"):
        h.check(model, reduction.model, reduction.certificate)


def test_a_bound_above_the_gain_is_called_useless():
    A = np.kron(np.diag([1.0, 2, 3]), [[-0.01, 1], [-1, -0.01]])
    model = h.HybridModel("m", {"a": h.Mode(A, np.kron([1, 1.4, 1.7], [0, 1]), np.kron([1, 1.4, 1.7], [1, 0]))})
    assert "useless" in h.reduce(model, 2, refine=False).notes[0]
    assert not h.reduce(rod(8), 3, refine=False).notes


def with_door(size):
    """A rod with a stretch that conducts a thousand times less in one mode, where the Gramian iteration fails."""

    def conduction(door):
        links = np.ones(size + 1)
        links[size // 2 - 2 : size // 2 + 2] = door
        A = sparse.diags_array([links[1:-1], -links[:-1] - links[1:], links[1:-1]], offsets=[-1, 0, 1])
        return h.Mode(size**2 * A.toarray(), size * np.eye(size)[:, [size // 4]], np.eye(size)[[3 * size // 4]])

    return h.HybridModel("door", {"closed": conduction(1e-3), "opened": conduction(1.0)})


def test_the_descent_finds_gramians_near_to_those_of_a_semidefinite_program():
    model = with_door(16)
    side = formulate(model)
    guess = [sum(flow.lyapunov.solve(flow.B) for flow in side.flows) + 1e-3 * side.magnitude * np.eye(16)]
    for objective in [RelativeTrace()] * 5 + [RelativeTrace(settles=True)]:
        (P,) = guess = solve(LMIProblem(side, objective), guess).required()
    assert all(np.linalg.eigvalsh(flow.residual(P))[-1] < 0 for flow in side.flows)
    (least,) = CLARABEL.solve(LMIProblem(side, SmallGramian())).required()
    assert np.trace(least) <= np.trace(P) < 4 * np.trace(least)


def test_a_rounded_product_keeps_the_digits_that_cancel():
    A = sparse.csr_array(with_door(16).modes["opened"].A) / 3
    V = 1 + np.outer(np.arange(16.0), [0.1, 1e-7]) + 1e-9 * np.arange(16.0)[:, None] ** 2
    exact = np.vectorize(Fraction)(A.toarray()) @ np.vectorize(Fraction)(V)
    assert rounded_product(A, V) == pytest.approx(exact.astype(float), rel=1e-12, abs=0)
    assert pytest.approx(exact.astype(float), rel=1e-9, abs=0) != A @ V
