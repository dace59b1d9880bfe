"""Pair the variables of two FMUs, by the names that a host sees or by the user's map."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.fmu.variables import DISCRETES
from hybrid2fmu.model import names
from hybrid2fmu.si_units import is_same_unit, unit_of_a_difference
from hybrid2fmu.verification.setup.fmu_file import ABSENT, FmuFile, ModeInput, Port
from hybrid2fmu.verification.setup.switch_events import with_switch_events

Map = Mapping[str, str | Mapping[str, float]]
"""For each of their variables: one of our variables, one of our modes, or its value in each of some modes."""

_GROUPS = ("inputs", "outputs", "switches", "counters", "discrete", "mode_outputs")


@dataclass(frozen=True)
class Pair:
    """Two FMUs whose variables have the same names and the same order.

    ``notes`` say what was left out. ``faults`` are differences in the ports for which no run can make up.
    """

    first: FmuFile
    second: FmuFile
    notes: list[str]
    faults: list[str]


def paired(first: FmuFile, second: FmuFile, mapping: Map) -> Pair:
    """The two FMUs with the variables that both have, under the names that the reduced model's record uses."""
    differing = sorted(name for group in _GROUPS for name in _names(first, group) ^ _names(second, group))
    has_own_switches = any(file.given and file.given.switching for file in (first, second))
    if not mapping and not differing and (bool(first.given and second.given) or not has_own_switches):
        pair = _alike(first, second)
    elif not mapping and first.given and second.given:
        raise InputError(
            f"{first.path} and {second.path} do not have the same variables: only one has {', '.join(differing)}. "
            "Give two FMUs of the same model, or pair their variables with --map."
        )
    elif first.given and not second.given:
        pair = _matched(second, first, mapping)
        pair = replace(pair, first=pair.second, second=pair.first)
    else:
        pair = _matched(first, second, mapping)
    return Pair(*with_switch_events(pair.first, pair.second), pair.notes, pair.faults)


def _with_ports(file: FmuFile, groups: Mapping[str, list[Port]], **more: object) -> FmuFile:
    return FmuFile(**{**vars(file), **groups, **more})


def _names(file: FmuFile, group: str) -> set[str]:
    return {port.fmu_name for port in getattr(file, group)}


def _alike(first: FmuFile, second: FmuFile) -> Pair:
    """For FMUs with the same variables. They come in the order of the first, and its switches' starts count."""
    firsts: dict[str, list[Port]] = {group: [] for group in _GROUPS}
    seconds: dict[str, list[Port]] = {group: [] for group in _GROUPS}
    faults, starts = _unit_faults(zip(first.parameters, second.parameters, strict=True)), []
    for group in _GROUPS:
        others = {port.fmu_name: port for port in getattr(second, group)}
        for port in getattr(first, group):
            other = others[port.fmu_name]
            faults += _unit_faults([(port, other)])
            if (port.type == "Boolean") != (other.type == "Boolean"):
                faults.append(f"{port.fmu_name} is a Boolean in one FMU only.")
            if port.is_input and port.start != other.start:
                starts.append(port)
            firsts[group].append(replace(port, name=other.name))
            seconds[group].append(replace(other, start=port.start))
    notes = [f"These inputs have other start values in the two FMUs, which no run used: {_listed(starts)}."]
    return Pair(_with_ports(first, firsts), _with_ports(second, seconds), notes if starts else [], faults)


def _unit_faults(pairs: Iterable[tuple[Port, Port]]) -> list[str]:
    return [
        f"{port.fmu_name} is in {port.unit} in one FMU and in {other.unit} in the other, so equal numbers do not "
        "mean the same. Give both the same unit."
        for port, other in pairs
        if port.unit and other.unit and not is_same_unit(port.unit, other.unit)
    ]


def _matched(theirs: FmuFile, ours: FmuFile, mapping: Map) -> Pair:
    if ours.given and not theirs.given:
        hidden = {one.name for one in ours.given.outputs if one.hidden}
        theirs = replace(theirs, presets=ours.given.linearised_with)
        ours = replace(ours, outputs=[port for port in ours.outputs if port.name not in hidden])
    available = {name: port for port in theirs.ports for name in (port.name, *port.aliases)}
    available |= {port.fmu_name: port for port in theirs.ports}
    pairs: dict[str, Port] = {}
    mode_inputs = []
    for name, target in mapping.items():
        with located(f"--map {name}"):
            if name not in available:
                raise unknown(f"input, output or tunable parameter of {theirs.path}", name, available)
            if own := _mapped(available[name], target, ours):
                if own.name in pairs:
                    raise InputError(f"{own.name} is paired twice. Give each of its variables once.")
                pairs[own.name] = available[name]
            else:
                mode_inputs.append(_mode_input(available[name], target, ours))
    taken, mapped = {*pairs.values(), *(one.port for one in mode_inputs)}, set(pairs)
    spelt = {names.identifier(name): port for name, port in available.items()} | available

    def namesake(own: Port) -> Port | None:
        # An imported signal whose name had to change has the old one in the FMU, or else as its description.
        fitting = (spelt.get(name) for name in (own.fmu_name, *own.aliases, own.name, own.description))
        return next((port for port in fitting if port and _fits(port, own) and port not in taken), None)

    for own in (port for group in _GROUPS for port in getattr(ours, group) if port.name not in pairs):
        if port := namesake(own):
            pairs[own.name] = port
            taken.add(port)
    for switch in ours.switches if ours.given and not mapping else ():
        if switch.name not in pairs:
            raise InputError(f"{theirs.path} has no input for the switch {switch.name}. Drive one with --map.")
    kept = {group: [own for own in getattr(ours, group) if own.name in pairs] for group in _GROUPS}
    for side in ("inputs", "outputs"):
        if not kept[side]:
            raise InputError(
                f"{theirs.path} has the {side} {_listed(getattr(theirs, side))}, and {ours.path} has "
                f"{_listed(getattr(ours, side))}. Pair at least one with --map THEIRS=OURS."
            )
    follows_modes = bool(mode_inputs or ours.switching)
    notes = _notes(theirs, ours, pairs, taken, follows_modes)
    # A difference in degrees Celsius is one in kelvins, and the model of deviations calls it so.
    by_name = [(pairs[own.name], own) for own in (*kept["inputs"], *kept["outputs"]) if own.name not in mapped]
    faults = _unit_faults(
        (port, own) for port, own in by_name if _is_absolute(ours) or unit_of_a_difference(port.unit) != own.unit
    )
    faults += [] if mapping else _renamed(theirs, ours, pairs, taken)
    if follows_modes:
        kept |= {"counters": list(ours.counters), "switches": list(ours.switches)}
    renamed = {
        group: [replace(pairs.get(own.name, ABSENT), name=own.name) for own in ports] for group, ports in kept.items()
    }
    renamed["switches"] = [
        replace(port, start=own.start) for port, own in zip(renamed["switches"], kept["switches"], strict=True)
    ]
    # Their FMU may work out its initial state from its inputs, so both start as it was linearised.
    starts = [theirs.presets.get(port.fmu_name, port.start) for port in renamed["inputs"]]
    guide = ours.model if follows_modes else None
    theirs = _with_ports(
        theirs, renamed, first_inputs=starts, mode_inputs=mode_inputs, guide=guide, select=None, is_loosely_paired=True
    )
    # With no way to pass events on, each FMU is left to its own.
    guards_switch = ours.guards_switch if kept["counters"] and not ours.switching else None
    return Pair(theirs, _with_ports(ours, kept, first_inputs=starts, guards_switch=guards_switch), notes, faults)


def _renamed(theirs: FmuFile, ours: FmuFile, pairs: dict[str, Port], taken: set[Port]) -> list[str]:
    """Either FMU may have more ports than the other. If each has one that the other lacks, one was likely renamed."""
    faults = []
    for side in ("inputs", "outputs"):
        left = [port for port in getattr(theirs, side) if port not in taken]
        if left and (own := [port for port in getattr(ours, side) if port.name not in pairs]):
            faults.append(
                f"{theirs.path} has the {side} {_listed(left)}, and {ours.path} has {_listed(own)} in their place. "
                "Pair them with --map THEIRS=OURS."
            )
    return faults


def _is_absolute(ours: FmuFile) -> bool:
    return bool(not ours.model or ours.model.has_offsets or ours.model.switching)


def _fits(port: Port, own: Port) -> bool:
    is_discrete = port.type == own.type or (port.type in DISCRETES and port.type != "Boolean")
    return port.is_input == own.is_input and port.is_real == own.is_real and (port.is_real or is_discrete)


def _mapped(port: Port, target: str | Mapping[str, float], ours: FmuFile) -> Port | None:
    """Our variable of that name, if theirs can stand for it."""
    own: dict[str, Port] = {one.name: one for group in _GROUPS for one in getattr(ours, group)}
    found = own.get(target) or own.get(names.EVENT_PREFIX + target) if isinstance(target, str) else None
    is_mode = isinstance(target, str) and ours.model is not None and target in ours.model.modes
    if found in ours.switches and (is_mode or target == "mode"):
        return None
    if found and _fits(port, found) and not (is_mode and found.name != target):
        return found
    if not port.is_input:
        raise InputError(f"it is an output, and {target!r} is none like it. Use one of: {_listed(ours.outputs)}.")
    return None


def _mode_input(port: Port, target: str | Mapping[str, float], ours: FmuFile) -> ModeInput:
    """Their input, as a function of our mode."""
    if (model := ours.model) is None:
        raise InputError(f"{ours.path} has no {target!r} like it, and carries no model whose modes could drive it.")
    if target == "mode":
        return ModeInput(port, dict(model.numbers))
    if not isinstance(target, str):
        for name in target.keys() - model.modes.keys():
            raise unknown("mode", name, model.modes)
        return ModeInput(port, {name: target.get(name, port.start) for name in model.modes})
    on = set()
    for name in [target] if target in model.modes else target.split("+"):
        entered = {
            step.target for step in model.table.values() if name in (step.event, names.EVENT_PREFIX + step.event)
        }
        if not (own := {name} & model.modes.keys() or entered):
            known = [*(one.name for one in ours.inputs if port.is_real), "mode", *model.modes, *model.events]
            raise unknown("input, mode or event", name, known)
        on |= own
    return ModeInput(port, {name: float(name in on) for name in model.modes})


def _listed(ports: Sequence[Port]) -> str:
    return ", ".join(port.name for port in ports[:12]) + ", ..." * (len(ports) > 12)


def _notes(theirs: FmuFile, ours: FmuFile, pairs: dict[str, Port], taken: set[Port], follows_modes: bool) -> list[str]:
    notes = []
    for side, fate in (("inputs", "stay at their start values"), ("outputs", "are not compared")):
        groups = ("inputs", "switches") if side == "inputs" else ("outputs",)
        left = [port for group in groups for port in getattr(theirs, group) if port not in taken]
        left = [port for port in left if port.fmu_name not in theirs.presets]
        if left := left + [own for own in getattr(ours, side) if own.name not in pairs]:
            notes.append(f"These {side} are in one FMU only, and {fate}: {_listed(left)}. --map pairs them.")
    fired = {names.EVENT_PREFIX + step.event for step in (ours.given.transitions if ours.given else ()) if step.when}
    if not follows_modes and (left := [own for own in ours.counters if own.name not in {*pairs, *fired}]):
        notes.append(f"These events reach one FMU only, and are not fired: {_listed(left)}. --map passes them on.")
    for own in (*ours.inputs, *ours.outputs):
        if (port := pairs.get(own.name)) and port.unit and own.unit and port.unit != own.unit:
            notes.append(f"{port.name} is in {port.unit} and {own.name} in {own.unit}. No unit is converted.")
    if not _is_absolute(ours) and any(port.start for port in pairs.values() if port.is_input):
        notes.append(
            f"The inputs of {theirs.path} start away from zero, and the linear model has no offsets. If it describes "
            "deviations, import it again with --keep-operating-point."
        )
    return notes
