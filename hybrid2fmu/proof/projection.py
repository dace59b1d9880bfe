"""The exact projection of a system on a few of its states. The step of the kind "projection" is in ``galerkin``."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from hybrid2fmu.proof.ball import Ball, solve
from hybrid2fmu.proof.system import BallMode, Jump, System

_SHARED_FROM = 600


@dataclass(frozen=True, eq=False)
class Basis:
    """Keep the states x = V x̂, and drop those with Wᵀ x = 0. Without W, V is square and nothing is dropped."""

    V: Ball
    W: Ball | None = None
    _duals: list[tuple[Ball, Ball]] = field(default_factory=list, init=False, repr=False)

    @cached_property
    def is_identity(self) -> bool:
        """Whether the states stay as they are."""
        return self.W is None and self.V.is_exactly(Ball.of(np.eye(self.V.shape[0])))

    def kept(self, states: Ball) -> Ball:
        """(Wᵀ V)⁻¹ Wᵀ · states. Rounded bases never have Wᵀ V = I exactly."""
        if self.is_identity:
            return states
        return solve(self.V, states) if self.W is None else solve(self._overlap, self.W.T @ states)

    def kept_rates(self, mode: BallMode, forces: Ball) -> Ball:
        """``kept`` of E⁻¹ · forces. Modes that share a large sparse E share one solve with it."""
        E = mode.E
        if self.W is None or E is None or mode.size <= _SHARED_FROM or not sparse.issparse(E.high):
            return self.kept(mode.rate(forces))
        dual = next((dual for known, dual in self._duals if known.is_exactly(E)), None)
        if dual is None:
            self._duals.append((E, dual := solve(E.T, self.W)))
        return solve(self._overlap, dual.T @ forces)

    @cached_property
    def _overlap(self) -> Ball:
        assert self.W is not None
        return self.W.T @ self.V


def project(system: System, bases: Mapping[int, Basis], match_dc: bool = False) -> System:
    """The system for the states x̂. With ``match_dc`` the dropped states follow their own steady state."""
    modes = {}
    for number, mode in system.modes.items():
        basis = bases[number]
        modes[number] = _residualised(mode, basis) if match_dc and basis.W else _truncated(mode, basis)
    return System(modes, _jumps(system.jumps, bases), system.initial, bases[system.initial].kept(system.start))


def _truncated(mode: BallMode, basis: Basis) -> BallMode:
    if basis.is_identity:
        return mode
    order = basis.V.shape[1]
    forces = Ball.block([[mode.A @ basis.V, mode.B]])
    # One solve in place of two keeps the radius small where E is ill-conditioned.
    rates = solve(mode.E @ basis.V, forces) if mode.E and not basis.W else basis.kept_rates(mode, forces)
    return BallMode(mode.name, rates[:, :order], rates[:, order:], mode.C @ basis.V, mode.D)


def _residualised(mode: BallMode, basis: Basis) -> BallMode:
    """Singular perturbation, as truncation of the system in 1/s. That needs only the kept columns."""
    order = basis.V.shape[1]
    steady = solve(mode.A, Ball.block([[basis.V if mode.E is None else mode.E @ basis.V, mode.B]]))
    kept, seen = basis.kept(steady), mode.C @ steady
    A = solve(kept[:, :order], Ball.of(np.eye(order)))
    B = A @ kept[:, order:]
    return BallMode(mode.name, A, B, seen[:, :order] @ A, mode.D - seen[:, order:] + seen[:, :order] @ B)


def _jumps(jumps: Sequence[Jump], bases: Mapping[int, Basis]) -> list[Jump]:
    """The jumps into one mode share one solve, as n modes may have n² jumps."""
    found = list(jumps)
    arrivals: dict[int, list[int]] = {}
    for index, jump in enumerate(jumps):
        source, target = bases[jump.source], bases[jump.target]
        if not ((jump.reset is None and source is target) or (source.is_identity and target.is_identity)):
            arrivals.setdefault(jump.target, []).append(index)
    for number, indices in arrivals.items():
        moved = [jumps[index].moved(bases[jumps[index].source].V) for index in indices]
        for index, reset in zip(indices, side_by_side(bases[number].kept, moved), strict=True):
            found[index] = replace(jumps[index], reset=reset)
    return found


def side_by_side(linear: Callable[[Ball], Ball], parts: Sequence[Ball]) -> list[Ball]:
    """A map that acts on columns, applied to each of the dense ``parts`` in one call."""
    whole = linear(Ball(*(np.hstack(layers) for layers in zip(*(vars(part).values() for part in parts), strict=True))))
    edges = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
    return [whole[:, first:end] for first, end in pairwise(edges)]
