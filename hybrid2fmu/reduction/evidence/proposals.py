"""Candidates with the certificates that should prove them: by the a priori bound, or by the bounded real lemma."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.candidates.balanced_truncation import Candidate, Truncations
from hybrid2fmu.reduction.candidates.orders import orders_for
from hybrid2fmu.reduction.candidates.solution import Solution
from hybrid2fmu.reduction.evidence import lower_bound
from hybrid2fmu.reduction.evidence.l2_gain import gain_step
from hybrid2fmu.reduction.findings import Finding, finding
from hybrid2fmu.reduction.lmi.equalities import has_lossless_cycle
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.reduction.policy import Effort
from hybrid2fmu.reduction.request import Goal

log = logging.getLogger(__name__)

_LEAST_SHARE = 1e-3
"""No bound is sought below this share of the a priori one. A mode held for ever may err little, and switching much."""
_SUMMED_GAIN = 0.2
"""However little its modes err alone, the summed Gramians' model seldom proves less than this share of the plain
one."""
_WORTH_A_TRY = 0.6
"""That model is tried only if its worst mode's error is below this share of the plain one's."""
_WIDEST_PROBE = 250


@dataclass(frozen=True, eq=False)
class Proposal:
    """A reduced model and a certificate of its last truncation, which should prove about this ``bound``."""

    reduced: HybridModel
    certificate: Certificate
    bound: float
    solution: Solution
    findings: Sequence[Finding] = ()
    lacks_gain_bound: bool = False
    """Whether the bounded real lemma was tried, and gave nothing."""


@dataclass(frozen=True, eq=False)
class Proposer:
    """Proposals for the models that ``truncations`` offers, within an ``effort``."""

    truncations: Truncations
    effort: Effort

    @cached_property
    def a_priori(self) -> Proposal:
        """The balanced truncation, with twice the sum of the truncated Hankel singular values for its bound."""
        own = self.truncations
        return Proposal(own.plain, own.certificate(own.bases), own.solution.bound, own.solution)

    @cached_property
    def worst_mode_error(self) -> float:
        """The largest H∞ error of a single mode of that truncation, which is a lower bound."""
        return lower_bound.estimate(self.truncations.stage.responses, self.truncations.plain)

    @property
    def expected_error(self) -> float:
        """What the L2-gain bound is expected to be a little above."""
        return max(self.worst_mode_error, self.truncations.first_dropped)

    @property
    def can_bound_gain(self) -> bool:
        """Whether the inequalities are few enough for the bounded real lemma at any order at all."""
        return self._work(dict.fromkeys(self.truncations.solution.orders, 0)) <= self.effort.most_work

    def tightest(self, tries_summed: bool, needed: float = math.inf) -> list[Proposal]:
        """The proposals, best first.

        Nothing is spent on a model whose error is known to exceed the ``needed`` bound.
        """
        found, best = self.truncations.solution, self.a_priori
        if not found.bound or any(found.orders[name] > own.usable for name, own in found.balancings.items()):
            return [best]
        lower = max(self.worst_mode_error, _LEAST_SHARE * found.bound)
        try:
            if not self.can_bound_gain or ((1 + self.effort.accuracy) * lower < best.bound and lower <= needed):
                candidate = self.truncations.candidate(self._widths(self.expected_error))
                best = min(best, self.with_gain_bound(candidate, lower, best.bound), key=lambda one: one.bound)
        except NotFound as failure:
            note = finding("a_priori_bound_stands", reason=str(failure))
            return [replace(best, findings=[note], lacks_gain_bound=True)]
        # A large model's error under switching is far above its worst mode's, so that says little of a candidate.
        if tries_summed and not self.truncations.stage.projected:
            with suppress(NotFound):
                best = min(best, self._summed(best.bound), key=lambda one: one.bound)
        return [best] if best is self.a_priori else [best, self.a_priori]

    def with_gain_bound(self, candidate: Candidate, expected: float, ceiling: float) -> Proposal:
        """The candidate with a storage function for its error. NotFound if none is found."""
        log.info(
            "Bounding the L2 gain of the error, which is at least %.4g. The bound is %.4g so far.", expected, ceiling
        )
        found, model = self.truncations.solution, self.truncations.stage.model
        start = found.balancings[model.initial_mode].energy(model.initial_state)
        step, gain = gain_step(candidate, found, start, expected, ceiling, self.effort)
        certificate = replace(self.truncations.certificate(candidate.bases), after=[step])
        return Proposal(candidate.reduced, certificate, gain + candidate.tail, found)

    def _summed(self, ceiling: float) -> Proposal:
        """The model of the summed Gramians. It may be unstable under switching, so it gets only the quick solvers."""
        own, found = self.truncations, self.truncations.solution
        if not own.stage.model.live_transitions or (not found.dwell_time and has_lossless_cycle(own.plain)):
            raise NotFound("one mode has nothing to sum, and summing would undo what lossless resets share")
        widths = own.widths({name: min(_WIDEST_PROBE, 6 * order) for name, order in found.orders.items()})
        error = lower_bound.estimate(own.stage.responses, own.candidate(widths, is_summed=True).reduced)
        if not error < _WORTH_A_TRY * self.worst_mode_error:
            raise NotFound("its modes err no less")
        expected = max(error, _SUMMED_GAIN * ceiling)
        quick = replace(self, effort=replace(self.effort, most_unknowns=policy.QUICK_GAIN_UNKNOWNS))
        return quick.with_gain_bound(own.candidate(self._widths(expected), is_summed=True), expected, ceiling)

    def _widths(self, expected: float) -> dict[str, int]:
        """The orders of the wide truncation: the highest for which the bounded real lemma is within the effort."""
        own, found = self.truncations, self.truncations.solution
        for share, most_work in self.effort.tail_shares:
            widths = own.widths(orders_for(Goal(None, share * expected), found.balancings, found.certificate.jump_gain))
            sizes = {name: widths[name] + found.orders[name] + len(own.stage.model.inputs) for name in widths}
            if self._work(sizes) <= most_work * (1 if own.stage.model.live_transitions else policy.RICCATI_SAVING):
                return widths
        raise NotFound("a tighter one would take too long; --refine allows ten times as much")

    def _work(self, sizes: dict[str, int]) -> float:
        own = self.truncations
        return policy.work(policy.inequality_sizes(own.stage.model, bool(own.solution.dwell_time), sizes), least=45)
