"""To and from the state-space objects of python-control and scipy.signal."""

import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from types import SimpleNamespace
from typing import Any

import numpy as np

from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.foreign.account import warn
from hybrid2fmu.formats.foreign.assembly import assemble
from hybrid2fmu.formats.foreign.found import System
from hybrid2fmu.formats.foreign.joining import switched_system
from hybrid2fmu.formats.foreign.layouts import find_systems
from hybrid2fmu.formats.readers.variables import Text, Variables
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.matrices import Array, as_matrix
from hybrid2fmu.model.system import HybridModel

log = logging.getLogger(__name__)


def from_state_space(systems: Any, name: str = "model") -> HybridModel:
    """Make a model from the linear systems of python-control or scipy.signal.

    For an automaton of your own, pass the result's ``modes`` to ``HybridModel`` with the transitions.

    Args:
        systems: One system, or a list or a dict of them, which make a switched system.
        name: The model's name.

    Returns:
        The ``HybridModel``.

    Raises:
        InputError: An object is no linear system, or the systems differ in size or sample time.

    Example:
        from scipy.signal import lti

        model = h.from_state_space({"slow": lti([1], [1, 1]), "fast": lti([1], [1, 5])})
    """
    if not isinstance(systems, Mapping):
        listed = systems if isinstance(systems, Sequence) else [systems]
        systems = {f"mode{number}": system for number, system in enumerate(listed, 1)}
    members = {}
    for label, system in systems.items():
        with located(label):
            if (period := getattr(system, "dt", None) or None) is True:
                raise InputError("the system is discrete-time, with no sample time. Give it a dt in seconds.")
            system = _state_space(system)
            if not all(hasattr(system, letter) for letter in "ABCD"):
                raise InputError(f"a {type(system).__name__} is not a linear system. Give a StateSpace object.")
            members[label] = assemble(replace(_system(system, label), sampling=None), sample_time=period)
    if not members:
        raise InputError("there is no system. Give at least one.")
    return switched_system(name, members)


def _state_space(system: Any) -> Any:
    try:
        if type(system).__name__.startswith("ZerosPolesGain"):
            return _cascade(np.asarray(system.zeros), np.asarray(system.poles), system.gain)
        return system.to_ss() if hasattr(system, "to_ss") else system
    except InputError:
        raise
    except (ValueError, NotImplementedError) as error:
        raise InputError(
            f"it has no state-space form ({str(error).rstrip('.')}). With more zeros than poles, as in an ideal PID "
            "controller, add a fast pole for each that is missing."
        ) from None


def _cascade(zeros: Array, poles: Array, gain: float) -> SimpleNamespace:
    """Sections of first and second order in series. One polynomial of them all would lose small or clustered roots."""
    if len(zeros) > len(poles):
        raise ValueError("the transfer function is improper")
    below, above = _factors(poles), _factors(zeros)
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    for denominator, numerator in zip_longest(below, above, fillvalue=np.ones(1)):
        size, numerator = len(denominator) - 1, np.pad(numerator, (len(denominator) - len(numerator), 0))
        own_A, own_B = np.vstack([-denominator[1:], np.eye(size - 1, size)]), np.eye(size, 1)
        own_C = numerator[1:] - numerator[0] * denominator[1:]
        A = np.block([[A, np.zeros((len(A), size))], [own_B @ C, own_A]])
        B, C, D = np.vstack([B, own_B @ D]), np.hstack([numerator[0] * C, own_C[None]]), numerator[0] * D
    return SimpleNamespace(A=A, B=B, C=gain * C, D=gain * D)


def _factors(roots: Array) -> list[Array]:
    """Real quadratics with these roots, from the smallest up, and last one linear factor if a root is left over."""
    is_real = np.abs(roots.imag) <= 1e-12 * np.abs(roots)
    real, upper = sorted(roots[is_real].real, key=abs), roots[~is_real & (roots.imag > 0)]
    if len(real) + 2 * len(upper) != len(roots):
        raise InputError("its complex poles and zeros do not come in conjugate pairs. Give a real system.")
    groups = [[root, root.conjugate()] for root in upper] + [real[at : at + 2] for at in range(0, len(real), 2)]
    return [np.poly(group).real for group in sorted(groups, key=lambda group: (-len(group), abs(group[0])))]


def _system(system: Any, label: str) -> System:
    """The object's attributes mean what a file's variables of those names do."""
    variables: Variables = {}
    for key, value in getattr(system, "__dict__", {}).items():
        if isinstance(value, str):
            variables[key] = Text((value,))
        elif isinstance(value, list | tuple) and value and all(isinstance(item, str) for item in value):
            variables[key] = Text(tuple(value))
        elif isinstance(value, int | float | np.ndarray | np.number | list | tuple):
            with suppress(ValueError):  # a ragged list is nothing that we look for
                variables[key] = np.atleast_2d(value)
    variables = {key: value for key, value in variables.items() if not key.startswith("_")}
    for key in "ABCDE":
        if (value := getattr(system, key, None)) is not None:
            variables[key] = as_matrix(value, key)
    for side in ("input", "output", "state"):
        labels = list(getattr(system, f"{side}_labels", None) or [])
        # python-control numbers the states that have no names.
        if labels and not (side == "state" and all(re.fullmatch(r"x\[[0-9]+\]", name) for name in labels)):
            variables[f"{side}_names"] = Text(tuple(labels))
    found = find_systems(variables, letters={key: key for key in "ABCDE" if key in variables})[0]
    warn(label, variables, [found], [])
    return replace(found, place=label, triangles="keep")


def _ordinary(model: HybridModel) -> dict[str, tuple[Array, ...]]:
    """A, B, C and D of each mode, which is all that a state-space object holds."""
    if model.has_offsets:
        log.warning("A state-space object holds no offsets, so they are left out: it responds to the inputs alone.")
    return {name: (*mode.explicit, mode.C, mode.D) for name, mode in regular(model).modes.items()}


def _period(model: HybridModel) -> dict[str, float]:
    return {"dt": model.sample_time} if model.sample_time else {}


def to_scipy(model: HybridModel) -> dict[str, Any]:
    """Give each mode as a ``scipy.signal.StateSpace``. E is absorbed, and offsets are left out with a warning.

    Args:
        model: The model.

    Returns:
        A dict of systems, by mode.

    Raises:
        InputError: The model is too large for dense matrices.

    Example:
        model = h.load("models/gosea.toml")
        print(h.to_scipy(model)["q1"].A)
    """
    from scipy.signal import StateSpace

    return {name: StateSpace(*map(np.array, parts), **_period(model)) for name, parts in _ordinary(model).items()}


def to_control(model: HybridModel) -> dict[str, Any]:
    """Give each mode as a python-control ``StateSpace``, as ``to_scipy`` does, with the names of its signals.

    Args:
        model: The model.

    Returns:
        A dict of systems, by mode.

    Raises:
        InputError: python-control is not installed, or the model is too large for dense matrices.

    Example:
        model = h.load("models/gosea.toml")
        print(h.to_control(model)["q1"].poles())
    """
    try:
        import control
    except ImportError:
        raise InputError("this needs python-control. Run: python -m pip install control") from None
    labels = {side: [signal.name for signal in getattr(model, side)] for side in ("inputs", "outputs")}
    return {name: control.ss(*parts, **labels, dt=model.sample_time or 0) for name, parts in _ordinary(model).items()}
