"""Tell an eigenvalue that a matrix really has from one that round-off made."""

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.transforms.subspaces import clearance
from hybrid2fmu.simulation.stepping import balancing_scale

_RADII = (0.9, 0.4, 0.1, 0.01)
_POINTS = np.exp(2j * np.pi * (np.arange(12) + 0.3) / 12)


def stays_within(matrix: Array, eigenvalue: complex, distance: float, noise: float = 0.0) -> bool:
    """Whether every matrix within round-off of this one has an eigenvalue within ``distance`` of that one.

    An eigenvalue cannot cross a circle on which the matrix is further from singular than the round-off is
    large. That holds for repeated eigenvalues too, where a condition number would be infinite. ``noise`` is
    the relative error that the matrix already has.
    """
    scale = balancing_scale(matrix)
    T = linalg.schur(matrix * scale / scale[:, None], output="complex")[0]
    error = (noise + 10 * np.finfo(float).eps * len(T) ** 0.5) * np.linalg.norm(T, 1)

    return any(
        np.abs(T.diagonal() - eigenvalue).min() < share * distance
        and all(clearance(T, eigenvalue + share * distance * point) > error for point in _POINTS)
        for share in _RADII
    )
