"""Boolean and Integer inputs whose values choose the mode, or fire events."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Protocol

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.model import names

Position = tuple[int, ...]
"""A value for each switch, in their order. False is 0 and true is 1."""
Choices = Mapping[str, Sequence[Mapping[str, int]]]
"""For each mode or event, the tables of switch values that choose it. A switch that one leaves out may be anything."""


class NamedSwitch(Protocol):
    """A switch of a model or of an FMU, as far as a scenario is concerned."""

    @property
    def name(self) -> str: ...
    @property
    def fmu_name(self) -> str: ...
    @property
    def start(self) -> float | None: ...


@dataclass(frozen=True)
class Switch:
    """A Boolean or an Integer input of every export. It takes only its ``values``, and the first is the default start.

    ``fmu_name`` is its name in an FMU, where that is no identifier.
    """

    name: str
    values: Sequence[int] = (False, True)
    start: int | None = None
    description: str = ""
    fmu_name: str = ""

    def __post_init__(self) -> None:
        if self.name != "mode":  # A model with switches has no output of that name, and many plants have such an input.
            names.require_identifier(self.name, "the name")
        names.require_text(self.description, "the description")
        names.require_text(self.fmu_name, "fmu_name")
        given = [plain_value(value) for value in self.values] if isinstance(self.values, list | tuple | range) else []
        kinds = {type(value) for value in given}
        if kinds not in ({bool}, {int}) or len(set(given)) < len(given) or max(map(abs, given)) >= 2**31:
            raise InputError(
                f"values of {self.name!r} is {self.values!r:.60}. Give [false, true], or different whole numbers."
            )
        object.__setattr__(self, "values", tuple(given))
        object.__setattr__(self, "start", given[0] if self.start is None else self.checked(self.start))

    @property
    def is_boolean(self) -> bool:
        """Whether its values are false and true."""
        return isinstance(self.values[0], bool)

    def checked(self, value: Any) -> int:
        """``value``, if the switch can take it."""
        if type(value := plain_value(value)) is not type(self.values[0]) or value not in self.values:
            shown = str(value).lower() if isinstance(value, bool) else f"{value!r:.40}"
            raise InputError(f"{self.name} cannot be {shown}. Give one of: {', '.join(map(self.text, self.values))}.")
        return int(value) if not self.is_boolean else bool(value)

    def text(self, value: int) -> str:
        """As a model file and Modelica write it."""
        return ("false", "true")[value] if self.is_boolean and value in (0, 1) else str(value)


def plain_value(value: Any) -> Any:
    """Python's own bool or int in place of NumPy's."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    return int(value) if isinstance(value, Integral) else value


class Switching:
    """The ``switches`` of a model, and the event that each of their ``positions`` stands for. Some may have none.

    A change of the switches fires the event of their new position, unless the old one has the same. If the switching
    ``chooses_mode``, each of these events is named as the mode that it leads to. Otherwise the model has transitions
    of its own, which say where each event leads.
    """

    def __init__(
        self, switches: Iterable[Switch], choices: Choices, labels: Collection[str], chooses_mode: bool = True
    ) -> None:
        self.switches, self.chooses_mode = tuple(switches), chooses_mode
        if not all(isinstance(switch, Switch) for switch in self.switches):
            raise InputError("switches must list switches, as in Switch('window', [False, True]).")
        self.start: Position = tuple(int(switch.start or 0) for switch in self.switches)
        self.positions: dict[Position, str] = {}
        self._kind = "mode" if chooses_mode else "event"
        for name in choices.keys() - set(labels):
            raise unknown(self._kind, name, labels)
        for name in labels:
            with located(f"{self._kind}s.{name}.when"):
                self._add(name, choices.get(name, [{}] * (len(labels) == 1)))
        if self.start not in self.positions:
            raise InputError(
                f"no {self._kind} is for the start, where {self.words(self.start)}. Add one, or change a start."
            )

    @staticmethod
    def of_events(switches: Iterable[Switch], choices: Choices, events: Sequence[str]) -> Switching:
        """For a model with transitions of its own. Only some of its ``events`` have a table, and perhaps none."""
        if strangers := [name for name in choices if name and name not in events]:
            raise InputError(
                f"{strangers[0]!r} has 'when', and is no event. In a model with transitions the switches fire events, "
                'as in events = [{ name = "open", when = { door = true } }]. Move the table there.'
            )
        return Switching(switches, choices, [event for event in events if event in choices] or [""], False)

    def _add(self, mode: str, tables: Sequence[Mapping[str, int]]) -> None:
        tables = [tables] if isinstance(tables, Mapping) else tables
        if not (isinstance(tables, list | tuple) and tables and all(isinstance(one, Mapping) for one in tables)):
            raise InputError(
                f"give the values of the switches that choose this {self._kind}, as in when = {{ window = false }}."
            )
        for table in tables:
            for key in table.keys() - (known := [switch.name for switch in self.switches]):
                raise unknown("switch", key, known)
            positions: list[Position] = [()]
            for switch in self.switches:
                values = [switch.checked(table[switch.name])] if switch.name in table else switch.values
                count = len(self.positions) + len(positions) * len(values)
                limits.require(count, limits.POSITIONS, "combinations of the switches", "Use fewer switches.")
                positions = [(*before, int(value)) for before in positions for value in values]
            for position in positions:
                if self.positions.setdefault(position, mode) != mode:
                    other = self.positions[position]
                    raise InputError(
                        f"{self.words(position)} chooses {self._kind} {other!r} too. Give it to one {self._kind} only."
                    )

    def words(self, position: Position) -> str:
        """As in "window = true and fan = 2"."""
        pairs = zip(self.switches, position, strict=True)
        return " and ".join(f"{switch.name} = {switch.text(value)}" for switch, value in pairs)

    def event_at(self, position: Position) -> str:
        """The event that these values stand for. InputError if they have none."""
        if position not in self.positions:
            raise InputError(f"the model has no mode for {self.words(position)}. Give values that have one.")
        return self.positions[position]

    def mode_at(self, position: Position) -> str:
        """The mode that these values choose, if the switching ``chooses_mode``."""
        return self.event_at(position)

    def positions_of(self, mode: str) -> list[Position]:
        """All that choose this mode or event, with the start first if it is among them."""
        own = [position for position, name in self.positions.items() if name == mode]
        return sorted(own, key=lambda position: position != self.start)

    @property
    def choices(self) -> dict[str, list[dict[str, int]]]:
        """The tables of each mode, in full."""
        found: dict[str, list[dict[str, int]]] = {}
        for position, name in self.positions.items():
            pairs = zip(self.switches, position, strict=True)
            found.setdefault(name, []).append({one.name: bool(v) if one.is_boolean else v for one, v in pairs})
        return found

    @property
    def meaning(self) -> tuple[object, ...]:
        """Equal for two that choose alike, whatever the names of their switches and modes."""
        number = {name: index for index, name in enumerate(self.choices)}
        return self.start, sorted((position, number[name]) for position, name in self.positions.items())
