"""Checked Gramians, with the orders and the bound that they give."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from hybrid2fmu.certificate import Certificate
from hybrid2fmu.reduction.balancing import Balancing
from hybrid2fmu.reduction.orders import Goal, error_bound


@dataclass(frozen=True, eq=False)
class Solution:
    """One answer to a ``goal``. ``balancings`` and ``orders`` cover the reachable modes."""

    certificate: Certificate
    balancings: Mapping[str, Balancing]
    solver: str
    goal: Goal
    orders: Mapping[str, int]
    bound: float

    @staticmethod
    def of(certificate: Certificate, balancings: Mapping[str, Balancing], solver: str, goal: Goal) -> Solution:
        """Choose the orders and sum the bound."""
        orders = goal.choose(balancings, certificate.jump_gain)
        bound = error_bound(balancings, orders, certificate.jump_gain)
        return Solution(certificate, balancings, solver, goal, orders, bound)

    @property
    def rank(self) -> tuple[int, float]:
        """Less is better: fewer states where a tolerance is given, then a smaller bound."""
        return (sum(self.orders.values()) if self.goal.orders is None else 0, self.bound)
