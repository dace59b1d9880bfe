"""The truncation step of Gosea, Petreczky, Leth, Wisniewski and Antoulas: twice the dropped singular values."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.allowances import EQUAL_VALUES, FORMULA, SPECTRAL
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.chain import Link, dwell_time_for
from hybrid2fmu.proof.definite import witness
from hybrid2fmu.proof.factored import FactoredGramians
from hybrid2fmu.proof.gramians import Balanced, ProvedGramians, prove_gramians
from hybrid2fmu.proof.projection import Basis, project
from hybrid2fmu.proof.storage import Witnesses
from hybrid2fmu.proof.system import System


@dataclass(frozen=True, eq=False)
class Truncation:
    """Keep ``orders`` balanced states of each mode, by the Gramians P and Q or by one ``factored`` pair.

    The Gramians alone decide which states are kept. V, where given, only names coordinates for them, so no
    V can make the step false. The result is the exact projection; a later step pays for rounding it.
    """

    kind: ClassVar[str] = "truncation"
    orders: Mapping[int, int]
    P: Witnesses
    Q: Witnesses
    factored: FactoredGramians | None
    V: Mapping[int, Array]
    decay: float = 0.0
    jump_gain: float = 1.0
    match_dc: bool = False

    def prove(self, system: System, reduced: System) -> Link:
        """Where modes share their Gramians, each dropped value counts once."""
        dwell_time = dwell_time_for(self.decay, self.jump_gain)
        if self.factored is None:
            gramians = prove_gramians(system, self.P, self.Q, self.decay, self.jump_gain)
        else:
            gramians = self.factored.prove(system, self.decay)
        for number, mode in system.modes.items():
            if not 1 <= self.orders.get(number, 0) <= (most := gramians.balanced[number].most_states):
                raise CheckError(
                    f"mode {mode.name!r} has {most} balanced states, and cannot keep {self.orders.get(number, 0)}."
                )
            if number in self.V:
                witness(self.V[number], (mode.size, self.orders[number]), f"V_{number} (mode {mode.name!r})")
        dropped, bases, to_balanced = 0.0, {}, {}
        for shared in dict.fromkeys(gramians.balanced.values()):
            numbers = [number for number, own in gramians.balanced.items() if own is shared]
            dropped += _dropped(shared.values, [self.orders[number] for number in numbers])
            for number, (basis, T) in self._bases(shared, numbers).items():
                bases[number], to_balanced[number] = basis, T
        return Link(
            self.kind,
            project(system, bases, self.match_dc),
            2 * math.sqrt(self.jump_gain) * dropped,
            gramians.initial_energy,
            dwell_time,
            gramians.excess,
            {number: shared.values for number, shared in gramians.balanced.items()},
            to_balanced,
            model_round_off=gramians.model_round_off,
            peaks=self._peaks(system, gramians, dropped),
        )

    def _peaks(self, system: System, gramians: ProvedGramians, dropped: float) -> Callable[[Array], Array] | None:
        """The output with the row c errs by at most 2 Σσ · √(c Q⁻¹ cᵀ) · √max(|u|² / 2α, x₀ᵀ P⁻¹ x₀), for a decay α.

        Dropping one value σ has a storage function V with V' ≤ −2α V + 4σ² |u|² and V(0) ≤ 4σ² x₀ᵀ P⁻¹ x₀, which is at
        least eᵀ Q e for the error e of the state. That is used only where no transition changes V.
        """
        is_plain = self.jump_gain == 1 and not self.match_dc and all(jump.reset is None for jump in system.jumps)
        if not (self.decay and is_plain and gramians.common_Q and len(set(self.orders.values())) == 1):
            return None
        rows = [gramians.common_Q.definite.whitened(mode.C.T) for mode in system.modes.values()]
        lengths = np.max([np.linalg.norm(np.abs(own.high) + own.doubt, axis=0) for own in rows], axis=0)

        def peaks(sizes: Array) -> Array:
            energy = max(float(sizes @ sizes) / (2 * self.decay), gramians.initial_energy)
            return np.asarray(2 * dropped * lengths * math.sqrt(energy) * (1 + FORMULA))

        return peaks

    def _bases(self, shared: Balanced, numbers: list[int]) -> dict[int, tuple[Basis, Array]]:
        """The bases of modes that share their Gramians, and their maps to balanced states."""
        size = len(shared.values)
        cut = [number for number in numbers if self.orders[number] < size]
        widest = max(cut, key=self.orders.__getitem__, default=None)
        mix = np.eye(0) if widest is None else _leading(shared, self.orders[widest], self.V.get(widest))
        distinct: dict[object, tuple[Basis, Array]] = {}
        found = {}
        for number in numbers:
            order, given = self.orders[number], self.V.get(number)
            key = order if given is None else given.tobytes()
            if key not in distinct:
                V, W = shared.bases(mix[:, :order] if order < size else np.eye(size))
                T = np.eye(order) if given is None else (W.T @ given).high
                basis = Basis(V @ T, W) if order < size else Basis(V if given is None else Ball.of(given))
                distinct[key] = basis, T
            found[number] = distinct[key]
        return found


def singular_values(links: Sequence[Link]) -> dict[int, Array]:
    """Each mode's Hankel singular values: those of the last truncation, among those that an earlier one dropped."""
    *earlier, last = (link for link in links if link.singular_values)
    found = dict(last.singular_values)
    for link in earlier:
        for number, values in link.singular_values.items():
            dropped = values[link.system.modes[number].size :]
            found[number] = np.sort(np.concatenate([found[number], dropped]))[::-1]
    return found


def a_priori_bound(links: Sequence[Link], reduced: System, jump_gain: float) -> float:
    """2 √μ times the values that the orders of ``reduced`` drop, and the bound of any earlier truncation.

    A value that modes share counts once.
    """
    *earlier, last = (link for link in links if link.singular_values)
    tails: dict[int, float] = {}
    for number, values in last.singular_values.items():
        tails[id(values)] = max(tails.get(id(values), 0.0), float(values[reduced.modes[number].size :].sum()))
    return float(2 * jump_gain**0.5 * sum(tails.values()) + sum(link.gain for link in earlier))


def _dropped(values: Array, orders: list[int]) -> float:
    """The sum of the values that any of these orders drops. V may choose among equal ones, so they count in full."""
    cut, raised = max((order for order in orders if order < len(values)), default=0), values.copy()
    if cut and (equal := _equal_to(values, cut))[-1] >= cut:
        raised[equal] = values[equal[0]]
    tail = raised[min(orders) :]
    return float(tail.sum() + len(tail) * SPECTRAL * values[0])


def _equal_to(values: Array, order: int) -> Array:
    """The places of the values that cannot be told from the last one that is kept."""
    return np.flatnonzero(np.abs(values - values[order - 1]) <= EQUAL_VALUES * values[0])


def _leading(shared: Balanced, order: int, given: Array | None) -> Array:
    """The first ``order`` balanced states, as columns. Among equal values at the cut, ``given`` chooses."""
    equal = _equal_to(shared.values, order)
    first, end = equal[0], min(equal[-1] + 1, shared.most_states)
    if given is None or end == order:
        return np.eye(order)
    mix = np.eye(end, order)
    mix[first:, first:] = np.linalg.qr((shared.bases(np.eye(end)[:, first:])[1].T @ given[:, first:]).high)[0]
    return mix
