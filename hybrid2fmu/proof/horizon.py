"""The step that discounts time, so that modes which do not decay get a bound for runs of limited length."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.proof.allowances import SPECTRAL
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.system import BallMode, System

_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True, eq=False)
class Horizon:
    """Both systems get A − shift · I, which multiplies every signal by exp(−shift · t).

    That makes no input larger. The outputs are multiplied by ``factor``, so up to ``seconds`` none is smaller.
    """

    kind: ClassVar[str] = "horizon"
    seconds: float
    shift: float

    @property
    def factor(self) -> float:
        """exp(shift · seconds), rounded up."""
        return math.exp(self.shift * self.seconds * (1 + SPECTRAL)) * (1 + SPECTRAL * bool(self.shift))

    def prove(self, system: System, reduced: System) -> Link:
        """Resets are unchanged, as they commute with a common factor."""
        if not (0 < self.seconds < math.inf and 0 <= self.shift * self.seconds <= _LARGEST_EXPONENT):
            raise CheckError(f"a horizon of {self.seconds} s cannot have the shift {self.shift}.")
        if self.shift:
            system, reduced = system.changed(self._discounted), reduced.changed(self._discounted)
        return Link(self.kind, system, reduced=reduced, horizon=self.seconds)

    def _discounted(self, mode: BallMode) -> BallMode:
        A = mode.explicit.A - Ball.of(self.shift * np.eye(mode.size))
        return replace(mode.explicit, A=A, C=mode.C * self.factor, D=mode.D * self.factor)
