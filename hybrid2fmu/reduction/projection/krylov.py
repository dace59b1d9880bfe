"""A rational Krylov basis that grows until the frequency response of its Galerkin projection stops changing.

With the pencil P(s) and the basis V, the small model solves Vᵀ P(s) V x̂ = Vᵀ B. Its error is the product of two
residuals, B − P(s) V x̂ and that of the transposed system, so the basis serves both. Each step solves with the
residuals at the nearest real shift, and keeps the largest new directions. A structure keeps its second-order form.
See Benner, Gugercin and Willcox, *A survey of projection-based model reduction methods for parametric dynamical
systems*, sections 3.1 and 4.1. No proof rests on this file.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from hybrid2fmu.model.frequency import Response, frequency_grid
from hybrid2fmu.model.matrices import Array, Matrix
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.system import BallMode, System
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.algebra import Lyapunov, hankel_values, is_symmetric, symmetric
from hybrid2fmu.reduction.projection.pencils import Pencils, at, combined
from hybrid2fmu.threads import checkpoint, in_parallel

log = logging.getLogger(__name__)

Targets = list[tuple[int, int, float]]
"""Where the basis must improve: the number of a blend, the number of a shift, and a frequency near that shift."""

_GROWTH, _FEWEST_NEW = 0.35, 8
"""Between two estimates of the error the basis grows by this share, so that the change is a fair estimate."""
_SKETCH_ROUNDS = 2
_MOST_SIGNALS = 8
"""With more signals on one side, each step takes this many random mixtures of them."""
_MOST_TARGETS = 24
_WORTH_KEEPING = 0.03
"""A step keeps the new directions down to this share of its largest."""
_ROUND_OFF = 1e-11
"""A change of the response below this share of the gain is noise."""
_FREQUENCIES_PER_DECADE = 3


def new_directions(columns: Array, known: Array, metric: Matrix) -> Array:
    """An orthonormal basis of what ``columns`` add to the orthonormal ``known`` ones."""
    lengths = np.sqrt(np.einsum("ij,ij->j", columns, metric @ columns))
    new = columns[:, lengths > 0] / lengths[lengths > 0]
    for least in (1e-13, 0.1):
        new = new - known @ (known.T @ (metric @ new))
        values, vectors = np.linalg.eigh(new.T @ (metric @ new))
        new = new @ (vectors[:, values > least] / np.sqrt(values[values > least]))
    return np.asarray(new)


class KrylovBasis:
    """Columns V that are orthonormal in the mean H or M, and orthogonal to any states that are kept whole."""

    def __init__(self, pencils: Pencils, system: System) -> None:
        self.pencils, self.numbers = pencils, list(system.modes)
        whole = system.lasting.U if system.lasting else np.zeros((pencils.size, 0))
        self._columns, self._first, self.size = np.asfortranarray(whole), whole.shape[1], 0
        self._small = [[np.zeros((0, 0)) for _ in own] for own in pencils.polynomials]
        self._is_symmetric = all(is_symmetric(part) for own in pencils.polynomials for part in own)
        self._random = np.random.default_rng(0)
        self._sampled: list[Response] = []

    @staticmethod
    def sketched(pencils: Pencils, system: System) -> KrylovBasis:
        """With the steady response to every signal and a few rounds more, whatever the signals' units."""
        basis = KrylovBasis(pencils, system)
        pencils.factorise()
        basis._set_signals(system)
        basis.grow(np.reshape(system.start.high, (-1, pencils.size)).T)
        for side, forces in enumerate(basis._forces):
            mean = combined(forces, np.full(len(forces), 1 / len(forces)))
            basis.grow(pencils.solve(0, len(pencils.blends) - 1, np.hstack(mean), side))
        targets = [(blend, *pair) for blend in range(len(pencils.blends)) for pair in enumerate(pencils.rates)]
        for _ in range(_SKETCH_ROUNDS):
            log.info("Sketching the model's gains with %d vectors.", basis.size)
            basis._extend(targets)
        return basis

    @property
    def V(self) -> Array:
        """The basis. For a structure, each column is a shape that serves as a position and as a velocity."""
        return self._columns[:, self._first : self._first + self.size]

    def converge(self, system: System, aim: Callable[[], float]) -> float:
        """Grow for the signals of ``system`` until the response changes by no more than ``aim()``.

        Return the change.
        """
        self.pencils.factorise()
        self._set_signals(system)
        self._sampled = self._responses(system)
        most = min(policy.LARGEST_BASIS // (2 if self.pencils.is_structure else 1), self.pencils.size)
        targets = [
            (blend, *pair) for blend in range(len(self.pencils.blends)) for pair in enumerate(self.pencils.rates)
        ]
        while True:
            size, before = self.size, self._sampled
            self._extend(targets)
            self._sampled = self._responses(system)
            changes, gain = self._changes(before)
            change, enough = max(changes.values()), max(aim(), _ROUND_OFF * gain)
            log.info("Projecting: %d vectors, an estimated error of %.2g.", self.size, change)
            if change <= enough or self.size in (size, self.pencils.size) or self.size >= most:
                return change
            targets = sorted((key for key in changes if changes[key] > enough), key=changes.__getitem__, reverse=True)

    def singular_values(self) -> Array:
        """The Hankel singular values of the small modes' mean Gramians, as of the last round of ``converge``."""
        modes = [response.mode for response in self._sampled[: len(self.numbers)]]
        shift = self.pencils.floor if self.pencils.energy is None else 0.0
        solvers = [Lyapunov(mode.A - shift * np.eye(mode.size)) for mode in modes]
        P = np.mean([solver.solve(mode.B) for solver, mode in zip(solvers, modes, strict=True)], axis=0)
        Q = np.mean([solver.adjoint().solve(mode.C.T) for solver, mode in zip(solvers, modes, strict=True)], axis=0)
        return hankel_values(P, Q)

    def grow(self, columns: Array) -> None:
        """Add what is new in ``columns``."""
        used = self._first + self.size
        new = new_directions(columns, self._columns[:, :used], self.pencils.metric)
        if used + new.shape[1] > self._columns.shape[1]:  # Room for more saves a copy in every step.
            wider = np.empty((len(new), (used + new.shape[1]) * 3 // 2), order="F")
            wider[:, :used], self._columns = self._columns[:, :used], wider
        old, self._columns[:, used : used + new.shape[1]] = self.V, new
        self.size += new.shape[1]
        for polynomial, small in zip(self.pencils.polynomials, self._small, strict=True):
            right = np.hsplit(self.V.T @ np.hstack([part @ new for part in polynomial]), len(polynomial))
            for power, part in enumerate(polynomial):
                rows = right[power][: old.shape[1]].T if self._is_symmetric else (part.T @ new).T @ old
                small[power] = np.hstack([np.vstack([small[power], rows]), right[power]])

    def small_mode(self, number: int, mode: BallMode) -> Mode:
        """The projection of the mode of that ``number``, with the signals that ``mode`` has."""
        return self._first_order(self._small[self.numbers.index(number)], mode.B.high, mode.C.high, mode.D.high)

    def small_system(self, system: System) -> System:
        """The projection of ``system``. The squared length of its state is the energy of the mean mode."""
        modes = {}
        for number, mode in system.modes.items():
            small = self.small_mode(number, mode)
            modes[number] = BallMode(mode.name, Ball.of(small.A), Ball.of(small.B), Ball.of(small.C), mode.D)
        return replace(system, modes=modes, start=Ball.of(self.bases()[1].T @ system.start.high), lasting=None)

    def bases(self) -> tuple[Array, Array]:
        """V and W for the model's own states, with Wᵀ V = I."""
        V, W = self.V, self.pencils.metric @ self.V
        if not self.pencils.is_structure:
            return V, W
        shapes, frequencies = self._modal_coordinates()
        V, W = V @ shapes, W @ shapes
        return linalg.block_diag(V / frequencies, V), linalg.block_diag(W * frequencies, W)

    def _modal_coordinates(self) -> tuple[Array, Array]:
        """The shapes and the natural frequencies of the mean structure. A rigid body gets the lowest shift."""
        values, shapes = np.linalg.eigh(symmetric(np.mean([own[0] for own in self._small], axis=0)))
        return shapes, np.sqrt(np.abs(values) + self.pencils.floor**2)

    def _first_order(self, small: list[Array], B: Array, C: Array, D: Array) -> Mode:
        V = self.V
        if not self.pencils.is_structure:
            A, B = np.hsplit(
                np.linalg.solve(small[1], np.hstack([-small[0], V.T @ (self.pencils.weights[:, None] * B)])),
                [self.size],
            )
            return Mode(symmetric(A) if is_symmetric(A) else A, B, C @ V, D)
        (shapes, frequencies), (drift, force) = self._modal_coordinates(), np.vsplit(B, 2)
        K, damping, M = (shapes.T @ part @ shapes for part in small)
        lower = np.linalg.solve(M, np.hstack([-K / frequencies, -damping, shapes.T @ (V.T @ force)]))
        drift = frequencies[:, None] * (shapes.T @ (V.T @ (self.pencils.metric @ drift)))
        A, B = np.hsplit(np.vstack([np.hstack([0 * K, np.diag(frequencies), drift]), lower]), [2 * self.size])
        positions, velocities = (part @ V @ shapes for part in np.hsplit(C, 2))
        return Mode(A, B, np.hstack([positions / frequencies, velocities]), D)

    def _set_signals(self, system: System) -> None:
        """The right-hand sides of each mode's pencil and of its transpose, as polynomials in s.

        The start acts like an impulse on one more input, which counts as much as the others' steady response.
        """
        pencils, start = self.pencils, system.start.high
        self._inputs, self._forces = [], (list[list[Array]](), list[list[Array]]())
        for mode, polynomial in zip(system.modes.values(), pencils.polynomials, strict=True):
            B = mode.B.high
            if start.any():
                impulse = start if mode.E is None else mode.E.high @ start
                B = np.hstack([B, impulse * (np.linalg.norm(B) or 1) / np.linalg.norm(impulse)])
            self._inputs.append(B)
            if pencils.is_structure:
                drift, force = np.vsplit(B, 2)
                self._forces[0].append([force + polynomial[1] @ drift, polynomial[2] @ drift])
                self._forces[1].append(np.vsplit(mode.C.high.T, 2))
            else:
                self._forces[0].append([pencils.weights[:, None] * B])
                self._forces[1].append([mode.C.high.T])

    def _responses(self, system: System) -> list[Response]:
        signals = [[B, mode.C.high] for B, mode in zip(self._inputs, system.modes.values(), strict=True)]
        found = []
        for weights in self.pencils.blends:
            B, C = combined(signals, weights)
            found.append(
                Response(self._first_order(combined(self._small, weights), B, C, np.zeros((len(C), B.shape[1]))))
            )
        return found

    def _changes(self, before: list[Response]) -> tuple[dict[tuple[int, int, float], float], float]:
        """The largest change of each blend's response near each shift, by its frequency. And the largest gain."""
        changes, gain, rates = {}, 0.0, self.pencils.rates
        for blend, (old, new) in enumerate(zip(before, self._sampled, strict=True)):
            checkpoint(f"estimating the error of {self.size} vectors")
            grid = frequency_grid(new.poles, _FREQUENCIES_PER_DECADE)
            # A pole that does not decay has no finite response, so it is compared from the lowest shift on.
            grid = grid[grid >= self.pencils.floor]
            samples = new.on_grid(grid)
            sizes = np.linalg.norm(samples - old.on_grid(grid), 2, axis=(1, 2))
            nearest = np.abs(np.log(grid[:, None] / rates)).argmin(axis=1)
            for shift in np.unique(nearest):
                worst = np.argmax(np.where(nearest == shift, sizes, -1))
                changes[blend, int(shift), float(grid[worst])] = float(sizes[worst])
            gain = max(gain, float(np.abs(samples).max()))
        return changes, gain

    def _extend(self, targets: Targets) -> None:
        """Take steps until the basis has grown by its share, or the residuals are round-off."""
        wanted = min(self.size + max(_FEWEST_NEW, int(_GROWTH * self.size)), self.pencils.size)
        while (size := self.size) < wanted:
            checkpoint(f"growing the basis of {size} vectors")
            picks = self._random.permutation(len(targets))[:_MOST_TARGETS]
            chosen, seed = [targets[pick] for pick in sorted(picks)], int(self._random.integers(2**31))
            sides = in_parallel(self.pencils.size // 20, partial(self._corrections, chosen, seed))
            # The error is a product, so a correction counts with the other side's largest at the same place.
            sizes = [
                own * other.max(initial=0)
                for ours, theirs in (sides, sides[::-1])
                for (_, own), (_, other) in zip(ours, theirs, strict=True)
            ]
            columns = np.hstack([columns for side in sides for columns, _ in side])
            self.grow(self._largest(columns, np.concatenate(sizes))[:, : wanted - size])
            if self.size == size:
                break

    def _corrections(self, targets: Targets, seed: int, side: int) -> list[tuple[Array, Array]]:
        """For each target: the solutions for its residuals, and their sizes in the norm of the pencil."""
        random, states, loads = np.random.default_rng(seed), [], []
        for blend, _, frequency in targets:
            weights, s = self.pencils.blends[blend], self.pencils.floor + 1j * frequency
            forces = combined(self._forces[side], weights)
            if (count := forces[0].shape[1]) > _MOST_SIGNALS:
                mixtures = random.normal(size=(count, _MOST_SIGNALS)) / _MOST_SIGNALS**0.5
                forces = [part @ mixtures for part in forces]
            loads.append(at(forces, s) + 0j)
        for (blend, _, frequency), load in zip(targets, _complex_products(self.V.T, loads), strict=True):
            small = at(combined(self._small, self.pencils.blends[blend]), self.pencils.floor + 1j * frequency)
            states.append(np.linalg.solve(small.T if side else small, load))
        found = []
        for (blend, shift, frequency), load, x in zip(targets, loads, _complex_products(self.V, states), strict=True):
            s, residual = self.pencils.floor + 1j * frequency, load
            for power, part in enumerate(self.pencils.blended(blend)):
                residual = residual - s**power * ((part.T if side else part) @ x)
            residual = np.hstack([residual.real, residual.imag])
            # Its rank is often far below its width, and each column costs a sparse solve.
            values, mixtures = np.linalg.eigh(residual.T @ (residual / self.pencils.metric.diagonal()[:, None]))
            residual = residual @ mixtures[:, values >= _WORTH_KEEPING**4 * values[-1]][:, -_MOST_SIGNALS:]
            solved = self.pencils.solve(shift, blend, residual, side)
            values, mixtures = np.linalg.eigh(symmetric(residual.T @ solved))
            found.append((solved @ mixtures, np.sqrt(np.abs(values))))
        return found

    def _largest(self, columns: Array, sizes: Array) -> Array:
        """The leading directions of what is new in ``columns``, by proper orthogonal decomposition."""
        is_large = sizes > _WORTH_KEEPING**2 * sizes.max()
        known, metric = self._columns[:, : self._first + self.size], self.pencils.metric
        new = columns[:, is_large] - known @ (known.T @ (metric @ columns[:, is_large]))
        gram = new.T @ (metric @ new)
        scale = sizes[is_large] / np.sqrt(np.abs(gram.diagonal()) + 1e-300)
        values, mixtures = np.linalg.eigh(gram * scale * scale[:, None])
        kept = mixtures[:, values > _WORTH_KEEPING**2 * values.max(initial=0)][:, ::-1]
        return np.asarray(new @ (scale[:, None] * kept))


def _complex_products(real: Array, parts: list[Array]) -> list[Array]:
    """A real matrix times each of several complex ones, in one pass over it."""
    stacked = np.ascontiguousarray(np.hstack(parts))
    product = np.ascontiguousarray(real @ stacked.view(float)).view(complex)
    return np.hsplit(product, np.cumsum([part.shape[1] for part in parts])[:-1])
