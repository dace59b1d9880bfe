"""What a deck of CalculiX or Abaqus says about its matrices: its mesh, its sets, its supports and its constraints."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, unknown
from hybrid2fmu.formats.readers.cards import Card, read_cards

DECK = " deck"
"""The key of the deck that wrote a file's matrices, among its variables."""
TEMPERATURE = 0
"""The degree of freedom that CalculiX's matrices call 0, and that decks call 11."""
Dof = tuple[int, int]
"""A node, and one of its degrees of freedom."""

_NODE_COUNT = re.compile(r"(?:D?C3D|D?S|M3D|CP[SE]|D?CAX|DC2D|T[23]D)([0-9]+)[A-Z]*")


@dataclass(frozen=True)
class Element:
    """Its ``kind`` is its TYPE, such as C3D8."""

    kind: str
    nodes: tuple[int, ...]


class Deck:
    """The cards up to the end of the step that stores the matrices. Each part is read when it is first needed."""

    def __init__(self, path: Path) -> None:
        self.path, cards = path, read_cards(path)
        self.storing = next((card for card in cards if card.options.get("SOLVER") == "MATRIXSTORAGE"), None)
        start = next((at for at, card in enumerate(cards) if card is self.storing), len(cards))
        self.cards = cards[: next((at for at in range(start, len(cards)) if cards[at].keyword == "ENDSTEP"), None)]
        if len(instances := self.named("INSTANCE")) > 1:
            raise InputError(
                f"{instances[1].place}: the deck has several instances, and the matrices number their nodes anew. "
                "Write it without parts and assemblies."
            )

    def named(self, *keywords: str) -> list[Card]:
        """The cards with one of these keywords."""
        return [card for card in self.cards if card.keyword in keywords]

    def in_force(self, keyword: str) -> Iterator[tuple[Card, list[str]]]:
        """The lines of a load or a support that count in the last step. OP=NEW ends those of earlier steps."""
        cards, earlier = list[Card](), 0
        for card in self.named(keyword, "STEP"):
            if card.keyword == "STEP":
                earlier = len(cards)
                continue
            if card.options.get("OP") == "NEW":
                cards, earlier = cards[earlier:], 0
            cards.append(card)
        return ((card, row) for card in cards for row in card.rows)

    @cached_property
    def node_sets(self) -> dict[str, list[int]]:
        """The nodes of each set. A set that is named again grows, as it does in the solvers."""
        return self._sets("NSET", "node set", [(card, [row[0] for row in card.rows]) for card in self.named("NODE")])

    @cached_property
    def element_sets(self) -> dict[str, list[int]]:
        """The same for elements."""
        own = [(card, [row[0] for row in _element_rows(card)]) for card in self.named("ELEMENT")]
        return self._sets("ELSET", "element set", own)

    def _sets(self, keyword: str, what: str, defined: list[tuple[Card, list[str]]]) -> dict[str, list[int]]:
        sets: dict[str, dict[int, None]] = {}
        members = {id(card): words for card, words in defined}
        for card in self.cards:
            if not (name := card.options.get(keyword)) or not (card.keyword == keyword or id(card) in members):
                continue
            own = sets.setdefault(name, {})
            if "GENERATE" in card.options:
                own |= dict.fromkeys(number for row in card.rows for number in _generated(row, card))
                continue
            for word in members.get(id(card)) or (word for row in card.rows for word in row if word):
                if not _is_label(word) and word not in sets:
                    raise InputError(f"{card}: {unknown(what, word, sets)}")
                own |= sets[word] if word in sets else {int(word): None}
        return {name: list(own) for name, own in sets.items()}

    def nodes_of(self, word: str, card: Card) -> list[int]:
        """The node of that number, or those of the set of that name."""
        return _members(word, self.node_sets, "node set", card)

    def elements_of(self, word: str, card: Card) -> list[int]:
        """The same for elements."""
        return _members(word, self.element_sets, "element set", card)

    @cached_property
    def places(self) -> dict[int, list[float]]:
        """The three coordinates of each node."""
        rows = ((card, row) for card in self.named("NODE") for row in card.rows)
        return {int(card.number(row, 0)): [card.number(row, k, 0.0) for k in (1, 2, 3)] for card, row in rows}

    @cached_property
    def elements(self) -> dict[int, Element]:
        """By number."""
        found = {}
        for card in self.named("ELEMENT"):
            for row in _element_rows(card):
                if not all(map(_is_label, row)):
                    raise InputError(f"{card}: {', '.join(row)!r:.60} is no element. Give the numbers of its nodes.")
                found[int(row[0])] = Element(card.options.get("TYPE", ""), tuple(map(int, row[1:])))
        return found

    @cached_property
    def held(self) -> dict[Dof, float]:
        """The value at which *BOUNDARY holds each of these."""
        found: dict[Dof, float] = {}
        for card, row in self.in_force("BOUNDARY"):
            if len(row) > 1 and not row[1].isdecimal():  # Abaqus's matrices show such supports themselves.
                continue
            first, value = int(card.number(row, 1)), card.number(row, 3, 0.0)
            dofs = range(first, min(int(card.number(row, 2, 0.0)) or first, 11) + 1)
            found |= {(node, dof % 11): value for node in self.nodes_of(row[0], card) for dof in dofs}
        return found

    @cached_property
    def equations(self) -> list[list[tuple[Dof, float]]]:
        """The terms of each linear constraint, which add up to zero. The first is the one that is eliminated."""
        found = []
        for card in self.named("EQUATION"):
            if "REMOVE" in card.options or "REMOVEALL" in card.options:
                raise InputError(
                    f"{card} removes constraints, which cannot be followed. Store the matrices in a deck without it."
                )
            words = [word for row in card.rows for word in row if word]
            while words:
                count = int(card.number(words, 0))
                terms, words = [words[1 + 3 * k : 4 + 3 * k] for k in range(count)], words[1 + 3 * count :]
                parts = [(int(card.number(term, 1)) % 11, card.number(term, 2)) for term in terms]
                nodes = [self.nodes_of(term[0], card) for term in terms]
                # A set stands for one equation for each of its nodes.
                for k in range(len(nodes[0]) if nodes else 0):
                    found.append(
                        [((own[k % len(own)], dof), factor) for own, (dof, factor) in zip(nodes, parts, strict=True)]
                    )
        return found


def _is_label(word: str) -> bool:
    return word.isascii() and word.isdecimal() and len(word) < 19


def _members(word: str, sets: dict[str, list[int]], what: str, card: Card) -> list[int]:
    if _is_label(word):
        return [int(word)]
    if not sets.get(word):
        raise InputError(f"{card}: {unknown(what, word, sets)}")
    return sets[word]


def _element_rows(card: Card) -> list[list[str]]:
    """An element with many nodes goes on over several lines."""
    match, rows = _NODE_COUNT.fullmatch(card.options.get("TYPE", "")), list[list[str]]()
    for row in card.rows:
        if match and rows and len(rows[-1]) <= int(match[1]):
            rows[-1] = rows[-1] + row
        else:
            rows.append(row)
    return [row[: int(match[1]) + 1] for row in rows] if match else rows


def _generated(row: list[str], card: Card) -> range:
    if len(row) not in (2, 3) or not all(_is_label(word) and int(word) for word in row):
        raise InputError(f"{card}: a generated set needs 'first, last' or 'first, last, step'. Correct the line.")
    first, last, step, *_ = *map(int, row), 1
    limits.require((last - first) // step, 10 * limits.STATES, "members of a set", "Use a coarser mesh.")
    return range(first, last + 1, step)
