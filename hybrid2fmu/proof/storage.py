"""The inequalities on a quadratic storage function xᵀ S x, which Gramians and measured gains share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.allowances import FEWEST_TRANSITIONS, UNIT
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.definite import Definite, is_definite, symmetric_witness
from hybrid2fmu.proof.system import Jump, System

Witnesses = Mapping[int, Array | Ball]
"""A matrix for each mode, by its number."""


@dataclass(frozen=True, eq=False)
class Storage:
    """A matrix S that is proved positive definite. ``label`` names it in a refusal."""

    S: Ball
    label: str
    definite: Definite = field(repr=False)

    def loss(self, A: Ball, C: Ball, decay: float, mode: str) -> Definite:
        """−(Aᵀ S + S A + 2 · decay · S + Cᵀ C), proved positive definite."""
        half = self.S @ A + self.S * decay
        return Definite(-(half + half.T + C.T @ C), f"{self.label} violates the flow inequality of mode {mode!r}.")


def storages(given: Witnesses, system: System, letter: str) -> dict[int, Storage]:
    """Each mode's matrix. Modes whose matrices are equal get the same object."""
    distinct: dict[bytes, Storage] = {}
    found = {}
    for number, mode in system.modes.items():
        label = f"{letter}_{number}"
        S = symmetric_witness(given.get(number), mode.size, f"{label} (mode {mode.name!r})")
        key = S.high.tobytes() + S.low.tobytes()
        if key not in distinct:
            distinct[key] = Storage(S, label, Definite(S, f"{label} is not positive definite."))
        found[number] = distinct[key]
    return found


def jump_excess(jumps: Iterable[Jump], stored: Mapping[int, Storage], jump_gain: float) -> float:
    """A number t ≥ 0 with Mᵀ S⁺ M ≤ (1 + t) · jump_gain · S for every jump.

    It is measured against S itself, so a direction in which S is tiny counts as much as any other.
    """
    worst = 0.0
    for jump in jumps:
        before, after = stored[jump.source], stored[jump.target]
        if (jump.reset is None and before is after) or _has_room(before.S, jump.reset, after.S, jump_gain):
            continue
        image = after.S if jump.reset is None else jump.reset.T @ after.S @ jump.reset
        excess = before.definite.multiple(image - before.S * jump_gain) / jump_gain
        if not excess * FEWEST_TRANSITIONS <= 1:
            raise CheckError(f"{before.label} violates the jump inequality of {jump.name}, by a share of {excess:.2g}.")
        worst = max(worst, excess)
    return worst


def _has_room(before: Ball, reset: Ball | None, after: Ball, jump_gain: float) -> bool:
    """Whether plain doubles, with their round-off as a radius, prove the jump strictly. Most of n² jumps pass so.

    With |M| ≤ m + d and |S⁺| ≤ s + e for midpoints m, s and doubts d, e, the image is within
    (m + d)ᵀ (s + e) (m + d) − mᵀ s m of that of the midpoints, and two products round that by 2 n units of mᵀ s m.
    """
    image, size, doubt = after.high, np.abs(after.high), after.doubt
    if reset is not None:
        m, d = np.abs(reset.high), reset.doubt
        image, cross = reset.high.T @ image @ reset.high, d.T @ size @ (m + d)
        size, doubt = m.T @ size @ m, (m + d).T @ doubt @ (m + d) + cross + cross.T
    allowed, rounding = jump_gain * before.high, (4 * after.shape[0] + 16) * UNIT
    room = allowed - image
    radius = (doubt + jump_gain * before.doubt + rounding * (size + np.abs(allowed))) * (1 + rounding)
    return is_definite(Ball((room + room.T) / 2, np.zeros(room.shape), np.maximum(radius, radius.T)))
