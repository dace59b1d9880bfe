"""The step that takes the same part out of both systems: the one that does not decay, and is kept whole."""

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
from hybrid2fmu.proof.dead import Subspace, quotient
from hybrid2fmu.proof.definite import witness
from hybrid2fmu.proof.system import BallMode, System


@dataclass(frozen=True, eq=False)
class Split:
    """The states Wᵀ x, which span V, run on their own, and the leading states of the reduced system copy them.

    Their share of the outputs is then the same in both systems, and cancels in the error.
    """

    kind: ClassVar[str] = "split"
    V: Mapping[int, Array]
    W: Mapping[int, Array]
    gone: Mapping[int, Array]
    round_off: float = MODEL_ROUND_OFF

    def remainder(self, system: System) -> System:
        """``system`` without those states."""
        spaces, W = self._bases(system)
        modes = {k: replace(mode, C=mode.C - mode.C @ spaces[k].V @ W[k].T) for k, mode in system.modes.items()}
        return quotient(replace(system, modes=modes), spaces, self.round_off)

    def prove(self, system: System, reduced: System) -> Link:
        """V and W must be right and left invariant under every mode and reset, with the reduced system's blocks."""
        spaces, W = self._bases(system)
        V = {k: space.V for k, space in spaces.items()}
        count = {k: V[k].shape[1] for k in V}
        if any(count[k] >= mode.size for k, mode in reduced.modes.items()):
            raise CheckError("the reduced model has no states beside those that are kept whole.")

        def require_equal(what: str, first: Sum, second: Sum, fault: str = "is not the same in both models") -> None:
            if not (first - second).cancels(self.round_off):
                raise CheckError(f"{what} {fault}, for the states that are kept whole.")

        def remainder_of(what: str, M: Ball | Sum, small: Ball, source: int, target: int) -> Ball:
            rows, columns = count[target], count[source]
            if small.high[:rows, columns:].any() or small.high[rows:, :columns].any():
                raise CheckError(f"{what} of the reduced model joins the states that are kept whole to the others.")
            kept = Sum.of(W[target].T, M, V[source])
            require_equal(what, Sum.of(M, V[source]), Sum.of(V[target], kept), "has a coupling out to the others")
            require_equal(what, Sum.of(W[target].T, M), Sum.of(kept, W[source].T), "has a coupling in from the others")
            require_equal(what, kept, Sum.of(small[:rows, :columns]))
            return small[rows:, columns:]

        modes, jumps = {}, []
        for k, mode in system.modes.items():
            full, small = mode.explicit, reduced.modes[k].explicit
            require_equal(f"W'V of mode {mode.name!r}", Sum.of(W[k].T, V[k]), Sum.of(np.eye(count[k])), "is not I")
            require_equal(f"B of mode {mode.name!r}", Sum.of(W[k].T, full.B), Sum.of(small.B[: count[k]]))
            require_equal(f"C of mode {mode.name!r}", Sum.of(full.C, V[k]), Sum.of(small.C[:, : count[k]]))
            A = remainder_of(f"A of mode {mode.name!r}", system.flow(k), small.A, k, k)
            modes[k] = BallMode(mode.name, A, small.B[count[k] :], small.C[:, count[k] :], small.D)
        for jump, twin in zip(system.jumps, reduced.jumps, strict=True):
            resets = system.matrix(jump), reduced.matrix(twin)
            rest = remainder_of(f"the reset of {jump.name}", *resets, jump.source, jump.target)
            jumps.append(replace(twin, reset=None if rest.is_exactly(Ball.of(np.eye(rest.shape[0]))) else rest))
        first = count[system.initial]
        require_equal("the initial state", Sum.of(W[system.initial].T, system.start), Sum.of(reduced.start[:first]))
        goal = replace(reduced, modes=modes, jumps=jumps, start=reduced.start[first:])
        return Link(self.kind, self.remainder(system), reduced=goal, model_round_off=MODEL_ROUND_OFF)

    def _bases(self, system: System) -> tuple[dict[int, Subspace], dict[int, Array]]:
        spaces = {k: Subspace.of(self.V.get(k), self.gone.get(k), mode.size, k) for k, mode in system.modes.items()}
        return spaces, {k: witness(self.W.get(k), space.V.shape, f"W_{k}") for k, space in spaces.items()}
