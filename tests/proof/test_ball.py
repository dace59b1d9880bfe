"""Ball arithmetic against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import linalg, sparse

import hybrid2fmu as h
from hybrid2fmu.proof.ball import Ball, solve
from hybrid2fmu.proof.definite import Definite, is_definite
from hybrid2fmu.proof.gramians import balance
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky

exact = np.vectorize(Fraction, otypes=[object])


def encloses(ball, truth):
    return (abs(exact(ball.high) + exact(ball.low) - truth) <= exact(ball.radius)).all()


@pytest.mark.parametrize("seed", range(8))
def test_every_operation_encloses_the_exact_result(seed):
    random = np.random.default_rng(seed)
    X, Y, Z = (random.normal(size=(7, 7)) * 10 ** random.uniform(-seed, seed, (7, 7)) for _ in range(3))
    X *= random.random((7, 7)) < 0.7
    ball = (Ball.of(sparse.csr_array(X) if seed % 2 else X) @ Y - Z) * 0.3
    truth = (exact(X) @ exact(Y) - exact(Z)) * Fraction(0.3)
    assert encloses(ball, truth)
    assert encloses(ball.T @ ball + Z, truth.T @ truth + exact(Z))
    assert seed or ball.radius.max() < 1e-20


def test_a_solve_encloses_the_inverse_of_a_hilbert_matrix():
    whole = np.round(linalg.hilbert(8) * 360360)
    inverse = solve(Ball.of(whole), Ball.of(360360 * np.eye(8)))
    assert encloses(inverse, exact(linalg.invhilbert(8, exact=True).astype(float)))
    assert (inverse.radius < 1e-9 * abs(inverse.high)).all()


def test_definiteness_is_decided_below_double_precision_and_never_by_a_guess():
    ones, zeros = np.ones((2, 2)), np.zeros((2, 2))
    assert is_definite(Ball(ones, 1e-17 * np.eye(2), zeros))
    assert not is_definite(Ball(ones, -1e-17 * np.eye(2), zeros))
    assert not is_definite(Ball.of(ones))
    assert not is_definite(Ball(np.eye(2), zeros, 0.6 * ones))


def test_a_matrix_is_not_measured_against_one_that_is_too_doubtful():
    """It is definite, but once its correlation is taken out, the radius swamps it."""
    tight = Definite(Ball(np.eye(20) + 1, np.zeros((20, 20)), np.full((20, 20), 0.0249)), "in doubt")
    with pytest.raises(h.CheckError, match="in doubt"):
        tight.whitened(Ball.of(np.ones((20, 1))))


def test_gramians_that_cannot_be_factorised_are_refused():
    with pytest.raises(h.CheckError, match="too ill-conditioned to be balanced"):
        balance(Ball.of(np.array([[1.0, 2], [2, 1]])), Ball.of(np.eye(2)))


def test_a_singular_sparse_matrix_has_no_cholesky_factor():
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        SparseCholesky(sparse.csr_array(np.ones((2, 2))))
