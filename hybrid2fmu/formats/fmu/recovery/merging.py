"""Merge the modes that differ only in the signs of event indicators that change nothing.

A thermostat has one indicator for each threshold, and so four patterns of signs for its two modes. Modes with equal
equations are taken as one, unless the guards that leave them contradict each other. This refines a partition, as the
minimisation of any automaton does.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hybrid2fmu.formats.fmu.recovery.edges import Edge
from hybrid2fmu.formats.fmu.recovery.exploring import Visited
from hybrid2fmu.formats.fmu.recovery.planes import SAME, Plane
from hybrid2fmu.model.matrices import Array

_INSIDE = 1e3 * SAME
"""A point that was in a mode contradicts a guard of that mode if it is beyond it by more than this."""


def merged(
    modes: Sequence[Visited], edges: Sequence[Edge], is_like: Callable[[Visited, Visited], bool], scale: Array
) -> tuple[dict[Visited, list[Visited]], list[Edge]]:
    """The modes that the first one leads to, each with those that it stands for. And the edges between them."""
    groups: list[list[Visited]] = []
    for mode in modes:
        if group := next((group for group in groups if is_like(group[0], mode)), None):
            group.append(mode)
        else:
            groups.append([mode])
    while True:
        leader = {mode: group[0] for group in groups for mode in group}
        exits = {group[0]: _exits(group, edges, leader, scale) for group in groups}
        torn = next((own for own in groups if len(own) > 1 and not _is_consistent(own, exits[own[0]], scale)), None)
        if torn is None:
            break
        groups.remove(torn)
        groups += [[mode] for mode in torn]
    reached = [leader[modes[0]]]
    for mode in reached:
        reached += dict.fromkeys(edge.target for edge in exits[mode] if edge.target and edge.target not in reached)
    members = {group[0]: group for group in groups}
    return {mode: members[mode] for mode in reached}, [edge for mode in reached for edge in exits[mode]]


def is_violated(plane: Plane, group: Sequence[Visited]) -> bool:
    """Whether the plant has been in one of these modes on the far side of the plane."""
    return any(mode.points and plane.height(np.array(mode.points)).max() > _INSIDE for mode in group)


def _exits(group: list[Visited], edges: Sequence[Edge], leader: dict[Visited, Visited], scale: Array) -> list[Edge]:
    """The edges that leave the group or reset its state, once each. Those with no known target come last."""
    found: list[Edge] = []
    own = sorted((edge for edge in edges if edge.source in group), key=lambda edge: edge.target is None)
    for edge in (replace(edge, source=group[0], target=edge.target and leader[edge.target]) for edge in own):
        if edge.target is edge.source and edge.reset is None and edge.after is None:
            continue
        if edge.target is None and edge.plane:
            is_needless = is_violated(edge.plane, group) or any(_comes_first(one, edge, scale) for one in found)
        else:
            is_needless = any(_has_same_trigger(one, edge, scale) and _has_same_effect(one, edge) for one in found)
        if not is_needless:
            found.append(edge)
    return found


def _is_consistent(group: list[Visited], exits: list[Edge], scale: Array) -> bool:
    """A timer counts from the entry of one of the modes, so it keeps them apart too."""
    if any(edge.after or (edge.plane and is_violated(edge.plane, group)) for edge in exits):
        return False
    return not any(_has_same_trigger(one, other, scale) for k, one in enumerate(exits) for other in exits[:k])


def _has_same_trigger(first: Edge, second: Edge, scale: Array) -> bool:
    if first.plane and second.plane:
        return first.plane.is_same(second.plane, scale, first.source.anchor)
    return not (first.plane or second.plane) and (first.after, first.position) == (second.after, second.position)


def _has_same_effect(first: Edge, second: Edge) -> bool:
    if first.reset is None or second.reset is None:
        return first.target is second.target and first.reset is second.reset
    return first.target is second.target and np.allclose(first.reset, second.reset, SAME, SAME)


def _comes_first(first: Edge, second: Edge, scale: Array) -> bool:
    """Whether the first guard is true wherever the second is."""
    if not (first.plane and second.plane and first.plane.is_parallel(second.plane, scale)):
        return False
    return bool(first.plane.height(first.source.anchor) >= second.plane.height(first.source.anchor) - SAME)
