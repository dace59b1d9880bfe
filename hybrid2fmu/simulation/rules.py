"""A model's guards and timers, in terms of each mode's own [x; u]."""

import numpy as np
from scipy import sparse

from hybrid2fmu.model import matrices, names
from hybrid2fmu.model.parameters import all_corners
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition
from hybrid2fmu.simulation.run import Rule


def rules_of(model: HybridModel) -> list[list[Rule]]:
    """By mode, in the order of the transitions. No E is singular. With offsets, u ends in an entry held at 1."""
    own = [step for step in model.transitions if step.fires_itself]
    return [[_rule(model, step) for step in own if step.source == name] for name in model.modes]


def shortest_time(model: HybridModel) -> float:
    """About the shortest time constant of any mode, but at most a second."""
    rates = [1.0]
    for mode in all_corners(model.modes.values()):
        masses = 1.0 if mode.E is None else abs(mode.E).sum(axis=1)
        # The products of opposite entries do not depend on the states' units.
        pairs = sparse.csr_array(mode.A).multiply(sparse.csr_array(mode.A.T))
        rates.append(float((np.sqrt(abs(pairs).sum(axis=1)) / masses).max()))
    return 1 / max(rates)


def time_unit(model: HybridModel) -> float:
    """What the allowances for round-off in time are shares of: a second, or less for a very fast model."""
    return 1.0 if model.sample_time or not model.fires_itself else min(1.0, 1e4 * shortest_time(model))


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
    kind = guard is not None, guard is not None and guard.is_strict
    return Rule(model.events.index(step.event), label, step.after or 0.0, row, rate, constant, *kind, step.warn)
