"""The steady temperatures that a deck's walls, films and heat sources give. Its stored matrices hold none of those."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.foreign.faces import face_areas
from hybrid2fmu.formats.foreign.node_rows import NodeRows
from hybrid2fmu.formats.readers.calculix_keywords import FOLLOWED_CONSTRAINTS, OTHER_CONSTRAINTS, family_of
from hybrid2fmu.formats.readers.cards import Card
from hybrid2fmu.formats.readers.deck import TEMPERATURE, Deck
from hybrid2fmu.model.matrices import Array, Matrix, solver

_INSTEAD = "Import without --keep-operating-point, and add output_offset to the model file."


def loads_of(deck: Deck, is_heat: bool) -> list[Card]:
    """The cards that move its steady state away from zero."""
    keywords = ("FILM", "CFLUX", "DFLUX") if is_heat else ("CLOAD", "DLOAD", "DSLOAD", "TEMPERATURE")
    is_moved = any(value for (_, dof), value in deck.held.items() if (dof == TEMPERATURE) == is_heat)
    return deck.named(*keywords, *["BOUNDARY"] * is_moved)


def steady_state(deck: Deck, rows: NodeRows, conductivity: Matrix | None) -> Array:
    """The value of each row. Only that of a heat model, which has a ``conductivity``, can be other than zero.

    The matrix lacks the columns of the nodes that are held. But conduction alone moves no heat in a body of one
    temperature, so the sum of a row tells how strongly that node is joined to its wall and its films together.
    """
    if not (cards := loads_of(deck, conductivity is not None)):
        return np.zeros(rows.size)
    for card in cards:
        if conductivity is None or card.options.keys() - {"OP"}:
            raise InputError(f"the steady state under {card} cannot be worked out here. {_INSTEAD}")
    assert conductivity is not None
    films = {key: (card, card.number(row, 2), card.number(row, 3)) for key, card, row in _by_face(deck, "FILM")}
    fluxes = {key: (card, card.number(row, 2)) for key, card, row in _by_face(deck, "DFLUX")}
    if not (known := [*_walls(deck).values(), *(sink for _, sink, film in films.values() if film)]):
        raise InputError("the deck holds no temperature and has no film, so it has no steady state. Add one of those.")
    near = _nearest_walls(deck, rows, known[0])
    heat = near * (conductivity @ np.ones(rows.size))
    sources = {
        node: card.number(row, 2) for card, row in deck.in_force("CFLUX") for node in deck.nodes_of(row[0], card)
    }
    for node, power in sources.items():
        for row, weight in rows.weights((node, TEMPERATURE))[0].items():
            heat[row] += weight * power
    for key, (card, flux) in fluxes.items():
        for row, area in _areas(deck, rows, card, *key):
            heat[row] += area * flux
    for key, (card, sink, film) in films.items() if len(set(known)) > 1 else ():
        for row, area in _areas(deck, rows, card, *key):
            heat[row] += area * film * (sink - near[row])
    return np.asarray(solver(conductivity)(heat))


def _walls(deck: Deck) -> dict[int, float]:
    return {node: value for (node, dof), value in deck.held.items() if dof == TEMPERATURE}


def _by_face(deck: Deck, keyword: str) -> Iterator[tuple[tuple[int, str], Card, list[str]]]:
    for card, row in deck.in_force(keyword):
        for element in deck.elements_of(row[0], card):
            yield (element, "".join(row[1:2])), card, row


def _areas(deck: Deck, rows: NodeRows, card: Card, number: int, face: str) -> Iterator[tuple[int, float]]:
    element, areas = deck.elements.get(number), None
    if element and family_of(element.kind) == "solid" and re.fullmatch("[FS][1-6]", face):
        areas = face_areas(element.nodes, int(face[1]), deck.places)
    if areas is None:
        raise InputError(f"{card}: only loads on the faces of solids are worked out, and {face} is none. {_INSTEAD}")
    for node, area in areas.items():
        yield from ((row, weight * area) for row, weight in rows.weights((node, TEMPERATURE))[0].items())


def _nearest_walls(deck: Deck, rows: NodeRows, default: float) -> Array:
    """For each row, the temperature of the held nodes that share an element with its node. Any will do if none does."""
    walls, found = _walls(deck), np.full(rows.size, default)
    if len(set(walls.values())) < 2:
        return found
    beside = defaultdict[int, set[float]](set)
    for element in deck.elements.values():
        for node in element.nodes:
            beside[node].update(walls[other] for other in element.nodes if other in walls)
    is_constrained = deck.named(*FOLLOWED_CONSTRAINTS, *OTHER_CONSTRAINTS)
    for (node, _), own in rows.rows.items():
        if len(beside[node]) > 1 or is_constrained:
            raise InputError(
                f"the stored matrices do not tell how node {node} is joined to each of the temperatures that the deck "
                f"holds. {_INSTEAD}"
            )
        found[own] = next(iter(beside[node]), default)
    return found
