"""The large matrices of a sparse model as a polynomial in s, and its factorisations at a few real shifts.

A first-order mode is s H − K. A structure is s² M + s D + K, so nothing of twice its size is factorised.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.blending import shares
from hybrid2fmu.model.matrices import Array, Matrix
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.parameters import inner_values
from hybrid2fmu.model.sparse_factors import definite_factors
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky
from hybrid2fmu.proof.structure import Structure
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.algebra import is_symmetric, symmetric
from hybrid2fmu.reduction.projection.energy import row_weights
from hybrid2fmu.threads import checkpoint, in_parallel

Polynomial = Sequence[Matrix]
"""The coefficients of 1, s and perhaps s²."""

_FEWEST_SHIFTS, _MOST_SHIFTS = 4, 8
_FLOORS = (1e-5, 1e-3)
"""Shares of the fastest rate. Where the modes share no energy, the least that makes every pencil definite is taken."""


def convex_weights(model: HybridModel) -> Array:
    """The blends of the reachable modes, or of their vertices, that a basis must serve: one in each row.

    They are each mode alone, and points between the vertices. Fast switching acts like the mean of the modes.
    """
    levels, modes = [one.levels for one in model.parameters], len(model.reachable)
    corners = int(np.prod([len(own) for own in levels]))
    rows = list(np.eye(modes * corners))
    for mode, values in product(range(modes), inner_values(model.parameters)):
        rows.append(np.zeros(modes * corners))
        for corner, share in shares(levels, values):
            rows[-1][mode * corners + corner] = share
    if modes > 1:
        rows.append(np.full(modes * corners, 1 / (modes * corners)))
    return np.array(rows)


class Pencils:
    """Each reachable mode has a polynomial, whose equations are the model's times the row ``weights``.

    Its symmetric part is positive definite for every s from ``floor`` on. ``blends`` is as in ``convex_weights``.
    """

    def __init__(
        self, polynomials: list[Polynomial], weights: Array, floor: float, blends: Array, energy: Dissipative | None
    ) -> None:
        self.polynomials, self.weights, self.floor, self.blends, self.energy = (
            polynomials,
            weights,
            floor,
            blends,
            energy,
        )
        self.mean = combined(polynomials, np.full(len(polynomials), 1 / len(polynomials)))
        self.metric, self.size = self.mean[-1], self.mean[0].shape[0]
        self.is_structure = len(self.mean) == 3
        self._first = definite_factors(at(self.mean, floor))
        self.rates = self._rates()
        """The rates that the shifts stand for, from the slowest to the fastest."""
        self.shifts = floor + np.append(0.0, self.rates[1:])
        entries = self._first.nnz * len(self.shifts) * len(blends)
        self.is_shared = len(blends) == 1 or entries > policy.MOST_FACTOR_ENTRIES
        self._factors: dict[tuple[int, int], Any] = {}

    @staticmethod
    def of(system: System, energy: Dissipative | None, blends: Array) -> Pencils | None:
        """None if the modes have no ``energy`` in common, and no small shift gives each of them one."""
        if energy is not None:
            if structure := energy.structure:
                return Pencils(
                    [(structure.K, D, structure.M) for D in structure.dampings], energy.weights, 0, blends, energy
                )
            floor = 0.0
            if lasting := energy.lasting:  # The shifts count from the fastest growth of a state that is kept whole.
                floor = max(0.0, *(np.linalg.eigvalsh(symmetric(A))[-1] for A in lasting.flows.values())) + lasting.rate
            return Pencils([(-flow.K, energy.H) for flow in energy.sides[0]], energy.weights, floor, blends, energy)
        for weights, polynomials in _forms(system):
            for floor in _fastest_rate(polynomials[0]) * np.array(_FLOORS):
                if all(is_symmetric(own[-1]) and _is_definite(at(own, floor)) for own in polynomials):
                    return Pencils(polynomials, weights, floor, blends, None)
        return None

    def blended(self, blend: int) -> Polynomial:
        """The polynomial of the blend of that number. The first ones are the modes themselves."""
        if blend < len(self.polynomials):
            return self.polynomials[blend]
        return combined(self.polynomials, self.blends[blend])

    def factorise(self) -> None:
        """Factorise at each shift, for each blend or for the mean, unless the factors are there."""
        if self.is_shared and self._first is not None:
            self._factors[0, 0] = self._first
        self._first = None
        blends = range(1 if self.is_shared else len(self.blends))
        keys = [key for key in product(range(len(self.shifts)), blends) if key not in self._factors]

        def factorise(half: int) -> dict[tuple[int, int], Any]:
            found = {}
            for shift, blend in keys[half::2]:
                checkpoint(f"factorising at the rate {self.rates[shift]:.2g}")
                polynomial = self.mean if self.is_shared else self.blended(blend)
                found[shift, blend] = definite_factors(at(polynomial, self.shifts[shift]))
            return found

        for found in in_parallel(self.size, factorise) if keys else ():
            self._factors |= found

    def solve(self, shift: int, blend: int, columns: Array, side: int) -> Array:
        """With the pencil at the shift of that number or, on side 1, with its transpose. The mean may stand in."""
        return np.asarray(self._factors[shift, 0 if self.is_shared else blend].solve(columns, "NT"[side]))

    def make_room(self) -> None:
        """Drop the factors of a very large model before a proof, which is the peak of memory and usually the end."""
        if sum(factors.nnz for factors in self._factors.values()) > policy.MOST_FACTOR_ENTRIES:
            self._factors = {}

    def _rates(self) -> Array:
        """About one for each decade. Where the factors are the bulk of the memory, a few more vectors cost less."""
        vector = np.random.default_rng(0).normal(size=(self.size, 1))
        for _ in range(4):  # This is inverse iteration.
            vector = self._first.solve(self.metric @ vector)
            vector /= np.abs(vector).max()
        ratio = float(np.vdot(vector, at(self.mean, self.floor) @ vector) / np.vdot(vector, self.metric @ vector))
        slowest = ratio**0.5 if self.is_structure else ratio
        fastest = max(10 * slowest, *map(_fastest_rate, self.polynomials))
        affordable = max(_FEWEST_SHIFTS, int(2 * policy.MOST_FACTOR_ENTRIES / self._first.nnz))
        return np.geomspace(slowest, fastest, int(min(np.log10(fastest / slowest) + 1, _MOST_SHIFTS, affordable)))


def at(polynomial: Sequence[Any], s: complex) -> Any:
    """The value of a polynomial whose coefficients are matrices."""
    return sum((s**power * part for power, part in enumerate(polynomial[1:], 1)), polynomial[0])


def combined(polynomials: Sequence[Sequence[Any]], weights: Array) -> list[Any]:
    """A convex combination of polynomials."""
    (first, share), *rest = ((own, weight) for own, weight in zip(polynomials, weights, strict=True) if weight)
    return [sum((weight * own[power] for own, weight in rest), share * part) for power, part in enumerate(first)]


def _fastest_rate(polynomial: Polynomial) -> float:
    if len(polynomial) == 3:
        return float((polynomial[0].diagonal() / polynomial[2].diagonal()).max() ** 0.5)
    return float((abs(polynomial[0]).sum(axis=1) / polynomial[1].diagonal()).max() / 3)


def _is_definite(matrix: Matrix) -> bool:
    with suppress(np.linalg.LinAlgError):
        return bool(SparseCholesky(sparse.csr_array(matrix + matrix.T)))
    return False


def _forms(system: System) -> list[tuple[Array, list[Polynomial]]]:
    """The row weights and the polynomials that are worth a try: a structure's, or else those of first order."""
    first = system.modes[system.initial]
    with suppress(CheckError):
        alone = (Structure.of(replace(system, modes={system.initial: mode})) for mode in system.modes.values())
        return [(np.ones(first.size), [(own.K, own.dampings[0], own.M) for own in alone])]
    found: list[tuple[Array, list[Polynomial]]] = []
    for weights in row_weights(Mode(first.A.high, first.B.high, first.C.high, E=first.E and first.E.high)):
        rows = sparse.csr_array(sparse.diags_array(weights))
        pairs = [(mode.A.high, rows if mode.E is None else rows @ mode.E.high) for mode in system.modes.values()]
        found.append((weights, [(-sparse.csr_array(rows @ A), sparse.csr_array(H)) for A, H in pairs]))
    return found
