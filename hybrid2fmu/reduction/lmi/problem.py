"""The one way to state an LMI: the ``Inequalities`` of a hybrid system, and an objective."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import is_positive_definite, lyapunov_operator
from hybrid2fmu.reduction.lmi.inequalities import Gramians, Inequalities
from hybrid2fmu.reduction.lmi.status import NotFound, Status
from hybrid2fmu.reduction.policy import Effort


@dataclass(frozen=True)
class Stability:
    """Any X > 0 that meets every inequality strictly with B = 0: a quadratic Lyapunov function of the hybrid system."""


@dataclass(frozen=True)
class SmallGramian:
    """A Gramian that serves every order: one of least trace or of least volume. The start is a Lyapunov function.

    The result needs a slack of ``margin`` times its terms. It may fall short of feasible by round-off: see ``repair``.
    """

    margin: float = 0.0


@dataclass(frozen=True, eq=False)
class WeightedTrace:
    """A Gramian with a small Σ tr(W P). The start is a ``SmallGramian``. A solver may take short first steps."""

    weights: Gramians
    takes_short_steps: bool = False


@dataclass(frozen=True)
class RelativeTrace:
    """A Gramian with a small tr(P₀⁻¹ P), where P₀ is the start at first and then each round's result.

    A direction in which P is small then counts as much as any other. The result is near to feasible or, if it
    ``settles``, feasible with room to spare. One that ``is_rough`` takes a third of the time, and is larger.
    """

    settles: bool = False
    is_rough: bool = False


@dataclass(frozen=True, eq=False)
class NarrowOutputs:
    """A Gramian with a small c P cᵀ for each row c of each C, times that output's ``importance``.

    ``score`` ranks the results, and is infinite for one that is not feasible. An iterative solver takes that many
    ``rounds``, and a few more unless it started from a feasible point. An exact solver adds a slack that is a small
    share of ``size``.
    """

    importance: Array
    score: Callable[[Gramians], float]
    rounds: int
    size: float = 0.0
    is_start_feasible: bool = False


@dataclass(frozen=True, eq=False)
class LeastGain:
    """The bounded real lemma: the least γ for which S meets the jumps and, in every mode,

        [ Aᵀ S + S A + Cᵀ C    S B + Cᵀ D  ]
        [         ·            Dᵀ D − γ² I ]  < 0.

    See Boyd, El Ghaoui, Feron and Balakrishnan, *Linear Matrix Inequalities in System and Control Theory*, 2.7.3. The
    inequalities are those of the observability Gramian, so they hold Aᵀ, Cᵀ and Bᵀ. The ``initial_state`` s of one node
    asks for sᵀ S s ≤ γ² as well. The system must be scaled so that S is near the identity and γ is at least about 1. A
    γ above ``ceiling`` is of no use, and ``least_margin`` is the slack that covers round-off in the system's matrices.
    """

    feedthroughs: Sequence[Array]
    initial_node: int
    initial_state: Array
    effort: Effort
    ceiling: float = math.inf
    least_margin: float = 0.0

    def gain(self, inequalities: Inequalities, S: Gramians) -> float:
        """The γ that S seems to show, or infinity. Only the proof's own figure counts."""
        square = float(self.initial_state @ S[self.initial_node] @ self.initial_state)
        if not all(is_positive_definite(S[jump.target] - jump.image(S[jump.source])) for jump in inequalities.jumps):
            return math.inf
        for flow, D in zip(inequalities.flows, self.feedthroughs, strict=True):
            dissipation = -(lyapunov_operator(flow.A, S[flow.node]) + flow.B @ flow.B.T)
            if not is_positive_definite(dissipation):
                return math.inf
            border = S[flow.node] @ flow.C.T + flow.B @ D
            coupling = linalg.solve_triangular(linalg.cholesky(dissipation), border, trans="T")
            square = max(square, float(np.linalg.norm(np.vstack([coupling, D]), 2)) ** 2)
        return math.sqrt(square)


Objective = Stability | SmallGramian | WeightedTrace | RelativeTrace | NarrowOutputs | LeastGain


@dataclass(frozen=True, eq=False)
class LMIProblem:
    """Find a matrix for each node that meets the ``inequalities``, and is good by the ``objective``."""

    inequalities: Inequalities
    objective: Objective


@dataclass(frozen=True, eq=False)
class LMIResult:
    """The ``unknowns`` if the status is SOLVED, and else the ``reason``."""

    status: Status
    unknowns: Gramians
    reason: str = ""

    def required(self) -> Gramians:
        """The unknowns, for a search that cannot go on without them. Else NotFound."""
        if self.status is not Status.SOLVED:
            raise NotFound(self.reason, self.status)
        return self.unknowns


class LMISolver:
    """A solver for some ``objectives``. Its ``name`` is what the record and ``--solver`` call it."""

    name: ClassVar[str]
    objectives: ClassVar[tuple[type[Objective], ...]]

    def solve(self, problem: LMIProblem, start: Gramians | None = None) -> LMIResult:
        """The unknowns, or a status that says why there are none."""
        try:
            with np.errstate(all="ignore"):
                return LMIResult(Status.SOLVED, self._unknowns(problem.inequalities, problem.objective, start))
        except NotFound as failure:
            return LMIResult(failure.status, [], failure.reason)
        except np.linalg.LinAlgError as error:
            return LMIResult(Status.ROUND_OFF, [], f"the linear algebra broke down ({error})")

    def _unknowns(self, inequalities: Inequalities, objective: Objective, start: Gramians | None) -> Gramians:
        raise NotImplementedError
