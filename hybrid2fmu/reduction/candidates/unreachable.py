"""Modes that no event reaches are no part of any bound. Each is balanced alone, so that it is small too."""

from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from hybrid2fmu.model.frequency import Response, is_stable
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition
from hybrid2fmu.proof.system import System
from hybrid2fmu.proof.vertices import vertex_names
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.candidates.orders import orders_for
from hybrid2fmu.reduction.candidates.summed import summed_balancings
from hybrid2fmu.reduction.candidates.truncation import project
from hybrid2fmu.reduction.projection.energy import dissipated_energy
from hybrid2fmu.reduction.projection.krylov import KrylovBasis
from hybrid2fmu.reduction.projection.pencils import Pencils
from hybrid2fmu.reduction.request import Goal, Request
from hybrid2fmu.reduction.transforms.stage import Stage


@dataclass(frozen=True, eq=False)
class Unreachable:
    """The ``bases`` of those modes, and the Hankel singular ``values`` of those that have any."""

    bases: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)

    @staticmethod
    def of(stage: Stage, goal: Goal, request: Request) -> "Unreachable":
        """The vertices of one mode share a basis. A mode that is not stable, or is sampled, is kept whole."""
        model, found = stage.model, Unreachable()
        siblings = vertex_names(request.model).values() if request.model.parameters else ([one] for one in model.modes)
        for names in (names for names in siblings if names[0] not in model.routes):
            cycle = [Transition(name, "next", following) for name, following in pairwise([*names, names[0]])]
            alone = HybridModel(model.name, {name: model.modes[name] for name in names}, cycle)
            with suppress(np.linalg.LinAlgError):
                if not stage.original.sample_time:
                    found._add(alone, goal)
            if names[0] not in found.bases:
                found.bases.update(dict.fromkeys(names, (np.eye(alone.size),) * 2))
        return found

    def _add(self, alone: HybridModel, goal: Goal) -> None:
        names, large = list(alone.modes), _krylov_bases(alone, goal)
        small = project(alone, dict.fromkeys(names, large)) if large else alone
        if not all(is_stable(Response(mode).all_poles()) for mode in small.modes.values()):
            return
        balancings = summed_balancings(small, [names])
        balancing, order = balancings[names[0]], orders_for(goal, balancings)[names[0]]
        self.values.update(dict.fromkeys(names, balancing.values))
        if order < alone.size:
            V, W = balancing.bases(order)
            self.bases.update(dict.fromkeys(names, (large[0] @ V, large[1] @ W) if large else (V, W)))


def _krylov_bases(alone: HybridModel, goal: Goal) -> tuple[Array, Array] | None:
    if alone.size <= policy.PROJECTED_FROM or not (energy := dissipated_energy(alone)):
        return None
    system = System.of(alone)
    pencils = Pencils.of(system, energy, np.eye(len(alone.modes)))
    assert pencils is not None
    basis, order = KrylovBasis.sketched(pencils, system), (goal.orders or {}).get(alone.initial_mode, 0)
    basis.converge(system, lambda: goal.tolerance / 10 or float(basis.singular_values()[order:].max(initial=0)))
    return basis.bases()
