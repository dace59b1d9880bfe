"""The step that magnifies weak signals, so that the steps after it cannot sacrifice them."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.system import BallMode, System

_PIECE = 256


@dataclass(frozen=True, eq=False)
class Weights:
    """Both systems get their columns of B multiplied by ``inputs``, and their rows of C by ``outputs``.

    With factors of at least 1, the same run has a smaller input and a larger error, so a bound carries back.
    The offsets' factor may be any: the input that stands for them is then held at its inverse.
    """

    kind: ClassVar[str] = "weights"
    inputs: Array
    outputs: Array

    def prove(self, system: System, reduced: System) -> Link:
        """The step has no error of its own."""
        shape = system.modes[system.initial].D.shape
        factors = np.append(self.outputs, self.inputs)
        if (*self.outputs.shape, *self.inputs.shape) != shape or not (np.isfinite(factors) & (factors > 0)).all():
            raise CheckError("the weights are not one positive number for each input and output.")
        if (factors[: len(factors) - reduced.has_offsets] < 1).any():
            raise CheckError("a weight is below 1, which would hide part of the error.")
        weights = self.inputs, self.outputs
        return Link(self.kind, system.changed(self._weighed), reduced=reduced.changed(self._weighed), weights=weights)

    def _weighed(self, mode: BallMode) -> BallMode:
        return scaled(mode, self.inputs, self.outputs)


def scaled(mode: BallMode, inputs: Array, outputs: Array) -> BallMode:
    """The mode with these factors on its signals."""
    B, C, D = _times(mode.B, inputs), _times(mode.C.T, outputs).T, _times(_times(mode.D.T, outputs).T, inputs)
    return replace(mode, B=B, C=C, D=D)


def _times(columns: Ball, factors: Array) -> Ball:
    """Piece by piece, since one diagonal matrix for thousands of signals would take gigabytes."""
    pieces = (slice(at, at + _PIECE) for at in range(0, len(factors), _PIECE))
    return Ball.block([[columns[:, piece] @ np.diag(factors[piece]) for piece in pieces]])
