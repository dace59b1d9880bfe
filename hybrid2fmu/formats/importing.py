"""``import``: other tools' files to a model.

The files are read into named arrays, the systems among those are found, each that is picked becomes a mode, and the
modes are joined. What was taken and what was left goes into the account.
"""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.fmu.ranges import Ranges
from hybrid2fmu.formats.fmu.recovery.plant import PlantOptions
from hybrid2fmu.formats.fmu.switches import description_of, ports_of
from hybrid2fmu.formats.fmu.variables import parameters_of
from hybrid2fmu.formats.foreign import sampling
from hybrid2fmu.formats.foreign.account import Account
from hybrid2fmu.formats.foreign.assembly import NamedMode, chosen
from hybrid2fmu.formats.foreign.candidates import Candidate, candidates_in, picked, tell_what_is_left
from hybrid2fmu.formats.foreign.explored import explored_model
from hybrid2fmu.formats.foreign.gridding import Grid
from hybrid2fmu.formats.foreign.joining import Selection, members_of, switched_system, without_states
from hybrid2fmu.formats.foreign.letters import structural
from hybrid2fmu.formats.foreign.ports import Ports
from hybrid2fmu.formats.foreign.second_order import Rayleigh
from hybrid2fmu.formats.foreign.sources import Source, read_sources
from hybrid2fmu.formats.foreign.switched import Plant, named_as_in, with_switches_of_files
from hybrid2fmu.formats.native.model_file import is_model_document, load, saved_in
from hybrid2fmu.formats.readers import calculix
from hybrid2fmu.formats.readers.calculix_keywords import DAMPING
from hybrid2fmu.formats.readers.deck import DECK
from hybrid2fmu.model import names
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import checked_seconds
from hybrid2fmu.writing import PathLike

log = logging.getLogger(__name__)

_ADD_DAMPING = "Add some, as --damping 0.01@100,2000 does: 1 % of critical at those two frequencies in Hz."
_AZIMUTH = "DOF_GeAz"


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
    switches: Mapping[str, Sequence[int]] | None = None,
    triangles: str = "",
    loads: Mapping[str, str] | None = None,
    probes: Mapping[str, str] | None = None,
    mesh: PathLike | None = None,
    damping: tuple[float, float, float] | None = None,
    at: Mapping[str, Sequence[float]] | None = None,
    explore: bool = True,
) -> HybridModel:
    """Read other tools' files. Each gives one mode or several, and several modes make a switched system.

    Args:
        files: One path or several.
        name: The model's name. The default is that of the first file.
        modes: Names for the modes that ``pick`` leaves.
        pick: The modes to keep, by name or by number from 1.
        variables: Each is "sys", for one struct or set of matrices, or "A=K" for one matrix, which may be a sum.
        inputs: The inputs to keep, by name or number.
        outputs: The outputs to keep, likewise.
        states_as_outputs: Whether to take the states as the outputs.
        parameters: An FMU gives one mode for each of these sets of values.
        account: Collects what was taken and what was left. Without one, that goes to the log.
        keep_operating_point: Whether inputs and outputs are absolute, by offsets, and not deviations.
        drop_states: States to remove, by name or number. They stay at their operating values.
        ranges: A min and a max for inputs, by name or number. None leaves an end as it is.
        sample_time: The seconds between samples, for discrete-time matrices whose file does not say.
        switches: The values of an FMU's Integer inputs, by name; its Boolean ones are switches anyway. For other
            files, the switches whose combinations the modes are.
        triangles: "mirror" if a triangular matrix is the stored half of a symmetric one, and "keep" if it is not.
        loads: The inputs of a finite-element model, by name. Each is at "NODE.DOF", or spread evenly over "SET.DOF".
        probes: Its outputs, likewise. That of a set is the mean.
        mesh: The deck of CalculiX or Abaqus that names the sets.
        damping: Rayleigh damping to add to a structure: the ratio, and the two frequencies in Hz that have it.
        at: The values of parameters at which the modes that are found are the points of one mode. An FMU is
            linearised at each. A factor of a sum in ``variables`` that has a name and a range is a parameter too.
        explore: Whether to look for an FMU's own modes. If it has any, or inputs that multiply its states, the model
            has them too, and its signals are absolute. That is done only if all of the FMU is taken.

    Returns:
        The ``HybridModel``.

    Raises:
        InputError: A file cannot be read, or could be read in two ways.

    Example:
        files = ["models/tower_free.mat", "models/tower_braced.mat"]
        model = h.import_model(files, modes=["free", "braced"], ranges={"wind": (-50, 50)})
    """
    paths, told = _paths(files), Account() if account is None else account
    is_one_fmu = [path.suffix.lower() for path in paths] == [".fmu"] and len(parameters) < 2
    is_cut = modes or pick or variables or inputs or outputs or states_as_outputs or drop_states or sample_time
    if explore and is_one_fmu and not is_cut and (keep_operating_point or not at):
        options = PlantOptions(switches or {}, ranges or {}, next(iter(parameters), {}), at or {})
        if (hybrid := explored_model(paths[0], options, told)) is not None:
            return hybrid if name is None else hybrid.replace(name=name)
    factors = Grid.of_factors(variables, ranges or {})
    if (grid := Grid(at) if at else factors) and (switches or (at and factors) or len(parameters) > 1 or modes):
        raise InputError(
            "parameters come from --at or from a sum, and give one mode. For more, write a model file with points."
        )
    ranges = {name: ends for name, ends in (ranges or {}).items() if not (factors and name in factors.values)}
    defaults = {}
    if grid and is_one_fmu and not factors:
        defaults = {key: entry.start for key, entry in parameters_of(description_of(paths[0])).items()}
        defaults |= next(iter(parameters), {})
        parameters = [{**next(iter(parameters), {}), **point} for point in grid.points()]
    rayleigh = None if damping is None else Rayleigh(damping[0], damping[1:])
    period = checked_seconds(sample_time, "--sample-time")
    selection = Selection(
        inputs, outputs, states_as_outputs, drop_states, keep_operating_point, period, triangles, rayleigh
    )
    is_plain = selection.takes_all and not (modes or pick or variables or switches or grid or rayleigh)
    if is_plain and drop_states and len(paths) == 1 and is_model_document(paths[0]):
        return _edited(load(paths[0]), name, drop_states, ranges)
    deck = None if mesh is None else Path(mesh)
    plant = Plant.among(paths, parameters, switches or {})
    sources = read_sources(paths, plant.parameters if plant else parameters, ranges or {}, deck)
    Ports(loads or {}, probes or {}, deck).attach(sources, keep_operating_point)
    _require_ports(paths, sources)
    _require_damping(sources, rayleigh is not None)
    if rayleigh and not any("damping" in structural(source.variables) for source in sources):
        variables = ["damping=none", *variables]
    is_absolute = keep_operating_point or bool(plant and plant.switches)
    selection = replace(selection, is_absolute=is_absolute)
    if (whole := _saved_model(sources, told if is_plain else Account())) is not None:
        if is_plain:
            return _edited(whole, name, drop_states, ranges)
        if whole.parameters:
            raise InputError(
                f"{paths[0]} holds a model with parameters, which these options would turn into modes. Only "
                "--drop-states, --range and --name apply to it."
            )
    found = _at_each_point(sources, factors, variables) if factors else candidates_in(sources, variables, is_absolute)
    if plant and plant.switches:
        found = [replace(one, label=label) for one, label in zip(found, plant.labels, strict=True)]
    taken = picked(found, pick or (range(1, len(found) + 1) if grid else ()), modes)
    taken = grid.in_order(taken) if grid and not pick else taken
    members = members_of(taken, selection)
    model = with_ranges(switched_system(name or paths[0].stem, members, drop_states), ranges)
    if plant and plant.switches:
        model = plant.with_switches(model, [one.number for one in taken])
    elif switches:
        model = with_switches_of_files(model, switches, [one.system for one in taken])
    _remark_on(model, taken, rayleigh is not None)
    model = grid.joined(model, is_absolute, defaults) if grid else model
    if fmus := [names.printable(path.name) for path in paths if path.suffix.lower() == ".fmu"]:
        model = model.replace(linearised_from=", ".join(fmus))
    _account_for(sources, found, taken, members, selection, told)
    for line in told.lines() if account is None else ():
        log.info("%s", line)
    return model


def import_plant(path: Path, options: PlantOptions) -> HybridModel:
    """Another tool's FMU, linearised at its start. The model's exports have the same inputs and outputs as that."""
    model = import_model(
        path,
        keep_operating_point=True,
        switches=options.switches,
        ranges=options.ranges,
        parameters=[options.values] if options.values else (),
        at=options.at,
        explore=False,
    )
    model = model if model.switching else named_as_in(model, ports_of(path))
    return model.replace(linearised_with=options.values)


def _paths(files: PathLike | Sequence[PathLike]) -> list[Path]:
    """The files, and with ``plant.A`` those beside it that hold the other matrices."""
    paths = [Path(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not paths:
        raise InputError("there is nothing to import. Give at least one file.")
    if len(paths) == 1 and paths[0].suffix in (".A", ".a"):
        beside = (paths[0].with_suffix(f".{letter}") for letter in ("BCDE" if paths[0].suffix == ".A" else "bcde"))
        paths += [path for path in beside if path.is_file()]
    return paths


def _at_each_point(sources: Sequence[Source], grid: Grid, options: Sequence[str]) -> list[Candidate]:
    found = [candidates_in(sources, own, is_absolute=False) for own in grid.substituted(options)]
    if any(len(own) != 1 for own in found):
        raise InputError("a sum with parameters must give one mode. Choose one with --variable NAME.")
    return [replace(own, number=number, label=f"point{number + 1}") for number, (own,) in enumerate(found)]


def _require_ports(paths: Sequence[Path], sources: Sequence[Source]) -> None:
    if paths[0].suffix.lower() in calculix.SUFFIXES and not {"B", "C"} <= sources[0].variables.keys():
        raise InputError(
            f"{paths[0]}: CalculiX's matrices have no inputs or outputs. Name both, as in --load push=17.3 --probe "
            "sag=END.3 --mesh deck.inp. After the dot comes the degree of freedom, which is 0 for a temperature."
        )


def _require_damping(sources: Sequence[Source], is_given: bool) -> None:
    """CalculiX does not store its damping."""
    structures = [source.variables for source in sources if DECK in source.variables and "mass" in source.variables]
    for card in (card for own in structures for card in own[DECK].named(*DAMPING)[:1]):
        if not is_given:
            raise InputError(f"the deck has {card}, which CalculiX does not store with the matrices. {_ADD_DAMPING}")
        log.warning("CalculiX does not store the deck's %s. The model has the damping of --damping alone.", card)


def _saved_model(sources: Sequence[Source], account: Account) -> HybridModel | None:
    """The whole model, if the one file is a MAT file that we wrote."""
    with located(sources[0].place):
        whole = saved_in(sources[0].variables) if len(sources) == 1 else None
    if whole is not None:
        account.taken |= {label: {"file": sources[0].place, "all": "as saved"} for label in whole.modes}
    return whole


def _edited(model: HybridModel, name: str | None, drop_states: Sequence[str | int], ranges: Ranges) -> HybridModel:
    """What import can change in a file that holds a whole model."""
    return with_ranges(without_states(model if name is None else model.replace(name=name), drop_states), ranges)


def _remark_on(model: HybridModel, taken: Sequence[Candidate], is_damped: bool) -> None:
    for one in taken:
        if mode := model.modes.get(one.label):
            log.info("Mode %s: %d states, %d inputs, %d outputs.", one.label, mode.size, *mode.D.shape[::-1])
            sampling.warn_of_other_time(one.label, mode, bool(model.sample_time))
        if "K" in one.system.matrices and "damping" not in one.system.matrices and not is_damped:
            log.warning("Mode %s has no damping, so no bound can hold for all time. %s", one.label, _ADD_DAMPING)
    if any(len(one.parts) > 1 for one in taken) and _AZIMUTH in (model.modes[model.initial_mode].states or ()):
        log.warning("The rotor's azimuth is still a state, though it is averaged out. Add --drop-states %s.", _AZIMUTH)
    try:
        _report_singular(model)
    except InputError:
        if not any("K" in one.system.matrices for one in taken):
            raise
        raise InputError(
            "some motion of the structure has neither mass nor stiffness, or its constraints leave an impulse in an "
            "output. Look for a node that is joined to nothing, a missing support, or a single layer of elements with "
            "reduced integration."
        ) from None


def _account_for(
    sources: Sequence[Source],
    found: Sequence[Candidate],
    taken: Sequence[Candidate],
    members: Mapping[str, NamedMode],
    selection: Selection,
    account: Account,
) -> None:
    account.taken |= {one.label: one.taken(members[one.label], selection.states_as_outputs) for one in taken}
    for one in taken if selection.rayleigh else ():
        own = account.taken[one.label]
        own["damping"] = "--damping" if own["damping"] == "zero" else f"{own['damping']} and --damping"
    # Files of one run leave the same things unsaid, so the first speaks for them all.
    silent = {id(source) for one in found for source, _ in one.parts[1:]} - {id(one.parts[0][0]) for one in found}
    for source in (source for source in sources if id(source) not in silent):
        systems = [system for one in taken for owner, system in one.parts if owner is source]
        if selection.is_absolute:
            systems = [replace(one, operating_point={}) for one in systems]
        if selection.states_as_outputs:
            systems = [replace(one, used=one.used - {one.sources.get(key) for key in "CD"}) for one in systems]
        tell_what_is_left(source, systems, account)


def with_ranges(model: HybridModel, ranges: Ranges | None) -> HybridModel:
    """The model with these ranges of its inputs."""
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
                low, high = old.min if low is None else low, old.max if high is None else high
                new = replace(old, start=None, min=low, max=high)
                inputs[index] = new if old.start is None else replace(new, start=new.nearest(old.start))
    return model.replace(inputs=inputs)


def _report_singular(model: HybridModel) -> None:
    """The file is kept as it is, but what no later command could use is refused now."""
    if (ordinary := regular(model)) is not model:
        for label, mode in model.modes.items():
            if mode.is_singular:
                size = ordinary.modes[label].size
                log.info("Mode %s: E is singular, and its %d equations have %d states.", label, mode.size, size)
