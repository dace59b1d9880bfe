"""The least L2 gain that a quadratic storage function can show for a hybrid model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.algebra import drift, is_positive_definite
from hybrid2fmu.reduction.inequalities.equalities import ROUNDED, eliminate
from hybrid2fmu.reduction.inequalities.problem import Gramians, Problem, formulate

FEWEST_EVALUATIONS = 150


@dataclass(frozen=True)
class Effort:
    """What a search may spend, and the share of γ that is worth another round.

    Work is n³, summed over all inequalities and evaluations; 1e9 of it takes about a second. It is counted,
    not timed, so that the result does not depend on the machine's load.
    """

    work: float = 1.5e10
    accuracy: float = 0.02
    most_evaluations: int = 600
    most_unknowns: int = 3600
    """For the interior point, which then takes about half a minute on an error system of 84 states."""
    least_margin: float = 0.0
    """The slack that covers the round-off between the search's error system and the proof's."""

    def evaluations(self, side: Problem) -> int:
        """How often the inequalities of ``side`` may be evaluated."""
        return int(np.clip(self.work / side.work, FEWEST_EVALUATIONS, self.most_evaluations))


@dataclass(frozen=True, eq=False)
class GainProblem:
    """Find S for each node of ``side``, and the least γ, such that S meets the jumps and, in every flow,

        [ Aᵀ S + S A + Cᵀ C    S B + Cᵀ D  ]
        [         ·            Dᵀ D − γ² I ]  < 0.

    ``side`` is the observability side of the Gramian problem, so its flows hold Aᵀ, Cᵀ and Bᵀ. The start asks
    for sᵀ S s ≤ γ² as well. The model is scaled so that S is near the identity and γ is at least about 1.
    A γ above ``ceiling`` is of no use.
    """

    side: Problem
    feedthroughs: Sequence[Array]
    start_node: int
    start: Array
    ceiling: float
    effort: Effort

    @staticmethod
    def of(model: HybridModel, decay: float, jump_gain: float, ceiling: float, effort: Effort) -> GainProblem:
        """The problem for A + decay · I and resets divided by √jump_gain."""
        problem = eliminate(replace(formulate(model, decay, jump_gain), precision=ROUNDED))
        place = problem.places[model.initial_mode]
        feedthroughs = [model.modes[name].D for name in problem.places]
        return GainProblem(problem.dual, feedthroughs, place.node, place.into @ model.initial_state, ceiling, effort)

    def gain(self, S: Gramians) -> float:
        """The γ that S seems to show, or infinity. Only the proof's own figure counts."""
        square = float(self.start @ S[self.start_node] @ self.start)
        if not all(is_positive_definite(S[jump.target] - jump.image(S[jump.source])) for jump in self.side.jumps):
            return math.inf
        for flow, D in zip(self.side.flows, self.feedthroughs, strict=True):
            loss = -(drift(flow.A, S[flow.node]) + flow.B @ flow.B.T)
            if not is_positive_definite(loss):
                return math.inf
            coupling = linalg.solve_triangular(linalg.cholesky(loss), S[flow.node] @ flow.C.T + flow.B @ D, trans="T")
            square = max(square, float(np.linalg.norm(np.vstack([coupling, D]), 2)) ** 2)
        return math.sqrt(square)
