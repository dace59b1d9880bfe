"""Coordinates in which a stiff model's slow states no longer hide in the last digits of its fast ones."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array, dense
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.proof.coordinates import Coordinates
from hybrid2fmu.reduction.algebra import is_positive_definite
from hybrid2fmu.reduction.lmi.inequalities import shared_groups
from hybrid2fmu.reduction.transforms.stage import Stage
from hybrid2fmu.simulation.stepping import balancing_scale


def in_schur_coordinates(stage: Stage) -> Stage:
    """Schur vectors, after the mass matrix has been made the identity. Modes that share a Gramian share them."""
    model, T = stage.model, dict[int, Array]()
    for names in shared_groups(model):
        T |= dict.fromkeys((model.numbers[name] for name in names), _schur_vectors(model.modes[names[0]]))
    return replace(stage.then(Coordinates(T)), names={}, gramians=None)


def _schur_vectors(mode: Mode) -> Array:
    if mode.E is not None and np.allclose(E := dense(mode.E), E.T, rtol=1e-10, atol=0) and is_positive_definite(E):
        back = np.linalg.inv(linalg.cholesky(E))
        return np.asarray(back @ linalg.schur(back.T @ dense(mode.A) @ back)[1])
    scale = balancing_scale(mode.explicit[0])
    return np.asarray(linalg.schur(mode.explicit[0] * scale / scale[:, None])[1] * scale[:, None])
