"""Two approximate inverses of the Newton matrix, which is a sum of Kronecker products.

For n states it has n²/2 rows, however many modes there are. So it is factorised outright for a small model, at n⁶/24
operations. For a larger one only its diagonal is used, in bases where that is most of it, at n³.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
from scipy import linalg, sparse

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import symmetric
from hybrid2fmu.reduction.lmi.interior.blocks import Block, Multiple, Unknowns

_SHIFTS = (1e-13, 1e-10, 1e-7)
"""Shares of its diagonal that let the Newton matrix be factorised in spite of round-off. Conjugate gradients then
make up for them."""
_MOST_SYMMETRIES = 4
"""Each symmetry doubles the Kronecker products. Further ones are left to the conjugate gradients."""


class Factorised:
    """The Cholesky factorisation of the Newton matrix, on the upper triangles of the unknowns."""

    def __init__(
        self, blocks: Sequence[Block], sizes: Sequence[int], damping: float, symmetries: Sequence[Sequence[Array]]
    ) -> None:
        self.sizes, self.edges = sizes, np.cumsum([0, *(size * (size + 1) // 2 for size in sizes)])
        matrix = np.zeros((self.edges[-1],) * 2)
        for (row, column), pairs in _kronecker_pairs(blocks, sizes, damping, symmetries).items():
            part = matrix[self.edges[row] : self.edges[row + 1], self.edges[column] : self.edges[column + 1]]
            F, G = map(np.array, zip(*pairs, strict=True))
            _fill(part, F, G, is_diagonal=row == column)
        diagonal = matrix.diagonal().copy()
        for shift in _SHIFTS:
            np.fill_diagonal(matrix, diagonal * (1 + shift))
            self.factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True, clean=False)
            if not failed:
                return
        raise np.linalg.LinAlgError("the Newton matrix is singular")

    def __call__(self, residual: Unknowns) -> Unknowns:
        packed = np.concatenate([own[_triangle(len(own))] for own in residual])
        solved = linalg.blas.dtrsv(self.factor, linalg.blas.dtrsv(self.factor, packed, lower=1), lower=1, trans=1)
        found = []
        for size, entries in zip(self.sizes, np.split(solved, self.edges[1:-1]), strict=True):
            upper = np.zeros((size, size))
            upper[_triangle(size)] = entries
            found.append(upper + upper.T)
        return found


@cache
def _triangle(size: int) -> tuple[Array, ...]:
    return np.triu_indices(size)


def _kronecker_pairs(
    blocks: Sequence[Block], sizes: Sequence[int], damping: float, symmetries: Sequence[Sequence[Array]]
) -> dict[tuple[int, int], list[tuple[Array, Array]]]:
    """For two nodes, the pairs (F, G) of the map X ↦ Σ F X Gᵀ from the second one's unknown to the first one's."""
    pairs: dict[tuple[int, int], list[tuple[Array, Array]]] = defaultdict(list)
    for node, size in enumerate(sizes):
        pairs[node, node].append((damping * np.eye(size), np.eye(size)))
    for block in blocks:
        for first, second in product(block.terms, repeat=2):
            if isinstance(first, Multiple) or isinstance(second, Multiple):
                if first is second:  # A single number's coupling to the rest costs just two more gradient steps.
                    whole = 2 * symmetric(first.half(np.eye(1)))
                    pairs[first.node, first.node].append((np.array([[np.vdot(whole, whole)]]), np.eye(1)))
            elif first.node <= second.node:
                UU, UV, VU, VV = (a.T @ b for a, b in product((first.U, first.V), (second.U, second.V)))
                pairs[first.node, second.node] += [(UU, VV), (VV, UU), (UV, VU), (VU, UV)]
    # The mean of the matrix and its image under a symmetry acts alike on unknowns that have it, and maps them to such.
    for node, own in enumerate(symmetries):
        for R in own[:_MOST_SYMMETRIES]:
            for (row, column), known in pairs.items():
                if node in (row, column):
                    left, right = (R if end == node else np.eye(sizes[end]) for end in (row, column))
                    images = [(left @ F @ right.T, left @ G @ right.T) for F, G in known]
                    known[:] = [(F / 2, G) for F, G in known + images]
    return pairs


def _fill(part: Array, F: Array, G: Array, is_diagonal: bool) -> None:
    """The matrix of X ↦ Σ F X Gᵀ on upper triangles, one row of the image at a time.

    On the diagonal of the whole matrix only the upper half is needed, which is a quarter of the work.
    """
    count, rows, columns = F.shape
    at = 0
    for i in range(rows):
        first = i if is_diagonal else 0
        width = columns - first
        # The entry (j, l, k) of this product is Σ F[i, k] G[j, l].
        whole = (G[:, i:, first:].reshape(count, -1).T @ F[:, i, first:]).reshape(rows - i, width, width)
        upper = np.ravel_multi_index(_triangle(width), (width, width))
        entries = (whole + whole.swapaxes(1, 2)).reshape(rows - i, -1).take(upper, axis=1)
        part[at : at + rows - i, part.shape[1] - len(upper) :] = entries
        at += rows - i


class Diagonals:
    """The sum of the inverse diagonals in a few bases for each node: one suits conduction, and the others vibration.

    The first sorts the states by their rates in all inequalities at once. The others are ``modes``, the eigenvectors
    of some flows, in which the terms of a lightly damped vibration all but cancel.
    """

    def __init__(self, blocks: Sequence[Block], damping: float, modes: Sequence[Sequence["Modes"]]) -> None:
        self.parts = []
        for node, own in enumerate(modes):
            terms = [term for block in blocks for term in block.terms if term.node == node]
            if isinstance(terms[0], Multiple):
                square = sum(np.square(2 * symmetric(term.half(np.eye(1)))).sum() for term in terms)
                self.parts.append([(Modes(np.eye(1), None), np.array([[square + damping]]))])
                continue
            factors = [(term.U, term.V) for term in terms]
            rates, times = (sum(part.T @ part for part in side) for side in zip(*factors, strict=True))
            by_rate = Modes(linalg.eigh(rates, times + _SHIFTS[0] * np.diag(np.diagonal(times)))[1], None)
            self.parts.append([(basis, basis.diagonal(factors, damping)) for basis in (by_rate, *own)])

    def __call__(self, residual: Unknowns) -> Unknowns:
        return [
            symmetric(np.sum([basis.divided(own, diagonal) for basis, diagonal in parts], axis=0))
            for own, parts in zip(residual, self.parts, strict=True)
        ]


class Modes:
    """A complex basis, ``real`` times the sparse ``pairing`` of its columns, so that large products stay real."""

    def __init__(self, real: Array, pairing: sparse.csr_array | None) -> None:
        self.real, self.pairing = real, pairing

    @staticmethod
    def of(A: Array) -> "Modes":
        """The eigenvectors of A. LAPACK gives each complex pair as its real part and then its imaginary part."""
        _, imaginary, _, vectors, _ = linalg.lapack.dgeev(A, compute_vl=False)
        first, second = imaginary > 0, imaginary < 0
        diagonals = [1j * first[:-1], np.where(second, -1j, 1), 1.0 * second[1:]]
        pairing = (
            sparse.diags_array(diagonals, offsets=[-1, 0, 1], format="csr", dtype=complex) if first.any() else None
        )
        return Modes(vectors, pairing)

    def changed(self, inverse: Array) -> "Modes":
        """For the states ``inverse`` · x."""
        return Modes(inverse @ self.real, self.pairing)

    def _paired(self, columns: Array) -> Array:
        return columns if self.pairing is None else np.asarray(columns @ self.pairing)

    def diagonal(self, factors: Sequence[tuple[Array, Array]], damping: float) -> Array:
        """The curvature along tᵢ tⱼᴴ, for each two vectors of the basis."""
        lengths = np.square(np.abs(self._paired(self.real))).sum(axis=0)
        total = damping * np.outer(lengths, lengths)
        for U, V in factors:
            u, v = self._paired(U @ self.real), self._paired(V @ self.real)
            plain = np.outer(*(np.square(np.abs(part)).sum(axis=0) for part in (u, v)))
            both = (u.conj() * v).sum(axis=0)
            total += (1 + _SHIFTS[0]) * (plain + plain.T) + 2 * np.outer(both, both).real
        return np.asarray(total)

    def divided(self, residual: Array, diagonal: Array) -> Array:
        """T ((Tᴴ residual T) / diagonal) Tᴴ."""
        inner = self.real.T @ residual @ self.real
        if (pairing := self.pairing) is None:
            inner /= diagonal
        else:
            inner = (pairing @ ((pairing.conj().T @ inner @ pairing) / diagonal) @ pairing.conj().T).real
        return np.asarray(self.real @ np.ascontiguousarray(inner) @ self.real.T)
