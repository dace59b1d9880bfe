"""The projection step for a large sparse system: its error is at most the product of two residuals' gains."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array, Matrix, is_identity
from hybrid2fmu.proof.allowances import FORMULA, RESIDUAL_FLOOR, SPARSE_SOLVE, UNIT
from hybrid2fmu.proof.ball import Ball, rounded_product
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.definite import Definite, symmetric_witness, witness
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.proof.measured import storage_gain
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky
from hybrid2fmu.proof.system import BallMode, System

_COLUMNS, _ROWS = 96, 4096
"""Large matrices are changed in place and piece by piece, to save memory."""


@dataclass(frozen=True, eq=False)
class _End:
    """What the basis lacks of one mode's outputs, which shows in the error at the last instant.

    ``lack`` is C V − Ĉ. For each output c, ``unseen`` is H⁻¹ cᵀ − V ĉᵀ in the norm of the energy, and ``of_start``
    is the most that the missed part of the initial state can add.
    """

    lack: Ball
    unseen: Array
    of_start: Array


@dataclass(frozen=True, eq=False)
class Residuals:
    """The ``small`` system, and two whose outputs are its residual and its transpose's, in the norm of the losses.

    The part of the initial state that the basis misses adds at most ``missed`` to the error.
    """

    small: System
    forward: System
    backward: System
    missed: float
    ends: Mapping[int, _End]


@dataclass(frozen=True, eq=False)
class Galerkin:
    """The small matrices A, B, C and ``start`` stand for the states x = V x̂, with diag(weights) E as the energy.

    S and T are storage functions for the two residuals. The small matrices may be any: whatever they lack of
    being the exact projection is measured, and added to both residuals. With a ``rate``,
    every mode's energy norm decays that fast and S and T at ``decay``, which also bounds the error's peaks.
    With a ``gamma`` and a ``rho``, the energy is that of a damped structure.
    """

    kind: ClassVar[str] = "projection"
    weights: Array
    V: Array
    A: Mapping[int, Array]
    B: Mapping[int, Array]
    C: Mapping[int, Array]
    start: Array
    S: Array
    T: Array
    rate: float = 0.0
    decay: float = 0.0
    gamma: float = 0.0
    rho: float = 0.0

    def prove(self, system: System, reduced: System) -> Link:
        """The large matrices are needed only for one sparse Cholesky factorisation a mode."""
        size = system.modes[system.initial].size
        if self.weights.shape != (size,) or self.V.ndim != 2 or any(m.A.radius.sum() for m in system.modes.values()):
            raise CheckError(f"the projection is not for the {size} states of the model itself.")
        witness(self.V, (size, self.V.shape[1]), "the basis V")
        dissipative = Dissipative.of(system, self.weights, self.gamma, self.rho)
        return replace(self.link(self.residuals(system, dissipative)), model_round_off=dissipative.round_off)

    def link(self, residuals: Residuals) -> Link:
        """The product of the gains that S and T prove."""
        forward, energy, _ = storage_gain(residuals.forward, dict.fromkeys(self.A, self.S), "S", self.decay)
        backward = storage_gain(residuals.backward, dict.fromkeys(self.A, self.T), "T", self.decay)[0]
        if residuals.missed and not energy:
            raise CheckError("the basis holds nothing of the initial state.")
        gain = forward * backward + (residuals.missed and residuals.missed / math.sqrt(energy))
        peaks = self._peaks(residuals, forward, energy) if self.rate else None
        return Link(self.kind, residuals.small, gain, energy, peaks=peaks)

    def _peaks(self, residuals: Residuals, forward: float, energy: float) -> Callable[[Array], Array]:
        """The adjoint's error, weighted to grow with the lag, times the residual, weighted to fade with it."""
        S = Definite(symmetric_witness(self.S, len(self.S), "S"), "S is not positive definite.")
        T, kept = symmetric_witness(self.T, len(self.T), "T"), 1 - self.decay / self.rate
        factors, fixed = [], []
        for k, end in residuals.ends.items():
            rows = residuals.small.modes[k].C
            seen, lack = rows @ T @ rows.T, S.whitened(end.lack.T)
            adjoint = np.sqrt(np.abs(seen.high.diagonal()) + seen.doubt.diagonal()) / kept
            lacking = np.linalg.norm(np.abs(lack.high) + lack.doubt, axis=0)
            factors.append(adjoint + end.unseen / math.sqrt(2 * kept) + lacking)
            fixed.append(end.of_start)

        def peaks(sizes: Array) -> Array:
            stored = forward * math.sqrt(sizes @ sizes / (2 * self.decay) + energy)
            return np.asarray(np.max(np.array(factors) * stored + fixed, axis=0) * (1 + FORMULA))

        return peaks

    def _require_rate(self, dissipative: Dissipative) -> None:
        if not (self.rate == self.decay == 0 or 0 < self.decay < self.rate / 2 < math.inf):
            raise CheckError("the projection's decay must be above 0, and below half of its rate.")
        try:
            for flow in dissipative.sides[0] if self.rate else ():
                most = 2 * self.rate * (1 + SPARSE_SOLVE) * dissipative.spread
                SparseCholesky(flow.loss.matrix - most * dissipative.metric.matrix)
        except np.linalg.LinAlgError:
            raise CheckError(f"a mode does not lose its energy at the projection's rate {self.rate:.6g}.") from None

    def residuals(self, system: System, dissipative: Dissipative) -> Residuals:
        """All that needs the large matrices."""
        self._require_rate(dissipative)
        V, order = self.V, self.V.shape[1]
        E = system.modes[system.initial].E
        HV = _by_rows(dissipative.rows, V.copy() if E is None else rounded_product(E.high, V))
        mass, start = _inner(V, HV), witness(self.start, (order, 1), "the projection's start")
        turned = V if is_identity(dissipative.rows) else _by_rows(dissipative.rows.T, V.copy())
        has_start = system.start.high.any() or start.any()
        small, forward, backward, seen, lacks = {}, {}, {}, 0.0, {}
        for (k, mode), flow in zip(system.modes.items(), dissipative.sides[0], strict=True):
            outputs, inputs = mode.D.shape
            A = witness(self.A.get(k), (order, order), f"the projection's A_{k}")
            B = witness(self.B.get(k), (order, inputs), f"the projection's B_{k}")
            C = witness(self.C.get(k), (outputs, order), f"the projection's C_{k}")
            small[k] = BallMode(mode.name, Ball.of(A), Ball.of(B), Ball.of(C), mode.D)
            forces = _by_rows(dissipative.rows, _forces(mode.A.high, V, mode.B.high))
            inside = _inner(V, forces) - mass @ np.hstack([A, B])
            if lasting := system.lasting:  # The basis counts only with its part outside the lasting states.
                overlap = _inner(lasting.U, HV)
                inside -= overlap.T @ (_inner(lasting.U, forces) - overlap @ np.hstack([A, B]))
            lacks[k] = _inner(V, mode.C.high.T).T - C
            lack = Ball.block([[inside], [Ball.block([[lacks[k], np.zeros(mode.D.shape)]])]])
            rates = np.abs(A.diagonal())
            right, left = (np.append(rates, np.full(X.shape[1], (X.T**2 / rates).sum() + 1e-200)) for X in (B, C.T))
            share = (np.diag(left**-0.5) @ lack @ np.diag(right**-0.5)).norm() + RESIDUAL_FLOOR
            forward[k] = _observed(mode.name, A, B, forces, HV, flow.loss, share * right)
            del forces
            forces = _forces(mode.A.high.T, turned, mode.C.high.T)
            backward[k] = _observed(mode.name, A.T, C.T, forces, HV, flow.loss, share * left)
            del forces
            if has_start:
                seen = max(seen, float(np.linalg.norm(_gram(mode.C.high.T.copy(), flow.loss), 2)))
        missing = system.start - Ball.of(V) @ start if has_start else None
        energy = 0.0 if missing is None else (missing.T @ (dissipative.H @ missing.high)).norm()
        ends = {}
        for k, mode in system.modes.items() if self.rate else ():
            whole, unseen = (
                np.linalg.norm(dissipative.metric.whiten(columns), axis=0) * (1 + SPARSE_SOLVE)
                for columns in (mode.C.high.T, mode.C.high.T - HV @ self.C[k].T)
            )
            ends[k] = _End(lacks[k], unseen + FORMULA * whole, whole * math.sqrt(energy))
        projected = replace(system, modes=small, start=Ball.of(start), lasting=None)
        at_rest = replace(projected, modes=backward, start=Ball.of(0 * start))
        return Residuals(projected, replace(projected, modes=forward), at_rest, math.sqrt(energy * seen), ends)


def _by_rows(rows: Matrix, columns: Array) -> Array:
    """rows · columns to the last digit. It overwrites ``columns``."""
    if rows.nnz == len(columns) and rows.diagonal().all():
        columns *= rows.diagonal()[:, None]
        return columns
    for at in range(0, columns.shape[1], _COLUMNS):
        columns[:, at : at + _COLUMNS] = rounded_product(rows, columns[:, at : at + _COLUMNS])
    return columns


def _forces(matrix: Matrix, V: Array, rest: Array) -> Array:
    """[matrix · V, rest] to the last digit, although a smooth column all but cancels in that product."""
    forces = np.empty((len(V), V.shape[1] + rest.shape[1]))
    image, forces[:, V.shape[1] :] = forces[:, : V.shape[1]], rest
    for at in range(0, V.shape[1], _COLUMNS):  # in parts, as a second copy would be the peak of the whole run's memory
        image[:, at : at + _COLUMNS] = rounded_product(matrix, V[:, at : at + _COLUMNS])
    return forces


def _inner(V: Array, rounded: Array) -> Ball:
    """Vᵀ times a matrix whose entries were rounded a few times. Short sums keep the round-off small."""
    total, sizes = np.zeros((2, V.shape[1], rounded.shape[1]))
    rows = 2 * math.isqrt(len(V))
    for at in range(0, len(V), rows):
        left, right = V[at : at + rows].T, rounded[at : at + rows]
        total += left @ right
        sizes += np.abs(left) @ np.abs(right)
    return Ball(total, np.zeros(total.shape), 1.01 * (rows + len(V) // rows + 10) * UNIT * sizes)


def _gram(columns: Array, loss: SparseCholesky) -> Array:
    """At least columnsᵀ K⁻¹ columns, for K = −(A + Aᵀ)/2. It overwrites ``columns``."""
    lengths = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    mix = np.cos(np.arange(len(lengths)))[:, None] / (lengths[:, None] + 1e-200)
    probe = columns @ mix
    for at in range(0, len(lengths), _COLUMNS):
        columns[:, at : at + _COLUMNS] = loss.whiten(columns[:, at : at + _COLUMNS])
    solved = loss.solve(probe)
    wrong, size = (Ball.of(loss.matrix) @ solved - probe).high, np.vdot(probe, solved)
    is_exact = abs(np.vdot(wrong, loss.solve(wrong))) <= (SPARSE_SOLVE / 100) ** 2 * size
    if not (is_exact and abs(np.square(columns @ mix).sum() - size) <= SPARSE_SOLVE / 10 * size):
        raise CheckError("a mode's losses are too ill-conditioned for a sparse solve in double precision.")
    return np.asarray(2 * (1 + SPARSE_SOLVE) * (columns.T @ columns))


def _observed(name: str, A: Array, B: Array, forces: Array, HV: Array, loss: SparseCholesky, floor: Array) -> BallMode:
    """The mode x̂' = A x̂ + B u, with an output as large as the residual (forces − H V [A B]) [x̂; u], and the floor."""
    small = np.hstack([A, B])
    for at in range(0, len(HV), _ROWS):
        forces[at : at + _ROWS] -= HV[at : at + _ROWS] @ small
    gram = _gram(forces, loss)
    gram += np.diag(floor + 1e-3 * SPARSE_SOLVE**2 * gram.diagonal())
    readout = np.linalg.cholesky(gram).T
    return BallMode(name, Ball.of(A), Ball.of(B), Ball.of(readout[:, : len(A)]), Ball.of(readout[:, len(A) :]))
