"""The Modelica backend: one model that needs no library."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from hybrid2fmu.exporters.description import Description
from hybrid2fmu.exporters.units import modelica_unit
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.rendering import render

MOST_REPEATS = 100
"""How often one event may fire at one instant. Some compilers accept only loops of fixed length."""


@dataclass(frozen=True)
class Constant:
    """A named matrix, padded with zeros to the size of the largest mode."""

    name: str
    values: Array

    @property
    def rows(self) -> list[str]:
        """Each row as text that keeps every bit."""
        return [", ".join(map(repr, row)) for row in self.values.tolist()]


def modelica_text(model: HybridModel) -> str:
    """The text of the model, with the inputs, outputs and event rules of the FMUs."""
    description = Description(model)
    model = description.model
    size, inputs, outputs = model.size, len(model.inputs) + model.has_offsets, len(model.outputs)

    def constant(name: str, matrix: Array, rows: int, columns: int) -> Constant:
        padding = (0, rows - matrix.shape[0]), (0, columns - matrix.shape[1])
        return Constant(description.unused_name(name), np.pad(matrix, padding))

    feeds_through = any(mode.D.any() for mode in description.linear_modes)
    modes = [
        {
            "A": constant(f"A_{number}", mode.explicit[0], size, size),
            "B": constant(f"B_{number}", mode.explicit[1], size, inputs),
            "C": constant(f"C_{number}", mode.C, outputs, size),
        }
        | ({"D": constant(f"D_{number}", mode.D, outputs, inputs)} if feeds_through else {})
        for number, mode in enumerate(description.linear_modes, 1)
    ]
    resets = {
        number: constant(f"reset_{number}", step.matrix(0), size, size)
        for number, step in enumerate(model.transitions, 1)
        if step.reset is not None
    }
    own = ("x", "u", "y", "after", "seen", "start", "take_event", "take_events")
    return render(
        "modelica/model.mo.j2",
        d=description,
        n=SimpleNamespace(**{name: description.unused_name(name) for name in own}),
        size=size,
        modelica_unit=modelica_unit,
        modes=modes,
        resets=resets,
        most_repeats=MOST_REPEATS,
    )
