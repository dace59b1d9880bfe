"""Read the files of one import, and put together those that hold one matrix each."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.fmu.ranges import Ranges
from hybrid2fmu.formats.foreign.found import headings, only_matrix
from hybrid2fmu.formats.foreign.letters import groups
from hybrid2fmu.formats.foreign.singular import with_capacity_everywhere
from hybrid2fmu.formats.readers import calculix
from hybrid2fmu.formats.readers.data_files import read_variables
from hybrid2fmu.formats.readers.harwell_boeing import MAPPING
from hybrid2fmu.formats.readers.matrix_text import shared_decimal
from hybrid2fmu.formats.readers.variables import HEADINGS, NOTE, Variables, is_numeric
from hybrid2fmu.formats.tables.text import require_file


@dataclass
class Source:
    """Variables that belong together, with a name for their mode."""

    place: str
    label: str
    variables: Variables
    files: dict[str, str] = field(default_factory=dict)
    """The file of each variable that has one to itself."""

    def add(self, path: Path, name: str, variables: Variables) -> None:
        """Take in the only matrix of a file."""
        if name in self.variables:
            raise InputError(f"{path}: another file also holds {name}. Give each matrix once.")
        self.variables[name], self.files[name] = variables[name], str(path)
        self.variables.setdefault(HEADINGS, {})[name] = headings(variables, name)
        if NOTE in variables:
            self.variables[NOTE] = f"{self.variables.get(NOTE, '')} {path.name}: {variables[NOTE]}".strip()


def variables_of(path: Path, decimal: str | None = None) -> Variables:
    """The named contents of a data file, or the linearisation of an FMU at its start values."""
    if path.suffix.lower() != ".fmu":
        return read_variables(path, decimal)
    from hybrid2fmu.formats.fmu.linearise import linearise

    return linearise(path, [{}], {})[0]


def read_sources(
    paths: Sequence[Path], parameters: Sequence[Mapping[str, float]], ranges: Ranges, mesh: Path | None = None
) -> list[Source]:
    """A source for each file, for each linearisation of an FMU, and for each folder of one-matrix files."""
    sources: list[Source] = []
    folders: dict[Path, list[tuple[Path, str, Variables]]] = {}
    is_part = [path.suffix.lower() in calculix.SUFFIXES for path in paths]
    wholes = {path.with_suffix("") if own else path: path.stem for path, own in zip(paths, is_part, strict=True)}
    stems, decimal = Counter(wholes.values()), shared_decimal(paths)
    exports: set[Path] = set()
    mappings: dict[Path, list[str]] = {}
    for path in paths:
        if path.suffix.lower() in calculix.SUFFIXES:  # Any file of an export stands for all three.
            with located(path):
                require_file(path)
            if (export := path.resolve().with_suffix("")) in exports:
                continue
            exports.add(export)
        with located(path):
            if path.suffix.lower() == ".fmu":
                from hybrid2fmu.formats.fmu.linearise import linearise

                sets = parameters or [{}]
                for values, variables in zip(sets, linearise(path, sets, ranges), strict=True):
                    label = "_".join(f"{key}_{value:g}" for key, value in values.items())
                    sources.append(Source(str(path), label or _label(path, stems), variables))
                continue
            is_export = path.suffix.lower() in calculix.SUFFIXES
            variables = _calculix_export(path, mesh) if is_export else read_variables(path, decimal)
        if MAPPING in variables:
            mappings[path] = variables[MAPPING]
        elif len(paths) > 1 and (name := only_matrix(variables)):
            folders.setdefault(path.parent, []).append((path, name, variables))
        else:
            sources.append(Source(str(path), _label(path, stems), variables))
    for folder, files in folders.items():
        pool = Source(str(folder / "*"), folder.resolve().name if len(folders) > 1 else "", {})
        # Matrices that make no system of their own complete the only one that there is.
        if len(sources) == 1 and not groups({name: variables[name] for _, name, variables in files}):
            pool = sources.pop()
        for file in files:
            pool.add(*file)
        sources.append(pool)
    if mappings and not sources:
        raise InputError(f"{next(iter(mappings))} only names the rows of matrices. Give their files too.")
    for source in sources if mappings else ():
        _name_the_rows(source, mappings)
    return sources


def _calculix_export(path: Path, mesh: Path | None) -> Variables:
    found = calculix.read_calculix(path, mesh)
    return found | {"E": with_capacity_everywhere(found["E"], -found["A"])} if "E" in found else found


def _name_the_rows(source: Source, mappings: Mapping[Path, list[str]]) -> None:
    """By Ansys's mapping files in the source's own folder, or by all if that has none."""
    variables, folder = source.variables, Path(source.place).parent
    (path, labels), *others = [pair for pair in mappings.items() if pair[0].parent == folder] or mappings.items()
    if differing := [other for other, own in others if own != labels]:
        raise InputError(f"{path} and {differing[0]} name other rows. Write all matrices from one FULL file.")
    square = [name for name, one in variables.items() if is_numeric(one) and one.shape == (len(labels),) * 2]
    if not square:
        raise InputError(
            f"{path} names {len(labels):,} rows, and no matrix has so many. Give the whole file of this export."
        )
    variables.setdefault(HEADINGS, {}).update(dict.fromkeys(square, (labels, labels)))
    # In a thermal analysis Ansys calls the conductivity the stiffness, and the capacity the damping.
    if all(label.endswith(".11") for label in labels) and set(square) == {"stiffness", "damping"}:
        variables["A"], variables["E"] = -variables.pop("stiffness"), variables.pop("damping")
        variables[HEADINGS].update(dict.fromkeys("AE", (labels, labels)))


def _label(path: Path, stems: Mapping[str, int]) -> str:
    return path.stem if stems[path.stem] == 1 else path.resolve().parent.name
