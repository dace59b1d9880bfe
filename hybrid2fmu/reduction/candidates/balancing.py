"""Balance a pair of Gramians by square-root factors and an SVD."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.algebra import root

ROUND_OFF = 1e-10


@dataclass(frozen=True, eq=False)
class Balancing:
    """P W = V Σ, Q V = W Σ and Wᵀ V = I, for the leading columns. ``values`` is all of Σ."""

    values: Array
    V: Array
    W: Array

    def energy(self, state: Array) -> float:
        """xᵀ P⁻¹ x, as far as the columns reach."""
        return float((np.square(self.W.T @ state) / self.values[: self.W.shape[1]]).sum())

    @property
    def usable(self) -> int:
        """How many states have a singular value above round-off."""
        return min(self.V.shape[1], int((self.values > ROUND_OFF * self.values[0]).sum()))

    def tail(self, order: int) -> float:
        """The sum of the singular values after the first ``order``."""
        return float(self.values[order:].sum())

    def bases(self, order: int) -> tuple[Array, Array]:
        """V and W for that order. A mode that is kept whole and cannot be balanced keeps its own states."""
        if order > self.usable:
            return np.eye(len(self.values)), np.eye(len(self.values))
        return np.ascontiguousarray(self.V[:, :order]), np.ascontiguousarray(self.W[:, :order])


def balancing_bases(P: Array, Q: Array) -> tuple[Array, Array, Array]:
    """Σ, V and W. The signs are fixed by a generic vector, so they do not depend on the LAPACK at hand."""
    S, R = root(P), root(Q)
    product = R.T @ S
    try:
        left, values, right = np.linalg.svd(product)
    except np.linalg.LinAlgError:
        left, values, right = linalg.svd(product, lapack_driver="gesvd")
    scale = np.maximum(values, 1e-300) ** -0.5
    V, W = S @ right.T * scale, R @ left * scale
    signs = np.where(np.sqrt(np.arange(2, len(P) + 2)) @ V < 0, -1, 1)
    return values, V * signs, W * signs


def balance(P: Array, Q: Array) -> Balancing:
    """Balance dense Gramians."""
    return Balancing(*balancing_bases(P, Q))


def balance_modes(model: HybridModel, certificate: Certificate) -> dict[str, Balancing]:
    """Balance each reachable mode by its dense Gramians. Modes with equal Gramians get the same object."""
    done: list[tuple[Array, Array, Balancing]] = []
    balancings = {}
    for number, name in enumerate(model.modes, 1):
        if name in model.routes:
            P, Q = certificate.P[number], certificate.Q[number]
            twin = next((found for p, q, found in done if np.array_equal(p, P) and np.array_equal(q, Q)), None)
            balancings[name] = twin or balance(P, Q)
            if twin is None:
                done.append((P, Q, balancings[name]))
    return balancings
