"""The step that takes the states that do not decay out of a large sparse system, and leaves its A as it is."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array, same
from hybrid2fmu.proof.allowances import MODEL_ROUND_OFF
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.cancellation import Sum
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.definite import witness
from hybrid2fmu.proof.system import BallMode, Lasting, System


@dataclass(frozen=True, eq=False)
class Deflation:
    """The columns U are orthonormal in the energy H = diag(weights) E, and every mode keeps their span and the rest.

    The leading states of the reduced system copy Uᵀ H x. What is left of the system never leaves the rest, where the
    projection step will show that its energy norm decays at ``rate``.
    """

    kind: ClassVar[str] = "deflation"
    weights: Array
    U: Array
    rate: float

    def sides(self, system: System) -> tuple[Sum, Sum, Sum]:
        """E U, and the rows Uᵀ diag(weights) and Uᵀ H."""
        size, E = system.modes[system.initial].size, system.modes[system.initial].E
        masses = [mode.E and mode.E.high for mode in system.modes.values()]
        if any(jump.reset for jump in system.jumps) or not all(same(own, masses[0]) for own in masses):
            raise CheckError("the deflation needs identity resets, and one E in all modes.")
        if self.U.ndim != 2 or not self.U.size or self.weights.shape != (size,):
            raise CheckError(f"the deflation is not for the {size} states of the model itself.")
        U = Sum.of(witness(self.U, (size, self.U.shape[1]), "the deflation's U"))
        left = Sum.of(sparse.csr_array(sparse.diags_array(self.weights)), U)
        return (Sum.of(E, U), left.T, Sum.of(E.T, left).T) if E else (U, left.T, left.T)

    def remainder(self, system: System, flows: Mapping[int, Array]) -> System:
        """``system`` with nothing of U in its inputs, its outputs or its start."""
        moved, rows, dual = (side.value for side in self.sides(system))
        modes = {
            k: replace(mode, B=_rounded(mode.B - moved @ (rows @ mode.B)), C=_rounded(mode.C - mode.C @ self.U @ dual))
            for k, mode in system.modes.items()
        }
        start = _rounded(system.start - self.U @ (dual @ system.start))
        return replace(system, modes=modes, start=start, lasting=Lasting(self.weights, self.U, flows, self.rate))

    def prove(self, system: System, reduced: System) -> Link:
        """U must be right and left invariant under every mode, with the reduced system's leading blocks."""
        (moved, rows, dual), count = self.sides(system), self.U.shape[1]
        if any(count >= mode.size for mode in reduced.modes.values()) or any(jump.reset for jump in reduced.jumps):
            raise CheckError("the reduced model has resets, or no states beside those that are kept whole.")

        def require_equal(what: str, first: Sum, second: Sum) -> None:
            if not (first - second).cancels(MODEL_ROUND_OFF):
                raise CheckError(f"{what} is not the same in both models, for the states that are kept whole.")

        require_equal("the energy", Sum.of(dual, self.U), Sum.of(np.eye(count)))
        require_equal("the initial state", Sum.of(dual, system.start), Sum.of(reduced.start[:count]))
        modes, flows = {}, {}
        for k, mode in system.modes.items():
            small = reduced.modes[k].explicit
            if small.A.high[:count, count:].any() or small.A.high[count:, :count].any():
                raise CheckError(f"A of reduced mode {mode.name!r} joins the states that are kept whole to the others.")
            kept = flows[k] = small.A.high[:count, :count]
            require_equal(f"A of mode {mode.name!r}", Sum.of(mode.A, self.U), Sum.of(moved, kept))
            require_equal(f"A of mode {mode.name!r}", Sum.of(mode.A.T, rows.T), Sum.of(dual.T, kept.T))
            require_equal(f"B of mode {mode.name!r}", Sum.of(rows, mode.B), Sum.of(small.B[:count]))
            require_equal(f"C of mode {mode.name!r}", Sum.of(mode.C, self.U), Sum.of(small.C[:, :count]))
            modes[k] = BallMode(mode.name, small.A[count:, count:], small.B[count:], small.C[:, count:], small.D)
        goal = replace(reduced, modes=modes, start=reduced.start[count:])
        return Link(self.kind, self.remainder(system, flows), reduced=goal, model_round_off=MODEL_ROUND_OFF)


def _rounded(ball: Ball) -> Ball:
    """That changes the last digit of each entry of a part that decays, which ``MODEL_ROUND_OFF`` covers."""
    return Ball.of(ball.high)
