"""Linear maps from a free matrix Y to a change of P, such that the scaled inequalities change by about Y."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import Lyapunov, congruence, root, symmetric
from hybrid2fmu.reduction.lmi.inequalities import FlowInequality
from hybrid2fmu.reduction.lmi.status import NotFound

_POOR = 60.0
"""Past this curvature the mean flow is a worse guide than the diagonal."""


@dataclass(frozen=True, eq=False)
class ScaledFlow:
    """A flow after a congruence by L, where L Lᵀ holds its time constants: F P L + (F P L)ᵀ + source ≤ 0.

    Its terms are then near 1, however stiff the model is.
    """

    flow: FlowInequality
    L: Array
    F: Array
    source: Array

    @staticmethod
    def of(flow: FlowInequality) -> "ScaledFlow":
        """For coordinates in which P is near the identity."""
        L = root(flow.lyapunov.adjoint().solve_full(np.eye(len(flow.A))))
        seen = L.T @ flow.B
        return ScaledFlow(flow, L, L.T @ flow.A, seen @ seen.T)


class Preconditioner(Protocol):
    """A linear map on symmetric matrices."""

    def forward(self, Y: Array) -> Array:
        """The change of P."""

    def backward(self, slope: Array) -> Array:
        """The adjoint map."""


class MeanFlow:
    """Solves the mean flow's Lyapunov equation. It is exact for one mode, and knows of light damping."""

    def __init__(self, flows: Sequence[ScaledFlow], symmetries: Sequence[Array]) -> None:
        mean = np.mean([own.flow.A for own in flows], axis=0)
        for R in symmetries:
            mean = (mean + R @ mean @ np.linalg.inv(R)) / 2
        self.solver = flows[0].flow.lyapunov if len(flows) == 1 and not symmetries else Lyapunov(mean)
        if self.solver.poles.real.max() >= 0:
            raise NotFound("the mean of the modes is unstable, so they share no storage function")
        self.adjoint = self.solver.adjoint()
        self.inverse = np.linalg.inv(root(self.adjoint.solve_full(np.eye(len(mean)))))

    def forward(self, Y: Array) -> Array:
        """The change of P."""
        return self.solver.solve_full(congruence(self.inverse.T, Y))

    def backward(self, slope: Array) -> Array:
        """The adjoint map."""
        return congruence(self.inverse, self.adjoint.solve_full(slope))


class Diagonal:
    """Divides by the diagonal of the curvature, in a basis that sorts the states by their rates in all modes.

    It suits modes whose rates differ widely, and takes a fraction of the time of a Lyapunov equation.
    """

    def __init__(self, flows: Sequence[ScaledFlow]) -> None:
        rates, times = sum(own.F.T @ own.F for own in flows), sum(own.L @ own.L.T for own in flows)
        self.basis = linalg.eigh(rates, times + 1e-14 * np.diag(np.diagonal(times)))[1]
        curvature = np.zeros(self.basis.shape)
        for own in flows:
            fast, slow = own.F @ self.basis, own.L.T @ self.basis
            both = (fast * slow).sum(axis=0)
            curvature += 2 * symmetric(np.outer((fast**2).sum(axis=0), (slow**2).sum(axis=0)) + np.outer(both, both))
        self.scale = (curvature / len(flows)) ** -0.5

    def forward(self, Y: Array) -> Array:
        """The change of P."""
        return congruence(self.basis, self.scale * Y)

    def backward(self, slope: Array) -> Array:
        """The adjoint map."""
        return np.asarray(self.scale * congruence(self.basis.T, slope))


def suited(flows: Sequence[ScaledFlow], symmetries: Sequence[Array]) -> Preconditioner:
    """The mean flow's, unless a few steps of the power method show that it fits some mode poorly."""
    mean = MeanFlow(flows, symmetries)
    if len(flows) == 1 or symmetries:
        return mean
    Y = symmetric(np.random.default_rng(0).normal(size=flows[0].L.shape))
    for _ in range(3):
        P = mean.forward(Y / np.linalg.norm(Y))
        pulls = [own.F.T @ symmetric(own.F @ P @ own.L) @ own.L.T for own in flows]
        Y = mean.backward(4 * symmetric(np.sum(pulls, axis=0)))
    return mean if np.linalg.norm(Y) < _POOR * len(flows) / 2 else Diagonal(flows)
