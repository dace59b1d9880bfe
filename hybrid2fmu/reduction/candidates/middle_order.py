"""Truncate a dense model once to a middle order, so that the costly work is done on a small one.

The Gramians are those of A + αI and are not tuned. The step then has the a priori L2 bound, and a peak bound in closed
form: see ``proof/truncation.py``. The order is the least at which both are a small share of what the result will have.
"""

import logging
from dataclasses import replace

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.proof.truncation import Truncation
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.candidates.gramians import LMISearch
from hybrid2fmu.reduction.candidates.orders import orders_for
from hybrid2fmu.reduction.lmi.inequalities import shared_groups
from hybrid2fmu.reduction.lmi.solve import SWEEPS
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.reduction.request import Goal, Request
from hybrid2fmu.reduction.transforms.goals import ranges_of
from hybrid2fmu.reduction.transforms.stage import Stage

log = logging.getLogger(__name__)

_DECAY = 0.3
"""α, as a share of the slowest rate. More would inflate the Gramians, and less the peak bound."""
_MARGIN = 1e-12
"""The step has one try only, so its slack is well above the least that the proof might accept."""
_SHARE = 0.01
"""The share of the expected L2 error that this step may take."""
_LATER_RATIO = 12.0
"""About how far the result's peak bound is above its L2 bound, for an input of size 1, and twice that share of it."""


def at_middle_order(stage: Stage, goal: Goal, request: Request) -> tuple[Stage, Goal]:
    """After that truncation, where it pays and the model allows it. Else both are as they were."""
    if not _is_suited(stage, request):
        return stage, goal
    model = stage.model
    decay = -_DECAY * max(float(response.poles.real.max()) for response in stage.responses.values())
    log.info("Solving for the Gramians of a truncation to a middle order.")
    try:
        found = LMISearch(model, SWEEPS, _MARGIN, decay=decay).solve(goal, refine=False)
    except NotFound:
        return stage, goal
    balancing, numbers = found.balancings[model.initial_mode], list(stage.system.modes)
    asked = 0 if goal.orders is None else max(found.orders.values())
    allowed = _SHARE * (goal.tolerance or balancing.values[min(asked, len(balancing.values) - 1)])
    if ranges_of(stage.original):
        C = np.vstack([model.modes[name].C for name in model.reachable])
        speed = np.einsum("ij,ji->i", C, np.linalg.solve(found.certificate.Q[numbers[0]], C.T)).max()
        allowed /= max(1.0, float(np.sqrt(abs(speed) / (2 * decay))) / _LATER_RATIO)
    order = max(orders_for(Goal(None, allowed), found.balancings).values())
    if found.is_inflated or not asked < order <= min(
        policy.LARGEST_MIDDLE_SHARE * len(balancing.values), balancing.usable
    ):
        return stage, goal
    V, W = (dict.fromkeys(numbers, basis) for basis in balancing.bases(order))
    middle = replace(found.certificate, V=V, W=W, middle=V)
    try:
        smaller = stage.then(Truncation(dict.fromkeys(numbers, order), middle.P, middle.Q, None, V, decay))
    except CheckError:
        return stage, goal
    smaller = replace(smaller, names={}, last_exact=stage.exact, middle=middle)
    if goal.orders is None and goal.limits is None:
        goal = Goal(None, goal.tolerance - smaller.links[-1].gain)
    return smaller, goal


def _is_suited(stage: Stage, request: Request) -> bool:
    """The peak bound needs one Gramian for all modes. One mode alone is cheap at any order."""
    model = stage.model
    size = max(mode.size for mode in stage.system.modes.values())
    if size < policy.MIDDLE_ORDER_FROM or stage.projected or not model.live_transitions:
        return False
    if not request.selects_by_gain_bound or request.solver not in ("auto", SWEEPS.name):
        return False
    if request.dwell_time or request.horizon or request.match_dc:
        return False
    has_resets = any(jump.reset is not None for jump in stage.system.jumps)
    return not has_resets and len(shared_groups(model)) == 1 and stage.is_stable
