"""The systems in the files of one import, each of which may become a mode."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.foreign import azimuths, doubts, operating_point, second_order
from hybrid2fmu.formats.foreign.account import Account, unused, warn
from hybrid2fmu.formats.foreign.assembly import NamedMode, chosen
from hybrid2fmu.formats.foreign.found import NONE, System
from hybrid2fmu.formats.foreign.layouts import find_systems
from hybrid2fmu.formats.foreign.sources import Source
from hybrid2fmu.formats.readers.variables import HAS_EQUATIONS
from hybrid2fmu.model import names

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A ``system``, with its ``number`` from 0. It is the mean of its ``parts`` if those are one turn of a rotor."""

    number: int
    label: str
    system: System
    parts: Sequence[tuple[Source, System]]

    def taken(self, named: NamedMode, states_as_outputs: bool) -> dict[str, str]:
        """Where each part of its mode came from."""
        taken = _taken(self.parts[0][0], self.system, named, states_as_outputs)
        if len(self.parts) > 1:
            taken["file"] = "the mean of " + ", ".join(source.place for source, _ in self.parts)
        return taken


def candidates_in(sources: Sequence[Source], options: Sequence[str], is_absolute: bool) -> list[Candidate]:
    """``options`` are the values of ``--variable``."""
    is_steady = (steady := f"xdot_op={NONE}") in options
    pairs = []
    for source in sources:
        for system in _systems(source, [option for option in options if option != steady]):
            if is_steady:
                system = operating_point.at_rest(system)
            elif is_absolute and HAS_EQUATIONS in source.variables:
                system = operating_point.by_its_equations(system)
            pairs.append((source, system))
    groups = azimuths.revolutions([system for _, system in pairs], [source.place for source, _ in pairs])
    found = [azimuths.averaged([pairs[index][1] for index in group]) for group in groups]
    limits.require(len(found), limits.MODES, "modes", "Import fewer files.")
    rows = zip(_distinct([system.label for system in found]), found, groups, strict=True)
    return [Candidate(k, label, system, [pairs[at] for at in group]) for k, (label, system, group) in enumerate(rows)]


def picked(found: Sequence[Candidate], pick: Sequence[str | int], labels: Sequence[str]) -> list[Candidate]:
    """Those that ``pick`` names, under the user's ``labels`` if there are any."""
    for source in () if pick or labels else dict.fromkeys(id(one.parts[0][0]) for one in found):
        own = [one for one in found if id(one.parts[0][0]) == source]
        with located(own[0].parts[0][0].place):
            doubts.require_modes_not_terms([one.system for one in own])
    taken = [found[index] for index in chosen(pick, [one.label for one in found], "mode")]
    full = [one for one in found if 0 not in getattr(one.system.matrices.get("A"), "shape", ())]
    if full and (empty := [one for one in taken if one not in full]):
        numbers = ",".join(str(one.number + 1) for one in full)
        raise InputError(f"{empty[0].system.place}: A is empty. Choose with --pick among the others: {numbers}.")
    if not labels:
        return taken
    if len(labels) != len(taken) or len(set(labels)) != len(labels):
        raise InputError(f"{len(taken)} modes were found. Give as many different names, or choose with --pick.")
    return [replace(one, label=label) for one, label in zip(taken, labels, strict=True)]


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


def tell_what_is_left(source: Source, systems: Sequence[System], account: Account) -> None:
    """Every variable of the file is used by one of the ``systems``, or is listed as unused."""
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
