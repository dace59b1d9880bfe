"""Find the energy that all modes of a large sparse model dissipate. Both routes for such models rest on it."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.factored import Dissipative
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.inequalities.scaling import couplings, fit_logs

SPARSE_FROM = 600
"""Up to this many states the dense solvers take seconds, and give tighter bounds."""
FULLEST = 0.05
"""With a larger share of its entries filled, a matrix has dense factors."""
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


def dissipated_energy(model: HybridModel) -> Dissipative | None:
    """The model with its energy, if it is sparse, has identity resets and dissipates one."""
    mode = model.modes[model.initial_mode]
    if (mode.A != 0).sum() > FULLEST * mode.size**2 or any(step.reset is not None for step in model.live_transitions):
        return None
    for weights in row_weights(mode):
        with suppress(CheckError):
            return Dissipative.of(System.of(model), weights)
    return None
