"""Properties that every solver must have, on seeded random and structured models."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import linalg, sparse

import hybrid2fmu as h
from hybrid2fmu.reduction.algebra import Lyapunov
from hybrid2fmu.reduction.lmi import clarabel
from tests.samples import assert_gramians, assert_sound, chain, contact, example, random_model, rod

SOLVERS = pytest.mark.parametrize("solver", ["interior", "iteration", "clarabel"])


@SOLVERS
@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (3, 4, 5))])
def test_random_models_hold_their_bound(solver, seed):
    model = random_model(seed, decades=seed % 3)
    reduction = h.reduce(model, 1 + seed % 3, solver=solver, refine=seed == 0, match_dc=seed > 3)
    assert reduction.record.solver == solver
    assert_sound(model, reduction, seed)


@SOLVERS
def test_the_bound_does_not_depend_on_units(solver):
    model = random_model(7)
    rescaled = random_model(7, decades=6)
    modes = {name: h.Mode(m.A * 1e5, m.B * 1e5 * 1e-7, m.C * 1e3, m.D * 1e-4) for name, m in rescaled.modes.items()}
    plain, other = (h.reduce(one, 2, solver=solver, refine=False) for one in (model, rescaled.replace(modes=modes)))
    assert other.error_bound == pytest.approx(plain.error_bound * 1e-4, rel=1e-3)


def test_large_random_models_with_dense_resets_and_bad_scaling():
    model = random_model(0, sizes=(100, 150), decades=3, contraction=0.9)
    reduction = h.reduce(model, 20, refine=False)
    assert reduction.record.solver == "iteration"
    assert_gramians(model, reduction.certificate)


def test_one_mode_is_ordinary_balanced_truncation():
    mode = random_model(3, sizes=(8, 8)).modes["m0"]
    P, Q = (
        linalg.solve_continuous_lyapunov(mode.A, -mode.B @ mode.B.T),
        linalg.solve_continuous_lyapunov(mode.A.T, -mode.C.T @ mode.C),
    )
    hankel = np.sort(np.linalg.eigvals(P @ Q).real)[::-1] ** 0.5
    reduction = h.reduce(h.HybridModel("m", {"a": mode}), 3)
    small = reduction.model.modes["a"]
    assert np.allclose(reduction.singular_values["a"], hankel, rtol=1e-6)
    assert reduction.record.gramian_bound == pytest.approx(2 * hankel[3:].sum())
    assert np.allclose(linalg.solve_continuous_lyapunov(small.A, -small.B @ small.B.T), np.diag(hankel[:3]))


def test_shared_singular_values_count_once_and_the_system_stays_switched():
    reduction = h.reduce(rod(20, modes=3), {"fan0": 4, "fan1": 6, "fan2": 6})
    assert reduction.record.gramian_bound == pytest.approx(2 * sum(reduction.singular_values["fan0"][4:]))
    assert reduction.model.switched
    assert_sound(rod(20, modes=3), reduction, step=0.02)


@SOLVERS
@pytest.mark.parametrize("model", [contact(5), example("clutch")], ids=["contact", "clutch"])
def test_resets_that_undo_one_another(solver, model):
    assert_sound(model, h.reduce(model, 4, solver=solver, refine=False), step=0.02)


def test_a_fine_contact_gets_a_useful_bound():
    reduction = h.reduce(contact(60), 12, refine=False)
    assert reduction.error_bound < 0.05 * reduction.singular_values["apart"][0]
    assert_gramians(contact(60), reduction.certificate)


def turn(angle):
    return linalg.block_diag([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]], 0.5)


@pytest.mark.parametrize("reset", [np.diag([1, -0.8, 1]), np.diag([1, -1, 0]), turn(np.pi / 2), turn(1)])
def test_a_reset_that_keeps_part_of_the_state(reset):
    mode = h.Mode([[-1, 2, 0], [-2, -1, 0.5], [0, -0.5, -3]], [1, 0, 1], [1, 1, 1])
    model = h.HybridModel("bounce", {"a": mode}, [h.Transition("a", "hit", "a", reset)])
    assert_sound(model, h.reduce(model, 2, refine=False))


@SOLVERS
def test_a_ring_of_coordinate_changes_with_a_state_added_and_dropped(solver):
    random = np.random.default_rng(0)
    T = np.eye(3) + 0.3 * random.normal(size=(3, 3))
    base, wide = random_model(1, sizes=(3, 3)).modes["m0"], random_model(2, sizes=(4, 4)).modes["m0"]
    moved = h.Mode(2 * T @ base.A @ np.linalg.inv(T), T @ base.B, base.C)
    resets = [T, np.eye(4, 3) @ np.linalg.inv(T), np.eye(3, 4)]
    steps = [h.Transition(a, "next", b, reset) for a, b, reset in zip("abc", "bca", resets, strict=True)]
    model = h.HybridModel("ring", {"a": base, "b": moved, "c": wide}, steps)
    assert_sound(model, h.reduce(model, 2, solver=solver, refine=False))


def test_unreachable_modes_constrain_nothing():
    model = example("oven")
    modes = {**model.modes, "wild": model.modes["closed"].replace(A=np.eye(12)), "calm": model.modes["closed"]}
    steps = [*model.transitions, h.Transition("wild", "open", "closed", 5 * np.eye(12))]
    wider = model.replace(modes=modes, transitions=steps)
    reduction = h.reduce(wider, 4)
    assert reduction.error_bound == pytest.approx(h.reduce(model, 4).error_bound)
    assert reduction.orders == {"closed": 4, "vented": 4, "wild": 12, "calm": 4}
    assert_sound(wider, reduction, step=30)


def test_a_mode_with_no_input_and_one_with_no_output():
    model = random_model(4)
    modes = dict(model.modes, m0=model.modes["m0"].replace(C=0 * model.modes["m0"].C))
    model = model.replace(modes=modes | {"m1": modes["m1"].replace(B=0 * modes["m1"].B)})
    assert_sound(model, h.reduce(model, 2, refine=False))


def test_a_tolerance_gives_the_fewest_states():
    model = random_model(2, sizes=(5, 6))
    reduction = h.reduce(model, tolerance=3.0, solver="iteration", refine=False)
    kept = [
        values[reduction.orders[name] - 1]
        for name, values in reduction.singular_values.items()
        if reduction.orders[name] > 1
    ]
    assert reduction.error_bound <= 3.0 < reduction.error_bound + 2 * min(kept)


def test_a_tolerance_that_allows_no_reduction_says_so():
    reduction = h.reduce(example("gosea"), tolerance=1e-9, refine=False)
    assert (reduction.error_bound, reduction.model.digest) == (0, example("gosea").digest)
    assert "allows no reduction" in reduction.notes[0]


def test_the_papers_default_aim_is_a_hundredth_of_the_largest_norm():
    model = example("oven")
    norm = np.linalg.norm(model.modes["closed"].C @ np.linalg.solve(*model.modes["closed"].explicit))
    reduction = h.reduce(model, method="paper")
    assert f"{norm / 100:.4g}: 1 %" in reduction.notes[0]
    assert 0 < reduction.error_bound <= norm / 100


def exact_steady_gain(mode):
    """D − C A⁻¹ B for a symmetric definite A or its reduction, in rational arithmetic."""
    rows = np.vectorize(Fraction, otypes=[object])(np.block([[mode.A, mode.B], [mode.C, mode.D]]))
    for k in range(mode.size):
        rows[k + 1 :] -= np.outer(rows[k + 1 :, k] / rows[k, k], rows[k])
    return rows[-1, -1]


@pytest.mark.parametrize("seed", range(30))
def test_the_bound_covers_round_off_in_very_stiff_models(seed):
    """Truncating a symmetric model attains its bound at rest, so any round-off that is left out shows."""
    random = np.random.default_rng(seed)
    size = random.integers(2, 7)
    basis, B = np.linalg.qr(random.normal(size=(size, size)))[0], random.normal(size=size)
    mode = h.Mode(-(basis * np.logspace(0, random.uniform(5, 12), size)) @ basis.T, B, B)
    model = h.HybridModel("stiff", {"a": mode})
    reduction = h.reduce(model, size - 1, match_dc=seed % 2 == 1)
    assert abs(exact_steady_gain(mode) - exact_steady_gain(reduction.model.modes["a"])) <= reduction.error_bound
    assert h.check(model, reduction.model, reduction.certificate).certified
    assert h.reduce(model, tolerance=0.99 * reduction.error_bound).error_bound <= 0.99 * reduction.error_bound


def test_a_mistaken_argument_gets_advice(gosea_reduction, tmp_path):
    with pytest.raises(h.InputError, match=r"Pass its \.model"):
        h.export(gosea_reduction, tmp_path / "m.fmu")
    with pytest.raises(h.InputError, match="load first"):
        h.reduce("model.toml", 2)
    with pytest.raises(h.InputError, match="original first"):
        h.check(gosea_reduction.model, example("gosea"), gosea_reduction.certificate)


def test_states_whose_values_are_round_off_are_not_kept():
    reduction = h.reduce(h.HybridModel("m", {"a": h.Mode(-np.eye(6), np.ones(6), np.ones(6))}), 5)
    assert reduction.orders == {"a": 1}
    assert "round-off" in reduction.notes[0]


@pytest.mark.parametrize(
    "options", [{"order": 0}, {"order": {"q9": 1}}, {"order": 1.5}, {"order": 2, "tolerance": 1}, {"tolerance": np.nan}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(h.InputError):
        h.reduce(example("gosea"), **options)


def test_work_that_cannot_finish_is_refused_with_the_estimate():
    with pytest.raises(h.CertificationError, match=r"Clarabel would need about [\d,]+ s and"):
        h.reduce(rod(200), 10, solver="clarabel")
    rotating = chain(5900) + sparse.eye_array(5900, k=1) * 1e9
    with pytest.raises(h.CertificationError, match=r"too large.*minutes"):
        h.reduce(h.HybridModel("m", dict.fromkeys("abc", h.Mode(rotating, np.ones(5900), np.ones(5900)))), 10)


def test_a_solver_failure_is_not_called_infeasibility(monkeypatch):
    import cvxpy

    def fail(*_, **__):
        raise cvxpy.SolverError

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    with pytest.raises(h.CertificationError, match="Solver failure") as caught:
        h.reduce(example("gosea"), 2, solver="clarabel")
    assert caught.value.cause == "solver_failure"
    assert h.reduce(example("gosea"), 2).record.solver == "interior"


def test_a_solvers_wrong_answer_is_repaired_not_trusted(monkeypatch):
    honest = clarabel.LeastTrace.solve
    monkeypatch.setattr(clarabel.LeastTrace, "solve", lambda *arguments: [0.5 * P for P in honest(*arguments)])
    assert_sound(example("gosea"), h.reduce(example("gosea"), 2, solver="clarabel", refine=False))


def test_the_direct_bound_lies_between_the_lower_and_the_proven_one(gosea_reduction):
    record = h.reduce(example("gosea"), 2, direct_bound=True).record
    assert record.lower_bound <= record.direct_bound < 0.5 * gosea_reduction.record.gramian_bound
    one = h.reduce(h.HybridModel("m", {"a": random_model(3).modes["m0"]}), 1, direct_bound=True).record
    assert one.direct_bound == pytest.approx(one.lower_bound, rel=1e-3)


@pytest.mark.parametrize("size", [5, 131])
def test_lyapunov_solves_agree_with_scipy(size):
    mode = random_model(size, sizes=(size, size)).modes["m0"]
    solver = Lyapunov(mode.A)
    assert np.allclose(solver.solve(mode.B), linalg.solve_continuous_lyapunov(mode.A, -mode.B @ mode.B.T))
    assert np.allclose(solver.adjoint().solve(mode.B), linalg.solve_continuous_lyapunov(mode.A.T, -mode.B @ mode.B.T))


def sparse_models():
    model, size = rod(640), 640
    E = sparse.diags_array([np.ones(size - 1), np.full(size, 4.0), np.ones(size - 1)], offsets=[-1, 0, 1]) / 6
    per_capacity = sparse.diags_array(10 ** np.random.default_rng(0).uniform(-1, 1, size))
    flow = sparse.diags_array([np.full(size - 1, 600.0), np.full(size, -600.0)], offsets=[-1, 0])
    changes = {
        "mass matrix": lambda mode: mode.replace(E=E),
        "capacities": lambda mode: mode.replace(A=per_capacity @ mode.A),
        "convection": lambda mode: mode.replace(A=mode.A + flow),
    }
    for name, change in changes.items():
        changed = model.replace(modes={key: change(mode) for key, mode in model.modes.items()})
        yield pytest.param(changed, id=name, marks=pytest.mark.slow)
    yield pytest.param(model.replace(initial_state=np.linspace(0, 1, size)), id="initial state", marks=pytest.mark.slow)
    yield pytest.param(h.HybridModel("one", {"a": model.modes["fan0"]}), id="one mode")


@pytest.mark.parametrize("model", list(sparse_models()))
def test_sparse_models_are_projected_by_every_method(model):
    reduction = h.reduce(model, 10, match_dc=True, refine=False, method="paper")
    assert reduction.record.steps[0]["kind"] == "projection"
    assert reduction.error_bound < 0.05 * next(iter(reduction.singular_values.values()))[0]
    assert h.check(model, reduction.model, reduction.certificate).certified
