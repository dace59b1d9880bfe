"""The sparse test for positive definiteness, on matrices whose definiteness is known exactly."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

import hybrid2fmu as h
from hybrid2fmu.model import sparse_factors
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky, negative_eigenvalues


def insulated_plate(side, contrast, seed=0):
    """A conductance matrix with one good conductor in it. Its entries are whole numbers, and each row sums to zero."""
    at = np.arange(side**2).reshape(side, side)
    a, b = np.r_[at[:-1].ravel(), at[:, :-1].ravel()], np.r_[at[1:].ravel(), at[:, 1:].ravel()]
    inside = np.all([(0.1 * side < place) & (place < 0.4 * side) for place in np.divmod(a, side)], axis=0)
    conductances = np.where(inside, contrast, 1.0) * np.random.default_rng(seed).integers(1, 4, len(a))
    W = sparse.coo_array((conductances, (a, b)), shape=(side**2, side**2))
    return sparse.csr_array(sparse.diags_array((W + W.T).sum(axis=1)) - W - W.T)


def with_leak(matrix, leak):
    return matrix + sparse.diags_array(leak * np.eye(1, matrix.shape[0]).ravel())


@pytest.fixture(params=["SuperLU", "PARDISO"])
def _either_solver(request, monkeypatch):
    if request.param == "PARDISO" and not sparse_factors.is_installed():
        pytest.skip("pypardiso has no wheel for this machine")
    monkeypatch.setattr(sparse_factors, "_PARDISO_FROM", 0 if request.param == "PARDISO" else np.inf)


@pytest.mark.usefixtures("_either_solver")
@pytest.mark.parametrize("contrast", [1, 1e2, 1e4, 1e6])
def test_no_singular_or_indefinite_matrix_passes_and_a_small_leak_is_enough(contrast):
    for seed in range(6):
        for leak in (0.0, -(2.0**-44)):
            matrix = with_leak(insulated_plate(40, contrast, seed), leak)
            assert sum(map(Fraction, matrix.data)) == leak
            assert not sparse_factors.is_clearly_definite(matrix)
            with pytest.raises(np.linalg.LinAlgError):
                SparseCholesky(matrix)
    leaky, units = with_leak(insulated_plate(40, contrast), 1e-9 * contrast), 2.0 ** (np.arange(1600) % 41 - 20)
    factors = SparseCholesky(leaky * units * units[:, None])
    assert factors.solve(units * np.eye(1, 1600).ravel()) * units == pytest.approx(1e9 / contrast, rel=1e-2)


@pytest.mark.parametrize("contrast", [1, 1e4, 1e6])
def test_an_eigenvalue_of_exactly_zero_is_never_counted_as_positive(contrast):
    for seed in range(6):
        try:
            count = negative_eigenvalues(insulated_plate(30, contrast, seed))
        except np.linalg.LinAlgError:
            count = 1
        assert count == 1


@pytest.mark.parametrize("contrast", [1e4, pytest.param(1e6, marks=pytest.mark.slow)])
def test_an_insulated_plate_with_a_good_conductor_is_certified(contrast):
    port = np.eye(1, 1600, 900).ravel()
    model = h.HybridModel("plate", {"a": h.Mode(-insulated_plate(40, contrast), port, port)})
    reduction = h.reduce(model, 8, refine=False)
    assert reduction.record.steps[0]["kind"] in ("deflation", "split")
    assert h.check(model, reduction.model, reduction.certificate).error_bound < 0.01
