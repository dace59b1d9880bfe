"""The ways to the Gramians of one side of a dense problem. ``plan.py`` chooses among them."""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import congruence, flow_scale
from hybrid2fmu.reduction.gramians import sdp
from hybrid2fmu.reduction.gramians.iteration import Iteration
from hybrid2fmu.reduction.inequalities.problem import Gramians, Problem
from hybrid2fmu.reduction.interior.feasibility import lyapunov_function
from hybrid2fmu.reduction.interior.objectives import least_trace, least_volume

Tuning = float | None
"""How much a kept state counts in a round of tuning. See ``DenseSolver._weights``."""

_LEAST_FLOOR = 1e-9
"""Singular values below this share of the largest are of no use, and a smaller floor would drown in round-off."""
_FLOOR_PER_MARGIN = 100
_TUNING_ACCURACY = 0.005
_TUNED_UNKNOWNS = 120
"""Up to this many unknowns, or 15 states, tuning takes a fraction of a second. Beyond, measuring gains far more."""
_TUNED_SWEEP_WORK = 4e8


class Route:
    """A solver for one ``side``. Its result may be short of feasible by round-off: ``DenseSolver`` repairs that.

    ``margin`` is the slack that the result must have, as a share of its terms. ``known`` is a Gramian for all modes,
    in the model's states, if an earlier step has found one.
    """

    name: ClassVar[str]

    def __init__(self, side: Problem, margin: float, known: Array | None) -> None:
        self.side, self.margin, self.known = side, margin, known

    def lyapunov_function(self) -> Gramians:
        """An X that meets every inequality strictly with B = 0. Stalled if none is found."""
        return lyapunov_function(self.side)

    def untuned(self, interior: Gramians) -> Gramians:
        """Gramians that serve any order, given such an X."""
        raise NotImplementedError

    def tunings(self, refine: bool | None) -> Sequence[Tuning]:
        """The rounds of tuning that are worth their time."""
        return ()

    def tuned(self, weights: Gramians, tuning: Tuning, untuned: Gramians) -> Gramians:
        """Gramians with a small Σ tr(W P)."""
        raise NotImplementedError


class LyapunovEquations(Route):
    """One mode has least Gramians, and they solve Lyapunov equations."""

    name = "lyapunov"

    def lyapunov_function(self) -> Gramians:
        """The X whose slack has the shape of the round-off, and so disturbs P least."""
        (flow,) = self.side.flows
        noise = flow_scale(flow.A, flow.lyapunov.solve(flow.B)) ** 2
        return [flow.lyapunov.solve_full(np.diag(noise + (noise.mean() / 100 or 1)))]

    def untuned(self, interior: Gramians) -> Gramians:
        """With one step of iterative refinement."""
        (flow,) = self.side.flows
        P = flow.lyapunov.solve(flow.B)
        return [P + flow.lyapunov.solve_full(flow.residual(P))]


class InteriorPoint(Route):
    """It finds Gramians wherever there are any, and proves it where there are none."""

    name = "interior"

    def untuned(self, interior: Gramians) -> Gramians:
        """Those of least volume."""
        return least_volume(self.side, interior, max(_LEAST_FLOOR, _FLOOR_PER_MARGIN * self.margin))

    def tunings(self, refine: bool | None) -> Sequence[Tuning]:
        """A few rounds on a small problem, or when asked."""
        is_wanted = self.side.unknowns <= _TUNED_UNKNOWNS if refine is None else refine
        return [None] * 3 * is_wanted

    def tuned(self, weights: Gramians, tuning: Tuning, untuned: Gramians) -> Gramians:
        """From the untuned ones, which lie well inside."""
        return least_trace(self.side, untuned, weights, _TUNING_ACCURACY)


class Sweeps(Route):
    """A few Lyapunov solves a mode. That suits large models whose modes are alike, and diverges on others."""

    name = "iteration"

    def lyapunov_function(self) -> Gramians:
        """The scaled states often make the energy one."""
        for guess in (self.side.identity, self.side.modal_metric) if self.side.jumps else (self.side.identity,):
            if self.side.has_slack(X := self.side.averaged(guess())):
                return X
        return Iteration(self.side, self.side.identity()).interior()

    def untuned(self, interior: Gramians) -> Gramians:
        """Those of small trace."""
        return Iteration(self.side, self.side.identity()).solve()

    def tunings(self, refine: bool | None) -> Sequence[Tuning]:
        """How hard to lean on the dropped states depends on the model, and too hard diverges."""
        is_wanted = self.side.work <= _TUNED_SWEEP_WORK if refine is None else refine
        return (0.5, 1.0, 0.75) * is_wanted

    def tuned(self, weights: Gramians, tuning: Tuning, untuned: Gramians) -> Gramians:
        """The rounds differ in their steps too, since either kind may be the one that converges."""
        return Iteration(self.side, weights).solve(damped=tuning != 1)


class FromProjection(Sweeps):
    """The projection of a large model has had to find Gramians of its small model, and they serve again."""

    name = "descent"

    def untuned(self, interior: Gramians) -> Gramians:
        """The known ones, in the problem's states."""
        assert self.known is not None
        return [congruence(next(iter(self.side.places.values())).into, self.known)]

    def tunings(self, refine: bool | None) -> Sequence[Tuning]:
        """None, as they are small in every direction already."""
        return ()


class Clarabel(Route):
    """The reference: the semidefinite program of least trace, as cvxpy states it."""

    name = "clarabel"

    @cached_property
    def _program(self) -> sdp.LeastTrace:
        return sdp.LeastTrace(self.side)

    def untuned(self, interior: Gramians) -> Gramians:
        """Those of least trace."""
        return self._program.solve(self.side.identity())

    def tunings(self, refine: bool | None) -> Sequence[Tuning]:
        """Until the bound settles where a solve is quick, and else a few rounds when asked."""
        if refine is not False and sdp.estimate(self.side).is_quick:
            return [None] * 15
        return [None] * 3 * bool(refine)

    def tuned(self, weights: Gramians, tuning: Tuning, untuned: Gramians) -> Gramians:
        """The same program with other weights."""
        return self._program.solve(weights)
