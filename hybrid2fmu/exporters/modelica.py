"""The Modelica backend: one model that needs no library."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse

from hybrid2fmu.exporters.description import Description, Variable
from hybrid2fmu.exporters.modelica_terms import Products, Slice, is_sparse, sum_of
from hybrid2fmu.exporters.units import modelica_unit
from hybrid2fmu.model.run import MOST_IDLE, TIMER_SLACK, Rule
from hybrid2fmu.rendering import render

MOST_REPEATS = 100
"""How often one event may fire at one instant. Some compilers accept only loops of fixed length."""

_OVERSHOOT = 1e-6
"""How far a solver may step past a threshold, as a share of that plus one."""
_OWN_NAMES = "x u y after seen start take_event take_events odd own idle ready settled samples moved stamp next"
_CONNECTORS = "RealInput RealOutput IntegerInput IntegerOutput"


def modelica_text(description: Description) -> str:
    """The text of the model, with the inputs, outputs and event rules of the FMUs."""
    model, size = description.model, description.model.size
    n = SimpleNamespace(**{name: description.unused_name(name) for name in f"{_OWN_NAMES} {_CONNECTORS}".split()})
    products, in_function = Products(description.unused_name), Products(description.unused_name)
    resets = {
        number: in_function.one(f"reset_{number}", step.reset, (size, size), Slice("state"))
        for number, step in enumerate(model.transitions, 1)
        if step.reset is not None
    }
    rules = [
        (mode, rule, _condition(description, n, mode, rule))
        for mode, own in enumerate(description.rules, 1)
        for rule in own
    ]
    return render(
        "modelica/model.mo.j2",
        d=description,
        n=n,
        size=size,
        modelica_unit=modelica_unit,
        equations=_equations(description, n, products),
        constants=products.constants,
        resets=resets,
        reset_constants=in_function.constants,
        rules=rules,
        places=_places(description),
        most_repeats=MOST_REPEATS,
        most_idle=MOST_IDLE,
    )


def _equations(description: Description, n: SimpleNamespace, products: Products) -> dict[str, str]:
    """E x', A x + B u and C x + D u. E stays on the left where solving with it would fill a sparse model."""
    model, modes = description.model, description.linear_modes
    size, (outputs, inputs) = model.size, modes[0].D.shape
    mode, x = (f"integer({n.ready}[1])", Slice(n.ready, 1)) if model.sample_time else ("mode", Slice(n.x))
    keeps_mass = not model.sample_time and any(one.E is not None and is_sparse(one.E) for one in modes)
    A, B = zip(*((one.A, one.B) if keeps_mass or one.E is None else one.explicit for one in modes), strict=True)
    left = f"der({n.x})"
    if keeps_mass:
        padding = [[sparse.identity(size - one.size)] * (one.size < size) for one in modes]
        masses = [sparse.identity(one.size) if one.E is None else one.E for one in modes]
        masses = [sparse.block_diag([E, *rest]) for E, rest in zip(masses, padding, strict=True)]
        left = products.by_mode("E", masses, (size, size), Slice(n.x, wrap="der({})"), mode)
    right = [
        products.by_mode("A", A, (size, size), x, mode),
        products.by_mode("B", B, (size, inputs), Slice(n.u), mode),
    ]
    read = [products.by_mode("C", [one.C for one in modes], (outputs, size), x, mode)]
    if any(one.D.any() for one in modes):
        read.append(products.by_mode("D", [one.D for one in modes], (outputs, inputs), Slice(n.u), mode))
    return {"left": left, "right": "\n    + ".join(right), "outputs": "\n    + ".join(read)}


def _condition(description: Description, n: SimpleNamespace, mode: int, rule: Rule) -> str:
    """When the rule is due. A guard that a solver has only just overshot, and that is going back, is not true."""
    width, entered = description.linear_modes[0].B.shape[1], description.model.size + 2
    if description.model.sample_time:  # inside a function, where the time may fall short by round-off
        names = [f"after[{k + 2}]" for k in range(len(rule.row) - width)] + [f"inputs[{k + 1}]" for k in range(width)]
        parts = [f"integer(after[1]) == {mode}", f"now >= after[{entered}] + {rule.after * (1 - TIMER_SLACK)!r}"]
    else:
        names = [f"{n.x}[{k + 1}]" for k in range(len(rule.row) - width)] + [f"{n.u}[{k + 1}]" for k in range(width)]
        parts = [
            f"integer(pre({n.after}[1])) == {mode}",
            f"time >= {n.start} + pre({n.after}[{entered}]) + {rule.after!r}",
        ]
    parts = parts if rule.after else parts[:1]
    if rule.has_guard:
        value = sum_of(rule.row.tolist(), names)
        parts.append(f"{value} >= {0.0 - rule.constant!r}")
        if rule.rate.any():
            beyond = _OVERSHOOT * (1 + abs(rule.constant)) - rule.constant
            rate, linear = sum_of(rule.rate.tolist(), names), description.linear_modes[mode - 1]
            bend = sum_of((rule.rate[: linear.size] @ np.hstack(linear.explicit)).tolist(), names)
            parts.append(f"({rate} > 0\n      or {rate} >= 0 and {bend} >= 0\n      or {value} > {beyond!r})")
    return "\n      and ".join(parts)


def _places(description: Description) -> dict[Variable, str]:
    """The extent of each connector: inputs down the left side of the icon, and outputs down the right."""
    places = {}
    for side, edge in (("input", -100), ("output", 100)):
        ports = [variable for variable in description.interface if variable.causality == side]
        pitch = 200 / len(ports)
        half = min(10.0, 0.4 * pitch)
        for number, port in enumerate(ports):
            x, y = edge + half * (1 if edge > 0 else -1), 100 - pitch * (number + 0.5)
            places[port] = f"{{{{{x - half:.6g}, {y - half:.6g}}}, {{{x + half:.6g}, {y + half:.6g}}}}}"
    return places
