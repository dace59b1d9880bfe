"""Take every exact step that a model needs before it can have Gramians."""

from dataclasses import replace

import numpy as np

from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.frequency import is_stable
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.findings import finding
from hybrid2fmu.reduction.transforms import descriptor
from hybrid2fmu.reduction.transforms.deflation import deflated
from hybrid2fmu.reduction.transforms.hidden_states import without_hidden_states
from hybrid2fmu.reduction.transforms.sampled import in_continuous_time
from hybrid2fmu.reduction.transforms.split import with_marginal_poles_split
from hybrid2fmu.reduction.transforms.stage import Stage
from hybrid2fmu.reduction.transforms.unused import without_unused


def exactly_reduced(stage: Stage, only_if_needed: bool = False) -> Stage:
    """Without algebraic equations, uncontrollable or unobservable states, or poles that do not decay, where valid.

    ``only_if_needed`` leaves all the states of a model whose modes are stable.
    """
    stage = without_algebraic_part(stage)
    if not (only_if_needed and _is_stable(stage)):
        stage = without_unused(stage)
    if not stage.original.sample_time and (rest := deflated(stage)) is not stage:
        return rest
    for transform in (without_hidden_states, with_marginal_poles_split):
        if stage.model.size <= policy.LARGEST_SPLIT and not _is_stable(stage):
            stage = transform(stage)
    return in_continuous_time(stage)


def without_algebraic_part(stage: Stage) -> Stage:
    """With an invertible E in every mode."""
    model = stage.original
    if not (steps := descriptor.steps_for(model)):
        return stage
    for step in steps:
        stage = stage.then(step)
    modes = regular(model).modes
    sizes = {mode.name: mode.size for mode in stage.system.modes.values()}
    names = {model.numbers[name]: own for name in sizes if len(own := modes[name].states or ()) == sizes[name]}
    note = finding("algebraic_part", equations=model.size, states=max(sizes.values()))
    return replace(stage, names=names).noting(note)


def _is_stable(stage: Stage) -> bool:
    """Of a large sparse mode only the slowest poles are looked at. The Gramian search refuses any other."""
    if stage.is_discrete:
        flows = (mode.explicit.A.high for mode in stage.system.modes.values())
        return all(is_stable(np.linalg.eigvals(A), is_discrete=True) for A in flows)
    if stage.model.size > policy.PROJECTED_FROM and stage.energy:
        return True
    is_small = stage.model.size <= policy.ALL_POLES_UP_TO
    return all(is_stable(each.all_poles() if is_small else each.poles) for each in stage.responses.values())
