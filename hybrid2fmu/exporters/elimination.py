"""The order and the pattern in which a large C FMU factorises E − τA or M + τD + τ²K, without pivoting."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.model.matrices import Array, Matrix
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.sparse_factors import diagonal_lu
from hybrid2fmu.simulation.sparse_poles import pencil, polynomial

BACKWARD_ERROR = 1e-11


@dataclass(frozen=True, eq=False)
class Elimination:
    """The arrays of the C type of this name, in templates/c/model.h.j2."""

    order: Array
    parents: Array
    factor_starts: Array
    starts: Array
    columns: Array
    values: Array


def eliminations(corners: Sequence[Mode], time: float) -> list[Elimination]:
    """One plan for each of a mode's corners, on one pattern. Refuse one that needs pivots for τ = 0 or ``time``."""
    parts = list(map(polynomial, corners))
    if len(set(map(len, parts))) > 1:
        parts = [[E, -A] for E, A in map(pencil, corners)]
    size, filled = parts[0][0].shape[0], sparse.csr_array(sum(abs(part) for own in parts for part in own))
    links = sparse.csr_array(filled + filled.T + sparse.identity(size) != 0).astype(float)
    dominant = sparse.csc_array(links + size * sparse.identity(size))
    order = np.argsort(diagonal_lu(dominant).perm_c)
    links, parts = links[order][:, order], [[part[order][:, order] for part in own] for own in parts]
    at_time = (sum(time**power * part for power, part in enumerate(own)) for own in parts)
    if not all(map(_needs_no_pivots, [parts[0][0], *at_time])):
        raise InputError(
            "E − τA cannot be factorised accurately on its diagonal, which the C FMU of a large model needs. "
            "Order the equations so that equation k is that of state k, or reduce the model first."
        )
    lower = sparse.csr_array(sparse.tril(links))
    parents, counts = _tree(lower)
    rows, columns = np.repeat(np.arange(size), np.diff(lower.indptr)), lower.indices
    pattern = order, np.array(parents), np.cumsum([0, *counts]), lower.indptr, columns
    entries = ([*(part[rows, columns] for part in own), *(part[columns, rows] for part in own)] for own in parts)
    return [Elimination(*pattern, np.column_stack(own).ravel()) for own in entries]


def _needs_no_pivots(matrix: Matrix) -> bool:
    try:
        factors = diagonal_lu(matrix, 0, "NATURAL")
    except RuntimeError:
        return False
    limits.require(factors.nnz, limits.ENTRIES, "entries in a sparse factorisation", "Reduce the model first.")
    right = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[0])
    found = factors.solve(right)
    allowed = BACKWARD_ERROR * abs(matrix).sum(axis=1) * np.abs(found).max()
    return bool((factors.perm_r == factors.perm_c).all() and (np.abs(matrix @ found - right) <= allowed).all())


def _tree(lower: Matrix) -> tuple[list[int], list[int]]:
    """The elimination tree, and the number of entries below the diagonal in each column of L."""
    size, starts, columns = lower.shape[0], lower.indptr.tolist(), lower.indices.tolist()
    parents, counts, seen = [-1] * size, [0] * size, list(range(size))
    for row in range(size):
        for node in columns[starts[row] : starts[row + 1]]:
            while seen[node] != row:
                if parents[node] < 0:
                    parents[node] = row
                counts[node] += 1
                seen[node] = row
                node = parents[node]
    return parents, counts
