"""From Gramians to reduced models with their certificates: the paper's, and tighter ones that are measured."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.model.frequency import Response
from hybrid2fmu.model.matrices import is_invertible
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.measured import Measured
from hybrid2fmu.reduction import lower_bound
from hybrid2fmu.reduction.balancing import Balancing
from hybrid2fmu.reduction.candidates import Candidate, pooled
from hybrid2fmu.reduction.gramians.solution import Solution
from hybrid2fmu.reduction.inequalities.equalities import has_lossless_cycle
from hybrid2fmu.reduction.inequalities.problem import Stalled
from hybrid2fmu.reduction.measuring import QUICK_UNKNOWNS, measure
from hybrid2fmu.reduction.orders import Goal, error_bound, groups
from hybrid2fmu.reduction.storage.problem import FEWEST_EVALUATIONS, Effort
from hybrid2fmu.reduction.truncation import Bases, project

log = logging.getLogger(__name__)

_TAIL_SHARES = (0.01, 0.15, 0.5, 1.5, 5.0)
"""What the truncation to the middle model may add, in lower bounds. More makes the measured step cheaper."""
_CHEAP_WORK = 1.5e6
_TOO_LONG = "measuring the error would take too long; --refine allows ten times as much"
_LEAST_SHARE = 1e-3
_POOLED_GAIN = 0.2
"""However little its modes err alone, the other candidate seldom proves less than this share of the first."""
_WIDEST_PROBE = 250
_WORTH_A_TRY = 0.6
"""Another candidate is measured only if its lower bound is below this share of the truncation's."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """A reduced model and a certificate that should prove about this ``bound``."""

    reduced: HybridModel
    certificate: Certificate
    bound: float
    solution: Solution
    notes: Sequence[str] = ()
    is_unmeasured: bool = False
    """Whether the measured step was tried, and failed."""


@dataclass(frozen=True, eq=False)
class Proposer:
    """Proposals at the orders of ``solution``. ``unreachable`` has the bases of the modes that no event reaches."""

    model: HybridModel
    responses: Mapping[str, Response]
    solution: Solution
    unreachable: Bases
    match_dc: bool
    shift: float = 0.0
    """A horizon's shift, which has moved the steady state from s = 0 to s = −shift."""
    is_projected: bool = False
    """A large model's error under switching is far above its worst mode's, and the singular values tell it better."""

    @cached_property
    def paper(self) -> Proposal:
        """The balanced truncation, with twice the dropped singular values for its bound."""
        found = self.solution
        bases = {
            # Where nothing is dropped, not even the coordinates change, so that nothing is rounded.
            name: own.bases(found.orders[name]) if found.bound else (np.eye(len(own.values)),) * 2
            for name, own in found.balancings.items()
        }
        return Proposal(self._matched(self._projected(bases)), self._certificate(bases), found.bound, found)

    @cached_property
    def lower_bound(self) -> float:
        """An estimate of the balanced truncation's error in its worst mode."""
        return lower_bound.estimate(self.responses, self.paper.reduced)

    @property
    def first_dropped(self) -> float:
        """The largest singular value that is dropped. Switching makes the error about that large, or larger."""
        found = self.solution
        return float(max(own.values[found.orders[name] :].max(initial=0.0) for name, own in found.balancings.items()))

    @property
    def expected_error(self) -> float:
        """What the measured bound is expected to be a little above."""
        return max(self.lower_bound, self.first_dropped)

    def tightest(self, effort: Effort, other_candidates: bool, needed: float = math.inf) -> list[Proposal]:
        """The proposals, best first. A candidate that is far above the ``needed`` bound is not measured."""
        found, best = self.solution, self.paper
        if not found.bound or any(found.orders[name] > own.usable for name, own in found.balancings.items()):
            return [best]
        if not self.can_measure(effort):
            return [self._unmeasured(_TOO_LONG)]
        # A mode held for ever may err little although switching errs much, and a bound near round-off is no use.
        lower = max(self.lower_bound, _LEAST_SHARE * found.bound)
        try:
            if (1 + effort.accuracy) * lower < best.bound and lower <= needed:
                candidate = self._candidate(self._middle_orders(self.expected_error, effort), False, lower)
                best = min(best, self.measured(candidate, best.bound, effort), key=lambda one: one.bound)
        except Stalled as failure:
            return [self._unmeasured(str(failure))]
        if other_candidates and not self.is_projected and self._probe < _WORTH_A_TRY * self.lower_bound:
            # It may well be unstable under switching, so it gets only the solvers that are quick.
            lower, quick = max(self._probe, _POOLED_GAIN * best.bound), replace(effort, most_unknowns=QUICK_UNKNOWNS)
            with suppress(Stalled):
                candidate = self._candidate(self._middle_orders(lower, quick), True, lower)
                best = min(best, self.measured(candidate, best.bound, quick), key=lambda one: one.bound)
        return [best] if best is self.paper else [best, self.paper]

    def _unmeasured(self, reason: str) -> Proposal:
        return replace(self.paper, notes=[f"The paper's bound stands, and may be loose: {reason}."], is_unmeasured=True)

    def can_measure(self, effort: Effort) -> bool:
        """Whether the inequalities are few enough to be measured at any order at all."""
        return self._work(dict.fromkeys(self.solution.orders, 0)) <= 3 * effort.work / FEWEST_EVALUATIONS

    def _work(self, sizes: Mapping[str, int]) -> int:
        has_dwell_time = self.solution.dwell_time
        jumps = [step.source for step in self.model.live_transitions if has_dwell_time or step.reset is not None]
        return sum(max(sizes[name], 45) ** 3 for name in [*sizes, *jumps])

    def _projected(self, bases: Bases) -> HybridModel:
        everywhere = {**self.unreachable, **bases}
        return project(self.model, everywhere, self.model.modes if self.match_dc else ())

    def _matched(self, reduced: HybridModel) -> HybridModel:
        """Under a shift, projecting matches the wrong frequency, so D makes up the difference at rest."""
        if not (self.match_dc and self.shift):
            return reduced
        modes = dict(reduced.modes)
        for name in self.responses:
            pair = [(m.explicit[0] + self.shift * np.eye(m.size), m) for m in (self.model.modes[name], modes[name])]
            if all(is_invertible(A) for A, _ in pair):
                ours, theirs = (mode.D - mode.C @ np.linalg.solve(A, mode.explicit[1]) for A, mode in pair)
                modes[name] = modes[name].replace(D=modes[name].D + ours - theirs)
        return reduced.replace(modes=modes)

    def _certificate(self, bases: Bases) -> Certificate:
        """``bases`` may be wider than the orders. The further columns are then the middle model's."""
        number, orders = self.model.numbers, self.solution.orders
        V, W = ({number[name]: pair[side][:, : orders[name]] for name, pair in bases.items()} for side in (0, 1))
        middle = {
            number[name]: pair[0][:, orders[name] :] for name, pair in bases.items() if pair[0].shape[1] > orders[name]
        }
        return replace(self.solution.certificate, V=V, W=W, middle=middle)

    def _widths(self, wanted: Mapping[str, int]) -> dict[str, int]:
        """One middle order for the modes that share Gramians, no less than they keep, and free of round-off."""
        widths: dict[str, int] = {}
        for shared, names in groups(self.solution.balancings).items():
            # Factored Gramians end in a floor of equal values, and keeping part of that gains nothing.
            floor = 2 * shared.values[-1] * (self.solution.certificate.factored is not None)
            above = int((shared.values > floor).sum())
            most = max(max(min(wanted[name], above), self.solution.orders[name]) for name in names)
            widths |= dict.fromkeys(names, min(most, shared.usable))
        return widths

    def _middle_orders(self, lower: float, effort: Effort) -> dict[str, int]:
        found = self.solution
        for share in _TAIL_SHARES:
            widths = self._widths(Goal(None, share * lower).choose(found.balancings, found.certificate.jump_gain))
            sizes = {name: widths[name] + found.orders[name] + len(self.model.inputs) for name in widths}
            work = self._work(sizes)
            if not self.model.live_transitions:  # one Riccati equation, and no iteration
                work //= 20
            if work <= (_CHEAP_WORK if share == _TAIL_SHARES[0] else 3 * effort.work / FEWEST_EVALUATIONS):
                return widths
        raise Stalled(_TOO_LONG)

    @cached_property
    def _probe(self) -> float:
        """The lower bound of the pooled candidate, from a wide middle model."""
        if not self.model.live_transitions or (not self.solution.dwell_time and has_lossless_cycle(self.paper.reduced)):
            return math.inf  # one mode has nothing to pool, and pooling would undo what lossless resets share
        widths = self._widths({name: min(_WIDEST_PROBE, 6 * order) for name, order in self.solution.orders.items()})
        with suppress(Stalled):
            return lower_bound.estimate(self.responses, self._candidate(widths, True, 0.0).reduced)
        return math.inf

    def _candidate(self, widths: Mapping[str, int], is_pooled: bool, lower: float) -> Candidate:
        found = self.solution
        ordered: Mapping[str, Balancing] = found.balancings
        bases = {name: own.bases(widths[name]) for name, own in found.balancings.items()}
        try:
            if is_pooled:
                ordered = pooled(self._projected(bases), found.balancings)
                bases = {name: (V @ ordered[name].V, W @ ordered[name].W) for name, (V, W) in bases.items()}
            leading = {name: (V[:, : found.orders[name]], W[:, : found.orders[name]]) for name, (V, W) in bases.items()}
            reduced = self._matched(self._projected(leading)) if is_pooled else self.paper.reduced
            middle = self._projected(bases)
        except (np.linalg.LinAlgError, ValueError) as failure:
            raise Stalled(f"the middle model could not be formed ({failure})") from None
        values = {name: own.values[: widths[name]] for name, own in ordered.items()}
        return Candidate(
            middle, reduced, bases, values, error_bound(found.balancings, widths, found.certificate.jump_gain), lower
        )

    def measured(self, candidate: Candidate, ceiling: float, effort: Effort) -> Proposal:
        """The candidate with a storage function for its error. Stalled if none is found."""
        log.info(
            "Measuring the error, which is at least %.4g; the bound is %.4g so far.", candidate.lower_bound, ceiling
        )
        found = self.solution
        energy = found.balancings[self.model.initial_mode].energy(self.model.initial_state)
        template = Measured({}, {}, found.certificate.decay, found.certificate.jump_gain)
        step, gain = measure(candidate, energy, template, ceiling, effort)
        certificate = replace(self._certificate(candidate.bases), after=[step])
        return Proposal(candidate.reduced, certificate, gain + candidate.tail, found)
