"""The step that takes the same part out of both systems: the one that does not decay, and is kept whole."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.stepping import balancing_scale
from hybrid2fmu.proof.allowances import MODEL_ROUND_OFF
from hybrid2fmu.proof.ball import Ball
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

    def remainder(self, system: System) -> System:
        """``system`` without those states."""
        spaces, W = self._bases(system)
        modes = {k: replace(mode, C=mode.C - mode.C @ spaces[k].V @ W[k].T) for k, mode in system.modes.items()}
        return quotient(replace(system, modes=modes), spaces)

    def prove(self, system: System, reduced: System) -> Link:
        """V and W must be right and left invariant under every mode and reset, with the reduced system's blocks."""
        spaces, W = self._bases(system)
        V = {k: space.V for k, space in spaces.items()}
        scales = {k: balancing_scale(mode.explicit.A.high) for k, mode in system.modes.items()}
        count = {k: V[k].shape[1] for k in V}
        if any(count[k] >= mode.size for k, mode in reduced.modes.items()):
            raise CheckError("the reduced model has no states beside those that are kept whole.")

        def remainder_of(what: str, M: Ball, small: Ball, source: int, target: int) -> Ball:
            rows, columns = count[target], count[source]
            if small.high[:rows, columns:].any() or small.high[rows:, :columns].any():
                raise CheckError(f"{what} of the reduced model joins the states that are kept whole to the others.")
            kept, before, after = small[:rows, :columns], scales[source][:, None], scales[target][:, None]
            _require_equal(what, (M, V[source]), (V[target], kept), 1 / after)
            _require_equal(what, (M.T, W[target]), (W[source], kept.T), before)
            return small[rows:, columns:]

        modes, jumps = {}, []
        for k, mode in system.modes.items():
            full, small, one = mode.explicit, reduced.modes[k].explicit, np.eye(count[k])
            _require_equal(f"W'V of mode {mode.name!r}", (W[k].T, V[k]), (one, one), np.ones((count[k], 1)))
            _require_equal(f"B of mode {mode.name!r}", (W[k].T, full.B), (one, small.B[: count[k]]))
            _require_equal(f"C of mode {mode.name!r}", (full.C, V[k]), (small.C[:, : count[k]], one))
            A = remainder_of(f"A of mode {mode.name!r}", full.A, small.A, k, k)
            modes[k] = BallMode(mode.name, A, small.B[count[k] :], small.C[:, count[k] :], small.D)
        for jump, twin in zip(system.jumps, reduced.jumps, strict=True):
            M, small_M = (
                j.moved(Ball.of(np.eye(s.modes[j.source].size))) for j, s in ((jump, system), (twin, reduced))
            )
            rest = remainder_of(f"the reset of {jump.name}", M, small_M, jump.source, jump.target)
            jumps.append(replace(twin, reset=None if twin.reset is None and rest.shape[0] == rest.shape[1] else rest))
        first = count[system.initial]
        _require_equal("the initial state", (W[system.initial].T, system.start), (np.eye(first), reduced.start[:first]))
        goal = replace(reduced, modes=modes, jumps=jumps, start=reduced.start[first:])
        return Link(self.kind, self.remainder(system), reduced=goal, model_round_off=MODEL_ROUND_OFF)

    def _bases(self, system: System) -> tuple[dict[int, Subspace], dict[int, Array]]:
        spaces = {k: Subspace.of(self.V.get(k), self.gone.get(k), mode.size, k) for k, mode in system.modes.items()}
        return spaces, {k: witness(self.W.get(k), space.V.shape, f"W_{k}") for k, space in spaces.items()}


def _require_equal(
    what: str,
    first: tuple[Array | Ball, Array | Ball],
    second: tuple[Array | Ball, Array | Ball],
    rows: Array | None = None,
) -> None:
    """Two products must agree, beside the size of their terms: entry by entry, or by column with ``rows`` as units."""
    (P, Q), (R, S) = (map(Ball.of, pair) for pair in (first, second))
    residual, terms = np.abs((P @ Q - R @ S).high), np.abs(P.high) @ np.abs(Q.high) + np.abs(R.high) @ np.abs(S.high)
    if rows is not None:
        residual, terms = (residual * rows).max(axis=0), (terms * rows).max(axis=0)
    if not (residual <= MODEL_ROUND_OFF * terms).all() or not np.isfinite(terms).all():
        raise CheckError(f"{what} is not the same in both models, for the states that are kept whole.")
