"""Dense Gramians by one route: solve each side, repair it, balance, and tune for the goal."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.balancing import balance_modes, balancing_bases
from hybrid2fmu.reduction.gramians.repair import repair
from hybrid2fmu.reduction.gramians.routes import Route, Sweeps, Tuning
from hybrid2fmu.reduction.gramians.screen import objection
from hybrid2fmu.reduction.gramians.solution import Solution
from hybrid2fmu.reduction.inequalities.equalities import eliminate
from hybrid2fmu.reduction.inequalities.problem import BrokeDown, Gramians, Problem, Stalled, formulate
from hybrid2fmu.reduction.inequalities.scaling import equilibrate
from hybrid2fmu.reduction.interior.feasibility import own_functions
from hybrid2fmu.reduction.orders import Goal, groups
from hybrid2fmu.threads import in_parallel

log = logging.getLogger(__name__)

Pair = tuple[Gramians, Gramians]

_MARGINS = (5e-15, 3e-14, 5e-13, 2e-11, 1e-9, 1e-7)
"""The least of these that passes the screen is taken, since a margin swamps the singular values below it."""
_INFLATED = 20
"""Sweeps that end this far above the largest Gramian of a mode alone have all but diverged."""
_MOST_PAIRS = 150
"""With more identity jumps than this under a dwell time, the modes meet in a hub and not in pairs."""
_SETTLED = 2e-4
"""Tuning ends once a round moves the bound by less than this share."""
_KEPT_SHARE = 1e-3
_RELIABLE_TAIL = 100
"""This far below the first dropped value the balanced directions are round-off, and the plain trace serves better."""
_TRACE_SHARE = 1e-6
"""A little of the plain trace keeps an objective positive definite."""


@dataclass(frozen=True, eq=False)
class _Found:
    """A solution, with its Gramians by node."""

    solution: Solution
    gramians: Pair


def stated(model: HybridModel, decay: float = 0.0, jump_gain: float = 1.0) -> Problem:
    """The inequalities of ``model`` in well-scaled states, with the equalities built in, covering its start."""
    problem, jumps = equilibrate(formulate(model, decay, jump_gain), model), model.live_transitions
    if jump_gain > 1 and len(jumps) > _MOST_PAIRS and all(step.reset is None for step in jumps):
        problem = problem.through_hub(jump_gain)
    return eliminate(problem).covering(model.initial_mode, model.initial_state)


@dataclass(frozen=True, eq=False)
class DenseSolver:
    """The Gramians of ``model`` by one ``route``, for one decay rate and jump gain. See ``Route`` for the rest."""

    model: HybridModel
    route: type[Route]
    margin: float = 0.0
    known: tuple[Array, Array] | None = None
    decay: float = 0.0
    jump_gain: float = 1.0

    def solve(self, goal: Goal, refine: bool | None) -> Solution:
        """The best solution found. ``refine=None`` tunes the Gramians where that is cheap."""
        if isinstance(untuned := self._untuned, Stalled):
            raise untuned
        best = latest = replace(untuned, solution=untuned.solution.for_goal(goal))
        for tuning in self._sides[0].tunings(refine):
            log.info("Tuning the Gramians; the bound is %.4g so far.", best.solution.bound)
            try:
                previous, latest = latest, self._tuned(best, tuning, untuned.gramians)
            except Stalled:
                continue
            best = min(best, latest, key=lambda found: found.solution.rank)
            if abs(latest.solution.bound - previous.solution.bound) <= _SETTLED * previous.solution.bound:
                break
        return best.solution

    @property
    def failure(self) -> Stalled | None:
        """Why there is not even a Lyapunov function. None if there is one, and then there are Gramians."""
        return self._interior if isinstance(self._interior, Stalled) else None

    @property
    def is_clearly_stable(self) -> bool:
        """Whether the Lyapunov function has slack beyond round-off. A search can end on a singular one."""
        return not isinstance(found := self._interior, Stalled) and self._sides[0].side.has_slack(found[0])

    @cached_property
    def _sides(self) -> tuple[Route, Route]:
        problem, (P, Q) = stated(self.model, self.decay, self.jump_gain), self.known or (None, None)
        return self.route(problem, self.margin, P), self.route(problem.dual, self.margin, Q)

    @cached_property
    def _interior(self) -> Pair | Stalled:
        """A strictly feasible point of each side. The inverse of one side's serves the other, round-off allowing."""
        try:
            first, second = self._sides
            X = (self.jump_gain > 1 and own_functions(first.side)) or first.lyapunov_function()
            Y = second.side.averaged([np.linalg.inv(matrix) for matrix in X])
            is_inverse = not first.side.is_lyapunov and second.side.has_slack(Y)
            return X, Y if is_inverse else (
                self.jump_gain > 1 and own_functions(second.side)
            ) or second.lyapunov_function()
        except Stalled as failure:
            return failure
        except np.linalg.LinAlgError as error:
            return BrokeDown(f"the linear algebra broke down ({error})")

    @cached_property
    def _untuned(self) -> _Found | Stalled:
        """Gramians that are not tuned serve every goal, so they are found, or missed, only once."""
        if isinstance(interior := self._interior, Stalled):
            return interior
        whole = Goal(dict.fromkeys(self.model.reachable, self.model.size))
        try:
            return self._repaired(whole, lambda index: self._sides[index].untuned(interior[index]))
        except Stalled as failure:
            return failure

    def _tuned(self, best: _Found, tuning: Tuning, untuned: Pair) -> _Found:
        weights = self._weights(best, tuning)
        return self._repaired(best.solution.goal, lambda k: self._sides[k].tuned(weights[k], tuning, untuned[k]))

    def _weights(self, found: _Found, power: Tuning) -> Pair:
        """Objectives that are, to first order, a weighted sum of the singular values.

        A dropped state counts fully. A kept one counts next to nothing or, with a ``power``, the first dropped value
        over its own, to that power.
        """
        orders, places = _aim(found.solution), self._sides[0].side.places
        weights: Pair = [], []
        for node, (P, Q) in enumerate(zip(*found.gramians, strict=True)):
            values, V, W = balancing_bases(P, Q)
            order = min((orders[name] for name, place in places.items() if place.node == node), default=len(values))
            ratio = (values[order] if order < len(values) else _KEPT_SHARE * values[-1]) / values
            shares = np.minimum(1, _RELIABLE_TAIL / ratio)
            shares[:order] = _KEPT_SHARE if power is None else ratio[:order] ** power
            for side, basis in zip(weights, (W, V), strict=True):
                weight = (basis * shares) @ basis.T
                side.append(weight + _TRACE_SHARE * np.trace(weight) / len(weight) * np.eye(len(weight)))
        return weights

    def _repaired(self, goal: Goal, solve: Callable[[int], Gramians]) -> _Found:
        """Solve each side, repair it with the least margin that passes the screen, and balance."""
        interior, number, sides = self._interior, self.model.numbers, [route.side for route in self._sides]
        assert not isinstance(interior, Stalled)

        def screened(index: int) -> tuple[Gramians, Mapping[int, Array]]:
            with np.errstate(over="ignore", invalid="ignore"):
                rough = sides[index].averaged(solve(index))
            for margin in (margin for margin in _MARGINS if margin >= self.margin):
                repaired = repair(sides[index], rough, interior[index], margin)
                by_mode = {number[name]: P for name, P in sides[index].by_mode(repaired).items()}
                if not (failure := objection(self.model, by_mode, "PQ"[index], self.decay, self.jump_gain)):
                    return repaired, by_mode
            raise BrokeDown(f"its result did not pass the check: {failure}")

        try:
            (P, by_mode_P), (Q, by_mode_Q) = in_parallel(max(sides[0].sizes), screened)
        except np.linalg.LinAlgError as error:
            raise BrokeDown(f"the linear algebra broke down ({error})") from None
        certificate = Certificate(by_mode_P, by_mode_Q, decay=self.decay, jump_gain=self.jump_gain)
        solution = Solution.of(certificate, balance_modes(self.model, certificate), self.route.name, goal)
        sizes = (max(map(np.trace, own)) / side.magnitude for own, side in zip((P, Q), sides, strict=True))
        is_inflated = self.route is Sweeps and self.jump_gain == 1 and max(sizes) > _INFLATED
        return _Found(replace(solution, is_inflated=is_inflated), (P, Q))


def _aim(solution: Solution) -> dict[str, int]:
    """The orders to tune for. Under a tolerance, these lack the next state that could go."""
    orders = dict(solution.orders)
    if solution.goal.orders is None:
        shared = groups(solution.balancings)
        last = {group: group.values[orders[names[0]] - 1] for group, names in shared.items() if orders[names[0]] > 1}
        if last:
            orders |= {name: orders[name] - 1 for name in shared[min(last, key=lambda group: last[group])]}
    return orders
