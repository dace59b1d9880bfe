"""The step that drops a subspace which no output sees, or which no input reaches, to within round-off."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.allowances import MODEL_ROUND_OFF
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.cancellation import Sum
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.definite import index_witness, witness
from hybrid2fmu.proof.system import BallMode, System


@dataclass(frozen=True, eq=False)
class Subspace:
    """The span of V, whose rows ``gone`` are the identity. L V = 0 exactly, so L x is the state modulo V."""

    V: Array
    L: Array
    rest: Array

    @staticmethod
    def of(V: Array | None, gone: Array | None, size: int, number: int) -> Subspace:
        """From a certificate. An empty subspace gets one column of zeros, so that its products exist."""
        gone = index_witness(gone, size, f"gone_{number}")
        V, rest = witness(V, (size, len(gone)), f"V_{number}").copy(), np.setdiff1d(np.arange(size), gone)
        V[gone] = np.eye(len(gone))
        L = np.eye(size)[rest]
        L[:, gone] = -V[rest]
        return Subspace(V if len(gone) else np.zeros((size, 1)), L, rest)


def quotient(system: System, spaces: Mapping[int, Subspace], round_off: float) -> System:
    """The system for the states L x. It is the same system if A and the resets keep the subspaces, and C V = 0.

    A reset that acts within the subspace alone becomes the identity, whichever way its last digits fall.
    """
    modes, jumps = {}, []
    for k, mode in system.modes.items():
        L, rest = Ball.of(spaces[k].L), spaces[k].rest
        modes[k] = BallMode(mode.name, L @ mode.explicit.A[:, rest], L @ mode.explicit.B, mode.C[:, rest], mode.D)
    for jump in system.jumps:
        before, after = spaces[jump.source], spaces[jump.target]
        if jump.reset is not None or not np.array_equal(before.L, after.L):
            reset, one = Sum.of(after.L, system.matrix(jump)[:, before.rest]), np.eye(len(before.rest))
            is_identity = reset.value.shape == one.shape and (reset - Sum.of(one)).cancels(round_off)
            jump = replace(jump, reset=None if is_identity else reset.value)
        jumps.append(jump)
    return replace(system, modes=modes, jumps=jumps, start=spaces[system.initial].L @ system.start)


@dataclass(frozen=True, eq=False)
class Dead:
    """No output sees the span of V. If ``is_unreachable``, that is said of the transposed system instead."""

    kind: ClassVar[str] = "dead"
    V: Mapping[int, Array]
    gone: Mapping[int, Array]
    is_unreachable: float = 0.0
    round_off: float = MODEL_ROUND_OFF

    def prove(self, system: System, reduced: System) -> Link:
        """Every entry must cancel. One that is merely small does not, so a nearly dead state is refused."""
        spaces = {k: Subspace.of(self.V.get(k), self.gone.get(k), mode.size, k) for k, mode in system.modes.items()}
        seen = system.transposed() if self.is_unreachable else system
        for k, mode in seen.modes.items():
            self._require_zero(f"mode {mode.name!r} moves them", spaces[k].L, seen.flow(k), spaces[k].V)
            self._require_zero(f"mode {mode.name!r} joins them to a signal", mode.C, spaces[k].V)
        for jump in seen.jumps:
            before, after = spaces[jump.source], spaces[jump.target]
            self._require_zero(f"{jump.name} moves them", after.L, seen.matrix(jump), before.V)
        smaller = quotient(seen, spaces, self.round_off)
        if self.is_unreachable:
            first = spaces[system.initial]
            self._require_zero("the initial state has a part in them", first.V.T, system.start)
            smaller = replace(smaller.transposed(), start=system.start[first.rest])
        return Link(self.kind, smaller, model_round_off=MODEL_ROUND_OFF)

    def _require_zero(self, reason: str, *factors: Array | Ball | Sum) -> None:
        if not Sum.of(*factors).cancels(self.round_off):
            raise CheckError(f"the states that the certificate calls dead are not: {reason}.")
