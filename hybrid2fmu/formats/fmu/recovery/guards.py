"""Write planes as guards: inequalities of the plant's outputs and inputs, and of hidden outputs where those lack."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hybrid2fmu.formats.fmu.recovery.planes import SAME, Plane
from hybrid2fmu.model import names
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.signals import Signal

_GAP = 1e-8
"""A guard lies this share of its signal's swing beyond its plane, if the way back has the same plane. Otherwise
round-off could make a state that rests on the plane switch without end."""


@dataclass(frozen=True, eq=False)
class Reading:
    """A ``signal`` that is row · [x; u; 1] in every mode."""

    signal: Signal
    row: Array


class GuardWriter:
    """``outputs`` are those that every mode reads alike. ``inputs`` names those that a guard can read, by place.

    ``states`` has the name and the unit of each state, and ``taken`` the names that are in use.
    """

    def __init__(
        self,
        outputs: Sequence[Reading],
        inputs: dict[int, str],
        states: Sequence[tuple[str, str]],
        scale: Array,
        taken: set[str],
    ) -> None:
        self.outputs, self.inputs, self.states, self.scale, self.taken = outputs, inputs, states, scale, taken
        self.hidden: list[Reading] = []
        self._is_inner = np.array([place not in inputs for place in range(len(scale))])

    def text(self, plane: Plane, near: Array, is_two_way: bool) -> tuple[str, str]:
        """The guard, and a name for its event. It is as exact as the plane is ``near`` that point."""
        row, terms = plane.row.copy(), list[tuple[float, str]]()
        if row[:-1][self._is_inner].any():
            reading, factor = self._reading_for(row)
            row, terms = row - factor * reading.row, [(factor, reading.signal.name)]
        terms += [(row[k], name) for k, name in self.inputs.items() if abs(row[k]) * self.scale[k] > 1e-3 * SAME]
        unnamed = [k for k in range(len(near)) if self.inputs.get(k) not in [name for _, name in terms]]
        lead, constant = terms[0][0], row[-1] + row[unnamed] @ near[unnamed]
        threshold, width = -constant / lead, 1 / abs(lead)
        # A tool's own hysteresis moves a threshold in its tenth digit. Where the plane is no way back, that is undone.
        gap = max(_GAP * width, 1e-11 * abs(threshold))
        threshold = _short(threshold + 2 * gap * np.sign(lead), gap) if is_two_way else _short(threshold, 10 * gap)
        others = "".join(
            f" {'+' if own * lead > 0 else '-'} {abs(own / lead):.11g} * {name}" for own, name in terms[1:]
        )
        relation, verb = (">", "rises") if lead > 0 else ("<", "falls")
        return f"{terms[0][1]}{others} {relation} {threshold!r}", f"{terms[0][1]}_{verb}"

    def _reading_for(self, row: Array) -> tuple[Reading, float]:
        """A signal that moves with the states as this row does, and the factor between the two."""
        effects = row[:-1] * self.scale * self._is_inner
        lead = int(np.abs(effects).argmax())
        for reading in (*self.outputs, *self.hidden):
            own = reading.row[:-1] * self.scale * self._is_inner
            if own[lead] and np.abs(own * effects[lead] / own[lead] - effects).sum() <= SAME * abs(effects[lead]):
                return reading, float(effects[lead] / own[lead])
        is_one_state = np.count_nonzero(effects) == 1 and lead < len(self.states)
        name, unit = self.states[lead] if is_one_state else (f"guard_{len(self.hidden) + 1}", "")
        self.taken.add(label := names.identifier(name, self.taken))
        signal = Signal(label, unit, names.printable(f"The plant's {name}") if is_one_state else "", hidden=True)
        self.hidden.append(Reading(signal, np.append(row[:-1] * self._is_inner / row[lead], 0.0)))
        return self.hidden[-1], float(row[lead])


def _short(value: float, doubt: float) -> float:
    """The number with the fewest digits that is within ``doubt`` of this one."""
    shorter = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return 0.0 if abs(value) <= doubt else next(own for own in shorter if abs(own - value) <= doubt)
