"""The first-order form of M q'' + damping q' + K q = B u + offset, y = C q + C_velocity q' + D u."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.foreign import doubts, singular
from hybrid2fmu.formats.foreign.found import System
from hybrid2fmu.formats.foreign.matching import Headings, are_names
from hybrid2fmu.model.matrices import Array, Matrix, as_matrix, dense, require_shape

log = logging.getLogger(__name__)

KEYS = ("M", "K", "damping", "C_velocity")
"""The matrices that only a second-order model has."""
FIXED = 1e30
"""A stiffness above this holds its degree of freedom still, as Abaqus marks a support."""
_EXACT_UP_TO = 1200
"""Eliminating the massless rows of a structure makes it dense, which is affordable up to this many states."""


@dataclass(frozen=True)
class Rayleigh:
    """Damping a M + b K that has the damping ratio ``ratio`` at two frequencies."""

    ratio: float
    at_hz: tuple[float, float]

    def __post_init__(self) -> None:
        if len(self.at_hz) != 2 or not (0 <= self.ratio < math.inf and all(0 < one < math.inf for one in self.at_hz)):
            raise InputError("the damping needs a ratio and two frequencies above zero, as in 0.01@100,2000.")

    def matrix(self, M: Matrix, K: Matrix) -> Matrix:
        """The ratio of a vibration at ω is (a / ω + b ω) / 2."""
        low, high = (2 * math.pi * frequency for frequency in self.at_hz)
        b = 2 * self.ratio / (low + high)
        return b * low * high * M + b * K


def first_order(system: System, rayleigh: Rayleigh | None = None, exact_up_to: int = _EXACT_UP_TO) -> dict[str, Matrix]:
    """E = diag(I, M), A = [0 I; -K -damping] and the rest, for the state [q; q'].

    Entries are only moved, unless M is singular: see ``with_mass_everywhere``.
    """
    parts = {key: as_matrix(value, key) for key, value in system.matrices.items() if 0 not in value.shape}
    if extra := sorted(parts.keys() & {"A", "E"}):
        raise InputError(f"a second-order mode has M and K in place of E and A. Remove {extra[0]}.")
    if missing := [key for key in "MKB" if key not in parts]:
        raise InputError(f"a second-order mode needs M, K and B, and {missing[0]} is missing or empty. Add it.")
    if system.seconds != 1:
        raise InputError("a second-order model must be in seconds. Convert M and the damping, and drop the time unit.")
    full = parts["K"].shape[0]
    require_shape(parts["K"], (full, full), "K", "it is square")
    parts = doubts.whole_matrices(_by_labels(parts, system.headings), "M", ["K", "damping"], system.triangles)
    is_free = parts["K"].diagonal() <= FIXED
    size = int(is_free.sum())
    if not size:
        raise InputError("every diagonal entry of K is over 1e30, which marks a fixed node. Rescale the model.")
    if size < full:
        log.warning("%d of %d degrees of freedom are fixed, by a stiffness over 1e30, and removed.", full - size, full)
    is_free &= ~_idle_rows(parts, is_free, system.headings.get("K", ((), ()))[0])
    size = int(is_free.sum())
    is_sparse = any(sparse.issparse(parts.get(key)) for key in KEYS[:3])
    square = {key: _free(_free(parts[key], key, is_free, 0), key, is_free, 1) for key in KEYS[:3] if key in parts}
    M, K = sparse.csr_array(square["M"]), sparse.csr_array(square["K"])
    damping = sparse.csr_array(square.get("damping", (size, size)))
    damping = damping + rayleigh.matrix(M, K) if rayleigh else damping
    M = singular.with_mass_everywhere(M, K, exact_up_to)
    identity = sparse.csr_array(sparse.identity(size))
    found = {"E": sparse.block_diag([identity, M], "csr"), "A": sparse.bmat([[None, identity], [-K, -damping]], "csr")}
    for matrix in found.values():
        matrix.eliminate_zeros()
    found = found if is_sparse else {key: dense(matrix) for key, matrix in found.items()}
    for key in parts.keys() & {"B", "offset"}:
        forces = dense(_free(parts[key], key, is_free, 0, may_turn=True))
        found[key] = np.vstack([np.zeros_like(forces), forces])
    read = {key: dense(_free(parts[key], key, is_free, 1, may_turn=True)) for key in parts.keys() & {"C", "C_velocity"}}
    if len({len(matrix) for matrix in read.values()}) > 1:
        raise InputError("C and C_velocity differ in their number of rows. Give each one row for each output.")
    if read:
        zero = np.zeros_like(next(iter(read.values())))
        found["C"] = np.hstack([read.get("C", zero), read.get("C_velocity", zero)])
    return found | {key: parts[key] for key in parts.keys() & {"D"}}


def _idle_rows(parts: Mapping[str, Matrix], is_free: Array, labels: Sequence[str]) -> Array:
    """The rows with no mass and no damping that are empty in K too, or that only hold their degree of freedom."""
    K, others = parts["K"], [parts[key] for key in ("M", "damping") if key in parts]
    if any(other.shape != K.shape for other in others):
        return np.zeros(len(is_free), bool)
    forces = [
        part if part.shape[0] == len(is_free) else part.T
        for key in ("B", "offset")
        if (part := parts.get(key)) is not None
    ]
    if any(part.shape[0] != len(is_free) for part in forces):
        return np.zeros(len(is_free), bool)
    is_empty = singular.row_sizes(K, K.T, *others) == 0
    if len(loaded := np.flatnonzero(is_empty & (singular.row_sizes(*forces) > 0))):
        place = labels[loaded[0]] if len(labels) == len(is_free) else f"row {loaded[0] + 1}"
        raise InputError(f"a load acts on {place}, which has neither stiffness nor mass. Put it on another.")
    is_idle = is_free & (is_empty | singular.dirichlet_rows(K, *others, *forces))
    if (is_idle == is_free).all():
        raise InputError("no degree of freedom has a mass. Give the model masses, or a density.")
    if is_idle.any():
        log.warning("%d of %d degrees of freedom are empty or held, and are removed.", is_idle.sum(), len(is_free))
    return np.asarray(is_idle)


def _free(matrix: Matrix, key: str, is_free: Array, axis: int, may_turn: bool = False) -> Matrix:
    """The rows or columns of the free degrees of freedom, from a matrix that has those or all."""
    counts = dict.fromkeys((len(is_free), int(is_free.sum())))
    if may_turn and matrix.shape[axis] == 1 and matrix.shape[1 - axis] in counts:
        matrix = matrix.T
    if matrix.shape[axis] not in counts:
        raise InputError(
            f"{key} has {matrix.shape[axis]} {('rows', 'columns')[axis]}. Give {' or '.join(map(str, counts))}: one "
            f"for each degree of freedom of K{', or for each free one' * (len(counts) > 1)}."
        )
    if matrix.shape[axis] != len(is_free):
        return matrix
    return matrix[:, np.flatnonzero(is_free)] if axis else matrix[np.flatnonzero(is_free)]


def _by_labels(parts: Mapping[str, Matrix], headings: Mapping[str, Headings]) -> dict[str, Matrix]:
    """The matrices with their labelled rows where K has those labels. A program writes no row that is all zero."""
    found, wanted = dict(parts), headings.get("K", ((), ()))[0]
    place = {label: index for index, label in enumerate(wanted)}
    for key, axis in (("M", 0), ("damping", 0), ("B", 0), ("C", 1), ("C_velocity", 1)):
        own, is_square = headings.get(key, ((), ()))[axis], key in KEYS[:3]
        if not (key in parts and are_names(wanted) and are_names(own) and len(own) == parts[key].shape[axis]):
            continue
        if strangers := [label for label in own if label not in place]:
            if is_square or len(strangers) < len(own):
                raise InputError(
                    f"{key} and K name other degrees of freedom, such as {strangers[0]}. Give both the same."
                )
            continue
        spread = sparse.csr_array(
            (np.ones(len(own)), ([place[one] for one in own], range(len(own)))), (len(place), len(own))
        )
        moved = parts[key] if axis else spread @ parts[key]
        found[key] = moved @ spread.T if axis or is_square else moved
    return found


def require_continuous(sample_time: object) -> None:
    """Refuse a sample time beside M and K."""
    if sample_time:
        raise InputError("a second-order model is continuous. Leave out the sample time, or give A and B.")
