"""A linear matrix inequality, as the solver holds it: a sum of terms, in coordinates that follow the iterate.

The slack of an inequality is a constant plus Σ (U X Vᵀ + V X Uᵀ), over the unknown matrices X. A flow has U = −A and
V = I. Keeping U and V, in place of the n² by n² matrix of that map, is what makes the method cheap.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import symmetric

Unknowns = list[Array]
"""One symmetric matrix for each node."""


@dataclass(frozen=True, eq=False)
class Term:
    """U X Vᵀ + V X Uᵀ, for the unknown X of ``node``."""

    node: int
    U: Array
    V: Array

    def half(self, X: Array) -> Array:
        """A matrix that gives the term when its transpose is added."""
        return np.asarray(self.U @ X @ self.V.T)

    def adjoint_half(self, Z: Array) -> Array:
        """The same of the adjoint map."""
        return np.asarray(self.U.T @ Z @ self.V)

    def changed(self, rows: Array, states: Array) -> Term:
        """For the slack rowsᵀ S rows, and the unknown X = states · X' · statesᵀ."""
        return Term(self.node, rows.T @ self.U @ states, rows.T @ self.V @ states)


@dataclass(frozen=True, eq=False)
class Multiple(Term):
    """x (U Vᵀ + V Uᵀ), for an unknown x that is a single number, such as the square of a gain."""

    def half(self, X: Array) -> Array:
        """A matrix that gives the term when its transpose is added."""
        return np.asarray(X.item() * self.U @ self.V.T)

    def adjoint_half(self, Z: Array) -> Array:
        """The same of the adjoint map."""
        return np.array([[np.vdot(self.U, Z @ self.V)]])

    def changed(self, rows: Array, states: Array) -> Term:
        """For the slack rowsᵀ S rows, and the unknown x = states² · x'."""
        return Multiple(self.node, rows.T @ self.U * states.item(), rows.T @ self.V * states.item())


@dataclass(frozen=True, eq=False)
class Inequality:
    """constant + Σ terms > 0. ``typical`` is a positive definite guess at the slack of a good solution."""

    constant: Array
    terms: Sequence[Term]
    typical: Array


@dataclass(frozen=True, eq=False)
class Block:
    """An inequality with its slack and its multiplier, scaled so that both are diag(``values``) (Nesterov and Todd).

    The slack is a variable of its own, so it can be positive from the start. ``gap`` is what the true slack lacks of
    it, with its sign, and is None once the inequality holds. ``rows`` leads back: the multiplier of the inequality as
    it was given is rows · diag(values) · rowsᵀ.
    """

    terms: Sequence[Term]
    values: Array
    gap: Array | None
    rows: Array

    @staticmethod
    def at(inequality: Inequality, roots: Unknowns, barrier: float, least: float) -> Block:
        """The start, for X = root · rootᵀ. Where the true slack is below ``least`` of the typical one, it is raised."""
        terms = [term.changed(np.eye(len(term.U)), roots[term.node]) for term in inequality.terms]
        true = inequality.constant + image(terms, [np.eye(len(root)) for root in roots])
        values, vectors = linalg.eigh(true, inequality.typical)
        raised = values if values[0] > least / 100 else np.where(values > 0, np.maximum(values, least), 1 - values)
        rows = vectors * np.sqrt(np.sqrt(barrier) / raised)
        gap = None if raised is values else np.diag(np.sqrt(barrier) * (values / raised - 1))
        terms = [term.changed(rows, roots[term.node]) for term in inequality.terms]
        return Block(terms, np.full(len(true), np.sqrt(barrier)), gap, rows)

    def moved(self, slack: Array, multiplier: Array, gap: Array | None, states: Unknowns) -> Block:
        """The block at a new point, scaled anew, for the unknowns X = states · X' · statesᵀ."""
        lower = np.linalg.cholesky(slack)
        squares, vectors = np.linalg.eigh(lower.T @ multiplier @ lower)
        if not squares[0] > 0:
            raise np.linalg.LinAlgError("a multiplier is lost in round-off")
        rows = linalg.solve_triangular(lower, vectors * squares**0.25, lower=True, trans="T", check_finite=False)
        return Block(
            [term.changed(rows, states[term.node]) for term in self.terms],
            np.sqrt(squares),
            None if gap is None else symmetric(rows.T @ gap @ rows),
            self.rows @ rows,
        )


def image(terms: Sequence[Term], X: Unknowns) -> Array:
    """The sum of the terms."""
    half = sum(term.half(X[term.node]) for term in terms)
    assert isinstance(half, np.ndarray)
    return np.asarray(half + half.T)


def adjoint(blocks: Sequence[Block], Z: Sequence[Array], sizes: Sequence[int]) -> Unknowns:
    """The slope of Σ tr(Z · slack) in each unknown."""
    halves = [np.zeros((size, size)) for size in sizes]
    for block, own in zip(blocks, Z, strict=True):
        for term in block.terms:
            halves[term.node] += term.adjoint_half(own)
    return [half + half.T for half in halves]
