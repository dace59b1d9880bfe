"""Put the modes, the edges and the ports of a plant together as a hybrid model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from hybrid2fmu.formats.fmu.recovery.edges import Edge
from hybrid2fmu.formats.fmu.recovery.exploring import Visited
from hybrid2fmu.formats.fmu.recovery.guards import GuardWriter, Reading
from hybrid2fmu.formats.fmu.recovery.pieces import ROUND_OFF, extended
from hybrid2fmu.formats.fmu.recovery.planes import SAME
from hybrid2fmu.formats.fmu.recovery.ports import Ports
from hybrid2fmu.model import names
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.mode_outputs import ModeOutput
from hybrid2fmu.model.parameters import Parameter, corner_values
from hybrid2fmu.model.switches import Position
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition

_LONGEST_EVENT = names.LONGEST - len(names.EVENT_PREFIX)
_EQUAL = 1e3 * ROUND_OFF
"""Entries of two modes that differ by less than this share of their row's terms are the same number."""


@dataclass(frozen=True, eq=False)
class Automaton:
    """The ``matrices`` of each mode at each corner of the ``parameters``, and the ``edges``. The first mode starts.

    ``places`` has the place in the point of each parameter that is an input of the plant, by its number.
    """

    matrices: Mapping[Visited, Sequence[Array]]
    edges: Sequence[Edge]
    parameters: Sequence[Parameter]
    places: Mapping[int, int]
    start: Array
    scale: Array


def assembled(name: str, automaton: Automaton, ports: Ports) -> HybridModel:
    """The model works in the plant's absolute signals. Its states are counted from the start, where resets allow it."""
    size, edges = len(ports.states), _with_every_switch_event(automaton, ports.positions)
    origin, has_constant = _origin(automaton, size)
    matrices = _without_noise(automaton, np.append(origin, np.zeros(len(ports.inputs))))
    labels = _labels(list(matrices), ports)
    inputs = [place for place in range(size, len(automaton.start)) if place not in automaton.places.values()]
    writer = _guard_writer(automaton, matrices, origin, inputs, ports)
    when = {_words(ports.switch_values(position)): position for position in ports.positions if ports.switches}
    events = dict(zip(when.values(), _identifiers(list(when)), strict=True))
    transitions = _transitions(edges, labels, events, writer, partial(_linear_reset, origin, has_constant))

    def corner(matrix: Array, values: Sequence[float]) -> Mode:
        point = np.append(origin, np.zeros(len(ports.inputs)))
        point[list(automaton.places.values())] = [values[number] for number in automaton.places]
        hidden = [np.append(one.row[:-1], one.row @ extended(point)) for one in writer.hidden]
        rows = np.vstack([matrix[:size], np.zeros((int(has_constant), matrix.shape[1])), matrix[size:], *hidden])
        flow, readout = np.vsplit(rows, [size + has_constant])
        A, C = (np.pad(part[:, :size], ((0, 0), (0, int(has_constant)))) for part in (flow, readout))
        states = [entry.name for entry in ports.states] + ["constant one"] * has_constant
        B, D = flow[:, inputs], readout[:, inputs]
        return Mode(A, B, C, D, states=states, offset=flow[:, -1], output_offset=readout[:, -1])

    modes = {}
    for mode, own in matrices.items():
        corners = list(map(corner, own, corner_values(automaton.parameters)))
        modes[labels[mode]] = corners[0].replace(corners=corners) if automaton.parameters else corners[0]
    is_switched = all(one.position is not None and one.reset is None for one in edges)
    is_switched = is_switched and sorted(mode.position for mode in matrices) == sorted(ports.positions)
    chosen = {labels[mode]: mode.position for mode in matrices} if is_switched else {v: k for k, v in events.items()}
    return HybridModel(
        name,
        modes,
        None if is_switched else transitions,
        events=None if is_switched else list(dict.fromkeys([*events.values(), *(one.event for one in transitions)])),
        inputs=[ports.input_signals[place - size] for place in inputs],
        outputs=[*ports.output_signals, *(one.signal for one in writer.hidden)],
        initial_state=np.append(automaton.start[:size] - origin, [1.0] * has_constant),
        switches=ports.switches,
        when={label: [ports.switch_values(position)] for label, position in chosen.items()},
        parameters=automaton.parameters,
        mode_outputs=[
            ModeOutput(label, {labels[one]: kind(one.discrete[k]) for one in matrices}, text, fmu_name)
            for k, (label, kind, text, fmu_name) in enumerate(ports.mode_outputs)
        ],
    )


def _with_every_switch_event(automaton: Automaton, positions: Sequence[Position]) -> list[Edge]:
    """A change that no run made leads to the most similar mode of the new position, and its guards do the rest."""
    edges, modes = list(automaton.edges), list(automaton.matrices)
    known = {(edge.source, edge.position) for edge in edges}
    for source, position in product(modes, positions):
        candidates = [mode for mode in modes if mode.position == position != source.position]
        if candidates and (source, position) not in known:
            likeness = [np.equal(one.signs + one.discrete, source.signs + source.discrete).sum() for one in candidates]
            edges.append(Edge(source, candidates[int(np.argmax(likeness))], position=position))
    return edges


def _origin(automaton: Automaton, size: int) -> tuple[Array, bool]:
    """A model's resets are linear, so its states count from a point that every reset leaves alone.

    If there is none, the second value is true: one more state then stays at 1, and carries the resets' constants.
    """
    start, scale = automaton.start[:size], automaton.scale[:size]
    if not (resets := [edge.reset for edge in automaton.edges if edge.reset is not None]):
        return start, False
    slopes = np.vstack([(np.eye(size) - reset[:, :size]) * scale / scale[:, None] for reset in resets])
    jumps = np.concatenate([(reset[:, :size] @ start + reset[:, -1] - start) / scale for reset in resets])
    shift = np.linalg.lstsq(slopes, jumps, rcond=SAME)[0]
    return (start + shift * scale, False) if np.abs(slopes @ shift - jumps).max() <= SAME else (start, True)


def _linear_reset(origin: Array, has_constant: bool, reset: Array) -> Array:
    R = reset[:, : len(origin)]
    constants = (R @ origin + reset[:, -1] - origin)[:, None]
    return np.block([[R, constants], [0 * origin, 1]]) if has_constant else R


def _without_noise(automaton: Automaton, origin: Array) -> dict[Visited, list[Array]]:
    """The matrices for states that count from the origin, with one number wherever they differ by round-off alone.

    An output that no mode touches is then the same in all, and an integrator that all modes have is exactly shared.
    """
    found: dict[Visited, list[Array]] = {mode: [] for mode in automaton.matrices}
    earlier: list[Array] = []
    for mode, own in automaton.matrices.items():
        for matrix in own:
            noise = _EQUAL * np.abs(matrix) @ extended(np.abs(mode.anchor) + automaton.scale)
            noise = noise[:, None] / extended(automaton.scale + np.abs(mode.anchor))
            matrix = np.column_stack([matrix[:, :-1], matrix @ extended(origin)])
            for other in (*reversed(earlier), 0 * matrix):
                matrix = np.where(np.abs(matrix - other) <= noise, other, matrix)
            earlier.append(matrix)
            found[mode].append(matrix)
    return found


def _guard_writer(
    automaton: Automaton, matrices: Mapping[Visited, list[Array]], origin: Array, inputs: list[int], ports: Ports
) -> GuardWriter:
    size, (first, *others) = len(origin), [matrix for own in matrices.values() for matrix in own]
    outputs = [
        Reading(signal, np.append(first[row, :-1], first[row, -1] - first[row, :size] @ origin))
        for row, signal in enumerate(ports.output_signals, size)
        if all(np.array_equal(first[row], other[row]) for other in others)
    ]
    named = {place: ports.input_signals[place - size].name for place in inputs}
    states = [(entry.name, entry.unit) for entry in ports.states]
    taken = ports.names | {one.name for one in automaton.parameters}
    return GuardWriter(outputs, named, states, automaton.scale, taken)


def _transitions(
    edges: Sequence[Edge],
    labels: Mapping[Visited, str],
    switch_events: Mapping[Position, str],
    writer: GuardWriter,
    reset_of: Callable[[Array], Array],
) -> list[Transition]:
    """One event for each distinct guard or timer. A guard with no known successor only warns."""
    events: dict[object, str] = {**switch_events}  # type: ignore[dict-item]
    found: dict[tuple[str, str], Transition] = {}
    for edge in sorted(edges, key=lambda edge: (list(labels).index(edge.source), edge.target is None)):
        trigger: object = edge.position if edge.after is None else edge.after
        guard, name = None, "time_is_up"
        if edge.plane:
            near = edge.samples[0].beyond if edge.samples else edge.source.anchor
            is_two_way = any(one.plane and one.plane.is_same(-edge.plane, writer.scale, near) for one in edges)
            guard, name = writer.text(edge.plane, near, is_two_way)
            trigger = guard, edge.after
        event = events.setdefault(trigger, names.identifier(name, events.values(), _LONGEST_EVENT))
        source, reset = labels[edge.source], None if edge.reset is None else reset_of(edge.reset)
        if edge.target is not edge.source or reset is not None:
            target = labels[edge.target or edge.source]
            step = Transition(source, event, target, reset, guard, edge.after, edge.target is None)
            found.setdefault((source, event), step)
    return list(found.values())


def _labels(modes: Sequence[Visited], ports: Ports) -> dict[Visited, str]:
    """As in door_false_running_true, and with a number where that does not tell two modes apart."""
    texts, positions = [], [mode.position for mode in modes]
    for mode in modes:
        outputs = {
            label: kind(value) for (label, kind, *_), value in zip(ports.mode_outputs, mode.discrete, strict=True)
        }
        texts.append(
            _words(ports.switch_values(mode.position) | (outputs if positions.count(mode.position) > 1 else {}))
            or "piece"
        )
    numbered = [
        f"{text}_{texts[: k + 1].count(text)}" if texts.count(text) > 1 else text for k, text in enumerate(texts)
    ]
    return dict(zip(modes, _identifiers(numbered), strict=True))


def _words(values: Mapping[str, int]) -> str:
    return "_".join(f"{name}_{str(value).lower().replace('-', 'minus')}" for name, value in values.items())


def _identifiers(texts: Sequence[str]) -> list[str]:
    found: list[str] = []
    for text in texts:
        found.append(names.identifier(text, found, _LONGEST_EVENT))
    return found
