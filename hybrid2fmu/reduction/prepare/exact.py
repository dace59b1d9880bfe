"""Take every exact step that a model needs before it can have Gramians."""

from dataclasses import replace

import numpy as np

from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.frequency import is_stable
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.large.energy import PROJECTED_FROM
from hybrid2fmu.reduction.prepare import descriptor
from hybrid2fmu.reduction.prepare.dead import without_dead
from hybrid2fmu.reduction.prepare.deflation import deflated
from hybrid2fmu.reduction.prepare.prepared import Prepared
from hybrid2fmu.reduction.prepare.sampled import as_given, in_continuous_time
from hybrid2fmu.reduction.prepare.split import with_lasting_poles_split
from hybrid2fmu.reduction.prepare.unused import without_unused

_LARGEST_SPLIT = 3000
_ALL_POLES_UP_TO = 1000


def exactly_reduced(model: HybridModel, only_if_needed: bool) -> Prepared:
    """Without algebraic equations, dead states, or poles that do not decay, as far as that is valid.

    ``only_if_needed`` leaves a model whose modes are stable as it is, dead states and all.
    """
    prepared = as_given(model)
    if steps := descriptor.steps_for(model):
        for step in steps:
            prepared = prepared.then(step)
        modes = regular(model).modes
        sizes = {mode.name: mode.size for mode in prepared.system.modes.values()}
        names = {model.numbers[name]: own for name in sizes if len(own := modes[name].states or ()) == sizes[name]}
        left = f"{model.size:,} equations leave {max(sizes.values()):,} states"
        prepared = replace(prepared, names=names).noting(f"E is singular. The algebraic part was eliminated: {left}.")
    if not (only_if_needed and _is_stable(prepared)):
        prepared = without_unused(prepared)
    if not model.sample_time and (rest := deflated(prepared)) is not prepared:
        return rest
    for step_for_lasting_poles in (without_dead, with_lasting_poles_split):
        if prepared.model.size <= _LARGEST_SPLIT and not _is_stable(prepared):
            prepared = step_for_lasting_poles(prepared)
    return in_continuous_time(prepared)


def _is_stable(prepared: Prepared) -> bool:
    """Of a large sparse mode only the slowest poles are looked at. The Gramian search refuses any other."""
    if prepared.is_discrete:
        flows = (mode.explicit.A.high for mode in prepared.system.modes.values())
        return all(is_stable(np.linalg.eigvals(A), is_discrete=True) for A in flows)
    if prepared.model.size > PROJECTED_FROM and prepared.energy:
        return True
    is_small = prepared.model.size <= _ALL_POLES_UP_TO
    return all(is_stable(each.all_poles() if is_small else each.poles) for each in prepared.responses.values())
