"""What finite-element programs leave in their matrices: empty rows, rows that hold a node, and massless motions."""

import logging
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import InputError
from hybrid2fmu.model.matrices import Array, Matrix
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky

log = logging.getLogger(__name__)

_ABOVE = 1e4
"""What had no mass gets a K / M this many times a typical node's. Less mass drowns in the rounding of a proof."""
_PRINTED = 1e-10
"""A mass matrix that is definite by less than this share of its diagonal is singular, to the digits of a file."""


def row_sizes(*matrices: Matrix) -> Array:
    """The number of entries that are not zero in each row, over all the matrices."""
    return np.asarray(sum(sparse.csr_array(matrix != 0).sum(axis=1) for matrix in matrices))


def dirichlet_rows(lead: Matrix, *others: Matrix) -> Array:
    """Whether each row only says x = 0: it has just its diagonal in the ``lead``, and nothing in the others."""
    return np.asarray((row_sizes(lead, *others) == 1) & (lead.diagonal() != 0))


def held_states(modes: Sequence[Mode]) -> Array:
    """Whether each state is held at zero in all of these modes."""
    if any(mode.E is None for mode in modes):
        return np.zeros(modes[0].size, bool)
    return np.asarray(np.all([dirichlet_rows(mode.A, mode.E, mode.homogeneous.B) for mode in modes], axis=0))


def with_mass_everywhere(M: Matrix, K: Matrix, exact_up_to: int) -> Matrix:
    """M + K / ω² if some motions have stiffness and no mass, and else M. This is selective mass scaling.

    It keeps the mode shapes, the static response and the rigid bodies, and adds 1/ω² to the inverse square of each
    natural frequency (Olovsson, Simonsson and Unosson, "Selective mass scaling for explicit finite element analyses").
    Rows that are exactly zero in a model of up to ``exact_up_to`` states are left, to be eliminated exactly.
    """
    has_mass = M.diagonal() > 0
    if not M.count_nonzero():
        raise InputError("the mass matrix is zero. Give the model masses, or a density.")
    is_lumped_everywhere = has_mass.all() and M.count_nonzero() == len(has_mass)
    if is_lumped_everywhere or not has_mass.any():
        return M
    # The factorisation is skipped where empty rows call for the added mass in any case.
    if (has_mass.all() or 2 * len(has_mass) <= exact_up_to) and _is_definite(M[has_mass][:, has_mass]):
        return M
    if (square := _scaling_rate(M, K)) is None:
        return M
    log.warning(
        "Some motions have no mass, as with lumped masses or reduced integration. They get a trace of it, which puts "
        "them at %.2g Hz. That keeps the static response, and lowers a frequency f by the share (f / %.2g Hz)^2 / 2.",
        *[square**0.5 / 2 / np.pi] * 2,
    )
    return sparse.csr_array(M + K / square)


def with_capacity_everywhere(E: Matrix, K: Matrix) -> Matrix:
    """The same for the heat capacity E and the conductivity K."""
    if not (E.diagonal() > 0).any() or _is_definite(E) or (rate := _scaling_rate(E, K)) is None:
        return E
    log.warning(
        "Some patterns of temperature have no heat capacity, as with reduced integration. They get a trace of it. That "
        "keeps the steady response, and lengthens each time constant by %.2g s.",
        1 / rate,
    )
    return sparse.csr_array(E + K / rate)


def _scaling_rate(M: Matrix, K: Matrix) -> float | None:
    """A large r for which M + K / r is definite, or None if the two matrices are singular together."""
    has_both = (M.diagonal() > 0) & (K.diagonal() > 0)
    typical = float(np.median(K.diagonal()[has_both] / M.diagonal()[has_both])) if has_both.any() else 0.0
    return _ABOVE * typical if typical and _is_definite(M + K / (_ABOVE * typical)) else None


def _is_definite(matrix: Matrix) -> bool:
    try:
        SparseCholesky(sparse.csr_array((matrix + matrix.T) / 2 - _PRINTED * sparse.diags_array(matrix.diagonal())))
    except np.linalg.LinAlgError:
        return False
    return True
