"""Witnesses for the steps that remove a singular E."""

import numpy as np

from hybrid2fmu.model.descriptor import pivots_of, regular
from hybrid2fmu.model.descriptor_deflation import Pivots
from hybrid2fmu.model.descriptor_index_one import Partition
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.chain import Step
from hybrid2fmu.proof.descriptor import Descriptor, IndexOne


def steps_for(model: HybridModel) -> list[Step]:
    """The steps from ``model`` to a system in the states of ``regular(model)``. None unless an E is singular."""
    if regular(model) is model:
        return []
    pivots = pivots_of(model)
    if pivots is None:
        modes = {model.numbers[name]: model.modes[name] for name in model.reachable}
        return [IndexOne({k: Partition.of(mode.E, mode.size).states.astype(float) for k, mode in modes.items()})]
    return [Descriptor({model.numbers[name]: _table(pivots[name]) for name in model.reachable if pivots[name]})]


def _table(rounds: list[Pivots]) -> Array:
    parts = [[np.full(len(one.states), k), one.states, one.equations, one.dependent] for k, one in enumerate(rounds)]
    return np.hstack(parts).T.astype(float)
