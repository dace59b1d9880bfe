"""The ways to project a model that are tried at each order."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.algebra import congruence
from hybrid2fmu.reduction.balancing import Balancing, balance
from hybrid2fmu.reduction.candidates import summed_gramians
from hybrid2fmu.reduction.inequalities.problem import shared_groups
from hybrid2fmu.reduction.truncation import Bases

_FLOOR = 1e-14
"""The share of a Gramian's trace that keeps it positive definite."""


class Families:
    """Projections of ``model``. If it is balanced by Gramians for all switching, ``values`` are those of each mode.

    The sum of the modes' ordinary Gramians orders the states best, but its truncation may blow up under switching.
    A projection that is orthogonal in a shared Lyapunov function cannot. So that sum gives one side of each further
    projection, and a true Gramian gives the other.
    """

    def __init__(self, model: HybridModel, values: Mapping[str, Array] | None) -> None:
        self.model, self.values, self.groups = model, values, shared_groups(model)

    @cached_property
    def summed(self) -> dict[str, Balancing]:
        """Each mode's states by importance. The start counts as much as all inputs."""
        found = dict[str, Balancing]()
        for names, (P, Q) in zip(self.groups, summed_gramians(self.model, self.groups), strict=True):
            start = self.model.initial_state
            if self.model.initial_mode in names and (seen := start @ Q @ start) > 0:
                P = P + np.outer(start, start) * np.vdot(P, Q) / seen
            floored = (gramian + _FLOOR * (np.trace(gramian) or 1) * np.eye(len(P)) for gramian in (P, Q))
            found |= dict.fromkeys(names, balance(*floored))
        return found

    def at(self, orders: Mapping[str, int]) -> Iterator[tuple[Bases, bool]]:
        """V and W for each mode, and whether the result is stable under switching by construction."""
        widths = {
            name: min(min(orders[other] for other in names), self.summed[name].usable)
            for names in self.groups
            for name in names
        }
        plain = {name: own.bases(widths[name]) for name, own in self.summed.items()}
        yield plain, False
        if (values := self.values) is None:
            return
        with suppress(np.linalg.LinAlgError):
            yield {name: (V, _dual(V, values[name])) for name, (V, _) in plain.items()}, True
            yield {name: (_dual(W, values[name]), W) for name, (_, W) in plain.items()}, True
        yield {name: (np.eye(len(own), widths[name]),) * 2 for name, own in values.items()}, True


def _dual(basis: Array, energy: Array) -> Array:
    """The other side of the projection on ``basis`` that is orthogonal in this diagonal energy."""
    return np.asarray(np.linalg.solve(congruence(basis.T, np.diag(energy)), basis.T * energy).T)
