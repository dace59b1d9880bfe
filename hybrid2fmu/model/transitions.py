"""The transitions between a model's modes, and their validation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.model import matrices, names
from hybrid2fmu.model.matrices import Array, Matrix, as_matrix, dense, require_shape
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.signals import is_finite


@dataclass(frozen=True, eq=False)
class Transition:
    """``event`` leads from mode ``source`` to mode ``target``, and x⁺ = reset · x. None is the identity.

    The model fires it by itself once the guard ``when`` is true and the mode has lasted ``after`` seconds, as far
    as these are given. With ``warn``, the guard marks the edge of what the model knows: the transition leads back to
    its own mode, and all that it does is to warn the host, once in a run.
    """

    source: str
    event: str
    target: str
    reset: Matrix | None = None
    when: str | None = None
    after: float | None = None
    warn: bool = False

    @property
    def fires_itself(self) -> bool:
        """Whether it has a guard or a timer."""
        return self.when is not None or self.after is not None

    @property
    def changes_nothing(self) -> bool:
        """Whether it changes neither the mode nor the state."""
        return self.source == self.target and self.reset is None

    @property
    def idle(self) -> bool:
        """The same as ``changes_nothing``."""
        return self.changes_nothing

    def matrix(self, size: int) -> Array:
        """The reset as a dense matrix, given the size of the source mode."""
        return np.eye(size) if self.reset is None else dense(self.reset)

    def __str__(self) -> str:
        return f"{self.source} --{self.event}--> {self.target}"


def checked_seconds(value: float | None, key: str) -> float | None:
    """A period, or None."""
    if value is not None and (not is_finite(value) or value <= 0):
        raise InputError(f"{key} is {value!r}. Give a number of seconds above zero, or leave it out.")
    return None if value is None else float(value)


def checked_transitions(steps: Iterable[Transition], modes: Mapping[str, Mode]) -> tuple[Transition, ...]:
    """The transitions, with each identity reset as None. With no reset, named states keep their values."""
    checked: dict[tuple[str, str], Transition] = {}
    for number, step in enumerate(steps, 1):
        with located(f"transition {number} ({step})"):
            if not isinstance(step, Transition):
                raise InputError("this is no Transition. Write Transition(source, event, target, reset).")
            names.require_identifier(step.event, "the event", names.EVENT_PREFIX)
            for end in (step.source, step.target):
                if not isinstance(end, str) or end not in modes:
                    raise unknown("mode", end, modes)
            if (step.source, step.event) in checked:
                raise InputError(f"a duplicate of {checked[step.source, step.event]}. Remove one of them.")
            source, target = modes[step.source], modes[step.target]
            shape, has_moved = (target.size, source.size), _has_moved_states(source, target)
            if step.reset is not None:
                reset = as_matrix(step.reset, "reset")
                require_shape(reset, shape, "reset", "it maps the states of the source to those of the target")
                step = replace(step, reset=None if matrices.is_identity(reset) and not has_moved else reset)
            elif shape[0] != shape[1]:
                raise InputError(f"the modes differ in size. Add a {shape[0]}x{shape[1]} reset matrix.")
            elif has_moved:
                step = replace(step, reset=_reset_by_name(source.states or (), target.states or ()))
            step = replace(step, after=checked_seconds(step.after, "after"))
            if step.warn not in (False, True) or (
                step.warn and (step.after or not (step.when and step.changes_nothing))
            ):
                raise InputError(
                    "warn = true is for a transition that has a guard, leads back to its own mode, and has no reset "
                    "and no timer. Mend it, or remove warn."
                )
            if step.fires_itself and step.changes_nothing and not step.warn:
                raise InputError(
                    "it changes neither the mode nor the state. Give it a reset, or remove when and after."
                )
            checked[step.source, step.event] = step
    return tuple(checked.values())


def _has_moved_states(source: Mode, target: Mode) -> bool:
    """Whether a state's name has another place in the target, so that no reset and the identity are two things."""
    if not (source.states and target.states) or source.states == target.states:
        return False
    known = set(target.states)
    return any(ours != theirs and ours in known for ours, theirs in zip(source.states, target.states, strict=False))


def _reset_by_name(source: Sequence[str], target: Sequence[str]) -> Matrix:
    """Each named state keeps its value."""
    if differing := sorted(set(source) ^ set(target)):
        raise InputError(
            f"the states of the two modes differ in their names ({', '.join(differing[:10])}) and in their order. Give "
            "them the same names, or give a reset matrix."
        )
    place = {name: index for index, name in enumerate(source)}
    return sparse.csr_array(sparse.identity(len(place)))[[place[name] for name in target]]
