"""Find the few states of a large sparse model whose energy does not decay, by shift and invert."""

import numpy as np
from scipy import linalg, sparse

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array, Matrix
from hybrid2fmu.proof.allowances import MODEL_ROUND_OFF
from hybrid2fmu.proof.ball import rounded_product
from hybrid2fmu.proof.deflation import Deflation
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky, negative_eigenvalues
from hybrid2fmu.proof.system import System
from hybrid2fmu.threads import checkpoint

_STILL = 1e-9
"""A rate below this share of the fastest counts as none. Nearer to zero, the signs of the pivots are in doubt."""
_MOST_STATES = 200
_SPARE_VECTORS = 8
"""The iteration converges as fast as the first rate beyond its vectors is far from those that are wanted."""
_MOST_STEPS = 300
_RATE_ROOM = 0.8
"""The slowest of the other rates is found roughly, and the proof must be able to confirm it."""


def proposed_deflation(system: System, weights: Array) -> Deflation | None:
    """For the states that last in some mode. Whether all modes keep them is for the proof to say."""
    first, rows = system.modes[system.initial], sparse.diags_array(weights)
    H = sparse.csr_array(rows if first.E is None else rows @ sparse.csr_array(first.E.high))
    if (abs(H - H.T) > MODEL_ROUND_OFF * abs(H)).nnz or not (H.diagonal() > 0).all():
        return None
    flows = [rows @ sparse.csr_array(mode.A.high) for mode in system.modes.values()]
    losses = [sparse.csr_array(-(K + K.T) / 2) for K in flows]
    still = _STILL * max((abs(loss).sum(axis=1) / H.diagonal()).max() for loss in losses)
    try:
        counts = [negative_eigenvalues(loss - still * H) for loss in losses]
        if not 0 < (count := max(counts)) <= min(_MOST_STATES, len(weights) // 4):
            return None
        found = [_slowest(loss, H, count, still) for loss in losses]
    except (np.linalg.LinAlgError, CheckError):
        return None
    return Deflation(weights, found[int(np.argmax(counts))][0], _RATE_ROOM * min(rate for _, rate in found))


def _slowest(loss: Matrix, H: Matrix, count: int, still: float) -> tuple[Array, float]:
    """The ``count`` lowest eigenvectors of the losses, to the last digit of each entry, and the next eigenvalue."""
    factors = _shifted(loss, H, still)
    vectors = np.random.default_rng(0).normal(size=(H.shape[0], count + _SPARE_VECTORS))
    before = np.inf
    for step in range(_MOST_STEPS):
        checkpoint(f"finding the {count} states that do not decay, step {step + 1}")
        vectors = linalg.qr(factors.solve(H @ vectors), mode="economic")[0]
        forces = rounded_product(loss, vectors)
        rates, mix = linalg.eigh(vectors.T @ forces, vectors.T @ (H @ vectors))
        vectors, forces = vectors @ mix, forces @ mix
        U = _spread(vectors[:, :count])
        miss = np.abs(forces[:, :count] - H @ vectors[:, :count] * rates[:count]).max(axis=1)
        worst = (miss / (abs(loss) @ np.abs(U) + 1e-300).min(axis=1)).max()
        if worst < MODEL_ROUND_OFF / 10 and abs(rates[count] - before) < 0.01 * abs(rates[count]):
            break
        before = rates[count]
    return U, float(rates[count])


def _spread(vectors: Array) -> Array:
    """The same span, turned so that no column has entries that are all round-off, as those of a separate body are."""
    count = vectors.shape[1]
    return np.asarray(vectors @ linalg.qr(np.random.default_rng(0).normal(size=(count, count)))[0])


def _shifted(loss: Matrix, H: Matrix, still: float) -> SparseCholesky:
    """The factors of the losses, with about the least shift that makes them definite."""
    for shift in still * 4.0 ** np.arange(5, 17):
        try:
            return SparseCholesky(loss + shift * H)
        except np.linalg.LinAlgError:
            continue
    raise CheckError("E is not positive definite.")
