"""Invariant ellipsoids that hold the state of an error system, and are narrow along its outputs.

If (A + αI) P + P (A + αI)ᵀ + B Bᵀ ≤ 0 in every mode, then xᵀ P⁻¹ x ≤ |u|² / 2α for ever. See Abedor, Nagpal and
Poolla, *A linear matrix inequality approach to peak-to-peak gain minimization*. A second matrix, ``late``, bounds the
effect of old inputs apart: docs/guarantees.md has both arguments.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.peak import Box, from_states
from hybrid2fmu.reduction.algebra import is_positive_definite, largest_eigenvalue, lyapunov_operator, root
from hybrid2fmu.reduction.lmi.equalities import ROUNDED, eliminate
from hybrid2fmu.reduction.lmi.inequalities import FlowInequality, Gramians, Inequalities, formulate
from hybrid2fmu.reduction.lmi.problem import LMIProblem, LMISolver, NarrowOutputs
from hybrid2fmu.reduction.lmi.solve import LAGRANGIAN, solve, solvers_for
from hybrid2fmu.reduction.lmi.status import NotFound

_FLOORS = (3.0, 100.0)
"""A first guess has a floor this far above the modes' own Gramians along the outputs. The low one gives the narrower
ellipsoid if the modes are alike. If they are not, it has to swell, and swells far too much."""


@dataclass(frozen=True, eq=False)
class Found:
    """P, and perhaps ``late``, by node. They seem to give the ``bounds``."""

    P: Gramians
    late: Gramians | None
    fading: float
    bounds: Array


class EllipsoidSearch:
    """The search at one ``rate``. Only the proof's own figures count."""

    def __init__(self, model: HybridModel, box: Box, rate: float, decay: float, jump_gain: float) -> None:
        self.box, self.rate, self.jump_gain = box, rate, jump_gain
        self.inequalities = eliminate(replace(formulate(model, rate + decay, jump_gain), precision=ROUNDED))
        place = self.inequalities.embeddings[model.initial_mode]
        self.start_node, self.start = place.node, place.into @ model.initial_state
        self.passing = [
            np.abs(model.modes[name].D) @ box.half + np.abs(model.modes[name].D @ box.middle)
            for name in self.inequalities.embeddings
        ]

    def attempts(self) -> list[tuple[LMISolver, float]]:
        """The solvers to try in turn, each with the height of its first guess. Only the iterative one needs that."""
        solvers = solvers_for(LMIProblem(self.inequalities, NarrowOutputs(np.zeros(0), lambda _: 0.0, 0)))
        return [(solver, height) for solver in solvers for height in _FLOORS[: None if solver is LAGRANGIAN else 1]]

    def first(self, importance: Array, rounds: int, solver: LMISolver, height: float) -> Found:
        """An ellipsoid for the outputs, weighted by their ``importance``. Else NotFound."""
        side = self._driven(importance)
        own = side.start()
        for flow in side.flows:
            own[flow.node] += flow.lyapunov.solve(flow.B)
        size = max(float(np.linalg.norm(P, 2)) for P in own) or 1e-200
        along = sum(_along(flow.C * importance[:, None], own[flow.node]).sum() for flow in side.flows)
        along /= sum(np.square(flow.C * importance[:, None]).sum() for flow in side.flows) or 1
        floor = float(np.clip(height * along, 1e-3 * size, 0.2 * size))
        guess = side.averaged([P / 2 + floor * np.eye(len(P)) for P in own], side.precision)
        return self._solved(side, guess, self.judged, importance, rounds, solver, size)

    def refined(self, found: Found, importance: Array) -> Found:
        """An ellipsoid for another ``importance``, from the one that was ``found``. Else NotFound."""
        return self._solved(self._driven(importance), found.P, self.judged, importance, 2)

    def least_score(self, importance: Array) -> float:
        """The score of the worst mode alone, which no ellipsoid for all of them can beat."""
        sizes = [_along(flow.C, flow.lyapunov.solve(flow.B)) for flow in self._driven(importance).flows]
        return float(np.linalg.norm(np.sqrt(np.max(sizes, axis=0) / (2 * self.rate)) * importance, 6))

    def with_late(self, found: Found, importance: Array, fading: float, rounds: int) -> Found:
        """``found`` with a second matrix, if that helps."""
        flows = [
            FlowInequality(f.node, f.A - fading / 2 * np.eye(len(f.A)), root(fading * found.P[f.node]), f.C)
            for f in self.inequalities.flows
        ]
        judge = partial(self.judged, found.P, fading=fading)
        try:
            return self._solved(replace(self.inequalities, flows=flows), found.P, judge, importance, rounds)
        except NotFound:
            return found

    def _driven(self, importance: Array) -> Inequalities:
        """With a column for each input's half range, weighted as the Cauchy-Schwarz inequality is tightest."""
        flows = []
        for flow in self.inequalities.flows:
            columns = self.box.image(Ball.of(flow.B)).high
            seen = flow.lyapunov.adjoint().solve(flow.C.T * importance)
            shares = np.sqrt(np.abs(np.einsum("ij,ij->j", columns, seen @ columns)))
            shares = shares + 0.02 * shares.sum() * _portions(np.linalg.norm(columns, axis=0)) + 1e-150
            flows.append(replace(flow, B=columns / np.sqrt(shares / shares.sum())))
            vars(flows[-1])["lyapunov"] = flow.lyapunov  # the same A needs no second Schur form
        lower_bounds = {self.start_node: math.sqrt(2 * self.rate) * self.start[:, None]} if self.start.any() else {}
        return replace(self.inequalities, flows=flows, lower_bounds=lower_bounds)

    def _solved(
        self,
        side: Inequalities,
        start: Gramians,
        judge: Callable[[Gramians], Found | None],
        importance: Array,
        rounds: int,
        solver: LMISolver | None = None,
        size: float = 0.0,
    ) -> Found:
        """Without a ``size`` of the Gramians, the ``start`` is an ellipsoid that was found before."""
        results: list[Found] = []

        def score_of(P: Gramians) -> float:
            if (found := judge(P)) is None:
                return math.inf
            results.append(found)
            return score(found, importance)

        objective = NarrowOutputs(importance, score_of, rounds, size, is_start_feasible=not size)
        solve(LMIProblem(side, objective), start, solver or self.attempts()[0][0]).required()
        return min(results, key=lambda found: score(found, importance))

    def judged(self, P: Gramians, late: Gramians | None = None, fading: float = 0.0) -> Found | None:
        """The proof's reckoning in plain doubles. None if an inequality fails."""
        drive, multiple, side = 0.0, 0.0, self.inequalities
        for X in (P, late or P):
            jumps = (X[jump.target] - jump.image(X[jump.source]) for jump in side.jumps)
            if not all(map(is_positive_definite, (*X, *jumps))):
                return None
        try:
            for flow in side.flows:
                lower = np.linalg.cholesky(-lyapunov_operator(flow.A, P[flow.node]))
                drive = max(drive, self.box.longest(Ball.of(linalg.solve_triangular(lower, flow.B, lower=True))))
                if late is not None:
                    loss = fading * late[flow.node] - lyapunov_operator(flow.A, late[flow.node])
                    multiple = max(multiple, largest_eigenvalue(fading * P[flow.node], loss))
            start = math.sqrt(abs(self.start @ np.linalg.solve(P[self.start_node], self.start)))
        except np.linalg.LinAlgError:
            return None
        bounds = []
        for flow, passing in zip(side.flows, self.passing, strict=True):
            later = None if late is None else multiple * _along(flow.C, late[flow.node])
            states = from_states(_along(flow.C, P[flow.node]), later, drive, start, self.rate, fading)
            bounds.append(math.sqrt(self.jump_gain) * states + passing)
        return Found(P, late, fading, np.max(bounds, axis=0))


def score(found: Found, importance: Array) -> float:
    """Less is better. A high power stands for the largest, and still counts the others."""
    return float(np.linalg.norm(found.bounds * importance, 6))


def _portions(sizes: Array) -> Array:
    return np.asarray(sizes / (sizes.sum() or 1))


def _along(C: Array, P: Array) -> Array:
    return np.asarray(np.abs(np.einsum("ij,ij->i", C, C @ P)))
