"""A large sparse system whose modes all lose one energy. Both proofs for such systems rest on it."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array, Matrix, same
from hybrid2fmu.proof.allowances import ASYMMETRY
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky, digest, negative_eigenvalues
from hybrid2fmu.proof.structure import Structure
from hybrid2fmu.proof.system import Lasting, System

_IN_USE: WeakValueDictionary[bytes, Dissipative] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class SparseFlow:
    """H x' = K x + B u. On the states that a run can reach, ``loss`` is at most −(K + Kᵀ)."""

    K: Matrix
    B: Array
    loss: SparseCholesky


class Dissipative:
    """A system with identity resets and one E, whose modes all dissipate xᵀ H x, for H = rows · E. Else CheckError.

    ``rows`` is diag(weights) or, with a ``gamma``, that of a ``structure``. H lies between ``metric`` and ``spread``
    times it. ``sides`` has each mode's flow, and then its transpose.
    """

    def __init__(self, system: System, weights: Array, gamma: float = 0.0, rho: float = 0.0) -> None:
        masses = [mode.E and mode.E.high for mode in system.modes.values()]
        if any(jump.reset for jump in system.jumps) or not all(same(E, masses[0]) for E in masses):
            raise CheckError("a large model needs identity resets, and one E in all modes.")
        self.weights, self.gamma, self.rho, self.lasting = weights, gamma, rho, system.lasting
        if self.lasting and (gamma or not np.array_equal(weights, self.lasting.weights)):
            raise CheckError("the deflation and the projection are for different energies.")
        self.structure = Structure.of(system) if gamma else None
        self.rows = sparse.csr_array(self.structure.rows(gamma) if self.structure else sparse.diags_array(weights))
        H = self.H = self.rows if masses[0] is None else sparse.csr_array(self.rows @ sparse.csr_array(masses[0]))
        if (abs(H - H.T) > ASYMMETRY * abs(H)).nnz:
            raise CheckError("a large model needs diag(weights) E to be symmetric.")
        self.round_off = max(ASYMMETRY * bool((H != H.T).nnz), self.structure.round_off if self.structure else 0.0)
        flows = {k: sparse.csr_array(self.rows @ sparse.csr_array(mode.A.high)) for k, mode in system.modes.items()}
        try:
            if self.structure:
                self.metric, losses = self.structure.floors(gamma, rho)
            else:
                self.metric = SparseCholesky.of(H)
                losses = [_loss(-(K + K.T), H, self.lasting, k) for k, K in flows.items()]
        except np.linalg.LinAlgError:
            raise CheckError("the modes do not dissipate the energy that the certificate's weights give.") from None
        self.spread = (1 + rho) / (1 - rho) if self.structure else 1.0
        self.sides: tuple[list[SparseFlow], list[SparseFlow]] = [], []
        for mode, K, loss in zip(system.modes.values(), flows.values(), losses, strict=True):
            self.sides[0].append(SparseFlow(K, self.rows @ mode.B.high, loss))
            self.sides[1].append(SparseFlow(sparse.csr_array(K.T), mode.C.high.T, loss))

    @staticmethod
    def of(system: System, weights: Array, gamma: float = 0.0, rho: float = 0.0) -> Dissipative:
        """One that is still in use for the very same numbers, with all that it has worked out; else a new one."""
        parts = [getattr(mode, letter) for mode in system.modes.values() for letter in "ABCE"]
        balls = [part and part.high for part in (*parts, *(jump.reset for jump in system.jumps))]
        if lasting := system.lasting:
            balls += [lasting.weights, lasting.U, *lasting.flows.values(), np.array([lasting.rate])]
        key = digest([weights, np.array([gamma, rho]), *balls])
        return _IN_USE.get(key) or _IN_USE.setdefault(key, Dissipative(system, weights, gamma, rho))

    @property
    def is_plain(self) -> bool:
        """Whether ``metric`` is H itself, and each loss is −(K + Kᵀ) itself."""
        return not (self.structure or self.lasting)


def _loss(L: Matrix, H: Matrix, lasting: Lasting | None, number: int) -> SparseCholesky:
    """L itself or, where it is not definite on the ``lasting`` states, a definite matrix below it on the others.

    L − 2 μ H is negative on the lasting states. If it has no further negative eigenvalue, then L ≥ 2 μ H on the
    others, and so L ≥ (L + 2 s H) · μ / (μ + s) for any s ≥ 0.
    """
    if lasting is None:
        return SparseCholesky.of(L)
    growths, rate = np.linalg.eigvalsh(lasting.flows[number] + lasting.flows[number].T) / 2, lasting.rate
    if not (rate > 0 and growths[0] > -rate / 2 and negative_eigenvalues(L - 2 * rate * H) == len(growths)):
        raise CheckError(f"the states that are not kept whole do not all decay at the rate {rate:.6g}.")
    shift = max(growths[-1], 0) + rate / 4
    return SparseCholesky.of((L + 2 * shift * H) * (rate / (rate + shift)))
