"""A pair of Gramians, balanced and cut for a goal, and what every search for them offers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.reduction.candidates.balancing import Balancing
from hybrid2fmu.reduction.candidates.orders import error_bound, orders_for
from hybrid2fmu.reduction.request import Goal


@dataclass(frozen=True, eq=False)
class Solution:
    """The Gramians in ``certificate``, the reachable modes' ``orders`` for a ``goal``, and their a priori bound."""

    certificate: Certificate
    balancings: Mapping[str, Balancing]
    solver: str
    goal: Goal
    orders: Mapping[str, int]
    bound: float
    dwell_time: float = 0.0
    is_inflated: bool = False
    """Whether the Gramians dwarf those of the modes alone, as they do when the sweeps have all but diverged."""

    @staticmethod
    def of(certificate: Certificate, balancings: Mapping[str, Balancing], solver: str, goal: Goal) -> Solution:
        """Choose the orders and sum the bound."""
        orders = orders_for(goal, balancings, certificate.jump_gain)
        bound = error_bound(balancings, orders, certificate.jump_gain)
        return Solution(certificate, balancings, solver, goal, orders, bound)

    def for_goal(self, goal: Goal) -> Solution:
        """The same Gramians, cut for another goal."""
        cut = Solution.of(self.certificate, self.balancings, self.solver, goal)
        return replace(self, goal=goal, orders=cut.orders, bound=cut.bound)

    @property
    def rank(self) -> tuple[int, float]:
        """Less is better: fewer states where a tolerance is given, then a smaller bound."""
        return (sum(self.orders.values()) if self.goal.orders is None else 0, self.bound)


class GramianSearch(Protocol):
    """A way to the Gramians of one model. It may be asked for several goals in turn."""

    def solve(self, goal: Goal, refine: bool | None) -> Solution:
        """The best Gramians found, tuned for the goal if ``refine`` says so or, with None, if that is cheap.

        Raises NotFound on giving up. The Gramians are a proposal: ``proof`` decides whether they hold.
        """
