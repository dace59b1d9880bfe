"""A Modelica package: a model as a block for diagrams, perhaps its original too, and an example that runs them."""

from collections.abc import Sequence
from pathlib import Path

from hybrid2fmu.exporters.description import Description
from hybrid2fmu.exporters.modelica import modelica_text
from hybrid2fmu.model import names
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition
from hybrid2fmu.rendering import render

_STAGES = 6
"""The example's run has this many parts, each with other inputs and in another mode."""


def package_name(path: Path) -> str:
    """The name that Modelica expects of the package in ``Plant/package.mo`` or ``Plant_package.mo``; else ""."""
    if not path.name.endswith("package.mo"):
        return ""
    return names.identifier(path.resolve().parent.name if path.stem == "package" else path.stem)


def modelica_package(name: str, model: HybridModel, original: HybridModel | None = None) -> str:
    """The text of the package."""
    models = {"Original": original, "Reduced": model} if original else {"Block": model}
    descriptions = {key: Description(one, name=key, is_text=True) for key, one in models.items()}
    description = [*descriptions.values()][-1]
    return render(
        "modelica/package.mo.j2",
        name=name,
        title=model.description or model.name,
        d=description,
        blocks={key: modelica_text(one, has_optional_ports=True) for key, one in descriptions.items()},
        bindings=_bindings(description),
    )


def _bindings(d: Description) -> dict[str, str]:
    """An expression of time for each input. They keep to the ranges and to the dwell time."""
    model, gap = d.model, max(d.stop_time / _STAGES, 1.01 * d.dwell_time)

    def staged(values: Sequence[object]) -> str:
        earlier = (f"if time < {gap * k!r} then {value} else " for k, value in enumerate(values[:-1], 1))
        return "".join(earlier) + str(values[-1])

    bindings = {}
    for number, signal in enumerate(model.inputs):
        start, swing = signal.start_value, abs(signal.start_value) / 10 or 1.0
        ends = signal.range or (signal.nearest(start - swing), signal.nearest(start + swing))
        bindings[signal.name] = staged([ends[(stage // 2 + number + 1) % 2] for stage in range(_STAGES)])
    for one in model.parameters:
        bindings[one.name] = f"({one.min!r}) + {one.max - one.min!r} * time / {d.stop_time!r}"
    walk: list[Transition] = []
    while len(walk) < _STAGES - 1 and (exits := model.exits(walk[-1].target if walk else model.initial_mode)):
        walk.append(exits[len(walk) % len(exits)])
    if switching := model.switching:
        labels = [step.target for step in walk] if switching.chooses_mode else [*switching.choices] * _STAGES
        positions = [switching.start, *(switching.positions_of(label)[0] for label in labels[: _STAGES - 1])]
        for switch, values in zip(switching.switches, zip(*positions, strict=True), strict=True):
            bindings[switch.name] = staged([switch.text(value) for value in values])
    elif not model.fires_itself:
        for event, port in zip(model.events, d.counters, strict=True):
            if any(step.event == event for step in walk):
                pulses = (f"time >= {gap * k!r} and time < {gap * (k + 0.5)!r}" for k in range(1, len(walk) + 1))
                bindings[d.unused_name(f"use_{port.name}")] = "true"
                bindings[port.name] = " or ".join(
                    p for p, step in zip(pulses, walk, strict=True) if step.event == event
                )
    return bindings
