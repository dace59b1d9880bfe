"""From the matrices and names that were found to a valid mode and its signals."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.foreign import doubts, operating_point, sampling, second_order
from hybrid2fmu.formats.foreign.found import System
from hybrid2fmu.formats.foreign.matching import Headings, aligned, are_names, order_of
from hybrid2fmu.model import names
from hybrid2fmu.model.matrices import Array, Matrix, as_matrix, dense, require_shape
from hybrid2fmu.model.mode import SAME_PERIOD, Mode, mass_matrix
from hybrid2fmu.model.signals import Signal
from hybrid2fmu.si_units import unit_of_a_difference

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Channel:
    """An input or output as its file names it; "" if it does not."""

    name: str = ""
    unit: str = ""
    min: float = -math.inf
    max: float = math.inf
    start: float | None = None
    description: str = ""


@dataclass(frozen=True)
class NamedMode:
    """A mode with the channels of its inputs and outputs."""

    mode: Mode
    inputs: list[Channel]
    outputs: list[Channel]
    initial_state: Array | None = None
    point: operating_point.Point = field(default_factory=dict)
    """The whole operating point, if it is to be kept. ``mode`` describes the deviations from it."""
    sample_time: float | None = None
    state_units: Sequence[str] = ()

    def selected(self, inputs: Sequence[int], outputs: Sequence[int]) -> "NamedMode":
        """The mode with only these inputs and outputs, by index, in this order."""
        mode, rows, columns = self.mode, list(outputs), list(inputs)
        part = mode.replace(
            B=mode.B[:, columns], C=mode.C[rows], D=mode.D[rows][:, columns], output_offset=mode.output_offset[rows]
        )
        ins, outs = [self.inputs[k] for k in columns], [self.outputs[k] for k in rows]
        point = operating_point.part(self.point, u=columns, y=rows)
        return replace(self, mode=part, inputs=ins, outputs=outs, point=point)

    def with_signals_of(self, inputs: Sequence[str], outputs: Sequence[str], whose: str) -> "NamedMode":
        """The mode with its inputs and outputs in the order of these names."""
        orders = []
        for side, channels, wanted in (("inputs", self.inputs, inputs), ("outputs", self.outputs, outputs)):
            own = [channel.name for channel in channels]
            order = order_of(own, wanted, f"the {side} of {whose}", "Give them the same names.")
            orders.append(order or list(range(len(own))))
        return self.selected(*orders)

    def with_states_of(self, other: "NamedMode", whose: str) -> "NamedMode":
        """The mode with its states in the order of the other's. It gives up names that are not the other's."""
        mode, order = self.mode, state_order(self.mode, other.mode, whose)
        if order is None:
            agree = other.mode.states in (None, mode.states) or mode.size != other.mode.size
            return self if agree else replace(self, mode=mode.replace(states=None))
        return self.with_states(order)

    def with_states(self, order: list[int]) -> "NamedMode":
        """The mode with only these states, by index, in this order. The others stay at their operating values."""
        start = None if self.initial_state is None else self.initial_state[order]
        point, units = (
            operating_point.part(self.point, x=order),
            self.state_units and [self.state_units[k] for k in order],
        )
        return replace(self, mode=self.mode.with_states(order), initial_state=start, point=point, state_units=units)

    def labels(self) -> tuple[list[str], list[str]]:
        """The names of the inputs and of the outputs."""
        return [channel.name for channel in self.inputs], [channel.name for channel in self.outputs]


def state_order(own: Mode, other: Mode, whose: str) -> list[int] | None:
    """Where each state of ``other`` is in ``own``; None for the same place."""
    remedy = "Give them the same names, or write a model file with transitions and their reset matrices."
    return order_of(own.states, other.states, f"the states of {whose}", remedy)


def switchable(members: dict[str, NamedMode], initial: str) -> dict[str, NamedMode]:
    """The modes with their states in one order: that of the initial mode, or else of the first that names them."""
    lead = next((name for name in (initial, *members) if members[name].mode.states), initial)
    found = {name: named.with_states_of(members[lead], f"modes {name} and {lead}") for name, named in members.items()}
    mode, units = found[lead].mode, {name: named.state_units for name, named in found.items()}
    doubts.require_same_units("state", units, mode.states or [""] * mode.size)
    return found


def in_step(members: dict[str, NamedMode]) -> dict[str, NamedMode]:
    """The modes with their inputs and outputs in one order: that of the first mode that names them."""
    leads = [next((name for name in members if any(members[name].labels()[side])), "") for side in (0, 1)]
    inputs, outputs = (members[lead].labels()[side] if lead else [] for side, lead in enumerate(leads))
    ordered = {
        name: named.with_signals_of(inputs, outputs, f"modes {name} and {leads[0] or leads[1]}")
        for name, named in members.items()
    }
    for side, what in enumerate(("input", "output")):
        units = {name: [one.unit for one in (named.inputs, named.outputs)[side]] for name, named in ordered.items()}
        doubts.require_same_units(what, units, next(iter(ordered.values())).labels()[side])
    return _with_common_ranges(ordered)


def _with_common_ranges(members: dict[str, NamedMode]) -> dict[str, NamedMode]:
    """Deviations from different points have different ranges. A bound must cover what any mode can be given."""
    if len({len(named.inputs) for named in members.values()}) > 1:
        return members
    columns = zip(*(named.inputs for named in members.values()), strict=True)
    ends = [(min(one.min for one in column), max(one.max for one in column)) for column in columns]

    def widened(inputs: list[Channel]) -> list[Channel]:
        return [replace(one, min=low, max=high) for one, (low, high) in zip(inputs, ends, strict=True)]

    return {name: replace(named, inputs=widened(named.inputs)) for name, named in members.items()}


def starting_state(members: dict[str, NamedMode], initial: str) -> Array | None:
    """The initial state that came with the initial mode."""
    state = members[initial].initial_state
    for name, named in members.items():
        own = named.initial_state
        if own is not None and own.any() and (state is None or not np.array_equal(state, own)):
            log.warning("The initial state of mode %s is not used: the model starts in mode %s.", name, initial)
    return state


def common_sample_time(members: dict[str, NamedMode], stated: float | None = None) -> float | None:
    """The sample time that all modes have, and that the model states if it does."""
    times: dict[str, float | None] = {"the model": stated} if stated else {}
    times |= {f"mode {name}": named.sample_time for name, named in members.items()}
    first = next(iter(times.values()), None)
    if not all(math.isclose(seconds or 0, first or 0, rel_tol=SAME_PERIOD) for seconds in times.values()):
        owners = {seconds: owner for owner, seconds in reversed(times.items())}
        listed = ", ".join(f"{owner}: {f'{s:.12g} s' if s else 'continuous'}" for s, owner in reversed(owners.items()))
        raise InputError(f"the modes differ in their sample time ({listed}). Resample them to one (d2d in MATLAB).")
    return first


def assemble(
    system: System,
    states_as_outputs: bool = False,
    keep_operating_point: bool = False,
    sample_time: float | None = None,
    rayleigh: second_order.Rayleigh | None = None,
) -> NamedMode:
    """The mode of a system, with its signals, its start and its operating point."""
    if rayleigh and "K" not in system.matrices:
        raise InputError("--damping is for a structure with a mass and a stiffness, and this is none. Leave it out.")
    if "K" in system.matrices:
        second_order.require_continuous(sample_time)
        system = replace(system, matrices=second_order.first_order(system, rayleigh), sources={}, triangles="keep")
    parts, headings = _matrices(system, states_as_outputs)
    parts, titles = aligned(parts, headings)
    said, is_sampled = titles | dict(system.lists), bool(sample_time or system.sampling)
    if system.seconds != 1 and not is_sampled:
        parts |= {letter: parts[letter] / system.seconds for letter in "AB"}
    states = said.get("state_names", [])
    mode = Mode(**parts, states=states if len(states) == parts["A"].shape[0] and are_names(states) else None)
    counts = {"state": mode.size, "input": mode.B.shape[1]} | ({} if states_as_outputs else {"output": len(mode.C)})
    channels = {kind: _channels(said, kind, count, system.place) for kind, count in counts.items()}
    ins, outs = channels["input"], channels.get("output", channels["state"])
    point = _operating_point(system, states_as_outputs, is_sampled)
    if keep_operating_point:
        point = operating_point.completed(point, mode, system.place)
        ins = [replace(one, start=start or None) for one, start in zip(ins, point["u_op"].tolist(), strict=True)]
    elif any(vector.any() for vector in point.values()):
        ins, outs = ([replace(one, unit=unit_of_a_difference(one.unit)) for one in side] for side in (ins, outs))
    if system.input_limits is not None and len(system.input_limits) == len(ins):
        origin = 0.0 if keep_operating_point else np.reshape(point.get("u_op", 0.0), (-1, 1))
        ends = (system.input_limits - origin).tolist()
        ins = [replace(one, min=low, max=high) for one, (low, high) in zip(ins, ends, strict=True)]
    period, units = sampling.sample_time(mode, system.sampling, sample_time), [one.unit for one in channels["state"]]
    return NamedMode(mode, ins, outs, system.initial_state, point if keep_operating_point else {}, period, units)


def _matrices(system: System, states_as_outputs: bool) -> tuple[dict[str, Matrix], dict[str, Headings]]:
    """Check the matrices, allowing what MATLAB does: an empty D or E, D = 0, and vectors either way round."""
    parts = {letter: as_matrix(value, letter) for letter, value in system.matrices.items() if 0 not in value.shape}
    size = _size(parts, system.sources)
    if "B" not in parts:
        raise InputError("there is no B, so no input. Give its file too, or name it with --variable B=NAME.")
    headings = {key: pair for key, pair in system.headings.items() if key != "C" or not states_as_outputs}
    if states_as_outputs:
        limits.require(size, limits.SIGNALS, "outputs", "Give a matrix C.")
        parts = {letter: part for letter, part in parts.items() if letter != "D"} | {"C": np.eye(size)}
    elif "C" not in parts:
        raise InputError("there is no C, so no output. Use --states-as-outputs, or name it with --variable C=NAME.")
    for letter, turned in (("B", (1, size)), ("C", (size, 1))):
        if parts[letter].shape == turned:
            parts[letter] = parts[letter].T
            headings |= {letter: headings[letter][::-1]} if letter in headings else {}
    if "D" in parts and parts["D"].shape == (1, 1) and not dense(parts["D"]).any():
        del parts["D"]
    # What was typed into a model file, or handed over as an object, has no sources and is meant as it stands.
    choice = system.triangles or ("" if system.sources else "keep")
    return doubts.whole_matrices(parts, "E", ["A"], choice), headings


def _size(parts: Mapping[str, Matrix], sources: Mapping[str, str]) -> int:
    if "A" not in parts:
        raise InputError("A is empty, so there are no states to reduce.")
    size: int = parts["A"].shape[0]
    require_shape(parts["A"], (size, size), "A", "it is square")
    if "E" in parts and parts["E"].shape != (size, size) and "E" in sources:
        raise InputError(
            f"{sources['E']} is {'x'.join(map(str, parts['E'].shape))}, and a mass matrix E must be "
            f"{size}x{size}. If it is something else, leave it out with --variable E=none."
        )
    if "E" in parts:
        mass_matrix(parts["E"], size)
    return size


def _channels(said: Mapping[str, list[str]], kind: str, count: int, place: str) -> list[Channel]:
    """The inputs, outputs or states, with what the file says of each."""
    lists = {what: said.get(f"{kind}_{what}", []) for what in ("names", "units", "descriptions")}
    for what, found in lists.items():
        if any(found) and len(found) != count:
            log.warning("%s: %d %s for %d %ss are not used.", place, len(found), what, count, kind)
    rows = zip(*(found if len(found) == count else [""] * count for found in lists.values()), strict=True)
    return [
        Channel(label or f"x{number}" * (kind == "state"), unit, description=text)
        for number, (label, unit, text) in enumerate(rows, 1)
    ]


def _operating_point(system: System, states_as_outputs: bool, is_sampled: bool) -> dict[str, Array]:
    point = dict(system.operating_point)
    if states_as_outputs:
        point.pop("y_op", None)
        point |= {"y_op": point["x_op"]} if "x_op" in point else {}
    if "xdot_op" in point:  # in discrete time it is the next state, and the drift is what counts
        point["xdot_op"] = point["xdot_op"] - point.get("x_op", 0) if is_sampled else point["xdot_op"] / system.seconds
    return point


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
            low, high = (end if math.isfinite(end) else None for end in (channel.min, channel.max))
            text = channel.name if channel.name not in ("", name) else names.printable(channel.description)
            start = None if channel.start is None else min(max(channel.start, channel.min), channel.max)
            with located(channel.name):
                side.append(Signal(name, channel.unit, text, low, high, start))
    return sides
