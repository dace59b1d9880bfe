"""The ports of a plant's FMU, as a model has them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from hybrid2fmu.errors import located, unknown
from hybrid2fmu.formats.fmu.probe import Probe
from hybrid2fmu.formats.fmu.ranges import declared_limits
from hybrid2fmu.formats.fmu.variables import DISCRETES, Entry
from hybrid2fmu.model import names
from hybrid2fmu.model.signals import Signal
from hybrid2fmu.model.switches import Position, Switch


class Ports:
    """``entries`` are all the FMU's inputs and outputs, and ``switches`` the discrete inputs that may change."""

    def __init__(self, probe: Probe, entries: Sequence[Entry], switches: Sequence[Switch]) -> None:
        self.states, self.inputs, self.switches = probe.states, probe.inputs, switches
        by_name = {entry.name: entry for entry in entries}
        self.switch_entries = [by_name[one.fmu_name or one.name] for one in switches]
        self.discrete = [
            one for one in entries if one.variable.causality == "output" and one.variable.type in DISCRETES
        ]
        """The Boolean and Integer outputs. The exploration removes any that does not follow the mode."""
        self.start: Position = tuple(int(one.start or 0) for one in switches)
        self.positions: list[Position] = list(product(*(map(int, one.values) for one in switches)))
        self.names = {"select", names.GUARDS_SWITCH, *(one.name for one in switches)}
        self._identifiers = {
            entry.name: self.identifier(entry.name) for entry in (*probe.inputs, *probe.outputs, *self.discrete)
        }
        self.output_signals = list(map(self._signal, probe.outputs))
        self.input_signals = list(map(self._signal, probe.inputs))
        declared = declared_limits([entry.variable for entry in probe.inputs])
        ranges = {self._input_number(name): ends for name, ends in probe.ranges.items()}
        for number, (entry, ends) in enumerate(zip(probe.inputs, declared, strict=True)):
            pairs = zip(ranges.get(number, (None, None)), ends.tolist(), strict=True)
            low, high = (given if given is not None else own if np.isfinite(own) else None for given, own in pairs)
            with located(entry.name):
                signal = replace(self.input_signals[number], min=low, max=high)
            start = probe.parameters.get(entry.name, entry.start)
            self.input_signals[number] = replace(signal, start=signal.nearest(start))

    def identifier(self, name: str) -> str:
        """A name for the model that no other port has."""
        self.names.add(found := names.identifier(name, self.names))
        return found

    def _signal(self, entry: Entry) -> Signal:
        name = self._identifiers[entry.name]
        text = names.printable(entry.description)
        return Signal(name, entry.unit, text, fmu_name=entry.name if name != entry.name else "")

    def _input_number(self, name: str) -> int:
        """``--range`` takes the FMU's name, the model's, or a number from 1."""
        for number, entry in enumerate(self.inputs):
            if str(name) in (entry.name, self._identifiers[entry.name], str(number + 1)):
                return number
        with located("--range"):
            raise unknown("input", name, [entry.name for entry in self.inputs])

    @property
    def mode_outputs(self) -> list[tuple[str, type[int], str, str]]:
        """The name, the type, the description and the name in the FMU of each Boolean and Integer output."""
        signals = [(self._signal(entry), entry.variable.type == "Boolean") for entry in self.discrete]
        return [(one.name, bool if is_boolean else int, one.description, one.fmu_name) for one, is_boolean in signals]

    def switch_values(self, position: Position) -> dict[str, int]:
        """As a model's tables have them."""
        pairs = zip(self.switches, position, strict=True)
        return {one.name: bool(value) if one.is_boolean else value for one, value in pairs}

    def narrow(self, at: Mapping[str, Sequence[float]]) -> None:
        """An input that ``--at`` names has the range of those values."""
        for number, entry in enumerate(self.inputs):
            if levels := at.get(entry.name) or at.get(self._identifiers[entry.name]):
                old = self.input_signals[number]
                new = replace(old, min=min(levels), max=max(levels), start=None)
                self.input_signals[number] = replace(new, start=new.nearest(old.start_value))
