"""Ellipsoids that hold the state of an error system, and are narrow along its outputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.peak import Box, from_states
from hybrid2fmu.reduction.algebra import drift, is_positive_definite, largest_eigenvalue, root
from hybrid2fmu.reduction.descent.lagrangian import Lagrangian
from hybrid2fmu.reduction.inequalities.equalities import ROUNDED, eliminate
from hybrid2fmu.reduction.inequalities.problem import FlowInequality, Gramians, Problem, Stalled, formulate
from hybrid2fmu.reduction.interior.feasibility import lyapunov_function
from hybrid2fmu.reduction.interior.objectives import least_trace

_STEPS = 20
_LEAST_GAIN = 1e-4
"""A round ends at a step that gains less. Going on changes a bound by under 1 %."""
_MARGIN = 0.03
_PULL = 0.1
"""The weight of all directions together, beside that of the outputs. It lets the floor sink."""
_FLOORS = (3.0, 100.0)
"""A first guess has a floor this far above the modes' own Gramians along the outputs. The low one gives the narrower
ellipsoid if the modes are alike. If they are not, it has to swell, and swells far too much."""
_QUICK_UNKNOWNS, _MOST_UNKNOWNS = 600, 2600
"""A peak bound takes several solves. So the interior point goes first up to an error system of 34 states, and is
tried after the descent up to one of 71."""
_ACCURACY = 0.02
_THINNEST = 1e-10
"""Every direction counts this much beside the outputs. Else an error of zero would flatten P until it is singular."""
_SMALL, _STEPS_IF_SMALL = 40, 70
_EXTRA_ROUNDS = 2
_LYAPUNOV_SLACKS = (1e-7, 1e-4, 1e-2)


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
        self.side = eliminate(replace(formulate(model, rate + decay, jump_gain), precision=ROUNDED))
        place = self.side.places[model.initial_mode]
        self.start_node, self.start = place.node, place.into @ model.initial_state
        self.passing = [np.abs(model.modes[name].D @ box.spans).sum(axis=1) for name in self.side.places]

    @property
    def ways(self) -> list[float | None]:
        """What to try for a first ellipsoid, in order: None for the interior point, or a floor for the descent."""
        if self.side.is_lyapunov or self.side.unknowns <= _QUICK_UNKNOWNS:
            return [None]
        return [*_FLOORS, *[None] * (self.side.unknowns <= _MOST_UNKNOWNS)]

    def first(self, importance: Array, rounds: int, height: float | None, guess: Gramians | None = None) -> Found:
        """An ellipsoid for the outputs, weighted by their ``importance``, by one of the ``ways``. Else Stalled."""
        side = self._driven(importance)
        own = side.start()
        for flow in side.flows:
            own[flow.node] += flow.lyapunov.solve(flow.B)
        size = max(float(np.linalg.norm(P, 2)) for P in own) or 1e-200
        if self.side.is_lyapunov:
            for slack in _LYAPUNOV_SLACKS:
                if (found := self.judged(self._exact(side, slack * size))) is not None:
                    return found
            raise Stalled("round-off spoilt the solution of the Lyapunov equation")
        if height is None:
            interior = guess or lyapunov_function(side, _MOST_UNKNOWNS)
            if (found := self.judged(_narrowest(side, interior, importance))) is None:
                raise Stalled("round-off spoilt the ellipsoid")
            return found
        along = sum(_along(flow.C * importance[:, None], own[flow.node]).sum() for flow in side.flows)
        along /= sum(np.square(flow.C * importance[:, None]).sum() for flow in side.flows) or 1
        floor = float(np.clip(height * along, 1e-3 * size, 0.2 * size))
        guess = guess or side.averaged([P / 2 + floor * np.eye(len(P)) for P in own], side.precision)
        return self._descend(side, guess, importance, rounds, None, 0.0)

    def least_score(self, importance: Array) -> float:
        """The score of the worst mode alone, which no ellipsoid for all of them can beat."""
        sizes = [_along(flow.C, flow.lyapunov.solve(flow.B)) for flow in self._driven(importance).flows]
        return float(np.linalg.norm(np.sqrt(np.max(sizes, axis=0) / (2 * self.rate)) * importance, 6))

    def with_late(self, found: Found, importance: Array, fading: float, rounds: int) -> Found:
        """``found`` with a second matrix, if that helps."""
        flows = [
            FlowInequality(f.node, f.A - fading / 2 * np.eye(len(f.A)), root(fading * found.P[f.node]), f.C)
            for f in self.side.flows
        ]
        side = replace(self.side, flows=flows)
        if side.is_lyapunov:
            return self.judged(found.P, self._exact(side, 0.0), fading) or found
        if self.ways[0] is None:
            return self.judged(found.P, _narrowest(side, found.P, importance), fading) or found
        try:
            return self._descend(side, found.P, importance, rounds, found, fading)
        except Stalled:
            return found

    def _driven(self, importance: Array) -> Problem:
        """With a column for each input's half range, weighted as the Cauchy-Schwarz inequality is tightest."""
        flows = []
        for flow in self.side.flows:
            columns = flow.B @ self.box.spans
            seen = flow.lyapunov.adjoint().solve(flow.C.T * importance)
            shares = np.sqrt(np.abs(np.einsum("ij,ij->j", columns, seen @ columns)))
            shares = shares + 0.02 * shares.sum() * _portions(np.linalg.norm(columns, axis=0)) + 1e-150
            flows.append(replace(flow, B=columns / np.sqrt(shares / shares.sum())))
            vars(flows[-1])["lyapunov"] = flow.lyapunov  # the same A needs no second Schur form
        floors = {self.start_node: math.sqrt(2 * self.rate) * self.start[:, None]} if self.start.any() else {}
        return replace(self.side, flows=flows, floors=floors)

    @staticmethod
    def _exact(side: Problem, slack: float) -> Gramians:
        """Lyapunov solutions, with a slack at each state's own rate. A start counts as an impulse."""
        P = {}
        for flow in side.flows:
            source = flow.B @ flow.B.T
            if slack:
                source += slack * np.linalg.inv(flow.lyapunov.adjoint().solve_full(np.eye(len(flow.A))))
            if (floor := side.floors.get(flow.node)) is not None:
                source += floor @ floor.T * 2 * np.linalg.norm(flow.A @ floor) / np.linalg.norm(floor)
            P[flow.node] = flow.lyapunov.solve_full(source)
        return [P[node] for node in range(len(side.sizes))]

    def _descend(
        self, side: Problem, guess: Gramians, importance: Array, rounds: int, first: Found | None, fading: float
    ) -> Found:
        best, before = None, None
        for turn in range(rounds + _EXTRA_ROUNDS * (first is None)):
            if turn >= rounds and best is not None:
                break
            objective = Lagrangian(side, guess, diagonal=_is_dear(side))
            objective.margin = _MARGIN
            if before is not None:
                objective.inherit(before)
            objective.penalty *= 1.5 if best is None and turn else 1
            objective.weights = _weights(objective.side, importance)
            objective.round(_STEPS_IF_SMALL if max(side.sizes) <= _SMALL else _STEPS, _LEAST_GAIN)
            guess, before = objective.next_guess(), objective
            found = self.judged(first.P, guess, fading) if first else self.judged(guess)
            if found is not None and (best is None or score(found, importance) < score(best, importance)):
                best = found
        if best is None:
            raise Stalled("the modes seem to share no ellipsoid that decays")
        return best

    def judged(self, P: Gramians, late: Gramians | None = None, fading: float = 0.0) -> Found | None:
        """The proof's reckoning in plain doubles. None if an inequality fails."""
        drive, multiple, side = 0.0, 0.0, self.side
        for X in (P, late or P):
            jumps = (X[jump.target] - jump.image(X[jump.source]) for jump in side.jumps)
            if not all(map(is_positive_definite, (*X, *jumps))):
                return None
        try:
            for flow in side.flows:
                lower = np.linalg.cholesky(-drift(flow.A, P[flow.node]))
                drive = max(drive, self.box.longest(Ball.of(linalg.solve_triangular(lower, flow.B, lower=True))))
                if late is not None:
                    loss = fading * late[flow.node] - drift(flow.A, late[flow.node])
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


def _narrowest(side: Problem, interior: Gramians, importance: Array) -> Gramians:
    """By the interior point, from a Lyapunov function."""
    weights = [np.zeros((size, size)) for size in side.sizes]
    for flow in side.flows:
        rows = flow.C * importance[:, None]
        weights[flow.node] += rows.T @ rows
    if not any(W.any() for W in weights):
        return interior
    weights = [W + _THINNEST * max(map(np.trace, weights)) * np.eye(len(W)) for W in weights]
    return side.averaged(least_trace(side, interior, weights, _ACCURACY, _MOST_UNKNOWNS), side.precision)


def _is_dear(side: Problem) -> bool:
    return max(side.sizes) > 150 and len(side.flows) > len(side.sizes) and not side.mirrors and not _rings(side.flows)


def _rings(flows: Sequence[FlowInequality]) -> bool:
    return any((np.abs(flow.lyapunov.poles.imag) > 5 * np.abs(flow.lyapunov.poles.real)).any() for flow in flows)


def _weights(side: Problem, importance: Array) -> Gramians:
    """Where P is the identity, each row of C counts the more, the nearer its own peak is to the largest."""
    rows = [flow.C * importance[:, None] for flow in side.flows]
    largest = max(float(np.square(own).sum(axis=1).max()) for own in rows) or 1.0
    weights = [np.zeros((size, size)) for size in side.sizes]
    for flow, own in zip(side.flows, rows, strict=True):
        weights[flow.node] += own.T @ (own * np.sqrt(np.square(own).sum(axis=1) / largest)[:, None])
    total, count = sum(map(np.trace, weights)) or 1.0, sum(side.sizes)
    return [W / total + _PULL / count * np.eye(len(W)) for W in weights]


def _portions(sizes: Array) -> Array:
    return np.asarray(sizes / (sizes.sum() or 1))


def _along(C: Array, P: Array) -> Array:
    return np.asarray(np.abs(np.einsum("ij,ij->i", C, C @ P)))
