"""``import``: other tools' files to a model."""

import logging
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.foreign.assembly import NamedMode, assemble, chosen, signals
from hybrid2fmu.formats.foreign.data_files import read_variables
from hybrid2fmu.formats.foreign.layouts import System, find_systems
from hybrid2fmu.formats.foreign.variables import NOTE, Variables, is_numeric
from hybrid2fmu.formats.native.model_file import saved_in
from hybrid2fmu.model import names
from hybrid2fmu.model.system import HybridModel, Mode
from hybrid2fmu.writing import PathLike

log = logging.getLogger(__name__)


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
) -> HybridModel:
    """Read one mode or several from each file. Several modes make a switched system.

    ``modes`` names the modes, after ``pick`` has chosen among those found. Each of ``variables`` is
    "sys", for one struct or set of matrices, or "A=K" for one matrix. ``inputs`` and ``outputs`` select
    by name or by number from 1. An FMU gives one mode for each set of ``parameters``.
    """
    paths = [Path(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not paths:
        raise InputError("there is nothing to import. Give at least one file.")
    if len(paths) == 1 and paths[0].suffix in (".A", ".a"):
        beside = (paths[0].with_suffix(f".{letter}") for letter in ("BCDE" if paths[0].suffix == ".A" else "bcde"))
        paths += [path for path in beside if path.is_file()]
    if parameters and not any(path.suffix.lower() == ".fmu" for path in paths):
        raise InputError("parameters are for an FMU, and no file is one. Leave them out.")
    sources = list(_sources(paths, parameters))
    if len(sources) == 1 and not (modes or pick or variables or inputs or outputs or states_as_outputs):
        with located(sources[0][0]):
            if (whole := saved_in(sources[0][2])) is not None:
                return whole if name is None else whole.replace(name=name)
    found = [system for source in sources for system in _systems(*source, variables)]
    limits.require(len(found), limits.MODES, "modes", "Import fewer files.")
    labels = _distinct([system.label for system in found])
    picked = chosen(pick, labels, "mode")
    if modes and (len(modes) != len(picked) or len(set(modes)) != len(modes)):
        raise InputError(f"{len(picked)} modes were found. Give as many different names, or choose with --pick.")
    members: dict[str, NamedMode] = {}
    for label, index in zip(modes or [labels[index] for index in picked], picked, strict=True):
        with located(found[index].place):
            members[label] = _fitted(assemble(found[index], states_as_outputs), members, inputs, outputs)
        _report(label, found[index].place, members[label].mode)
    return switched_system(name or paths[0].stem, members)


def switched_system(name: str, members: Mapping[str, NamedMode]) -> HybridModel:
    """The model of these modes, with the signals of the first."""
    ins, outs = signals(next(iter(members.values())), list(members))
    return HybridModel(name, {label: named.mode for label, named in members.items()}, inputs=ins, outputs=outs)


def _sources(paths: Sequence[Path], parameters: Sequence[Mapping[str, float]]) -> Iterator[tuple[str, str, Variables]]:
    """Where, under what label, and what. Files of one matrix each are put together, folder by folder."""
    pools: dict[Path, Variables] = {}
    stems = Counter(path.stem for path in paths)
    for path in paths:
        label = path.stem if stems[path.stem] == 1 else path.resolve().parent.name
        with located(path):
            if path.suffix.lower() == ".fmu" and parameters:
                from hybrid2fmu.formats.foreign.linearise import linearise

                for values in parameters:
                    yield (
                        str(path),
                        "_".join(f"{key}_{value:g}" for key, value in values.items()),
                        linearise(path, values),
                    )
                continue
            variables = read_variables(path)
            if len(variables) != 1 or not is_numeric(*variables.values()) or len(paths) == 1:
                yield str(path), label, variables
            elif variables.keys() & pools.setdefault(path.parent, {}).keys():
                raise InputError(f"another file also holds {next(iter(variables))}. Give each matrix once.")
            else:
                pools[path.parent] |= variables
    for folder, variables in pools.items():
        yield str(folder / "*"), folder.resolve().name if len(pools) > 1 else "", variables


def _systems(place: str, label: str, variables: Variables, options: Sequence[str]) -> list[System]:
    letters = {
        letter.strip().upper(): value.strip() for letter, _, value in (o.partition("=") for o in options if "=" in o)
    }
    if not letters.keys() <= set("ABCDE"):
        raise InputError(f"cannot read --variable {', '.join(options)}. Write NAME, or one of A to E as in A=NAME.")
    with located(place):
        choices: list[str | None] = [option for option in options if "=" not in option]
        systems = [system for choice in choices or [None] for system in find_systems(variables, choice, letters)]
    if NOTE in variables:
        log.warning("%s: %s", place, variables[NOTE])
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


def _report(label: str, place: str, mode: Mode) -> None:
    log.info("Mode %s from %s: %d states, %d inputs, %d outputs.", label, place, mode.size, *mode.D.shape[::-1])
    if mode.size <= 600:
        poles = np.linalg.eigvals(mode.explicit[0])
        if poles.real.max() > 0.5 and np.abs(poles).max() <= 1:
            log.warning(
                "Mode %s is unstable, with every eigenvalue inside the unit circle. Is it discrete-time?", label
            )
