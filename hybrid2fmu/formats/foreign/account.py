"""Say what was taken from a file, and what was left."""

import logging
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from hybrid2fmu.formats.foreign.found import System
from hybrid2fmu.formats.foreign.marks import joined, strings
from hybrid2fmu.formats.readers.variables import MOST_LISTED, NOTE, Variables, is_numeric, lookup, shortened

log = logging.getLogger(__name__)

_WEIGHTY = re.compile(r"(?i:.*mass.*|x_?0|initial_?state|(output_)?offset)|M|Mc|A[a-z]|[DE](_.*|mat.*)?")


@dataclass
class Account:
    """For each mode, where its matrices and the rest came from. For each file, what was not used."""

    taken: dict[str, dict[str, str]] = field(default_factory=dict)
    unused: dict[str, list[str]] = field(default_factory=dict)

    def lines(self) -> list[str]:
        """The account in short."""
        lines = []
        for mode, sources in list(self.taken.items())[:MOST_LISTED]:
            parts = ", ".join(f"{key} = {source}" for key, source in sources.items() if key != "file")
            lines.append(f"Mode {mode} from {sources['file']}: {parts}.")
        if len(self.taken) > MOST_LISTED:
            lines.append(f"And {len(self.taken) - MOST_LISTED} more modes, which --json lists.")
        return lines + [f"Not used from {file}: {shortened(names)}." for file, names in self.unused.items()]


def unused(variables: Variables, systems: Sequence[System]) -> list[str]:
    """The variables and fields that hold something, and that none of ``systems`` uses."""
    used = {path for system in systems for path in system.used}
    spelt = {name.lower(): name for name in variables}
    if "abcd" in spelt and "A" in used:  # Dymola's reader has split these into A, B, C, D and the names
        used |= {spelt[key] for key in ("abcd", "nx", "xuyname", "aclass") if key in spelt}
    above = {path[: step.start()] for path in used for step in re.finditer(r"[.{]", path)} | {""}
    paths = list(_left(variables, "", used, above))
    general = [re.sub(r"\{[0-9]+\}(?=\.)", "{:}", path) for path in paths]
    return list(dict.fromkeys(general if len(systems) > 1 else paths))


def _left(value: Any, path: str, used: Collection[str], above: Collection[str]) -> Iterator[str]:
    if path in used:
        return
    if path not in above or not isinstance(value, dict | list):
        if not _is_empty(value):
            yield path
    elif isinstance(value, dict):
        for key, item in value.items():
            if not key.startswith(" "):
                yield from _left(item, joined(path, key), used, above)
    else:
        for number, item in enumerate(value, 1):
            yield from _left(item, f"{path}{{{number}}}", used, above)


def _is_empty(value: Any) -> bool:
    if (texts := strings(value)) is not None:
        return not any(texts)
    return 0 in value.shape if is_numeric(value) else isinstance(value, dict | list) and not value


def warn(place: str, variables: Variables, systems: Sequence[System], left: Sequence[str]) -> None:
    """Warn of what the file says and the model does not hold."""
    if NOTE in variables:
        log.warning("%s: %s", place, variables[NOTE])
    points = [system.operating_point for system in systems]
    if keys := dict.fromkeys(key for point in points for key, vector in point.items() if vector.any()):
        log.warning(
            "%s: The operating point (%s) is dropped: states, inputs and outputs are deviations from it. "
            "import --keep-operating-point keeps it.",
            place,
            ", ".join(keys),
        )
    weighty = [name for name in left if "{:}" not in name and _WEIGHTY.fullmatch(name.rpartition(".")[2])]
    if weighty := [name for name in weighty if _is_nonzero(variables, name)]:
        log.warning("%s: Not used, though named like a part of the model: %s.", place, shortened(weighty))


def _is_nonzero(variables: Variables, path: str) -> bool:
    try:
        value = lookup(variables, path)
    except ValueError:
        return True
    return any(is_numeric(item) and (item != 0).sum() for item in (value if isinstance(value, list) else [value]))
