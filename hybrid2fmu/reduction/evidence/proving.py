"""Search for the best reduction that one search for Gramians gives, and hand each proposal to the proof."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from hybrid2fmu.certificate.check import prove
from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.allowances import TRANSITIONS_SHARE
from hybrid2fmu.proof.chain import Claim, Link, affordable_transitions, conclude
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.candidates.balanced_truncation import Truncations
from hybrid2fmu.reduction.candidates.order_search import Orders, close_in, ladder
from hybrid2fmu.reduction.candidates.solution import GramianSearch, Solution
from hybrid2fmu.reduction.candidates.unreachable import Unreachable
from hybrid2fmu.reduction.evidence.proposals import Proposal, Proposer
from hybrid2fmu.reduction.findings import finding
from hybrid2fmu.reduction.request import Goal, Request
from hybrid2fmu.reduction.transforms.stage import Stage

log = logging.getLogger(__name__)

_TRIALS = 6
"""The orders that get an L2-gain bound for one tolerance, at most. Two or three usually settle it."""


@dataclass(frozen=True, eq=False)
class Accepted:
    """A proposal that the proof accepted, and its model as a ``reduced`` original. The ``links`` lead to ``end``."""

    proposal: Proposal
    reduced: HybridModel
    links: Sequence[Link]
    claim: Claim
    end: System
    peak_bounds: Mapping[str, float] | None = None


@dataclass(frozen=True, eq=False)
class Prover:
    """The search for one ``goal``. It raises NotFound, or CheckError if the proof refuses all that it finds."""

    stage: Stage
    goal: Goal
    request: Request
    gramians: GramianSearch

    def run(self) -> Accepted:
        """With a tolerance, the result is just what its orders would give, so that an order can restore it."""
        found = self.gramians.solve(self.goal, self.request.refine)
        if self.goal.orders is not None:
            return self.accepted(self.proposals(found))
        if self.request.selects_by_gain_bound and (smaller := self._by_gain_bound(found)):
            return smaller
        while True:
            accepted = self.accepted(self.proposals(found))
            if self._own_share(accepted) <= self.goal.tolerance or not found.bound:
                return accepted
            # Round-off broke the tolerance, so more states are kept.
            excess = self._own_share(accepted) - found.bound
            found = found.for_goal(Goal(None, max(0.0, min(self.goal.tolerance - excess, 0.999 * found.bound))))

    def tuned_for(self, orders: Orders, found: Solution) -> Solution:
        """A projection depends on the goal anyway, so its Gramians are not tuned for each trial again."""
        if self.stage.projected:
            return found.for_goal(Goal(orders))
        return self.gramians.solve(Goal(orders), self.request.refine)

    def proposer(self, found: Solution) -> Proposer:
        """What makes proposals from these Gramians."""
        truncations = Truncations(self.stage, found, self.unreachable.bases, self.request.match_dc)
        return Proposer(truncations, self.request.effort)

    def proposals(self, found: Solution, needed: float = math.inf) -> list[Proposal]:
        """Those that the request allows, best first."""
        if not self.request.tries_gain_bound:
            return [self.proposer(found).a_priori]
        return self.proposer(found).tightest(self.request.selects_by_gain_bound, needed)

    def accepted(self, proposals: Sequence[Proposal]) -> Accepted:
        """The first proposal that the proof accepts."""
        log.info("Proving the bound.")
        stage, (first, *others) = self.stage, proposals
        reduced, certificate = stage.lift(first.reduced), stage.certificate(first.certificate)
        try:
            links, end = prove(stage.original, reduced, certificate, self.request.match_dc, stage.costly_steps)
            claim = conclude(links, end, affordable_transitions(links, TRANSITIONS_SHARE))
            return Accepted(first, reduced, links, claim, end)
        except CheckError as refusal:
            if not others:
                raise
            note = finding("tighter_bound_refused", reason=str(refusal))
            return self.accepted([replace(other, findings=[note]) for other in others])

    @cached_property
    def unreachable(self) -> Unreachable:
        """The reduction of the modes that no event reaches."""
        return Unreachable.of(self.stage, self.goal, self.request)

    def _by_gain_bound(self, found: Solution) -> Accepted | None:
        """Fewer states than the a priori bound needs, if the L2-gain bound meets the tolerance with them."""
        if not self.proposer(found).can_bound_gain:
            return None
        tolerance, passed = self.goal.tolerance, list[list[Proposal]]()

        def estimate(orders: Orders) -> float:
            return self.proposer(found.for_goal(Goal(orders))).expected_error

        def bound(orders: Orders) -> float | None:
            log.info("Trying %d states.", max(orders.values()))
            proposals = self.proposals(self.tuned_for(orders, found), tolerance)
            if proposals[0].bound <= tolerance:
                passed.append(proposals)
            # Where there is no L2-gain bound at this order, the higher ones are no easier.
            return None if proposals[0].lacks_gain_bound else proposals[0].bound

        close_in(ladder(found.balancings, found.orders), tolerance, estimate, bound, _TRIALS)
        # Each that passed is smaller than the one before, and only the one that is kept needs its proof.
        return next((one for one in map(self.accepted, reversed(passed)) if self._own_share(one) <= tolerance), None)

    def _own_share(self, accepted: Accepted) -> float:
        """The bound without the stage's steps, for which the goal has made room."""
        return accepted.claim.bound - self.stage.spent
