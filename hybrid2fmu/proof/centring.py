"""The step that counts each input from a value of its own, such as the middle of its range."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.system import BallMode, System


@dataclass(frozen=True, eq=False)
class Centring:
    """Both systems get u − ``centres`` as their input, and what the centres drive is added to their offsets.

    An absolute temperature and the offset that nearly cancels it then no longer count as two large inputs.
    """

    kind: ClassVar[str] = "centring"
    centres: Array

    def prove(self, system: System, reduced: System) -> Link:
        """The step has no error of its own."""
        inputs = system.modes[system.initial].D.shape[1] - 1
        if not (system.has_offsets and self.centres.shape == (inputs,) and np.isfinite(self.centres).all()):
            raise CheckError("the centres are not one number for each input of a model with offsets.")
        first, second = (one.changed(lambda mode: centred(mode, self.centres)) for one in (system, reduced))
        return Link(self.kind, first, reduced=second, centres=self.centres)


def centred(mode: BallMode, centres: Array) -> BallMode:
    """The mode whose inputs count from these values. Its last input stands for the offsets."""
    column = np.append(centres, 1.0)[:, None]
    B, D = (Ball.block([[part[:, :-1], part @ column]]) for part in (mode.B, mode.D))
    return replace(mode, B=B, D=D)
