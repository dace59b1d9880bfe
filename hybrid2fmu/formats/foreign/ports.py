"""Inputs and outputs of a finite-element model, at nodes or on sets of nodes."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.foreign.found import headings
from hybrid2fmu.formats.foreign.letters import structural
from hybrid2fmu.formats.foreign.node_rows import NodeRows
from hybrid2fmu.formats.foreign.second_order import FIXED
from hybrid2fmu.formats.foreign.sources import Source
from hybrid2fmu.formats.foreign.steady_state import loads_of, steady_state
from hybrid2fmu.formats.readers.deck import DECK, Deck
from hybrid2fmu.formats.readers.harwell_boeing import DOF_NUMBERS
from hybrid2fmu.formats.readers.variables import HEADINGS, Text, is_numeric
from hybrid2fmu.model.matrices import Array

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Ports:
    """``loads`` and ``probes`` give each signal's place, as in "17.3" or "TIP.3". The deck ``mesh`` names the sets."""

    loads: Mapping[str, str] = field(default_factory=dict)
    probes: Mapping[str, str] = field(default_factory=dict)
    mesh: Path | None = None

    def attach(self, sources: Sequence[Source], is_absolute: bool) -> None:
        """Give each source a B for the loads and a C for the probes, and its deck's steady state if it is wanted."""
        if self.mesh and not (self.loads or self.probes):
            raise InputError("--mesh only names the sets for --load and --probe. Give those too.")
        found = [_rows(source) for source in sources] if self.loads or self.probes else []
        for source, (labels, is_held) in zip(sources, found, strict=False):
            if labels != found[0][0]:
                stranger = next(iter(sorted(set(labels) ^ set(found[0][0]))), "their order")
                raise InputError(
                    f"{source.place} and {sources[0].place} differ in their degrees of freedom, as in {stranger}. The "
                    "modes of one model need the same nodes and the same supports."
                )
            deck, rows = source.variables.get(DECK), None
            if not labels[0].isdecimal():
                rows = NodeRows(labels, is_held, deck or self._mesh, is_expanded=deck is not None)
            self._attach(source, "B", "input", "--load", self.loads, rows, labels)
            walls = self._attach(source, "C", "output", "--probe", self.probes, rows, labels)
            if deck is not None and rows is not None and self.probes:
                _count_from_the_steady_state(source, deck, rows, walls, is_absolute)

    def _attach(
        self,
        source: Source,
        letter: str,
        side: str,
        option: str,
        places: Mapping[str, str],
        rows: NodeRows | None,
        labels: Sequence[str],
    ) -> Array:
        """Return what the values of the supports add to each signal."""
        if not places:
            return np.zeros(0)
        if letter in source.variables:
            raise InputError(f"{source.place} has its own {letter}. Leave out {option}, or that matrix.")
        with located(option):
            found = [
                self._shares(name, str(place), rows, labels[-1], is_load=letter == "B")
                if rows
                else (_row(name, str(place), len(labels)), 0.0)
                for name, place in places.items()
            ]
        shares = np.array([own for own, _ in found])
        source.variables[letter] = shares.T if letter == "B" else shares
        source.variables[f"{side}_names"] = Text(tuple(places))
        source.variables.setdefault(HEADINGS, {})[letter] = ([], [])
        return np.array([constant for _, constant in found])

    @cached_property
    def _mesh(self) -> Deck | None:
        if self.mesh is None:
            return None
        with located(self.mesh):
            return Deck(self.mesh)

    def _nodes(self, name: str, rows: NodeRows) -> list[int]:
        if name.isdecimal():
            return [int(name)]
        if (deck := self._mesh or rows.deck) is None:
            raise InputError(f"{name!r} is not the number of a node. Give the deck that has this set, with --mesh.")
        if not (nodes := deck.node_sets.get("".join(name.upper().split()))):
            raise unknown("node set", name, deck.node_sets)
        return nodes

    def _shares(self, signal: str, place: str, rows: NodeRows, example: str, is_load: bool) -> tuple[Array, float]:
        """Each node has an equal share. That of a node which is held goes into the support, or reads as zero."""
        name, dot, dof = (part.strip() for part in place.rpartition("."))
        dof = str(DOF_NUMBERS.get(dof.upper(), dof))
        if not (dot and name and dof.isdecimal()):
            example = re.sub("#[0-9]+", "", example)
            raise InputError(f"cannot read {place!r}. Write NODE.DOF or SET.DOF, as in {signal}={example}.")
        nodes, shares = self._nodes(name, rows), np.zeros(rows.size)
        found = [rows.weights((node, int(dof) % 11), is_load) for node in nodes]
        for weights, _ in found:
            shares[list(weights)] += list(weights.values())
        if (held := sum(not weights for weights, _ in found)) == len(nodes):
            raise InputError(f"{place} is held. Choose a free node.")
        if held:
            log.warning("%s: %d of the %d nodes of %s are held, and count as zero.", signal, held, len(nodes), name)
        return shares / len(nodes), sum(constant for _, constant in found) / len(nodes)


def _row(signal: str, place: str, size: int) -> Array:
    if not place.strip().isdecimal() or not 1 <= int(place) <= size:
        raise InputError(f"the file names no nodes. Give {signal} the number of a row, 1 to {size}.")
    return np.eye(1, size, int(place) - 1).ravel()


def _count_from_the_steady_state(source: Source, deck: Deck, rows: NodeRows, walls: Array, is_absolute: bool) -> None:
    variables, is_heat = source.variables, "A" in source.variables
    if not is_absolute:
        if cards := loads_of(deck, is_heat):
            log.warning(
                "The outputs are %s the deck's own steady state, under its %s.%s",
                "rises over" if is_heat else "counted from",
                ", ".join(dict.fromkeys(card.title for card in cards)),
                " --keep-operating-point makes them absolute." * is_heat,
            )
        return
    with located(deck.path):
        state = steady_state(deck, rows, -variables["A"] if is_heat else None)
    if is_heat and "B" in variables:
        variables |= {"x_op": state, "u_op": np.zeros(variables["B"].shape[1]), "y_op": variables["C"] @ state + walls}


def _rows(source: Source) -> tuple[list[str], Array]:
    """The labels of the stiffness's rows, or else their numbers, and which of them a huge stiffness holds."""
    variables = source.variables
    square = [name for name, one in variables.items() if is_numeric(one) and one.ndim == 2 and len(set(one.shape)) == 1]
    if not square:
        raise InputError(f"{source.place} has no finite-element matrices. Leave out --load and --probe.")
    name = structural(variables).get("stiffness") or max(square, key=lambda name: variables[name].shape[0])
    size, labels = variables[name].shape[0], headings(variables, name)[0]
    if len(labels) != size or not all(re.fullmatch(r"-?[0-9]+(#[0-9]+)?\.[0-9]+", label) for label in labels):
        labels = [str(number) for number in range(1, size + 1)]
    return list(labels), np.abs(variables[name].diagonal()) > FIXED
