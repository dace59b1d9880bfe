"""What every Gramian solver is told, and what it answers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, Protocol

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.balancing import Balancing
from hybrid2fmu.reduction.orders import Goal, error_bound

Solver = Literal["auto", "iteration", "clarabel"]
DwellTime = float | Literal["auto"]


@dataclass(frozen=True)
class Settings:
    """The user's choice of ``solver``, and the least slack to leave in an inequality, as a share of its terms.

    Without ``explains``, a failure is raised at once, with no search for its cause or for a remedy.
    """

    solver: Solver = "auto"
    least_margin: float = 0.0
    explains: bool = True
    is_dense: bool = False
    """Whether the low-rank solver is ruled out, however sparse the model looks."""
    descends: bool = False
    """Whether the descent may stand in for a poor iteration. The paper's method keeps to its results without it."""
    known: tuple[Array, Array] | None = None
    """A P and a Q that are known to serve all modes."""


@dataclass(frozen=True, eq=False)
class Solution:
    """One answer to a ``goal``. ``balancings`` and ``orders`` cover the reachable modes."""

    certificate: Certificate
    balancings: Mapping[str, Balancing]
    solver: str
    goal: Goal
    orders: Mapping[str, int]
    bound: float
    dwell_time: float = 0.0

    @staticmethod
    def of(certificate: Certificate, balancings: Mapping[str, Balancing], solver: str, goal: Goal) -> Solution:
        """Choose the orders and sum the bound."""
        orders = goal.choose(balancings, certificate.jump_gain)
        bound = error_bound(balancings, orders, certificate.jump_gain)
        return Solution(certificate, balancings, solver, goal, orders, bound)

    def for_goal(self, goal: Goal) -> Solution:
        """The same Gramians, cut for another goal."""
        return replace(Solution.of(self.certificate, self.balancings, self.solver, goal), dwell_time=self.dwell_time)

    @property
    def rank(self) -> tuple[int, float]:
        """Less is better: fewer states where a tolerance is given, then a smaller bound."""
        return (sum(self.orders.values()) if self.goal.orders is None else 0, self.bound)


class GramianSolver(Protocol):
    """A way to the Gramians of one model. It may be asked for several goals in turn."""

    def solve(self, goal: Goal, refine: bool | None) -> Solution:
        """The best Gramians found, tuned for the goal if ``refine`` says so or, with None, if that is cheap.

        Raises Stalled on giving up. The Gramians are a proposal: ``proof`` decides whether they hold.
        """
