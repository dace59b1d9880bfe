"""Gramians under a dwell time where every reset is the identity, by way of one matrix between all modes.

If H ≤ P ≤ μ H in every mode, every jump holds, however many there are. Given H, one Lyapunov solve gives a mode
its P above H. H then grows until no P passes μ H. The pairs of modes may allow a smaller μ than any H does, so
this is for models whose pairs are too many to sweep.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.algebra import drift, flow_scale, root, symmetric
from hybrid2fmu.reduction.balancing import balance_modes
from hybrid2fmu.reduction.gramians.iteration import Metric
from hybrid2fmu.reduction.gramians.screen import objection
from hybrid2fmu.reduction.gramians.solution import Settings, Solution
from hybrid2fmu.reduction.inequalities.problem import Gramians, Problem, Stalled, formulate
from hybrid2fmu.reduction.inequalities.scaling import equilibrate
from hybrid2fmu.reduction.orders import Goal
from hybrid2fmu.threads import checkpoint

_MARGINS = (1e-13, 1e-11, 1e-9, 1e-7)
_MOST_ROUNDS = 40
_OVERSHOOT = 1.1
"""H grows by this much more than it must, so that the rounds come to an end."""
_PATIENCE = 6


def as_one_node(model: HybridModel) -> Problem:
    """The flows of every reachable mode, in one set of well-scaled states."""
    names = model.reachable
    joined = HybridModel(model.name, {f"m{number}": model.modes[name] for number, name in enumerate(names)})
    plain = equilibrate(formulate(joined), joined)
    return replace(plain, places=dict.fromkeys(names, plain.places["m0"])).covering(
        model.initial_mode, model.initial_state
    )


class HubSolver:
    """The Gramians of ``model`` for one decay rate and jump gain. ``flows`` comes from ``as_one_node``."""

    def __init__(self, model: HybridModel, flows: Problem, settings: Settings, decay: float, jump_gain: float) -> None:
        self.model, self.settings, self.decay, self.jump_gain = model, settings, decay, jump_gain
        shift = decay * np.eye(model.size)
        self.problem = replace(flows, flows=[replace(flow, A=flow.A + shift) for flow in flows.flows])

    def solve(self, goal: Goal, refine: bool | None) -> Solution:
        """The Gramians are not tuned, so they serve every goal."""
        if isinstance(self._found, Stalled):
            raise self._found
        return self._found.for_goal(goal)

    def require_feasible(self) -> None:
        """Raise Stalled unless Gramians are found."""
        if isinstance(self._found, Stalled):
            raise self._found

    @cached_property
    def _found(self) -> Solution | Stalled:
        try:
            with np.errstate(all="ignore"):
                P, Q = self._screened(self.problem, "P"), self._screened(self.problem.dual, "Q")
        except Stalled as failure:
            return failure
        except (np.linalg.LinAlgError, ValueError) as error:
            return Stalled(f"the linear algebra broke down ({error})")
        certificate = Certificate(P=P, Q=Q, decay=self.decay, jump_gain=self.jump_gain)
        whole = Goal(dict.fromkeys(self.model.reachable, self.model.size))
        return Solution.of(certificate, balance_modes(self.model, certificate), "iteration", whole)

    def _screened(self, side: Problem, letter: str) -> Mapping[int, Array]:
        failure = "no margin is wide enough"
        for margin in (margin for margin in _MARGINS if margin >= self.settings.least_margin):
            pairs = zip(side.places.items(), _rounds(side, self.jump_gain, margin), strict=True)
            found = {self.model.numbers[name]: symmetric(at.back @ P @ at.back.T) for (name, at), P in pairs}
            if not (failure := objection(self.model, found, letter, self.decay, self.jump_gain)):
                return found
        raise Stalled(f"its result did not pass the check: {failure}")


def _rounds(side: Problem, jump_gain: float, margin: float) -> Gramians:
    """A Gramian for each flow, with every two within ``jump_gain`` of each other."""
    mean = sum(flow.lyapunov.solve(flow.B) for flow in side.flows) / len(side.flows) + side.start()[0]
    floor = margin * np.diag(mean.diagonal() + 1e-3 * (mean.diagonal().mean() or 1))
    H = side.start()[0] + (mean + 100 * floor) / jump_gain
    history: list[float] = []
    for number in range(_MOST_ROUNDS):
        factor = root(H)
        inverse = linalg.solve_triangular(factor, np.eye(len(H)), lower=True)
        weight, P = inverse.T @ inverse, []
        for flow in side.flows:
            room = margin * np.diag(flow_scale(flow.A, mean + floor + jump_gain * H) ** 2)
            metric = Metric(flow.lyapunov.adjoint().solve_full(weight))
            own = H + flow.lyapunov.solve(metric.excess(drift(flow.A, H) + flow.B @ flow.B.T + room)[0])
            P.append(own)
        relative = inverse @ np.array(P) @ inverse.T / jump_gain
        excess = np.linalg.eigvalsh(relative)[:, -1]
        history.append(float(excess.max()))
        checkpoint(f"round {number + 1}, the jump gain is passed {history[-1]:.3g} times")
        if history[-1] < 0.999:
            return P
        if len(history) > _PATIENCE and history[-1] - 1 > 0.9 * (min(history[:-_PATIENCE]) - 1):
            break
        grown = np.eye(len(H))
        for mode in np.argsort(-excess)[: (excess * _OVERSHOOT > 1).sum()]:
            values, vectors = np.linalg.eigh(_OVERSHOOT * relative[mode] - grown)
            grown = grown + (vectors * np.maximum(values, 0)) @ vectors.T
        H = symmetric(factor @ grown @ factor.T)
    raise Stalled("the iteration did not converge")
