"""The motion or the temperature of a node, as a combination of the rows of a finite-element model's matrices.

A force on the node goes to the rows with the same weights, by the principle of virtual work. CalculiX makes one
exception, at the corners of quadratic shells.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.calculix_keywords import OTHER_CONSTRAINTS, Family, family_of
from hybrid2fmu.formats.readers.cards import Card
from hybrid2fmu.formats.readers.deck import Deck, Dof
from hybrid2fmu.model.matrices import Array

Terms = list[tuple[Dof, float]]

_ACROSS: dict[tuple[Family, int], tuple[float, ...]] = {
    ("shell", 2): (0.5, 0.5),
    ("shell", 3): (1 / 6, 2 / 3, 1 / 6),
    ("beam", 4): (0.25,) * 4,
    ("beam", 8): (0.25,) * 4 + (0.0,) * 4,
}
"""CalculiX's weights for a node of a shell or a beam, by the number of nodes that it has expanded that into."""
_FORCE_ON_A_CORNER = (-0.5, 2.0, -0.5)
"""How it spreads a force over the three nodes of a quadratic shell's corner."""
_DEEPEST = 200


class NodeRows:
    """``labels`` name the rows as NODE.DOF, or NODE#2.DOF for a further one. The rows that ``is_held`` are supports.

    The ``deck`` tells what has become of the nodes that have no row. If it ``is_expanded``, it is CalculiX's.
    """

    def __init__(self, labels: Sequence[str], is_held: Array, deck: Deck | None, is_expanded: bool) -> None:
        self.size, self.is_held, self.deck, self.is_expanded = len(labels), is_held, deck, is_expanded
        self.rows: dict[Dof, list[int]] = defaultdict(list)
        for row, label in enumerate(labels):
            node, _, dof = label.rpartition(".")
            self.rows[int(node.partition("#")[0]), int(dof) % 11].append(row)

    def weights(self, dof: Dof, is_load: bool = False, depth: int = 0) -> tuple[dict[int, float], float]:
        """The weight of each row, and the part that the supports' own values add. No weights mean that it is held."""
        deck, (node, direction) = self.deck, dof
        if deck is not None and direction and (card := self._turned.get(node)):
            raise InputError(f"node {node} has directions of its own, by {card}. Choose a node without them.")
        if deck is not None and dof in deck.held and (self.is_expanded or dof not in self.rows):
            return {}, deck.held[dof]
        if dof not in self._dependent or (dof in self.rows and not self._family(node)):
            return self._own_rows(dof, is_load), 0.0
        if depth > _DEEPEST:
            raise InputError(f"the constraints on node {node} go round in a circle. Mend them.")
        found, constant = defaultdict[int, float](float), 0.0
        for other, factor in self._dependent[dof]:
            rows, value = self.weights(other, is_load, depth + 1)
            constant += factor * value
            for row, weight in rows.items():
                found[row] += factor * weight
        return found, constant

    def _own_rows(self, dof: Dof, is_load: bool) -> dict[int, float]:
        (node, direction), rows, family = dof, self.rows.get(dof, []), self._family(dof[0])
        if not rows:
            raise InputError(self._why_absent(dof))
        if family is None:
            return {} if self.is_held[rows[0]] else {rows[0]: 1.0}
        assert self.deck is not None
        others = self.deck.named(*set(OTHER_CONSTRAINTS) - {"TRANSFORM"})
        if node in self._hinges:
            return {rows[0]: 1.0}
        if "plane" in self._families[node]:
            is_known = len(rows) == 1 and direction < 3
        else:
            is_plain = (family, len(rows)) in _ACROSS and len(rows) == self._copies[node]
            is_turned = direction and any((node, turn) in self._used for turn in (4, 5, 6))
            is_composite = any("COMPOSITE" in card.options for card in self.deck.named("SHELLSECTION"))
            # A single row is that of a knot, which joins the expanded nodes rigidly to the deck's own.
            is_known = (is_plain or len(rows) == 1) and not (is_turned or is_composite)
            is_known = is_known and all(card.keyword == "TIE" and is_plain for card in others)
        if not is_known:
            raise InputError(
                f"CalculiX has expanded node {node} into several, and a composite section, a moment or a constraint "
                f"leaves unknown how they make up its degree of freedom {direction}. Choose another node, or add "
                "a small solid or a spring to carry the port."
            )
        # Once anything else refers to the deck's own node, that gets a row too, before the expanded ones.
        if len(rows) == 1 or dof in self._used or node in self._joined:
            return {rows[0]: 1.0}
        is_corner_force = is_load and direction and (family, len(rows)) == ("shell", 3)
        return dict(zip(rows, _FORCE_ON_A_CORNER if is_corner_force else _ACROSS[family, len(rows)], strict=True))

    def _why_absent(self, dof: Dof) -> str:
        place, known = f"{dof[0]}.{dof[1]}", sorted({direction for _, direction in self.rows})
        cards = self.deck.named(*OTHER_CONSTRAINTS, "RIGIDBODY", "MODELCHANGE") if self.deck else []
        if cards and dof[1] in known:
            return (
                f"{place} is not in the matrices, and no *BOUNDARY holds it, so {' or '.join(map(str, cards[:3]))} has "
                "eliminated it. Choose a node on the independent side, or write that constraint as an *EQUATION."
            )
        return (
            f"{place} is held, or is not in the matrices. Choose a free node, and one of the degrees of freedom "
            f"{', '.join(map(str, known))}."
        )

    def _family(self, node: int) -> Family | None:
        """That of the elements by which CalculiX has expanded this node, if it has."""
        own = self._families.get(node, set())
        return next((family for family in ("shell", "beam", "plane") if family in own), None)

    @cached_property
    def _families(self) -> dict[int, set[Family | None]]:
        found: dict[int, set[Family | None]] = defaultdict(set)
        elements = self.deck.elements.values() if self.deck and self.is_expanded else []
        families = {kind: family_of(kind) for kind in {element.kind for element in elements}}
        for element in elements if {"shell", "beam", "plane"} & set(families.values()) else ():
            for node in element.nodes:
                found[node].add(families[element.kind])
        return found

    @cached_property
    def _copies(self) -> dict[int, int]:
        """Into how many nodes CalculiX expands each node of a shell or a beam. Ends and corners may get more."""
        assert self.deck is not None
        found = {}
        for element in self.deck.elements.values():
            family, count = family_of(element.kind), len(element.nodes)
            for place, node in enumerate(element.nodes):
                if family == "shell":
                    found[node] = 3 if count > 4 and place < count / 2 else 2
                elif family == "beam":
                    found[node] = 8 if count == 3 and place != 1 else 4
        return found

    @cached_property
    def _hinges(self) -> set[int]:
        """The nodes of trusses. Each keeps a row of its own, before those of the nodes that it is expanded into."""
        assert self.deck is not None
        return {node for element in self.deck.elements.values() if element.kind[0] == "T" for node in element.nodes}

    @cached_property
    def _joined(self) -> set[int]:
        """The nodes that a solid or a discrete element shares with an expanded one."""
        return {node for node, own in self._families.items() if own & {"solid", "discrete"}}

    @cached_property
    def _used(self) -> set[Dof]:
        """All that a support, a load or a constraint names."""
        assert self.deck is not None
        deck = self.deck
        loads = [(card, row) for card in deck.named("CLOAD", "CFLUX") for row in card.rows]
        found = {(node, int(card.number(row, 1)) % 11) for card, row in loads for node in deck.nodes_of(row[0], card)}
        return {*found, *deck.held, *self._dependent, *(dof for terms in self._dependent.values() for dof, _ in terms)}

    @cached_property
    def _turned(self) -> dict[int, Card]:
        assert self.deck is not None
        cards = self.deck.named("TRANSFORM")
        return {node: card for card in cards for node in self.deck.nodes_of(card.options.get("NSET", ""), card)}

    @cached_property
    def _dependent(self) -> dict[Dof, Terms]:
        """What a constraint has eliminated, in terms of the rest."""
        if self.deck is None:
            return {}
        found = {}
        for (first, factor), *rest in [*self.deck.equations, *_distributing_equations(self.deck)]:
            found[first] = [(dof, -own / factor) for dof, own in rest] if factor else []
        for card in self.deck.named("RIGIDBODY"):
            found |= _rigid_motions(self.deck, card)
        return found


def _distributing_equations(deck: Deck) -> list[Terms]:
    """The node of a DCOUP3D element moves as the weighted mean of the others."""
    found = []
    for card in deck.named("DISTRIBUTINGCOUPLING"):
        centre = deck.elements[deck.elements_of(card.options.get("ELSET", ""), card)[0]].nodes[0]
        shares = [(node, card.number(row, 1)) for row in card.rows for node in deck.nodes_of(row[0], card)]
        shares.append((centre, -sum(share for _, share in shares)))
        found += [[((node, direction), share) for node, share in shares] for direction in (1, 2, 3)]
    return found


def _rigid_motions(deck: Deck, card: Card) -> dict[Dof, Terms]:
    """u = u₀ + θ × (x − x₀), where CalculiX keeps the small rotation θ as the motion of a second node."""
    options = card.options
    if not all(options.get(key, "").isdecimal() for key in ("REFNODE", "ROTNODE")):
        return {}
    centre, turn = int(options["REFNODE"]), int(options["ROTNODE"])
    if "ELSET" in options:
        nodes = [node for one in deck.elements_of(options["ELSET"], card) for node in deck.elements[one].nodes]
    else:
        nodes = deck.nodes_of(options.get("NSET") or options.get("PINNSET", ""), card)
    found: dict[Dof, Terms] = {(centre, axis + 3): [((turn, axis), 1.0)] for axis in (1, 2, 3)}
    for node in set(nodes) - {centre, turn}:
        swings = np.cross(np.eye(3), np.subtract(deck.places[node], deck.places[centre]))
        for direction, factors in enumerate(swings.T.tolist(), 1):
            turning = [((turn, axis), factor) for axis, factor in enumerate(factors, 1) if factor]
            found[node, direction] = [((centre, direction), 1.0), *turning]
    return found
