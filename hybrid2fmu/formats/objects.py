"""To and from the state-space objects of python-control and scipy.signal."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.foreign.assembly import assemble
from hybrid2fmu.formats.foreign.layouts import System
from hybrid2fmu.formats.importing import switched_system
from hybrid2fmu.model.system import HybridModel


def from_state_space(systems: Any, name: str = "model") -> HybridModel:
    """A model from one continuous-time system, or a switched system from a list or a dict of them.

    For an automaton of your own, pass the result's ``modes`` to HybridModel with the transitions.
    """
    if not isinstance(systems, Mapping):
        listed = systems if isinstance(systems, Sequence) else [systems]
        systems = {f"mode{number}": system for number, system in enumerate(listed, 1)}
    members = {}
    for label, system in systems.items():
        with located(label):
            if getattr(system, "dt", None):
                raise InputError("the system is discrete-time. Convert it to continuous time first.")
            system = system.to_ss() if hasattr(system, "to_ss") else system
            if not all(hasattr(system, letter) for letter in "ABCD"):
                raise InputError(f"a {type(system).__name__} is not a linear system. Give a StateSpace object.")
            lists = {f"{side}_names": list(getattr(system, f"{side}_labels", [])) for side in ("input", "output")}
            members[label] = assemble(
                System({key: np.asarray(getattr(system, key)) for key in "ABCD"}, label, lists=lists)
            )
    if not members:
        raise InputError("there is no system. Give at least one.")
    return switched_system(name, members)


def to_scipy(model: HybridModel) -> dict[str, Any]:
    """Each mode as a ``scipy.signal.StateSpace``, with E absorbed."""
    from scipy.signal import StateSpace

    return {name: StateSpace(*map(np.array, (*mode.explicit, mode.C, mode.D))) for name, mode in model.modes.items()}


def to_control(model: HybridModel) -> dict[str, Any]:
    """Each mode as a python-control ``StateSpace``, with E absorbed and the signals' names."""
    try:
        import control
    except ImportError:
        raise InputError("this needs python-control. Run: python -m pip install control") from None
    labels = {side: [signal.name for signal in getattr(model, side)] for side in ("inputs", "outputs")}
    return {name: control.ss(*mode.explicit, mode.C, mode.D, **labels) for name, mode in model.modes.items()}
