"""The step that drops states which exact zeros cut off from every input, or from every output."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.definite import index_witness
from hybrid2fmu.proof.system import BallMode, System


@dataclass(frozen=True, eq=False)
class Unused:
    """Drop the states ``gone`` of each mode. Either nothing else drives them, or they drive nothing else."""

    kind: ClassVar[str] = "unused"
    gone: Mapping[int, Array]

    def prove(self, system: System, reduced: System) -> Link:
        """Sparse matrices stay sparse."""
        gone = {k: index_witness(self.gone.get(k), mode.size, f"gone_{k}") for k, mode in system.modes.items()}
        kept = {k: np.setdiff1d(np.arange(mode.size), gone[k]) for k, mode in system.modes.items()}
        drives, is_driven = [], [system.start[gone[system.initial]]]
        modes, jumps = {}, []
        for k, mode in system.modes.items():
            drives.append(mode.C[:, gone[k]])
            is_driven.append(mode.B[gone[k]])
            for square in filter(None, (mode.A, mode.E)):
                drives.append(square[kept[k]][:, gone[k]])
                is_driven.append(square[gone[k]][:, kept[k]])
            A, E = mode.A[kept[k]][:, kept[k]], mode.E and mode.E[kept[k]][:, kept[k]]
            modes[k] = BallMode(mode.name, A, mode.B[kept[k]], mode.C[:, kept[k]], mode.D, E)
        for jump in system.jumps:
            if jump.reset is None and np.array_equal(kept[jump.source], kept[jump.target]):
                jumps.append(jump)
                continue
            M = system.matrix(jump)
            drives.append(M[kept[jump.target]][:, gone[jump.source]])
            is_driven.append(M[gone[jump.target]][:, kept[jump.source]])
            jumps.append(replace(jump, reset=M[kept[jump.target]][:, kept[jump.source]]))
        if not any(all(map(_is_zero, blocks)) for blocks in (drives, is_driven)):
            raise CheckError("the states that the certificate calls unused are both driven and seen.")
        return Link(self.kind, replace(system, modes=modes, jumps=jumps, start=system.start[kept[system.initial]]))


def _is_zero(block: Ball) -> bool:
    return not any(abs(part).sum() for part in (block.high, block.low, block.radius))
