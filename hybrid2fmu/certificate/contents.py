"""What a certificate holds, and the chain of steps that it stands for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hybrid2fmu.certificate.lossless import evened
from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.bilinear import Bilinear
from hybrid2fmu.proof.centring import Centring
from hybrid2fmu.proof.chain import Step
from hybrid2fmu.proof.coordinates import Coordinates
from hybrid2fmu.proof.dead import Dead
from hybrid2fmu.proof.deflation import Deflation
from hybrid2fmu.proof.descriptor import STEP_KINDS
from hybrid2fmu.proof.factored import FactoredGramians
from hybrid2fmu.proof.galerkin import Galerkin
from hybrid2fmu.proof.horizon import Horizon
from hybrid2fmu.proof.measured import Measured
from hybrid2fmu.proof.peak import Ellipsoid
from hybrid2fmu.proof.split import Split
from hybrid2fmu.proof.system import System
from hybrid2fmu.proof.truncation import Truncation
from hybrid2fmu.proof.unused import Unused
from hybrid2fmu.proof.weights import Weights

_KINDS: tuple[type[Step], ...] = (
    *STEP_KINDS,
    Bilinear,
    Coordinates,
    Unused,
    Dead,
    Split,
    Deflation,
    Centring,
    Weights,
    Horizon,
    Galerkin,
    Measured,
)
STEPS: Mapping[str, type[Step]] = {step.kind: step for step in _KINDS}
"""The kinds of step that may stand before or after the truncation. Add a new kind here."""


@dataclass(frozen=True, eq=False)
class Certificate:
    """The witnesses of a chain of steps: those ``before`` a balanced truncation, that truncation, and those ``after``.

    The Gramians P and Q go by mode number, counted from 1, or are one ``factored`` pair for all modes. They
    meet the inequalities for A + decay · I and resets divided by √jump_gain. The reduced state is Wᵀ x, and
    stands for V x̂. Where a measured step follows, the truncation also keeps the columns of ``middle``.
    The ``peaks`` lead from the model before the last truncation straight to the reduced one.

    With a ``rest``, the truncation leads only to a model of middle order, on the columns of ``middle`` alone. ``rest``
    is then the certificate of the way from there, and V and W are those of both truncations together.
    """

    P: Mapping[int, Array] = field(default_factory=dict)
    Q: Mapping[int, Array] = field(default_factory=dict)
    factored: FactoredGramians | None = None
    decay: float = 0.0
    jump_gain: float = 1.0
    V: Mapping[int, Array] = field(default_factory=dict)
    W: Mapping[int, Array] = field(default_factory=dict)
    middle: Mapping[int, Array] = field(default_factory=dict)
    before: Sequence[Step] = ()
    after: Sequence[Step] = ()
    peaks: Sequence[Ellipsoid] = ()
    rest: "Certificate | None" = None

    @property
    def last(self) -> "Certificate":
        """The part that holds the last truncation."""
        return self.rest or self

    def leading_steps(self) -> list[Step]:
        """The steps before the last truncation."""
        if self.rest is None:
            return list(self.before)
        if self.after or self.rest.rest or any(columns.ndim != 2 for columns in self.middle.values()):
            raise CheckError("the truncation to the middle order needs a basis, and only one more after it.")
        orders = {number: columns.shape[1] for number, columns in self.middle.items()}
        first = Truncation(orders, self.P, self.Q, None, self.middle, self.decay, self.jump_gain)
        return [*self.before, first, *self.rest.before]

    def truncation(self, system: System, reduced: System, match_dc: bool) -> Truncation:
        """The truncation step for ``system``, which is where the steps before it have led."""
        orders = {number: mode.size for number, mode in reduced.modes.items()}
        V = {number: self.V[number] for number in orders if number in self.V}
        for number, columns in V.items():
            more, W = self.middle.get(number, columns[..., :0]), self.W.get(number)
            if not (columns.ndim == more.ndim == 2 and len(more) == len(columns)) or not (
                W is None or _are_dual(columns, W)
            ):
                raise CheckError(f"V_{number} and W_{number} are not a pair of bases with W'V = I.")
            V[number] = np.hstack([columns, more])
            orders[number] += more.shape[1]
        P = evened(self.P, [jump.backwards() for jump in system.jumps], self.jump_gain)
        Q = evened(self.Q, system.jumps, self.jump_gain)
        return Truncation(orders, P, Q, self.factored, V, self.decay, self.jump_gain, match_dc)


def _are_dual(V: Array, W: Array) -> bool:
    """No bound rests on W. This only keeps a damaged one from a program that maps states with it."""
    with np.errstate(all="ignore"):
        return V.shape == W.shape and bool(
            (abs(W.T @ V - np.eye(V.shape[1])) <= 1e-5 + 1e-12 * abs(W.T) @ abs(V)).all()
        )
