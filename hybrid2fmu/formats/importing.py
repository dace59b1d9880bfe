"""``import``: other tools' files to a model."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.foreign import azimuths, operating_point, sampling, second_order
from hybrid2fmu.formats.foreign.account import Account, shortened, unused, warn
from hybrid2fmu.formats.foreign.assembly import (
    NamedMode,
    assemble,
    chosen,
    common_sample_time,
    in_step,
    signals,
    starting_state,
    switchable,
)
from hybrid2fmu.formats.foreign.found import System
from hybrid2fmu.formats.foreign.layouts import find_systems
from hybrid2fmu.formats.foreign.sources import Source, read_sources
from hybrid2fmu.formats.native.model_file import saved_in
from hybrid2fmu.model import names
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import checked_seconds
from hybrid2fmu.writing import PathLike

log = logging.getLogger(__name__)

_AZIMUTH = "DOF_GeAz"

Ranges = Mapping[str, tuple[float | None, float | None]]


def import_model(
    files: PathLike | Sequence[PathLike],
    *,
    name: str | None = None,
    modes: Sequence[str] = (),
    pick: Sequence[str | int] = (),
    variables: Sequence[str] = (),
    inputs: Sequence[str | int] = (),
    outputs: Sequence[str | int] = (),
    states_as_outputs: bool = False,
    parameters: Sequence[Mapping[str, float]] = (),
    account: Account | None = None,
    keep_operating_point: bool = False,
    drop_states: Sequence[str | int] = (),
    ranges: Ranges | None = None,
    sample_time: float | None = None,
) -> HybridModel:
    """Read other tools' files. Each gives one mode or several, and several modes make a switched system.

    Args:
        files: One path or several.
        name: The model's name. The default is that of the first file.
        modes: Names for the modes that ``pick`` leaves.
        pick: The modes to keep, by name or by number from 1.
        variables: Each is "sys", for one struct or set of matrices, or "A=K" for one matrix.
        inputs: The inputs to keep, by name or number.
        outputs: The outputs to keep, likewise.
        states_as_outputs: Whether to take the states as the outputs.
        parameters: An FMU gives one mode for each of these sets of values.
        account: Collects what was taken and what was left. Without one, that goes to the log.
        keep_operating_point: Whether inputs and outputs are absolute, by offsets, and not deviations.
        drop_states: States to remove, by name or number. They stay at their operating values.
        ranges: A min and a max for inputs, by name or number. None leaves an end as it is.
        sample_time: The seconds between samples, for discrete-time matrices whose file does not say.

    Returns:
        The ``HybridModel``.

    Raises:
        InputError: A file cannot be read, or could be read in two ways.

    Example:
        files = ["models/tower_free.mat", "models/tower_braced.mat"]
        model = h.import_model(files, modes=["free", "braced"], ranges={"wind": (-50, 50)})
    """
    paths = [Path(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not paths:
        raise InputError("there is nothing to import. Give at least one file.")
    if len(paths) == 1 and paths[0].suffix in (".A", ".a"):
        beside = (paths[0].with_suffix(f".{letter}") for letter in ("BCDE" if paths[0].suffix == ".A" else "bcde"))
        paths += [path for path in beside if path.is_file()]
    if parameters and not any(path.suffix.lower() == ".fmu" for path in paths):
        raise InputError("parameters are for an FMU, and no file is one. Leave them out.")
    sources = read_sources(paths, parameters)
    told = Account() if account is None else account
    if len(sources) == 1 and not (
        modes or pick or variables or inputs or outputs or states_as_outputs or drop_states or sample_time
    ):
        with located(sources[0].place):
            if (whole := saved_in(sources[0].variables)) is not None:
                told.taken |= {label: {"file": sources[0].place, "all": "as saved"} for label in whole.modes}
                return _with_ranges(whole if name is None else whole.replace(name=name), ranges)
    pairs = [(source, system) for source in sources for system in _systems(source, variables)]
    groups = azimuths.revolutions([system for _, system in pairs], [source.place for source, _ in pairs])
    found = [azimuths.averaged([pairs[index][1] for index in group]) for group in groups]
    limits.require(len(found), limits.MODES, "modes", "Import fewer files.")
    labels = _distinct([system.label for system in found])
    picked = chosen(pick, labels, "mode")
    full = [
        str(index + 1) for index, system in enumerate(found) if 0 not in getattr(system.matrices.get("A"), "shape", ())
    ]
    if full and (empty := [index for index in picked if str(index + 1) not in full]):
        raise InputError(f"{found[empty[0]].place}: A is empty. Choose with --pick among the others: {','.join(full)}.")
    if modes and (len(modes) != len(picked) or len(set(modes)) != len(modes)):
        raise InputError(f"{len(picked)} modes were found. Give as many different names, or choose with --pick.")
    members: dict[str, NamedMode] = {}
    for label, index in zip(modes or [labels[index] for index in picked], picked, strict=True):
        with located(found[index].place):
            named = assemble(
                found[index], states_as_outputs, keep_operating_point, checked_seconds(sample_time, "--sample-time")
            )
            if states_as_outputs and drop_states and not outputs:
                outputs = [named.outputs[state].name for state in _kept_states(named.mode, drop_states)]
            members[label] = _fitted(named, members, inputs, outputs)
        told.taken[label] = _taken(pairs[groups[index][0]][0], found[index], members[label], states_as_outputs)
        if len(groups[index]) > 1:
            told.taken[label]["file"] = "the mean of " + ", ".join(pairs[one][0].place for one in groups[index])
    model = _with_ranges(switched_system(name or paths[0].stem, members, drop_states), ranges)
    for (label, mode), index in zip(model.modes.items(), picked, strict=True):
        log.info("Mode %s: %d states, %d inputs, %d outputs.", label, mode.size, *mode.D.shape[::-1])
        sampling.warn_of_other_time(label, mode, bool(model.sample_time))
        if "K" in found[index].matrices and "damping" not in found[index].matrices:
            log.warning("Mode %s has no damping. A model file can add it: damping = { ratio, at_hz }.", label)
    if any(len(groups[index]) > 1 for index in picked) and _AZIMUTH in (model.modes[model.initial_mode].states or ()):
        log.warning("The rotor's azimuth is still a state, though it is averaged out. Add --drop-states %s.", _AZIMUTH)
    _report_singular(model)
    # Files of one run leave the same things unsaid, so the first speaks for them all.
    silent = {id(pairs[one][0]) for group in groups for one in group[1:]} - {id(pairs[g[0]][0]) for g in groups}
    for source in (source for source in sources if id(source) not in silent):
        systems = [pairs[one][1] for index in picked for one in groups[index] if pairs[one][0] is source]
        if keep_operating_point:
            systems = [replace(one, operating_point={}) for one in systems]
        if states_as_outputs:
            systems = [replace(one, used=one.used - {one.sources.get(key) for key in "CD"}) for one in systems]
        _tell_what_is_left(source, systems, told)
    for line in told.lines() if account is None else ():
        log.info("%s", line)
    return model


def switched_system(name: str, members: dict[str, NamedMode], drop_states: Sequence[str | int] = ()) -> HybridModel:
    """The model of these modes, matched by their names, with the signals and the initial state of the first."""
    first = next(iter(members))
    members = switchable(in_step(members), first)
    if drop_states:
        lead = next((named.mode for named in members.values() if named.mode.states), members[first].mode)
        kept = _kept_states(lead, drop_states)
        gone = sorted(set(range(lead.size)) - set(kept))
        log.info("Dropped states: %s.", shortened([lead.states[at] if lead.states else str(at + 1) for at in gone]))
        members = {label: named.with_states(kept) for label, named in members.items()}
    period = common_sample_time(members)
    ins, outs = signals(members[first], list(members))
    modes = {label: named.mode for label, named in members.items()}
    if members[first].point:
        origin = members[first].point["x_op"]
        modes = {
            label: operating_point.absolute(one.mode, one.point, origin, bool(period)) for label, one in members.items()
        }
        log.info("Inputs and outputs are absolute. States are counted from the operating point of %s.", first)
    return HybridModel(
        name, modes, inputs=ins, outputs=outs, initial_state=starting_state(members, first), sample_time=period
    )


def _with_ranges(model: HybridModel, ranges: Ranges | None) -> HybridModel:
    if not ranges:
        return model
    inputs = list(model.inputs)
    with located("--range"):
        for wanted, ends in ranges.items():
            if not isinstance(ends, tuple | list) or len(ends) != 2:
                raise InputError(f"the range of {wanted!r} is {ends!r:.40}. Give a pair, as in (0, 2000).")
            # An input whose name had to change has the file's name as its description.
            own = next((one.name for one in inputs if wanted == one.description), wanted)
            labels = [one.name for one in inputs]
            for index in chosen([wanted if wanted in labels else own], labels, "input"):
                old, (low, high) = inputs[index], ends
                inputs[index] = replace(old, min=old.min if low is None else low, max=old.max if high is None else high)
    return model.replace(inputs=inputs)


def _kept_states(mode: Mode, dropped: Sequence[str | int]) -> list[int]:
    with located("--drop-states"):
        kept = sorted(set(range(mode.size)) - set(chosen(dropped, mode.states or [""] * mode.size, "state")))
        if not kept:
            raise InputError("no state is left. Keep at least one.")
    return kept


def _report_singular(model: HybridModel) -> None:
    """The file is kept as it is, but what no later command could use is refused now."""
    if (ordinary := regular(model)) is not model:
        for label, mode in model.modes.items():
            if mode.is_singular:
                size = ordinary.modes[label].size
                log.info("Mode %s: E is singular, and its %d equations have %d states.", label, mode.size, size)


def _taken(source: Source, system: System, named: NamedMode, states_as_outputs: bool) -> dict[str, str]:
    taken = {"file": source.place} | dict.fromkeys("ABC", "") | {"D": "zero", "E": "identity"}
    if "K" in system.matrices:
        taken = {"file": source.place, "form": "second order", "M": "", "damping": "zero", "K": "", "B": ""}
        taken |= {"C": "zero", "D": "zero"}
    for key, name in system.sources.items():
        if 0 not in system.matrices[key].shape:
            bare = name.removeprefix("-")
            taken[key] = name.removesuffix(bare) + source.files.get(bare, bare)
    if states_as_outputs:
        taken |= {"C": "identity", "D": "zero"}
    if named.point:
        taken["operating point"] = "the file's"
    if named.sample_time:
        taken["sample time"] = f"{named.sample_time:.12g} s"
    elif system.seconds != 1:
        taken["unit of time"] = f"{system.seconds:g} s, converted to seconds"
    if named.initial_state is not None and named.initial_state.any():
        taken["initial state"] = "the file's"
    return taken


def _tell_what_is_left(source: Source, systems: Sequence[System], account: Account) -> None:
    left = unused(source.variables, systems)
    for name in left:
        account.unused.setdefault(source.files.get(name, source.place), []).append(name)
        if name in source.files:
            log.warning(
                "%s is not used. If it is one of A to E, say which, as in --variable E=%s.", source.files[name], name
            )
    warn(source.place, source.variables, systems, [name for name in left if name not in source.files])


def _systems(source: Source, options: Sequence[str]) -> list[System]:
    place, label, variables = source.place, source.label, source.variables
    keys = {key.lower(): key for key in (*"ABCDE", *second_order.KEYS)}
    given = {key.strip().lower(): value.strip() for key, _, value in (o.partition("=") for o in options if "=" in o)}
    if not given.keys() <= keys.keys():
        raise InputError(
            f"cannot read --variable {', '.join(options)}. Write NAME, or one of A to E as in A=NAME, or for a "
            "second-order model one of M, K, damping and C_velocity."
        )
    letters = {keys[key]: value for key, value in given.items()}
    with located(place):
        choices: list[str | None] = [option for option in options if "=" not in option]
        systems = [system for choice in choices or [None] for system in find_systems(variables, choice, letters)]
    is_alone = len(systems) == 1
    return [
        replace(system, place=f"{place} ({system.place})", label=(label or system.label) if is_alone else system.label)
        for system in systems
    ]


def _distinct(labels: Sequence[str]) -> list[str]:
    """Names that can be events too."""
    taken: list[str] = []
    for number, label in enumerate(labels, 1):
        label = f"mode{label or number}" if not label or label.isdecimal() else label
        taken.append(names.identifier(names.EVENT_PREFIX + names.identifier(label).strip("_"), taken))
    return [event.removeprefix(names.EVENT_PREFIX) for event in taken]


def _fitted(
    named: NamedMode, earlier: Mapping[str, NamedMode], inputs: Sequence[str | int], outputs: Sequence[str | int]
) -> NamedMode:
    """The selected inputs and outputs, in the first mode's order where the files name them."""
    first = next(iter(earlier.values()), None)
    orders = []
    for side, wanted in (("inputs", inputs), ("outputs", outputs)):
        own = [channel.name for channel in getattr(named, side)]
        order = chosen(wanted, own, side[:-1])
        theirs = [channel.name for channel in getattr(first, side)] if first else []
        ours = [own[index] for index in order]
        if theirs and all(theirs) and all(ours) and ours != theirs:
            if sorted(ours) != sorted(theirs) or len(set(ours)) < len(ours):
                differing = ", ".join(sorted(set(ours) ^ set(theirs))[:10])
                raise InputError(
                    f"its {side} are not those of the first mode ({differing}). Select common ones with --{side}."
                )
            order = [own.index(label) for label in theirs]
        orders.append(order)
    if first is not None and first.mode.size != named.mode.size:
        raise InputError(
            f"it has {named.mode.size} states and the first mode has {first.mode.size}. Modes of different sizes need "
            'reset matrices: write a model file with transitions, and take each mode by file = "...".'
        )
    return named.selected(*orders)
