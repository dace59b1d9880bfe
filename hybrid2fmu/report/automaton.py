"""Lay the automaton out on a circle, for the report's SVG."""

import cmath
from dataclasses import dataclass

from hybrid2fmu.model.system import HybridModel

_NODE = 34.0
_MOST_EDGES = 80


@dataclass(frozen=True)
class Edge:
    """An SVG path, and its label's text and place."""

    path: str
    label: str
    at: complex
    is_covered: bool


@dataclass(frozen=True)
class Graph:
    """Positions are complex numbers, within ``reach`` of the origin. Too many edges to read are left out."""

    nodes: dict[str, complex]
    edges: list[Edge]
    reach: float
    radius: float = _NODE


def layout(model: HybridModel, covered: set[tuple[str, str]]) -> Graph:
    """One edge for each pair of modes, bent so that the way back has its own."""
    count = len(model.modes)
    ring = 0.0 if count == 1 else max(125.0, 16.0 * count)
    nodes = {name: -ring * cmath.exp(2j * cmath.pi * index / count) for index, name in enumerate(model.modes)}
    events: dict[tuple[str, str], list[str]] = {}
    for step in model.table.values():
        events.setdefault((step.source, step.target), []).append(step.event)
    edges = []
    for (source, target), names in events.items() if len(events) <= _MOST_EDGES else ():
        start, end = nodes[source], nodes[target]
        if source == target:
            out = start / ring if ring else -1j
            points = [
                start + size * out * cmath.exp(1j * turn)
                for size, turn in ((_NODE, -0.4), (95, -0.5), (95, 0.5), (_NODE, 0.4))
            ]
            at = start + 80 * out
        else:
            bend = (start + end) / 2 - 0.17j * (end - start)
            ends = [node + _NODE * (bend - node) / abs(bend - node) for node in (start, end)]
            points = [ends[0], (ends[0] + 2 * bend) / 3, (ends[1] + 2 * bend) / 3, ends[1]]
            at = 0.36 * ends[0] + 0.48 * bend + 0.16 * ends[1]
        first, *rest = (f"{point.real:.1f},{point.imag:.1f}" for point in points)
        edges.append(
            Edge(f"M{first} C{' '.join(rest)}", ", ".join(names), at, all((source, name) in covered for name in names))
        )
    has_loops = any(source == target for source, target in events)
    return Graph(nodes, edges, ring + (105 if has_loops else 50))
