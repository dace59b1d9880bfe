"""What each computed variable of an FMU may depend on. That is static, so it is the union over the modes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hybrid2fmu.exporters.description import Description, Variable
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.parameters import all_corners

_MOST_LISTED = 1_000_000
"""Longer lists of the derivatives' dependencies are left out, which means that they depend on everything."""


@dataclass(frozen=True)
class Unknown:
    """A computed variable, and the references that it may depend on while running and while initialising."""

    variable: Variable
    running: Sequence[int] | None
    initial: Sequence[int] | None


def output_unknowns(d: Description) -> list[Unknown]:
    """In Co-Simulation alone an event acts only in the next step, so no output depends on it at once."""
    modes, triggers = all_corners(d.model.modes.values()), _triggers(d)
    resets = any(step.reset is not None for step in d.model.transitions)
    reads = np.any([np.pad(mode.C != 0, ((0, 0), (0, d.model.size - mode.size))) for mode in modes], axis=0)
    unknowns = []
    rows = [np.hstack([mode.C, mode.D]) for own in d.linear_corners for mode in own]
    readouts = [[np.hstack([mode.C, mode.D]) for mode in own] for own in d.linear_corners]
    for number, (variable, fed, read) in enumerate(zip(d.outputs, _feeds(d), reads, strict=True)):
        varies = any(not np.array_equal(own[0][number], one[number]) for own in readouts for one in own)
        direct = _chosen(d.inputs, fed) + [parameter.reference for parameter in d.parameters if varies]
        # A switch keeps the state. Naming it for an output that no mode reads otherwise would make a controller that
        # drives it from this output look like an algebraic loop.
        is_steady = d.switches and not resets and all(np.array_equal(rows[0][number], one[number]) for one in rows)
        everything = sorted({*direct, *(() if is_steady else triggers), *_chosen(d.states, read | resets)})
        if variable.causality == "output":
            unknowns.append(Unknown(variable, everything if d.with_states else direct, everything))
    at_once = triggers if d.with_states else []
    told = [variable for variable in (d.mode, d.discrete_output, *d.mode_outputs) if variable.causality == "output"]
    return unknowns + [Unknown(variable, at_once, triggers) for variable in told]


def derivative_unknowns(d: Description) -> list[Unknown]:
    """Solving with E is taken to fill a mode's matrices."""
    size, inputs = len(d.states), len(d.inputs)
    pattern = sparse.csr_array((size, inputs + size), dtype=bool)
    for mode in all_corners(d.model.modes.values()) if size else ():
        own = sparse.hstack([sparse.csr_array(mode.B != 0), sparse.csr_array(mode.A != 0)], format="csr")
        if mode.E is not None and sparse.csr_array(mode.E != 0).nnz > np.count_nonzero(mode.E.diagonal()):
            own = sparse.csr_array(np.ones(own.shape, bool))
        own.resize(pattern.shape)
        pattern += own
    if pattern.nnz > _MOST_LISTED:
        return [Unknown(variable, None, None) for variable in d.derivatives]
    knowns, triggers = np.array([variable.reference for variable in d.inputs + d.states]), _triggers(d)
    triggers += [variable.reference for variable in d.parameters]
    rows = (knowns[columns].tolist() for columns in np.split(pattern.indices, pattern.indptr[1:-1]))
    listed = [sorted({*row, *triggers}) for row in rows]
    return [Unknown(variable, own, own) for variable, own in zip(d.derivatives, listed, strict=False)]


def indicator_unknowns(d: Description) -> list[Unknown]:
    """The guard that an indicator stands for changes with the mode."""
    knowns = d.inputs + d.parameters + d.states if d.model.guards else []
    listed = sorted(variable.reference for variable in knowns + d.triggers if variable.causality != "parameter")
    return [Unknown(variable, listed, listed) for variable in d.indicators]


def _feeds(d: Description) -> Array:
    return np.asarray(np.any([mode.D != 0 for mode in all_corners(d.model.modes.values())], axis=0))


def _triggers(d: Description) -> list[int]:
    """The inputs that can change the mode. In Event Mode a guard on a Real input acts at once."""
    guards, feeds = d.model.guards.values() if d.with_states else (), _feeds(d)
    guarded = np.any(
        [feeds[0] & False, *((one.inputs != 0) | feeds[one.outputs != 0].any(axis=0) for one in guards)], axis=0
    )
    others = d.triggers + (d.parameters if guards else [])
    return _chosen(d.inputs, guarded) + [variable.reference for variable in others if variable.causality == "input"]


def _chosen(variables: Sequence[Variable], flags: Iterable[bool]) -> list[int]:
    return [variable.reference for variable, flag in zip(variables, flags, strict=False) if flag]
