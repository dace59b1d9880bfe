"""Give switches to a model that has one mode for each combination of their values."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.fmu.variables import Entry
from hybrid2fmu.formats.foreign.found import System
from hybrid2fmu.model import names
from hybrid2fmu.model.matrices import Array, dense
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.signals import Signal
from hybrid2fmu.model.switches import Switch
from hybrid2fmu.model.system import HybridModel

log = logging.getLogger(__name__)

_NOISE = 1e-7
"""Entries from finite differences that agree to this share are the same number."""


@dataclass(frozen=True)
class Plant:
    """One FMU, its ``switches``, and each of their combinations, with the start first. ``held`` is set in all."""

    ports: Sequence[Entry]
    switches: Sequence[Switch]
    tables: Sequence[Mapping[str, int]]
    held: Mapping[str, float]

    @staticmethod
    def among(
        paths: Sequence[Path], parameters: Sequence[Mapping[str, float]], given: Mapping[str, Sequence[int]]
    ) -> "Plant | None":
        """None unless the import is of one FMU at one set of ``parameters``. Else events choose among its modes."""
        fmus = [path for path in paths if path.suffix.lower() == ".fmu"]
        if parameters and not fmus:
            raise InputError("parameters are for an FMU, and no file is one. Leave them out.")
        if not fmus:
            return None
        from hybrid2fmu.formats.fmu.switches import ports_of, switches_of, warn_of_the_rest

        held, is_alone = {name for values in parameters for name in values}, len(paths) == 1 and len(parameters) < 2
        for path in fmus:
            with located(path):
                ports = ports_of(path)
                switches = switches_of(ports, given, held) if is_alone else []
            warn_of_the_rest(str(path), ports, held | {switch.fmu_name or switch.name for switch in switches})
        start = {switch.name: switch.start for switch in switches}
        tables = sorted(_combinations(switches), key=lambda table: table != start)
        return Plant(ports, switches, tables, parameters[0] if parameters else {}) if is_alone else None

    @property
    def parameters(self) -> list[dict[str, float]]:
        """What to set for each linearisation."""
        return [
            {**self.held, **{one.fmu_name or one.name: float(table[one.name]) for one in self.switches}}
            for table in self.tables
        ]

    @property
    def labels(self) -> list[str]:
        """A name for each mode, as in window_true_fan_2."""
        taken, longest = list[str](), names.LONGEST - len(names.EVENT_PREFIX)
        for table in self.tables:
            words = (f"{one.name}_{one.text(table[one.name]).replace('-', 'minus')}" for one in self.switches)
            taken.append(names.identifier("_".join(words), taken, longest))
        return taken

    def with_switches(self, model: HybridModel, numbers: Sequence[int]) -> HybridModel:
        """``numbers`` tells which of the tables each mode is of."""
        return named_as_in(_with_switches(model, self.switches, [self.tables[k] for k in numbers]), self.ports)


def _combinations(switches: Sequence[Switch]) -> list[dict[str, int]]:
    """Every table of values, with the last switch changing fastest."""
    labels = [switch.name for switch in switches]
    return [dict(zip(labels, values, strict=True)) for values in product(*(one.values for one in switches))]


def with_switches_of_files(
    model: HybridModel, given: Mapping[str, Sequence[int]], systems: Sequence[System]
) -> HybridModel:
    """The modes are the combinations in order, unless every file's operating point says which it is.

    OpenModelica's ``linearize`` lists a switch among the inputs, with no effect. Such an input gives way to the switch.
    """
    with located("--switch"):
        switches = [Switch(name, values) for name, values in given.items()]
        stated = [
            dict(zip(one.lists.get("input_names", ()), one.operating_point.get("u_op", ()), strict=False))
            for one in systems
        ]
        if all(given.keys() <= own.keys() for own in stated):
            tables = [{s.name: s.checked(type(s.values[0])(own[s.name])) for s in switches} for own in stated]
        elif len(tables := _combinations(switches)) != len(systems):
            raise InputError(
                f"there are {len(tables)} combinations and {len(systems)} modes. Give a mode for each, in the order "
                "in which the last switch changes fastest."
            )
        kept = [k for k, signal in enumerate(model.inputs) if signal.name not in given]
        if any(np.delete(part, kept, axis=1).any() for mode in model.modes.values() for part in (mode.B, mode.D)):
            raise InputError("a switch has the name of an input that has an effect of its own. Give it another name.")
    modes = {name: mode.replace(B=mode.B[:, kept], D=mode.D[:, kept]) for name, mode in model.modes.items()}
    return _with_switches(model.replace(modes=modes, inputs=[model.inputs[k] for k in kept]), switches, tables)


def _with_switches(model: HybridModel, switches: Sequence[Switch], tables: Sequence[Mapping[str, int]]) -> HybridModel:
    """``tables`` has the values for each mode, in order, and the first is the start. Equal modes become one."""
    switches = [replace(switch, start=tables[0][switch.name]) for switch in switches]
    inputs = np.array([abs(signal.start_value) for signal in model.inputs])
    modes: dict[str, Mode] = {}
    when: dict[str, list[Mapping[str, int]]] = {}
    for (name, mode), table in zip(model.modes.items(), tables, strict=True):
        if mode.E is None and isinstance(mode.A, np.ndarray):
            mode = _snapped(mode, list(modes.values()), inputs)
        twin = next((other for other in modes if _is_same(modes[other], mode)), name)
        modes.setdefault(twin, mode)
        when.setdefault(twin, []).append(table)
    if len(modes) < len(tables):
        log.info("The %d combinations of the switches give %d different modes.", len(tables), len(modes))
    automaton = dict.fromkeys(("transitions", "events", "initial_mode"))
    return model.replace(modes=modes, switches=switches, when=when, switched=False, **automaton)


def _snapped(mode: Mode, earlier: Sequence[Mode], inputs: Array) -> Mode:
    """The mode with the earlier modes' entries wherever it differs from them by noise alone.

    An output that no switch touches is then the same in every mode, and a tool sees no feedthrough from the switch.
    """
    parts = {key: np.array(getattr(mode, key)) for key in (*"ABCD", "offset", "output_offset")}
    sizes = {key: np.abs(part) for key, part in parts.items()}
    # An offset is what is left of its row's terms at the operating point, and has their noise.
    sizes["offset"] += sizes["B"] @ inputs
    sizes["output_offset"] += sizes["D"] @ inputs
    for other in reversed(earlier):
        for key, part in parts.items():
            theirs = dense(getattr(other, key))
            np.copyto(part, theirs, where=np.abs(part - theirs) <= _NOISE * sizes[key])
    return mode.replace(**parts)


def _is_same(first: Mode, second: Mode) -> bool:
    pairs = [(getattr(first, key), getattr(second, key)) for key in (*"ABCDE", "offset", "output_offset")]
    return all(
        ours is theirs if ours is None or theirs is None else not (ours != theirs).sum() for ours, theirs in pairs
    )


def named_as_in(model: HybridModel, ports: Sequence[Entry]) -> HybridModel:
    """The model, whose exports have the FMU's own names where those are no identifiers."""
    known = {port.name: port for port in ports}

    def renamed(signal: Signal) -> Signal:
        # A signal whose name had to change has the old one as its description.
        if signal.name in known or (port := known.get(signal.description)) is None:
            return signal
        return replace(signal, fmu_name=port.name, description=names.printable(port.description))

    inputs, outputs = (list(map(renamed, side)) for side in (model.inputs, model.outputs))
    return model.replace(inputs=inputs, outputs=outputs, switches=model.switches or ())
