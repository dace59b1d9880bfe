"""Inputs and outputs of a finite-element model, at nodes or on sets of nodes."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.foreign.found import headings
from hybrid2fmu.formats.foreign.letters import structural
from hybrid2fmu.formats.foreign.second_order import FIXED
from hybrid2fmu.formats.foreign.sources import Source
from hybrid2fmu.formats.readers.deck import read_node_sets
from hybrid2fmu.formats.readers.variables import HEADINGS, Text, is_numeric
from hybrid2fmu.model.matrices import Array

log = logging.getLogger(__name__)

_TEMPERATURE = ("0", "11")
"""CalculiX's matrices give a temperature the first number, and its decks and Abaqus the second."""


@dataclass(frozen=True)
class Ports:
    """``loads`` and ``probes`` give each signal's place, as in "17.3" or "TIP.3". The deck ``mesh`` names the sets."""

    loads: Mapping[str, str] = field(default_factory=dict)
    probes: Mapping[str, str] = field(default_factory=dict)
    mesh: Path | None = None

    def attach(self, sources: Sequence[Source]) -> None:
        """Give each source a B for the loads and a C for the probes."""
        if self.mesh and not (self.loads or self.probes):
            raise InputError("--mesh only names the sets for --load and --probe. Give those too.")
        rows = [_rows(source) for source in sources] if self.loads or self.probes else []
        for source, (labels, _) in zip(sources, rows, strict=False):
            if labels != rows[0][0]:
                stranger = next(iter(sorted(set(labels) ^ set(rows[0][0]))), "their order")
                raise InputError(
                    f"{source.place} and {sources[0].place} differ in their degrees of freedom, as in {stranger}. The "
                    "modes of one model need the same nodes and the same supports."
                )
        for letter, side, option, places in (
            ("B", "input", "--load", self.loads),
            ("C", "output", "--probe", self.probes),
        ):
            if not places:
                continue
            with located(option):
                shares = np.array([self._shares(name, place, *rows[0]) for name, place in places.items()])
            for source in sources:
                if letter in source.variables:
                    raise InputError(f"{source.place} has its own {letter}. Leave out {option}, or that matrix.")
                source.variables[letter] = shares.T if letter == "B" else shares
                source.variables[f"{side}_names"] = Text(tuple(places))
                source.variables.setdefault(HEADINGS, {})[letter] = ([], [])

    @cached_property
    def _sets(self) -> dict[str, list[int]]:
        assert self.mesh is not None
        with located(self.mesh):
            return read_node_sets(self.mesh)

    def _nodes(self, name: str) -> list[int]:
        if name.isdecimal():
            return [int(name)]
        if self.mesh is None:
            raise InputError(f"{name!r} is not the number of a node. Give the deck that has this set, with --mesh.")
        if name.upper() not in self._sets:
            raise unknown("node set", name, self._sets)
        return self._sets[name.upper()]

    def _shares(self, signal: str, place: str, labels: Sequence[str], is_held: Array) -> Array:
        """Each node has an equal share. That of a node which is held goes into the support, or reads as zero."""
        name, dot, dof = (part.strip() for part in str(place).rpartition("."))
        if labels[0].isdecimal():
            if not (place := str(place).strip()).isdecimal() or not 1 <= int(place) <= len(labels):
                raise InputError(f"the file names no nodes. Give {signal} the number of a row, 1 to {len(labels)}.")
            return np.eye(1, len(labels), int(place) - 1).ravel()
        if not (dot and name and dof.isdecimal()):
            raise InputError(f"cannot read {place!r}. Write NODE.DOF or SET.DOF, as in {signal}={labels[-1]}.")
        nodes, row = self._nodes(name), {label: index for index, label in enumerate(labels) if not is_held[index]}
        kinds = _TEMPERATURE if dof in _TEMPERATURE else (str(int(dof)),)
        free = [row[label] for node in nodes for kind in kinds if (label := f"{node}.{kind}") in row]
        if not free:
            known = sorted({int(label.rpartition(".")[2]) for label in labels})
            raise InputError(
                f"{place} is held, or is not in the matrices. Choose a free node, and one of the degrees of freedom "
                f"{', '.join(map(str, known))}."
            )
        if len(free) < len(nodes):
            log.warning(
                "%s: %d of the %d nodes of %s are held, and count as zero.",
                signal,
                len(nodes) - len(free),
                len(nodes),
                name,
            )
        return np.bincount(free, minlength=len(labels)) / len(nodes)


def _rows(source: Source) -> tuple[list[str], Array]:
    """The labels of the stiffness's rows, or else their numbers, and which of them a huge stiffness holds."""
    variables = source.variables
    square = [name for name, one in variables.items() if is_numeric(one) and one.ndim == 2 and len(set(one.shape)) == 1]
    if not square:
        raise InputError(f"{source.place} has no finite-element matrices. Leave out --load and --probe.")
    name = structural(variables).get("stiffness") or max(square, key=lambda name: variables[name].shape[0])
    size, labels = variables[name].shape[0], headings(variables, name)[0]
    if len(labels) != size or not all(label.rpartition(".")[2].isdecimal() and "." in label for label in labels):
        labels = [str(number) for number in range(1, size + 1)]
    return list(labels), np.abs(variables[name].diagonal()) > FIXED
