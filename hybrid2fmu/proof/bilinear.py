"""The step from discrete to continuous time, under which every storage inequality keeps its matrices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import dropwhile
from typing import ClassVar

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.proof.ball import Ball, solve
from hybrid2fmu.proof.chain import Link, Step
from hybrid2fmu.proof.system import BallMode, System

KINDS_BEFORE = frozenset({"unused", "dead", "split"})
"""The steps that are plain algebra on the matrices, and so mean the same in discrete time."""
KINDS_AFTER = KINDS_BEFORE | {"coordinates", "weights", "truncation", "measured", "rounding"}
"""The steps that are exact or rest on a storage function alone. Only their proofs hold for the sampled systems."""


@dataclass(frozen=True, eq=False)
class Bilinear:
    """With x_c = (x⁺ + x) / 2 and x' = (x⁺ − x) / T, any quadratic V has V(x⁺) − V(x) = T · V'(x_c)."""

    kind: ClassVar[str] = "bilinear"
    sample_time: float

    def prove(self, system: System, reduced: System) -> Link:
        """Both systems are mapped. Resets and starts stay as they are."""
        if not 0 < self.sample_time < math.inf:
            raise CheckError(f"the sample time is {self.sample_time}.")
        mapped = replace(system.changed(self._mapped), sample_rate=2 / self.sample_time)
        return Link(self.kind, mapped, reduced=reduced.changed(self._mapped))

    def _mapped(self, given: BallMode) -> BallMode:
        mode, rate = given.explicit, 2 / self.sample_time
        one, size = np.eye(mode.size), mode.size
        solved = solve(mode.A + one, Ball.block([[mode.A - one, mode.B]]))
        A, B = solved[:, :size], solved[:, size:]
        # 2 (A + I)⁻¹ is I less the new A without its rate.
        return replace(mode, A=A * rate, B=B * rate, C=mode.C - mode.C @ A, D=mode.D - mode.C @ B)


def require_same_time(sample_time: float | None, steps: Sequence[Step], links: Sequence[Link], has_peaks: bool) -> None:
    """A sampled model's chain takes the bilinear step before any bound, and has only steps whose proofs carry over."""
    times = [step.sample_time for step in steps if isinstance(step, Bilinear)]
    first, *later = dropwhile(lambda link: link.kind in KINDS_BEFORE, links)
    if times != ([sample_time] if sample_time else []) or (times and first.kind != Bilinear.kind):
        raise CheckError("the certificate is for a model with another sample time.")
    if times and (has_peaks or any(link.dwell_time or link.kind not in KINDS_AFTER for link in later)):
        raise CheckError("the certificate has a step or a dwell time that does not hold in discrete time.")
