"""The Modelica backend: one model that needs no library."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hybrid2fmu.exporters.description import Description, Variable
from hybrid2fmu.exporters.modelica_guards import guarded_inputs, own_transitions
from hybrid2fmu.exporters.modelica_terms import Products, Slice, blend_of, by_mode, is_sparse, sum_of
from hybrid2fmu.model import names
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.parameters import Parameter
from hybrid2fmu.rendering import render
from hybrid2fmu.si_units import modelica_unit
from hybrid2fmu.simulation.run import MOST_IDLE

MOST_REPEATS = 100
"""How often one event may fire at one instant. Some compilers accept only loops of fixed length."""

_SAME_INSTANT = 1e-9
"""Events this close, as a share of the model's unit of time or of its sample time, differ only by round-off."""
_OWN_NAMES = """x u k after asked seen due own idle start take_event take_events settled ready moved tick again
    sampled chosen Mode active mode_start x_start steady_start share
    RealInput RealOutput IntegerInput IntegerOutput BooleanInput BooleanOutput"""


class _Optional(NamedTuple):
    """A port that is there only if the parameter ``flag`` is true. Equations read ``inner`` in its place."""

    flag: str
    inner: str


class _Place(NamedTuple):
    """The extents of a connector on the icon, and of its label."""

    port: str
    label: str


def modelica_text(description: Description, has_optional_ports: bool = False) -> str:
    """The text of the model, with the inputs, outputs and event rules of the FMUs.

    With optional ports, each event has a Boolean input in place of its counter, and only if a parameter asks for it.
    """
    d, model, size = description, description.model, description.model.size
    n = SimpleNamespace(**{name: d.unused_name(name) for name in _OWN_NAMES.split()})
    products, in_function = Products(d.unused_name, n.share), Products(d.unused_name, n.share)
    resets = {
        number: in_function.one(f"reset_{number}", step.reset, (size, size), Slice("state"))
        for number, step in enumerate(model.transitions, 1)
        if step.reset is not None
    }
    carried = size if resets or model.sample_time else 0
    rules, warnings = own_transitions(d, n, carried)
    events, optional = [*d.counters, *d.select], {}
    if has_optional_ports:
        text = "A change to true fires the event"
        events = [replace(one, type="Boolean", description=text) for one in d.counters] + d.select
        optional = {one: _Optional(*map(d.unused_name, (f"use_{one.name}", f"{one.name}_in"))) for one in events}
    variables = [*d.inputs, *d.parameters, *d.outputs, *events, *d.switches, d.mode, d.discrete_output, *d.mode_outputs]
    ports = [one for one in variables if one.causality != "local"]
    first_mode = f"Integer({n.mode_start})" if len(model.modes) > 1 and not d.switches else str(d.initial_mode + 1)
    has_automaton = bool(model.switching and not model.switching.chooses_mode)
    hidden = {d.identifier, *(variable.name for variable in d.interface)}
    return render(
        "modelica/model.mo.j2",
        d=d,
        n=n,
        size=size,
        least_size=min(mode.size for mode in model.modes.values()),
        carried=carried,
        has_events=bool(events or has_automaton or (model.transitions and carried)),
        asked=[n.chosen] if d.switches else [_counted(one, optional) for one in events] or ["0"],
        first_asked=d.positions[model.switching.start] + 1 if model.switching and d.switches else 0,
        choices=_choices(d),
        mode_names=_mode_names(d),
        first_mode=first_mode,
        ports=ports,
        optional=optional,
        places=_places(ports),
        modelica_unit=modelica_unit,
        built_in=lambda name: "." * (name in hidden) + name,  # a leading dot looks past a signal of the same name
        equations=_equations(d, n, products, first_mode),
        constants=products.constants,
        resets=resets,
        reset_constants=in_function.constants,
        rules=rules,
        warnings=warnings,
        shares=_shares(d, "." if {"min", "max", "noEvent"} & hidden else ""),
        held=[d.unused_name(f"held_{k}") for k in range(1, len(d.outputs) + 1)],
        guarded_inputs=guarded_inputs(d, n),
        same_instant=_SAME_INSTANT,
        most_repeats=MOST_REPEATS,
        most_idle=MOST_IDLE,
    )


def _shares(description: Description, scope: str) -> list[str]:
    """The share of each corner, as a product of a tent for each parameter. The tents at the ends stay level beyond."""

    def tent(parameter: Parameter, at: int) -> str:
        levels, sides = parameter.levels, []
        for other in (levels[index] for index in (at - 1, at + 1) if 0 <= index < len(levels)):
            sides.append(f"({parameter.name} - ({other!r})) / ({levels[at] - other!r})")
        return f"{scope}max(0.0, {scope}min({sides[0]}, {sides[1] if len(sides) > 1 else 1.0}))"

    tents = [[tent(one, at) for at in range(len(one.levels))] for one in description.model.parameters]
    return [f"{scope}noEvent({' * '.join(own)})" for own in product(*tents) if own]


def _counted(port: Variable, optional: Mapping[Variable, _Optional]) -> str:
    name = optional[port].inner if port in optional else port.name
    return f"if {name} then 1 else 0" if port.type == "Boolean" else name


def _mode_names(description: Description) -> list[str]:
    taken = ["quantity", "min", "max", "start", "fixed"]  # the attributes of every enumeration
    for name in description.model.modes:
        taken.append(names.identifier(name, taken))
    return taken[-len(description.model.modes) :]


def _choices(description: Description) -> list[tuple[str, int]]:
    """The condition on the switches for each of their combinations, and the number of its event."""

    def test(switch: Variable, value: int) -> str:
        return f"{'not ' * (not value)}{switch.name}" if switch.type == "Boolean" else f"{switch.name} == {value}"

    return [
        (" and ".join(map(test, description.switches, position)), place + 1)
        for position, place in description.positions.items()
    ]


def _equations(description: Description, n: SimpleNamespace, products: Products, first_mode: str) -> dict[str, object]:
    """E x', A x + B u and each row of C x + D u. E stays on the left where its inverse would fill a sparse model."""
    model, modes = description.model, description.linear_modes
    size, (outputs, inputs) = model.size, modes[0].D.shape
    mode, x = (
        (f"integer({n.ready}[1])", Slice(n.ready, 1)) if model.sample_time else (description.mode.name, Slice(n.x))
    )
    keeps_mass = not model.sample_time and any(one.E is not None and is_sparse(one.E) for one in modes)
    corners = description.linear_corners
    pairs = [[(one.A, one.B) if keeps_mass or one.E is None else one.explicit for one in own] for own in corners]
    A, B = ([[pair[side] for pair in own] for own in pairs] for side in (0, 1))
    left = f"der({n.x})"
    if keeps_mass:
        padding = [[sparse.identity(size - one.size)] * (one.size < size) for one in modes]
        masses = [sparse.identity(one.size) if one.E is None else one.E for one in modes]
        masses = [sparse.block_diag([E, *rest]) for E, rest in zip(masses, padding, strict=True)]
        left = products.by_mode("E", [[E] for E in masses], (size, size), Slice(n.x, wrap="der({})"), mode)
    right = [
        products.by_mode("A", A, (size, size), x, mode),
        products.by_mode("B", B, (size, inputs), Slice(n.u), mode),
    ]
    # Term by term, an output names only the inputs that feed through to it, and the mode only if that matters to it.
    # A tool finds algebraic loops by those names.
    read = [x.entry(k) for k in range(size)] + [f"{n.u}[{k + 1}]" for k in range(inputs)]
    first = [f"{n.x_start}[{k + 1}]" for k in range(size)] + [f"({u!r})" for u in [*description.input_starts, 1.0]]

    def sums(corners: Sequence[Sequence[Mode]], terms: Sequence[str], mode: str) -> list[str]:
        rows = [[np.hstack([one.C, np.zeros((outputs, size - one.size)), one.D]) for one in own] for own in corners]
        return [
            by_mode([blend_of([sum_of(one[row].tolist(), terms) for one in own], n.share) for own in rows], mode)
            for row in range(outputs)
        ]

    found: dict[str, object] = {"left": left, "right": "\n    + ".join(right), "outputs": sums(corners, read, mode)}
    return found | {"first_outputs": sums([[one] for one in modes], first[: size + inputs], first_mode)}


def _places(ports: Sequence[Variable]) -> dict[Variable, _Place]:
    """Inputs go down the left side of the icon, and outputs down the right."""
    places = {}
    for side, outwards in (("input", -1), ("output", 1)):
        own = [port for port in ports if port.causality == side]
        pitch = 200 / len(own)
        half = min(10.0, 0.4 * pitch)
        for number, port in enumerate(own):
            y = 100 - pitch * (number + 0.5)
            spans = (sorted(outwards * x for x in ends) for ends in ((100, 100 + 2 * half), (5, 95)))
            extents = (f"{{{{{a:.6g}, {y - half:.6g}}}, {{{b:.6g}, {y + half:.6g}}}}}" for a, b in spans)
            places[port] = _Place(*extents)
    return places
