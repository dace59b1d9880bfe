"""Find the energy that all modes of a large sparse model dissipate. The proof of its projection rests on it."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array, Matrix
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky
from hybrid2fmu.proof.structure import Structure
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.lmi.scaling import couplings, fit_logs
from hybrid2fmu.simulation.sparse_poles import is_a_structure
from hybrid2fmu.threads import checkpoint

_RATIO_ROOM = 2.0
"""The ratios of a structure's matrices are found roughly, and the proof must be able to confirm them."""
_LARGEST_RHO = 0.5
"""The proof gives up about this share of the losses, for the sake of block diagonal ones."""
_WIDEST_LOG = 100
"""Weights that span more than this would overflow in the products."""


def row_weights(mode: Mode) -> Iterator[Array]:
    """Those that may make E an energy: signs, and then the weights that make the couplings symmetric."""
    diagonal = np.ones(mode.size) if mode.E is None else mode.E.diagonal()
    yield np.sign(diagonal)
    if diagonal.all():
        logs = fit_logs(*couplings(sparse.diags_array(1 / diagonal) @ mode.A), np.zeros(mode.size))
        if np.abs(logs).max() < _WIDEST_LOG:
            yield np.exp(-2 * logs) / diagonal


def suits_the_projection(model: HybridModel) -> bool:
    """Whether it is sparse, and has identity resets."""
    mode = model.modes[model.initial_mode]
    has_resets = any(step.reset is not None for step in model.live_transitions)
    share = (mode.A != 0).sum() / mode.size**2
    is_sparse = share <= policy.FULLEST or (share <= policy.FULLEST_STRUCTURE and is_a_structure(mode))
    return bool(is_sparse) and not has_resets


def dissipated_energy(model: HybridModel) -> Dissipative | None:
    """The model with its energy, if it suits the projection and dissipates one."""
    if not suits_the_projection(model):
        return None
    system = System.of(model)
    with suppress(CheckError, np.linalg.LinAlgError):
        if model.size > policy.DEFLATED_FROM:
            return Dissipative.of(system, np.ones(model.size), *_coupling(Structure.of(system)))
    for weights in row_weights(model.modes[model.initial_mode]):
        with suppress(CheckError):
            return Dissipative.of(system, weights)
    return None


def _coupling(structure: Structure) -> tuple[float, float]:
    """The γ and ρ of a structure's energy. A larger γ makes the positions lose more, and the velocities less."""
    M, K = structure.M, structure.K
    weakest = 1 / max(_largest_ratio(M, D) for D in structure.dampings)
    lag = _RATIO_ROOM * max(_largest_ratio(D, K) for D in structure.dampings)
    gamma = 2.0 ** math.floor(math.log2(min(weakest / _RATIO_ROOM, _LARGEST_RHO**2 / lag)))
    return gamma, math.sqrt(gamma * lag)


def _largest_ratio(matrix: Matrix, metric: Matrix) -> float:
    """About the largest xᵀ matrix x / xᵀ metric x. LinAlgError if ``metric`` is not positive definite."""
    checkpoint("measuring the structure's damping")
    inverse = LinearOperator(metric.shape, SparseCholesky.of(metric).solve, dtype=float)
    start = np.random.default_rng(0).normal(size=metric.shape[0])
    return float(eigsh(matrix, 1, metric, Minv=inverse, v0=start, tol=0.02, return_eigenvectors=False)[0])
