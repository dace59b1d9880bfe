"""From the matrices and names that were found to a valid mode and its signals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.foreign.layouts import System
from hybrid2fmu.model import names
from hybrid2fmu.model.matrices import as_matrix, dense, require_shape
from hybrid2fmu.model.system import Mode, Signal, mass_matrix


@dataclass(frozen=True)
class Channel:
    """An input or output as its file names it; "" if it does not."""

    name: str = ""
    unit: str = ""


@dataclass(frozen=True)
class NamedMode:
    """A mode with the channels of its inputs and outputs."""

    mode: Mode
    inputs: list[Channel]
    outputs: list[Channel]

    def selected(self, inputs: Sequence[int], outputs: Sequence[int]) -> "NamedMode":
        """The mode with only these inputs and outputs, by index, in this order."""
        mode, rows, columns = self.mode, list(outputs), list(inputs)
        part = mode.replace(B=mode.B[:, columns], C=mode.C[rows], D=mode.D[rows][:, columns])
        return NamedMode(part, [self.inputs[k] for k in columns], [self.outputs[k] for k in rows])


def assemble(system: System, states_as_outputs: bool = False) -> NamedMode:
    """Check the matrices, allowing what MATLAB does: an empty D or E, D = 0, and vectors either way round."""
    parts = {letter: as_matrix(value, letter) for letter, value in system.matrices.items() if 0 not in value.shape}
    if "A" not in parts:
        raise InputError("A is empty, so there are no states to reduce.")
    size = parts["A"].shape[0]
    require_shape(parts["A"], (size, size), "A", "it is square")
    if "E" in parts:
        mass_matrix(parts["E"], size)
    if "B" not in parts:
        raise InputError("there is no B, so no input. Give its file too, or name it with --variable B=NAME.")
    kinds = "input", "state" if states_as_outputs else "output"
    if states_as_outputs:
        limits.require(size, limits.SIGNALS, "outputs", "Give a matrix C.")
        parts = {letter: part for letter, part in parts.items() if letter != "D"} | {"C": np.eye(size)}
    elif "C" not in parts:
        raise InputError("there is no C, so no output. Use --states-as-outputs, or name it with --variable C=NAME.")
    for letter, turned in (("B", (1, size)), ("C", (size, 1))):
        if parts[letter].shape == turned:
            parts[letter] = parts[letter].T
    if "D" in parts and parts["D"].shape == (1, 1) and not dense(parts["D"]).any():
        del parts["D"]
    mode = Mode(**parts)

    def channels(kind: str, count: int) -> list[Channel]:
        lists = [system.lists.get(f"{kind}_{what}", []) for what in ("names", "units")]
        labels, units = (found if len(found) == count else [""] * count for found in lists)
        default = [f"x{number}" for number in range(1, count + 1)] if kind == "state" else [""] * count
        return [Channel(label or other, unit) for label, other, unit in zip(labels, default, units, strict=True)]

    return NamedMode(mode, channels(kinds[0], mode.B.shape[1]), channels(kinds[1], mode.C.shape[0]))


def chosen(wanted: Sequence[str | int], labels: Sequence[str], what: str) -> list[int]:
    """The indices of what is ``wanted``: by name, by number from 1, or as a range such as 2-5. None means all."""
    indices: list[int] = []
    spelt = {names.identifier(label): index for index, label in enumerate(labels) if label}
    spelt |= {label: index for index, label in enumerate(labels) if label}
    for item in map(str, wanted):
        first, dash, last = item.replace(":", "-").partition("-")
        if item in spelt:
            indices.append(spelt[item])
        elif first.isdecimal() and (last.isdecimal() or not dash):
            if not 1 <= int(first) <= int(last or first) <= len(labels):
                raise InputError(f"there is no {what} {item}. Count from 1 to {len(labels)}.")
            indices += range(int(first) - 1, int(last or first))
        else:
            raise unknown(what, item, [label or str(number) for number, label in enumerate(labels, 1)])
    return indices or list(range(len(labels)))


def signals(named: NamedMode, events: Sequence[str] = ()) -> tuple[list[Signal], list[Signal]]:
    """Legal, distinct identifiers for the channels. A name that had to change stays as the description."""
    taken = {"select", *(names.EVENT_PREFIX + event for event in events)}
    sides: tuple[list[Signal], list[Signal]] = [], []
    for side, letter, channels in zip(sides, "uy", (named.inputs, named.outputs), strict=True):
        for number, channel in enumerate(channels, 1):
            name = names.identifier(channel.name or f"{letter}{number}", taken)
            taken.add(name)
            with located(channel.name):
                side.append(Signal(name, channel.unit, channel.name if channel.name not in ("", name) else ""))
    return sides
