"""The Gramians of a hybrid model by one LMI solver: solve each side, repair it, balance, and tune for the goal.

The LMIs have many solutions. Tuning looks for one with a small sum of truncated Hankel singular values, by minimising
the linearisation of that sum in P and in Q, round after round.
"""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.algebra import congruence
from hybrid2fmu.reduction.candidates.balancing import balance_modes, balancing_bases
from hybrid2fmu.reduction.candidates.orders import groups
from hybrid2fmu.reduction.candidates.screen import objection
from hybrid2fmu.reduction.candidates.solution import Solution
from hybrid2fmu.reduction.lmi.equalities import eliminate
from hybrid2fmu.reduction.lmi.inequalities import Gramians, Inequalities, formulate
from hybrid2fmu.reduction.lmi.interior.feasibility import own_functions
from hybrid2fmu.reduction.lmi.problem import LMIProblem, LMISolver, SmallGramian, Stability, WeightedTrace
from hybrid2fmu.reduction.lmi.repair import repair
from hybrid2fmu.reduction.lmi.scaling import equilibrate
from hybrid2fmu.reduction.lmi.solve import LAGRANGIAN, SWEEPS, solve, tuning_powers
from hybrid2fmu.reduction.lmi.status import NotFound, Status
from hybrid2fmu.reduction.request import Goal
from hybrid2fmu.threads import in_parallel

log = logging.getLogger(__name__)

Pair = tuple[Gramians, Gramians]

_MARGINS = (5e-15, 3e-14, 5e-13, 2e-11, 1e-9, 1e-7)
"""The least of these that passes the screen is taken, since a margin swamps the singular values below it."""
_INFLATED = 20
"""Sweeps that end this far above the largest Gramian of a mode alone have all but diverged."""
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


def stated(model: HybridModel, decay: float = 0.0, jump_gain: float = 1.0) -> Inequalities:
    """The inequalities of ``model`` in well-scaled states, with the equalities built in, covering its start."""
    problem, jumps = equilibrate(formulate(model, decay, jump_gain), model), model.live_transitions
    if jump_gain > 1 and len(jumps) > policy.MOST_JUMP_PAIRS and all(step.reset is None for step in jumps):
        problem = problem.through_hub(jump_gain)
    return eliminate(problem).covering(model.initial_mode, model.initial_state)


@dataclass(frozen=True, eq=False)
class LMISearch:
    """The Gramians of ``model`` by one ``solver``, for one decay rate and jump gain.

    ``margin`` is the least slack of the result, as a share of its terms. ``known`` is a P and a Q for all modes, if an
    earlier step has found them. They are small in every direction already, so they are not tuned.
    """

    model: HybridModel
    solver: LMISolver
    margin: float = 0.0
    known: tuple[Array, Array] | None = None
    decay: float = 0.0
    jump_gain: float = 1.0

    def solve(self, goal: Goal, refine: bool | None) -> Solution:
        """The best solution found. ``refine=None`` tunes the Gramians where that is cheap."""
        if isinstance(untuned := self._untuned, NotFound):
            raise untuned
        best = latest = replace(untuned, solution=untuned.solution.for_goal(goal))
        for power in () if self.known else tuning_powers(self.solver, self._sides[0], refine):
            log.info("Tuning the Gramians; the bound is %.4g so far.", best.solution.bound)
            try:
                previous, latest = latest, self._tuned(best, power, untuned.gramians)
            except NotFound:
                continue
            best = min(best, latest, key=lambda found: found.solution.rank)
            if abs(latest.solution.bound - previous.solution.bound) <= _SETTLED * previous.solution.bound:
                break
        return best.solution

    @property
    def failure(self) -> NotFound | None:
        """Why there is not even a Lyapunov function. None if there is one, and then there are Gramians."""
        return self._interior if isinstance(self._interior, NotFound) else None

    @property
    def is_clearly_stable(self) -> bool:
        """Whether the Lyapunov function has slack beyond round-off. A search can end on a singular one."""
        return not isinstance(found := self._interior, NotFound) and self._sides[0].has_slack(found[0])

    @cached_property
    def _sides(self) -> tuple[Inequalities, Inequalities]:
        inequalities = stated(self.model, self.decay, self.jump_gain)
        return inequalities, inequalities.dual

    @cached_property
    def _interior(self) -> Pair | NotFound:
        """A strictly feasible point of each side. The inverse of one side's serves the other, round-off allowing."""
        try:
            first, second = self._sides
            X = self._lyapunov_function(first)
            Y = second.averaged([np.linalg.inv(matrix) for matrix in X])
            return X, Y if not first.is_lyapunov and second.has_slack(Y) else self._lyapunov_function(second)
        except NotFound as failure:
            return failure
        except np.linalg.LinAlgError as error:
            return NotFound(f"the linear algebra broke down ({error})", Status.ROUND_OFF)

    def _lyapunov_function(self, side: Inequalities) -> Gramians:
        if self.jump_gain > 1 and (own := own_functions(side)):
            return own
        return solve(LMIProblem(side, Stability()), None, self.solver).required()

    @cached_property
    def _untuned(self) -> _Found | NotFound:
        """Gramians that are not tuned serve every goal, so they are found, or missed, only once."""
        if isinstance(interior := self._interior, NotFound):
            return interior
        whole = Goal(dict.fromkeys(self.model.reachable, self.model.size))

        def gramians(index: int) -> Gramians:
            side = self._sides[index]
            if self.known:
                return [congruence(next(iter(side.embeddings.values())).into, self.known[index])]
            return solve(LMIProblem(side, SmallGramian(self.margin)), interior[index], self.solver).required()

        try:
            return self._repaired(whole, gramians)
        except NotFound as failure:
            return failure

    def _tuned(self, best: _Found, power: float | None, untuned: Pair) -> _Found:
        weights = self._weights(best, power)

        def gramians(index: int) -> Gramians:
            # The rounds differ in their steps too, since either kind may be the one that converges.
            problem = LMIProblem(self._sides[index], WeightedTrace(weights[index], takes_short_steps=power != 1))
            return solve(problem, untuned[index], self.solver).required()

        return self._repaired(best.solution.goal, gramians)

    def _weights(self, found: _Found, power: float | None) -> Pair:
        """Objectives that are, to first order, a weighted sum of the singular values.

        A dropped state counts fully. A kept one counts next to nothing or, with a ``power``, the first dropped value
        over its own, to that power.
        """
        orders, embeddings = _aim(found.solution), self._sides[0].embeddings
        weights: Pair = [], []
        for node, (P, Q) in enumerate(zip(*found.gramians, strict=True)):
            values, V, W = balancing_bases(P, Q)
            order = min((orders[name] for name, place in embeddings.items() if place.node == node), default=len(values))
            ratio = (values[order] if order < len(values) else _KEPT_SHARE * values[-1]) / values
            shares = np.minimum(1, _RELIABLE_TAIL / ratio)
            shares[:order] = _KEPT_SHARE if power is None else ratio[:order] ** power
            for side, basis in zip(weights, (W, V), strict=True):
                weight = (basis * shares) @ basis.T
                side.append(weight + _TRACE_SHARE * np.trace(weight) / len(weight) * np.eye(len(weight)))
        return weights

    def _repaired(self, goal: Goal, gramians: Callable[[int], Gramians]) -> _Found:
        """Solve each side, repair it with the least margin that passes the screen, and balance."""
        interior, number, sides = self._interior, self.model.numbers, self._sides
        assert not isinstance(interior, NotFound)

        def screened(index: int) -> tuple[Gramians, Mapping[int, Array]]:
            with np.errstate(over="ignore", invalid="ignore"):
                rough = sides[index].averaged(gramians(index))
            for margin in (margin for margin in _MARGINS if margin >= self.margin):
                repaired = repair(sides[index], rough, interior[index], margin)
                by_mode = {number[name]: P for name, P in sides[index].by_mode(repaired).items()}
                if not (failure := objection(self.model, by_mode, "PQ"[index], self.decay, self.jump_gain)):
                    return repaired, by_mode
            raise NotFound(f"its result did not pass the check: {failure}", Status.ROUND_OFF)

        try:
            (P, by_mode_P), (Q, by_mode_Q) = in_parallel(max(sides[0].sizes), screened)
        except np.linalg.LinAlgError as error:
            raise NotFound(f"the linear algebra broke down ({error})", Status.ROUND_OFF) from None
        certificate = Certificate(by_mode_P, by_mode_Q, decay=self.decay, jump_gain=self.jump_gain)
        name = LAGRANGIAN.name if self.known else self.solver.name
        solution = Solution.of(certificate, balance_modes(self.model, certificate), name, goal)
        sizes = (max(map(np.trace, own)) / side.magnitude for own, side in zip((P, Q), sides, strict=True))
        is_inflated = self.solver is SWEEPS and not self.known and self.jump_gain == 1 and max(sizes) > _INFLATED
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
