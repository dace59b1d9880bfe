"""The sparse algebra under factored Gramians, against dense answers."""

import numpy as np
import pytest
from scipy import linalg, sparse

import hybrid2fmu as h
from hybrid2fmu.errors import CheckError
from hybrid2fmu.proof.ball import Ball, solve
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.proof.factored import FactoredGramians, least_shift
from hybrid2fmu.proof.projection import Basis, project
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky
from hybrid2fmu.proof.system import System


def definite(size, seed):
    part = sparse.random_array((size, size), density=2 / size, random_state=seed)
    return sparse.csr_array(part @ part.T + sparse.eye_array(size))


def system(size=30, **changes):
    random = np.random.default_rng(0)
    parts = {"A": -definite(size, 1), "B": random.normal(size=(size, 2)), "C": random.normal(size=(1, size))}
    mode = h.Mode(**parts | {"E": definite(size, 2)} | changes)
    return System.of(h.HybridModel("m", {"only": mode}, initial_state=random.normal(size=size)))


def test_whitening_solves_with_the_transposed_factor():
    matrix, columns = definite(80, 0), np.random.default_rng(0).normal(size=(80, 5))
    factors = SparseCholesky(matrix)
    assert np.allclose((factors.upper.T @ factors.upper).toarray(), matrix.toarray())
    assert np.allclose(factors.upper.T @ factors.whiten(columns), columns)


@pytest.mark.parametrize("rank", [4, 20])
def test_factored_gramians_agree_with_their_dense_form(rank):
    whole = system()
    (mode,), weights = whole.modes.values(), np.ones(30)
    A, H, B = mode.A.high.toarray(), mode.E.high.toarray(), mode.B.high
    Z, Y = np.random.default_rng(1).normal(size=(2, 30, rank))
    dissipative = Dissipative.of(whole, weights)
    epsilon, delta = least_shift(dissipative, 0, Z), least_shift(dissipative, 1, Y)
    half = A @ Z @ Z.T @ H
    assert epsilon == pytest.approx(linalg.eigvalsh(half + half.T + B @ B.T, -2 * A)[-1])
    proved = FactoredGramians(weights, Z, 2 * epsilon, Y, 2 * delta).prove(whole, 0.0)
    P, Q = Z @ Z.T + 2 * epsilon * np.linalg.inv(H), H @ Y @ Y.T @ H + 2 * delta * H
    (balanced,), start = proved.balanced.values(), whole.start.high.ravel()
    assert balanced.values == pytest.approx(np.sqrt(np.sort(np.linalg.eigvals(P @ Q).real))[::-1])
    assert proved.initial_energy == pytest.approx(start @ np.linalg.solve(P, start))
    V, W = (part.high for part in balanced.bases(np.eye(3)))
    assert np.allclose(P @ W, V * balanced.values[:3])
    assert np.allclose(W.T @ V, np.eye(3))


@pytest.mark.parametrize("letter", "ABCE")
def test_nothing_is_reused_for_another_system(letter):
    held = Dissipative.of(system(), np.ones(30))
    assert Dissipative.of(system(), np.ones(30)) is held
    assert Dissipative.of(system(), np.full(30, 2.0)) is not held
    doubled = 2 * getattr(system().modes[1], letter).high
    assert Dissipative.of(system(**{letter: doubled}), np.ones(30)) is not held


def test_nothing_is_reused_for_a_factor_that_has_changed():
    whole, weights = system(), np.ones(30)
    Z, Y = np.random.default_rng(1).normal(size=(2, 30, 4))
    held = Dissipative.of(whole, weights)
    gramians = FactoredGramians(weights, Z, 2 * least_shift(held, 0, Z), Y, 2 * least_shift(held, 1, Y))
    before = gramians.prove(whole, 0.0).balanced[1].values[0]
    Y *= 0.9
    assert gramians.prove(whole, 0.0).balanced[1].values[0] < before
    Z *= 10
    with pytest.raises(CheckError, match="epsilon is"):
        gramians.prove(whole, 0.0)


def test_modes_that_share_a_basis_are_each_projected_with_their_own_mass():
    size, random = 601, np.random.default_rng(0)
    line = sparse.diags_array([1.0, 1.0], offsets=[0, 1], shape=(size, size))
    masses = {name: line + shift * sparse.eye_array(size) for name, shift in (("a", 1), ("b", 2), ("c", 1))}
    modes = {name: h.Mode(-definite(size, 1), np.ones(size), np.ones(size), E=E) for name, E in masses.items()}
    model = h.HybridModel("m", modes, [h.Transition("a", "go", "b"), h.Transition("b", "go", "c")])
    V, W = random.normal(size=(2, size, 2))
    small = project(System.of(model), dict.fromkeys((1, 2, 3), Basis(Ball.of(V), Ball.of(W))))
    for mode in small.modes.values():
        rates = np.linalg.solve(masses[mode.name].toarray(), modes[mode.name].A @ V)
        assert np.allclose(mode.A.high, np.linalg.solve(W.T @ V, W.T @ rates))


def test_a_large_full_matrix_is_solved_or_refused():
    matrix = np.random.default_rng(0).integers(-9, 10, (100, 100)).astype(float)
    exact = np.arange(100.0)[:, None]
    found = solve(Ball.of(matrix), Ball.of(matrix @ exact))
    assert (np.abs(found.high - exact + found.low) <= found.radius).all()
    assert found.radius.max() < 1e-12
    matrix[:, 0] = 0
    with pytest.raises(CheckError, match="is singular"):
        solve(Ball.of(matrix), Ball.of(exact))
