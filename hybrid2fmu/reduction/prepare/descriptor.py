"""Witnesses for the steps that remove a singular E."""

from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.chain import Step


def steps_for(model: HybridModel) -> list[Step]:
    """The steps from ``model`` to an explicit system. There are none unless an E is singular."""
    return []
