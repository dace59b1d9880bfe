"""Search for the best reduction of one prepared model, and hand each proposal to the proof."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybrid2fmu.certificate.check import TRANSITIONS_SHARE, prove
from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.frequency import Response, is_stable
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.chain import Claim, Link, affordable_transitions, conclude
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.gramians.dense import DenseSolver
from hybrid2fmu.reduction.gramians.low_rank import LowRankSolver
from hybrid2fmu.reduction.gramians.routes import LyapunovEquations
from hybrid2fmu.reduction.gramians.solution import GramianSolver, Solution
from hybrid2fmu.reduction.inequalities.problem import Stalled
from hybrid2fmu.reduction.large.energy import SPARSE_FROM, dissipated_energy
from hybrid2fmu.reduction.options import Options
from hybrid2fmu.reduction.orders import Goal
from hybrid2fmu.reduction.prepare.prepared import Prepared
from hybrid2fmu.reduction.proposals import Proposal, Proposer
from hybrid2fmu.reduction.sizing import Orders, close_in, ladder
from hybrid2fmu.reduction.truncation import Bases

log = logging.getLogger(__name__)

_TRIALS = 6
"""The orders that are measured for one tolerance, at most. Two or three usually settle it."""


@dataclass(frozen=True, eq=False)
class Proved:
    """A proposal that the proof accepted, and its model as a ``reduced`` original. The links end at ``goal``."""

    proposal: Proposal
    reduced: HybridModel
    links: Sequence[Link]
    claim: Claim
    goal: System
    peak_bounds: Mapping[str, float] | None = None


class Search:
    """The search for one ``goal``. It raises Stalled, or CheckError if the proof refuses all it finds."""

    def __init__(self, prepared: Prepared, goal: Goal, options: Options, solver: GramianSolver) -> None:
        self.prepared, self.goal, self.options, self.solver = prepared, goal, options, solver

    def run(self) -> Proved:
        """With a tolerance, the result is just what its orders would give, so that an order can restore it."""
        found = self.solver.solve(self.goal, self.options.refine)
        if self.goal.orders is not None:
            return self.proved(self._proposals(found))
        can_measure = self.proposer(found).can_measure(self.options.effort)
        if self.options.is_free and can_measure and (tight := self._by_measuring(found)):
            return tight
        while True:
            proved = self.proved(self._proposals(found))
            excess = self._own_share(proved) - found.bound
            if self._own_share(proved) <= self.goal.tolerance or not found.bound:
                return proved
            # Round-off broke the tolerance, so more states are kept.
            found = found.for_goal(Goal(None, max(0.0, min(self.goal.tolerance - excess, 0.999 * found.bound))))

    def _by_measuring(self, found: Solution) -> Proved | None:
        tolerance, passed = self.goal.tolerance, list[list[Proposal]]()

        def lower_bound(orders: Orders) -> float:
            return self.proposer(found.for_goal(Goal(orders))).expected_error

        def bound(orders: Orders) -> float | None:
            log.info("Trying %d states.", max(orders.values()))
            # A projection depends on the goal anyway, so its Gramians are not tuned for each trial again.
            goal, refine = Goal(orders), self.options.refine
            tuned = found.for_goal(goal) if self.prepared.is_projected else self.solver.solve(goal, refine)
            proposals = self._proposals(tuned, tolerance)
            if proposals[0].bound <= tolerance:
                passed.append(proposals)
            # Where the error cannot be measured at this order, the larger ones are no easier.
            return None if proposals[0].is_unmeasured else proposals[0].bound

        close_in(ladder(found), tolerance, lower_bound, bound, _TRIALS)
        # Each that passed is smaller than the one before, and only the one that is kept needs its proof.
        return next((one for one in map(self.proved, reversed(passed)) if self._own_share(one) <= tolerance), None)

    def _own_share(self, proved: Proved) -> float:
        """The bound without the steps that prepared the model, for which the goal has made room."""
        return proved.claim.bound - sum(link.gain for link in proved.links[: len(self.prepared.steps)])

    def proposer(self, found: Solution) -> Proposer:
        """What makes reduced models from these Gramians."""
        prepared, match_dc = self.prepared, self.options.match_dc
        bases = self._unreachable_bases
        return Proposer(
            prepared.model, prepared.responses, found, bases, match_dc, prepared.shift, prepared.is_projected
        )

    def _proposals(self, found: Solution, needed: float = math.inf) -> list[Proposal]:
        proposer = self.proposer(found)
        if not self.options.measures:
            return [proposer.paper]
        return proposer.tightest(self.options.effort, self.options.is_free, needed)

    def proved(self, proposals: Sequence[Proposal]) -> Proved:
        """The first proposal that the proof accepts."""
        log.info("Proving the bound.")
        first, *others = proposals
        first = replace(first, certificate=replace(first.certificate, before=self.prepared.steps))
        reduced = self.prepared.restored(first.reduced)
        try:
            links, goal = prove(self.prepared.original, reduced, first.certificate, self.options.match_dc)
            claim = conclude(links, goal, affordable_transitions(links, TRANSITIONS_SHARE))
            return Proved(first, reduced, links, claim, goal)
        except CheckError as refusal:
            if not others:
                raise
            note = f"The paper's bound stands, and may be loose: the proof refused a tighter one, as {refusal}"
            return self.proved([replace(other, notes=[note]) for other in others])

    @cached_property
    def unreachable(self) -> dict[str, Solution]:
        """Each mode that no event reaches, solved as a model of its own. One that is not stable is left out."""
        model, found = self.prepared.model, {}
        for name, mode in model.modes.items():
            if name not in model.routes and not self.prepared.original.sample_time:
                alone = HybridModel(model.name, {name: mode})
                energy = dissipated_energy(alone) if mode.size > SPARSE_FROM else None
                if energy and not energy.is_plain:
                    continue
                if energy or is_stable(Response(mode).all_poles()):
                    solver = LowRankSolver(alone, energy) if energy else DenseSolver(alone, LyapunovEquations)
                    with suppress(Stalled):
                        found[name] = solver.solve(self.goal, False)
        return found

    @cached_property
    def _unreachable_bases(self) -> Bases:
        model = self.prepared.model
        bases = {name: (np.eye(mode.size),) * 2 for name, mode in model.modes.items() if name not in model.routes}
        for name, own in self.unreachable.items():
            bases[name] = own.balancings[name].bases(own.orders[name]) if own.bound else bases[name]
        return bases
