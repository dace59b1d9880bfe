"""Pair the variables of another tool's FMU with those of ours, by name or by the user's map."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.model import names
from hybrid2fmu.verification.setup.fmu_file import ABSENT, FmuFile, Port, Switch

Map = Mapping[str, str | Mapping[str, float]]
"""For each of their variables: one of our variables, one of our modes, or its value in each of some modes."""

_GROUPS = ("inputs", "outputs", "counters", "discrete")
_SWING = 0.1


def paired(first: FmuFile, second: FmuFile, mapping: Map) -> tuple[FmuFile, FmuFile, list[str]]:
    """The two FMUs with the variables that both have, under our names, and notes on what is left out."""
    differing = sorted(name for group in _GROUPS for name in _names(first, group) ^ _names(second, group))
    has_own_switches = any(file.given and file.given.switching for file in (first, second))
    if not mapping and not differing and (bool(first.given and second.given) or not has_own_switches):
        return first, _with_ports(second, {group: _ordered(second, first, group) for group in _GROUPS}), []
    if not mapping and first.given and second.given:
        raise InputError(
            f"{first.path} and {second.path} do not have the same variables: only one has {', '.join(differing)}. "
            "Give two FMUs of the same model, or pair their variables with --map."
        )
    if first.given and not second.given:
        theirs, ours, notes = _matched(second, first, mapping)
        return ours, theirs, notes
    return _matched(first, second, mapping)


def _with_ports(file: FmuFile, groups: Mapping[str, list[Port]], **more: object) -> FmuFile:
    return FmuFile(**{**vars(file), **groups, **more})


def _names(file: FmuFile, group: str) -> set[str]:
    return {port.name for port in getattr(file, group)}


def _ordered(file: FmuFile, like: FmuFile, group: str) -> list[Port]:
    own = {port.name: port for port in getattr(file, group)}
    return [own[port.name] for port in getattr(like, group)]


def _matched(theirs: FmuFile, ours: FmuFile, mapping: Map) -> tuple[FmuFile, FmuFile, list[str]]:
    available = {name: port for port in theirs.ports for name in (*port.aliases, port.name)}
    pairs: dict[str, Port] = {}
    switches = []
    for name, target in mapping.items():
        with located(f"--map {name}"):
            if name not in available:
                raise unknown(f"input, output or tunable parameter of {theirs.path}", name, available)
            if own := _mapped(available[name], target, ours):
                if own.name in pairs:
                    raise InputError(f"{own.name} is paired twice. Give each of its variables once.")
                pairs[own.name] = available[name]
            else:
                switches.append(_switch(available[name], target, ours))
    taken = {*pairs.values(), *(switch.port for switch in switches)}
    spelt = {names.identifier(name): port for name, port in available.items()} | available

    def namesake(own: Port) -> Port | None:
        # An imported signal whose name had to change has the old one as an alias, or else as its description.
        fitting = (spelt.get(name) for name in (*own.aliases, own.name, own.description))
        return next((port for port in fitting if port and _fits(port, own) and port not in taken), None)

    for switch in ours.switches:
        if port := namesake(switch.port):
            switches.append(replace(switch, port=port))
            taken.add(port)
        elif not mapping:
            raise InputError(f"{theirs.path} has no input for the switch {switch.port.name}. Drive one with --map.")
    for own in (port for group in _GROUPS for port in getattr(ours, group) if port.name not in pairs):
        if port := namesake(own):
            pairs[own.name] = port
            taken.add(port)
    kept = {group: [own for own in getattr(ours, group) if own.name in pairs] for group in _GROUPS}
    for side in ("inputs", "outputs"):
        if not kept[side]:
            raise InputError(
                f"{theirs.path} has the {side} {_listed(getattr(theirs, side))}, and {ours.path} has "
                f"{_listed(getattr(ours, side))}. Pair at least one with --map THEIRS=OURS."
            )
    notes = _notes(theirs, ours, pairs, taken, bool(switches))
    kept["counters"] = list(ours.counters) if switches else kept["counters"]
    renamed = {
        group: [replace(pairs.get(own.name, ABSENT), name=own.name) for own in ports] for group, ports in kept.items()
    }
    renamed["inputs"] = [_with_swing(port) for port in renamed["inputs"]]
    # Their FMU may work out its initial state from its inputs, so both start as it was linearised.
    starts = [port.start for port in renamed["inputs"]]
    theirs = _with_ports(
        theirs, renamed, first_inputs=starts, switches=switches, guide=ours.model, is_loosely_paired=True
    )
    # With no way to pass events on, each FMU is left to its own.
    return theirs, _with_ports(ours, kept, first_inputs=starts, switch=ours.switch if kept["counters"] else None), notes


def _fits(port: Port, own: Port) -> bool:
    is_discrete = port.is_integer or port.type in (own.type, "Enumeration")
    return port.is_input == own.is_input and port.is_real == own.is_real and (port.is_real or is_discrete)


def _mapped(port: Port, target: str | Mapping[str, float], ours: FmuFile) -> Port | None:
    """Our variable of that name, if theirs can stand for it."""
    own: dict[str, Port] = {one.name: one for group in _GROUPS for one in getattr(ours, group)}
    found = own.get(target) or own.get(names.EVENT_PREFIX + target) if isinstance(target, str) else None
    is_mode = isinstance(target, str) and ours.model is not None and target in ours.model.modes
    if found and _fits(port, found) and not (is_mode and found.name != target):
        return found
    if not port.is_input:
        raise InputError(f"it is an output, and {target!r} is none like it. Use one of: {_listed(ours.outputs)}.")
    return None


def _switch(port: Port, target: str | Mapping[str, float], ours: FmuFile) -> Switch:
    """Their input, as a function of our mode."""
    if (model := ours.model) is None:
        raise InputError(f"{ours.path} has no {target!r} like it, and carries no model whose modes could drive it.")
    if target == "mode":
        return Switch(port, {name: [number] for name, number in model.numbers.items()})
    if not isinstance(target, str):
        for name in target.keys() - model.modes.keys():
            raise unknown("mode", name, model.modes)
        return Switch(port, {name: [target.get(name, port.start)] for name in model.modes})
    on = set()
    for name in [target] if target in model.modes else target.split("+"):
        entered = {
            step.target for step in model.table.values() if name in (step.event, names.EVENT_PREFIX + step.event)
        }
        if not (own := {name} & model.modes.keys() or entered):
            known = [*(one.name for one in ours.inputs if port.is_real), "mode", *model.modes, *model.events]
            raise unknown("input, mode or event", name, known)
        on |= own
    return Switch(port, {name: [float(name in on)] for name in model.modes})


def _with_swing(port: Port) -> Port:
    """The range to try where the model gives none. A plant that is not linear is like its linearisation only nearby."""
    swing = _SWING * max(abs(port.start), port.nominal)
    return replace(port, ends=(max(port.start - swing, port.ends[0]), min(port.start + swing, port.ends[1])))


def _listed(ports: Sequence[Port]) -> str:
    return ", ".join(port.name for port in ports[:12]) + ", ..." * (len(ports) > 12)


def _notes(theirs: FmuFile, ours: FmuFile, pairs: dict[str, Port], taken: set[Port], has_switches: bool) -> list[str]:
    notes = []
    for side, fate in (("inputs", "stay at their start values"), ("outputs", "are not compared")):
        left = [port for port in getattr(theirs, side) if port not in taken]
        if left := left + [own for own in getattr(ours, side) if own.name not in pairs]:
            notes.append(f"These {side} are in one FMU only, and {fate}: {_listed(left)}. --map pairs them.")
    if not has_switches and (left := [own for own in ours.counters if own.name not in pairs]):
        notes.append(f"These events reach one FMU only, and are not fired: {_listed(left)}. --map passes them on.")
    for own in (*ours.inputs, *ours.outputs):
        if (port := pairs.get(own.name)) and port.unit and own.unit and port.unit != own.unit:
            notes.append(f"{port.name} is in {port.unit} and {own.name} in {own.unit}. No unit is converted.")
    is_absolute = not ours.model or ours.model.has_offsets or ours.model.switching
    if not is_absolute and any(port.start for port in pairs.values() if port.is_input):
        notes.append(
            f"The inputs of {theirs.path} start away from zero, and the linear model has no offsets. If it describes "
            "deviations, import it again with --keep-operating-point."
        )
    return notes
