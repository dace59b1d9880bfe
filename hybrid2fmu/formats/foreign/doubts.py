"""Where a file can be read in two ways, ``import`` does not guess. It stops, and names the option that decides."""

import logging
import re
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.foreign.found import System
from hybrid2fmu.model.matrices import Matrix
from hybrid2fmu.si_units import is_same_unit

log = logging.getLogger(__name__)

TRIANGLES = ("mirror", "keep")


def require_modes_not_terms(systems: Sequence[System]) -> None:
    """``systems`` are those of one file. Its several A may be the terms of one sum.

    The modes of a plant have most of their entries in the same places. A term has few of the fullest one's, and
    leaves most states with no rate of their own.
    """
    flows = [one.matrices["A"] for one in systems if "A" in one.matrices]
    shared = all(len({one.sources.get(letter) for one in systems}) == 1 for letter in "BC")
    if len(flows) < 2 or not shared or len({A.shape for A in flows}) > 1 or len(flows[0].shape) != 2:
        return
    patterns = [sparse.csr_array(A != 0) for A in flows]
    fullest = max(patterns, key=lambda one: (one.nnz, one.diagonal().sum()))
    for system, pattern in zip(systems, patterns, strict=True):
        is_apart = pattern.nnz > 0 and 2 * pattern.multiply(fullest).nnz < fullest.nnz
        if is_apart and 2 * pattern.diagonal().sum() < pattern.shape[0]:
            names = [re.sub(r", page (\d+)$", r"(:,:,\1)", one.sources["A"]) for one in systems]
            raise InputError(
                f"{system.sources['A']} is almost empty, so the {len(flows)} matrices look like the terms of a sum, "
                f'and not like modes. Give the sum, as in --variable "A={names[-1]}+2.5*{names[0]}". If they are '
                f"modes, say so with --pick 1-{len(flows)}."
            )


def whole_matrices(parts: Mapping[str, Matrix], mass: str, others: Sequence[str], choice: str) -> dict[str, Matrix]:
    """``parts``, with the missing half of any that a finite-element program has stored as one triangle.

    ``others`` lead with the stiffness, or with A. ``choice`` is one of ``TRIANGLES``, or empty.
    """
    if choice and choice not in TRIANGLES:
        raise InputError(f"triangles is {choice!r}. Give {' or '.join(TRIANGLES)}.")
    halves = [key for key in (mass, *others) if key in parts and _is_half(parts[key])]
    # A flow has a triangular A, and the stored half of a heat model is told from that only by its E.
    is_doubtful = others[0] in halves and (mass == "M" or (mass in halves and (parts[mass].diagonal() > 0).all()))
    if not choice and "M" in halves:
        log.warning("%s are triangular. A mass matrix is symmetric, so each is mirrored.", ", ".join(halves))
    elif not choice and is_doubtful:
        raise InputError(
            f"{' and '.join(halves)} {'are' if halves[1:] else 'is'} triangular, as a symmetric matrix is when only "
            "half of it is stored. Say which with --triangles mirror or --triangles keep (triangles, in a model file)."
        )
    elif choice != "mirror":
        return dict(parts)
    return {**parts, **{key: _mirrored(parts[key]) for key in halves}}


def _is_half(matrix: Matrix) -> bool:
    rows, columns = matrix.nonzero()
    return matrix.shape[0] == matrix.shape[1] and bool((rows < columns).any() != (rows > columns).any())


def _mirrored(matrix: Matrix) -> Matrix:
    diagonal = sparse.diags_array(matrix.diagonal()) if sparse.issparse(matrix) else np.diag(matrix.diagonal())
    return matrix + (matrix - diagonal).T


def require_same_units(what: str, units: Mapping[str, Sequence[str]], labels: Sequence[str]) -> None:
    """``units`` has, for each mode, the unit of each of the signals or states ``labels``. An empty one fits any."""
    for number, label in enumerate(labels):
        known = [(mode, own[number]) for mode, own in units.items() if len(own) == len(labels) and own[number]]
        for mode, unit in known[1:]:
            if not is_same_unit(unit, known[0][1]):
                raise InputError(
                    f"the units differ: the {what} {label or number + 1} is in {known[0][1]} in mode {known[0][0]}, "
                    f"and in {unit} in mode {mode}. Convert the modes to the same units, and save them again."
                )
