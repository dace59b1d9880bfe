"""The step that changes the states' coordinates. It is exact, since the new matrices stay balls."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.definite import witness
from hybrid2fmu.proof.projection import Basis, project
from hybrid2fmu.proof.system import System


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The old state is T times the new one, with an invertible T for each mode."""

    kind: ClassVar[str] = "coordinates"
    T: Mapping[int, Array]

    def prove(self, system: System, reduced: System) -> Link:
        """Modes with the same T keep the identity resets between them."""
        distinct: dict[bytes, Basis] = {}
        bases = {}
        for number, mode in system.modes.items():
            T = witness(self.T.get(number), (mode.size, mode.size), f"T_{number} (mode {mode.name!r})")
            bases[number] = distinct.setdefault(T.tobytes(), Basis(Ball.of(T)))
        return Link(self.kind, project(system, bases))
