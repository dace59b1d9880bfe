"""Carry the inputs' ranges down the chain of steps, and the peak bounds back up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.allowances import FEWEST_TRANSITIONS, FORMULA, MOST_TRANSITIONS
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.peak import Box, Ellipsoid, Peaks
from hybrid2fmu.proof.system import System

Ranges = Mapping[str, Sequence[float]]


@dataclass(frozen=True, eq=False)
class PeakStage:
    """Where the steps before the truncation lead: the inputs' ``box`` there, and a factor on each output.

    ``spent`` is the peak error of those steps, in the original's units.
    """

    box: Box
    scales: Array
    spent: Array

    @staticmethod
    def after(model: HybridModel, ranges: Ranges, links: Sequence[Link]) -> "PeakStage":
        """The offsets are a last input, whose range is the single value 1."""
        if list(ranges) != [signal.name for signal in model.inputs]:
            raise CheckError("the recorded input_ranges are not those of the model's inputs.")
        low, high = np.array([*ranges.values(), *[(1.0, 1.0)] * model.has_offsets], float).T
        if not (low <= high).all():
            raise CheckError("a recorded input range ends below its start.")
        box, scales, spent = Box.of(low, high), np.ones(len(model.outputs)), np.zeros(len(model.outputs))
        for link in links:
            if link.centres is not None:
                # No step before this one has changed the box, so it is made anew from the ends, rounded outwards.
                low[:-1] = np.nextafter(low[:-1] - link.centres, -np.inf)
                high[:-1] = np.nextafter(high[:-1] - link.centres, np.inf)
                box = Box.of(low, high)
            if link.weights is not None:
                widened = (box.middle - box.half) / link.weights[0], (box.middle + box.half) / link.weights[0]
                box, scales = Box.of(*widened), scales * link.weights[1]
            if link.gain and link.peaks is None:
                raise CheckError(f"the {link.kind} step has no peak bound.")
            if link.peaks is not None:
                spent = spent + link.peaks(box.sizes) / scales
        return PeakStage(box, scales, spent)


@dataclass(frozen=True, eq=False)
class PeakClaim:
    """Each of the ``proved`` bounds holds for every output, so the least counts."""

    stage: PeakStage
    proved: Sequence[Peaks]

    @staticmethod
    def of(stage: PeakStage, system: System, reduced: System, ellipsoids: Sequence[Ellipsoid]) -> "PeakClaim":
        """Prove the way from the ``system`` of this stage to the ``reduced`` one, which no middle model is part of."""
        if system.is_exactly(reduced):
            return PeakClaim(stage, [Peaks(np.zeros(len(stage.scales)))])
        if not ellipsoids:
            raise CheckError("the record has peak bounds, and the certificate has no ellipsoid for them.")
        return PeakClaim(stage, [one.prove(system, reduced, stage.box) for one in ellipsoids])

    @property
    def dwell_time(self) -> float:
        """The dwell time that they need."""
        return max(one.dwell_time for one in self.proved)

    def bounds(self, transitions: int | None) -> Array:
        """In the original's units, with the cost of that many transitions."""
        least = np.min([one.over(transitions) for one in self.proved], axis=0)
        return np.asarray((self.stage.spent + least / self.stage.scales) * (1 + FORMULA))

    def affordable_transitions(self, cap: int | None, share: float) -> int | None:
        """``cap``, or fewer transitions if that many would add more than ``share`` to a bound."""
        most = (1 + share) * self.bounds(1)
        if (self.bounds(cap) <= most).all():
            return cap
        count = cap or MOST_TRANSITIONS
        while count > FEWEST_TRANSITIONS and not (self.bounds(count) <= most).all():
            count //= 10
        return count
