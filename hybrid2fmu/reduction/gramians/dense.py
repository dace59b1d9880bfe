"""Find dense Gramians with the iteration or with Clarabel, tune them, and keep the best."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.errors import CertificationError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.algebra import congruence, flow_scale
from hybrid2fmu.reduction.balancing import balance_modes, balancing_bases
from hybrid2fmu.reduction.gramians import sdp, shrinking
from hybrid2fmu.reduction.gramians.iteration import Iteration
from hybrid2fmu.reduction.gramians.repair import repair
from hybrid2fmu.reduction.gramians.riccati import RiccatiIteration
from hybrid2fmu.reduction.gramians.screen import objection
from hybrid2fmu.reduction.gramians.solution import Settings, Solution
from hybrid2fmu.reduction.inequalities.equalities import eliminate
from hybrid2fmu.reduction.inequalities.problem import Gramians, Problem, Stalled, formulate
from hybrid2fmu.reduction.inequalities.scaling import equilibrate
from hybrid2fmu.reduction.orders import Goal, groups
from hybrid2fmu.threads import in_parallel

log = logging.getLogger(__name__)

Weights = tuple[Gramians, Gramians]

STOPPED_EARLY = "iteration, stopped early"
_MARGINS = (5e-15, 3e-14, 5e-13, 2e-11, 1e-9, 1e-7)
_CHEAP_SDP_SECONDS = 0.04
_CHEAP_WORK = 4e8
_INFLATED = 20


@dataclass(frozen=True, eq=False)
class _Attempt:
    """A solution, with its Gramians by node."""

    solution: Solution
    gramians: Weights


class DenseSolver:
    """The Gramian problem of one model, for one decay rate and jump gain.

    "auto" falls back on a Clarabel solve of up to ``patience`` estimated seconds, and on one thirty times
    as long once Gramians are known to exist.
    """

    def __init__(
        self, model: HybridModel, settings: Settings, decay: float = 0.0, jump_gain: float = 1.0, patience: float = 3
    ) -> None:
        self.settings, solver = settings, settings.solver
        self._untuned: dict[object, _Attempt | Stalled] = {}
        self._failure: Stalled | None = None
        self.model, self.decay, self.jump_gain = model, decay, jump_gain
        plain = eliminate(equilibrate(formulate(model, decay, jump_gain), model))
        self.problem = plain.covering(model.initial_mode, model.initial_state)
        self.cost = sdp.estimate(self.problem)
        self.iterates = solver != "clarabel"
        self.patience = {"auto": patience, "clarabel": math.inf, "iteration": 0}[solver]
        self.has_clarabel = self.cost.seconds <= self.patience
        if solver == "clarabel" and not self.cost.affordable and not self.problem.is_lyapunov:
            raise CertificationError(
                f"Clarabel would need about {self.cost.seconds:,.0f} s and {self.cost.bytes / 1e9:,.1f} GB for each "
                f"Gramian, and the limits are {sdp.LONGEST_SECONDS} s and {sdp.MOST_BYTES / 1e9:.0f} GB. "
                "Use --solver auto.",
                "too_large",
            )

    @cached_property
    def interior(self) -> Weights:
        """Strictly feasible points for the repair. The inverse of one side's serves the other."""
        if self.problem.is_lyapunov:
            return _round_off_gramians(self.problem), _round_off_gramians(self.problem.dual)
        X = self._interior(self.problem)
        Y = self.problem.dual.averaged([np.linalg.inv(matrix) for matrix in X])
        return X, Y if self.problem.dual.has_slack(Y) else self._interior(self.problem.dual)

    def require_feasible(self) -> None:
        """Raise Stalled unless Gramians are found to exist. A failure is remembered for later goals."""
        if self._failure is not None:
            raise self._failure
        try:
            self.interior  # noqa: B018
        except Stalled as failure:
            self._failure = failure
            raise

    def _interior(self, side: Problem) -> Gramians:
        for guess in (side.identity, side.modal_metric) if self.jump_gain > 1 else (side.identity,):
            X = side.averaged(guess())
            if side.has_slack(X):
                return X
        failure = Stalled("no solver was tried")
        for iteration in self._iterations(side, side.identity()) if self.iterates else ():
            try:
                return iteration.interior()
            except Stalled as error:
                failure = error
        if not self.has_clarabel:
            raise failure
        return sdp.interior(side)

    @staticmethod
    def _iterations(side: Problem, weights: Gramians) -> Iterator[Iteration]:
        yield Iteration(side, weights)
        if side.mirrors:
            yield RiccatiIteration(side, weights)

    def solve(self, goal: Goal, refine: bool | None) -> Solution:
        """The best solution found. ``refine=None`` tunes the Gramians where that is cheap."""
        problem = self.problem
        if problem.is_lyapunov:
            return self._once(
                "lyapunov", goal, lambda: self._repaired("lyapunov", goal, lambda side, _: _lyapunov(side))
            ).solution
        found: list[_Attempt] = []
        failure = Stalled("no solver was tried")
        self.require_feasible()  # without an interior point there is nothing to repair with
        if self.settings.known is not None and self.jump_gain == 1 and len(problem.sizes) == 1:
            with suppress(Stalled):
                found.append(self._once("known", goal, partial(self._repaired, "descent", goal, self._known)))
        if self.iterates and not (refine is False and found):
            try:
                found.append(self._by_iteration(goal, problem.work <= _CHEAP_WORK if refine is None else refine))
            except Stalled as error:
                failure = error
        cheap = self.cost.seconds <= _CHEAP_SDP_SECONDS * (25 if refine else 1)
        is_trial = not (self.settings.explains or self.settings.least_margin)
        if self.cost.seconds <= (1 if is_trial else 30) * self.patience and (cheap or not found):
            if self.iterates and not found:
                log.info("Falling back on Clarabel, about %.0f s a solve: %s.", self.cost.seconds, failure)
            try:
                found.append(self._by_clarabel(goal, 15 if cheap and refine is not False else 3 if refine else 0))
            except Stalled as error:
                # A strictly feasible point is known by now, so the fault is the solver's.
                failure = sdp.Failed(f"Clarabel failed on a feasible problem ({error})")
        if self.settings.descends and self.iterates and not problem.mirrors and all(map(self._is_inflated, found)):
            with suppress(Stalled):
                found.append(self._once("descent", goal, partial(self._repaired, "descent", goal, self._by_descent)))
        if not found and self.iterates:
            log.info("Repairing the first sweep, which gives a loose bound: %s.", failure)
            found.append(self._repaired(STOPPED_EARLY, goal, lambda side, _: _one_sweep(side)))
        if not found:
            raise failure
        return min(found, key=lambda attempt: attempt.solution.rank).solution

    def _known(self, side: Problem, index: int) -> Gramians:
        assert self.settings.known is not None
        return [congruence(side.places[self.model.initial_mode].into, self.settings.known[index])]

    def _by_descent(self, side: Problem, index: int) -> Gramians:
        log.info("Shrinking a Lyapunov function to a Gramian.")
        return shrinking.solve(side, self.interior[index])

    def _is_inflated(self, attempt: _Attempt) -> bool:
        """Whether the iteration has all but diverged: its Gramians dwarf those of the modes alone."""
        pairs = zip(attempt.gramians, (self.problem, self.problem.dual), strict=True)
        is_large = any(max(map(np.trace, P)) > _INFLATED * side.magnitude for P, side in pairs)
        return attempt.solution.solver == "iteration" and is_large and self.jump_gain == 1

    def _once(self, key: object, goal: Goal, run: Callable[[], _Attempt]) -> _Attempt:
        """Gramians that are not tuned serve every goal, so they are found, or missed, only once."""
        if key not in self._untuned:
            try:
                self._untuned[key] = run()
            except Stalled as failure:
                self._untuned[key] = failure
        if isinstance(known := self._untuned[key], Stalled):
            raise known
        return replace(known, solution=known.solution.for_goal(goal))

    def _by_iteration(self, goal: Goal, refine: bool) -> _Attempt:
        def attempt(kind: type[Iteration], damped: bool, weights: Weights | None = None) -> _Attempt:
            def solve(side: Problem, index: int) -> Gramians:
                return kind(side, side.identity() if weights is None else weights[index]).solve(damped)

            run = partial(self._repaired, "iteration", goal, solve)
            return self._once((kind, damped), goal, run) if weights is None else run()

        ways: list[tuple[type[Iteration], bool]] = [(Iteration, False), (Iteration, True)]
        *first, last = ways + [(RiccatiIteration, False)] * bool(self.problem.mirrors)
        for way in first:
            with suppress(Stalled):
                best = attempt(*way)
                break
        else:
            return attempt(*last)
        # How hard to lean on the dropped states is model dependent, and too hard diverges.
        for power, damped in ((0.5, True), (1.0, False), (0.75, True)) if refine else ():
            log.info("Tuning the Gramians; the bound is %.4g so far.", best.solution.bound)
            with suppress(Stalled):
                best = _better(best, attempt(Iteration, damped, self._weights(best, power)))
        return best

    def _by_clarabel(self, goal: Goal, rounds: int) -> _Attempt:
        programs = sdp.LeastTrace(self.problem), sdp.LeastTrace(self.problem.dual)

        def attempt(weights: Weights) -> _Attempt:
            rough = [program.solve(W) for program, W in zip(programs, weights, strict=True)]
            return self._repaired("clarabel", goal, lambda _, index: rough[index])

        best = latest = attempt((self.problem.identity(), self.problem.identity()))
        with suppress(Stalled):
            for _ in range(rounds):
                log.info("Tuning the Gramians; the bound is %.4g so far.", best.solution.bound)
                previous, latest = latest, attempt(self._weights(latest, None))
                best = _better(best, latest)
                if abs(latest.solution.bound - previous.solution.bound) <= 2e-4 * previous.solution.bound:
                    break
        return best

    def _weights(self, attempt: _Attempt, power: float | None) -> Weights:
        """Objectives that are, to first order, a weighted sum of the singular values.

        A dropped state counts fully. A kept one counts a thousandth or, with ``power``, the first dropped
        value over its own, to that power.
        """
        orders = _aim(attempt.solution)
        weights: Weights = [], []
        for node, (P, Q) in enumerate(zip(*attempt.gramians, strict=True)):
            values, V, W = balancing_bases(P, Q)
            order = min(orders[name] for name, place in self.problem.places.items() if place.node == node)
            ratio = (values[order] if order < len(values) else 1e-3 * values[-1]) / values
            # Far down the tail the balanced directions are round-off, and the plain trace serves better.
            shares = np.minimum(1, 100 / ratio)
            shares[:order] = 1e-3 if power is None else ratio[:order] ** power
            for side, basis in zip(weights, (W, V), strict=True):
                weight = (basis * shares) @ basis.T
                side.append(weight + 1e-6 * np.trace(weight) / len(weight) * np.eye(len(weight)))
        return weights

    def _repaired(self, solver: str, goal: Goal, solve: Callable[[Problem, int], Gramians]) -> _Attempt:
        """Solve each side, repair it with the least margin that passes the screen, and balance."""
        interior = self.interior
        number = self.model.numbers
        blank = Certificate(decay=self.decay, jump_gain=self.jump_gain)

        def screened(index: int) -> tuple[Gramians, Mapping[int, Array]]:
            side = (self.problem, self.problem.dual)[index]
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    rough = solve(side, index)
                rough = side.averaged(rough)
                for margin in (margin for margin in _MARGINS if margin >= self.settings.least_margin):
                    repaired = repair(side, rough, interior[index], margin)
                    by_mode = {number[name]: P for name, P in side.by_mode(repaired).items()}
                    if not (failure := objection(self.model, by_mode, "PQ"[index], self.decay, self.jump_gain)):
                        return repaired, by_mode
            except np.linalg.LinAlgError as error:
                raise Stalled(f"the linear algebra broke down ({error})") from None
            raise Stalled(f"its result did not pass the check: {failure}")

        (P, by_mode_P), (Q, by_mode_Q) = in_parallel(max(self.problem.sizes), screened)
        certificate = replace(blank, P=by_mode_P, Q=by_mode_Q)
        return _Attempt(Solution.of(certificate, balance_modes(self.model, certificate), solver, goal), (P, Q))


def _better(first: _Attempt, second: _Attempt) -> _Attempt:
    return min(first, second, key=lambda attempt: attempt.solution.rank)


def _aim(solution: Solution) -> dict[str, int]:
    """The orders to tune for. Under a tolerance, these lack the next state that could go."""
    orders = dict(solution.orders)
    if solution.goal.orders is None:
        shared = groups(solution.balancings)
        last = {group: group.values[orders[names[0]] - 1] for group, names in shared.items() if orders[names[0]] > 1}
        if last:
            orders |= {name: orders[name] - 1 for name in shared[min(last, key=lambda group: last[group])]}
    return orders


def _round_off_gramians(side: Problem) -> Gramians:
    """For Lyapunov equations, the X whose slack has the shape of the round-off, and so disturbs P least."""
    X = side.identity()
    for flow in side.flows:
        noise = flow_scale(flow.A, flow.lyapunov.solve(flow.B)) ** 2
        X[flow.node] = flow.lyapunov.solve_full(np.diag(noise + (1e-2 * noise.mean() or 1)))
    return X


def _one_sweep(side: Problem) -> Gramians:
    P = side.start()
    Iteration(replace(side, mirrors={}), side.identity()).sweep(P, 1.0)
    return P


def _lyapunov(side: Problem) -> Gramians:
    """The solutions of the Lyapunov equations, with one step of iterative refinement."""
    solved = {flow.node: flow.lyapunov.solve(flow.B) for flow in side.flows}
    for flow in side.flows:
        solved[flow.node] += flow.lyapunov.solve_full(flow.residual(solved[flow.node]))
    return [solved[node] for node in range(len(side.sizes))]
