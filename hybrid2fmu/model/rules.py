"""A model's guards and timers, in terms of each mode's own [x; u]."""

import numpy as np

from hybrid2fmu.model import matrices, names
from hybrid2fmu.model.run import Rule
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition


def rules_of(model: HybridModel) -> list[list[Rule]]:
    """By mode, in the order of the transitions. No E is singular. With offsets, u ends in an entry held at 1."""
    own = [step for step in model.transitions if step.fires_itself]
    return [[_rule(model, step) for step in own if step.source == name] for name in model.modes]


def _rule(model: HybridModel, step: Transition) -> Rule:
    mode = model.modes[step.source].homogeneous if model.has_offsets else model.modes[step.source]
    row, rate = np.zeros((2, mode.size + mode.B.shape[1]))
    if guard := model.guards.get((step.source, step.event)):
        row += guard.outputs @ np.hstack([mode.C, mode.D])
        row[mode.size : mode.size + len(guard.inputs)] += guard.inputs
        if not model.sample_time:
            weights = row[: mode.size] if mode.E is None else matrices.solver(mode.E.T)(row[: mode.size])
            rate += np.concatenate([mode.A.T @ weights, weights @ mode.B])
    # Only identifiers, since the label becomes a string in generated code.
    label = f"{names.identifier(step.source)} --{step.event}--> {names.identifier(step.target)}"
    constant = guard.constant if guard else 0.0
    return Rule(model.events.index(step.event), label, step.after or 0.0, row, rate, constant, guard is not None)
