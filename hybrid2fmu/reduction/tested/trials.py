"""Hunt for the largest L2 gain of the error between two models, over inputs and over event sequences.

Each run starts from rest and holds its inputs over short steps. Its energies are exact, so every gain that is found
is one that the error really has.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.threads import checkpoint

_ROWS = 300
_ITERATIONS = 10
_STEP_BITS = 3
"""A step is a whole number of ticks with this many leading bits, so that a few products make it from doublings."""
_RADIANS = (0.1, 1.5)
"""The range of a step, times the size of the pole that it is meant to excite."""

Stride = tuple[Array, Array]
"""For z = (x, x̂, u): the map to the next z, and the matrix of the error's energy on the way."""


@dataclass(frozen=True)
class _Pattern:
    """After each of the ``waits``, in steps, the transition of that number among the mode's own is taken."""

    step: float
    waits: tuple[float, ...]
    picks: tuple[int, ...]


class Trials:
    """Runs of at most ``horizon`` seconds whose transitions are ``dwell_time`` apart.

    With a ``sample_time``, the two models are the continuous twins of sampled ones, and those are what is run.
    """

    def __init__(
        self, full: HybridModel, reduced: HybridModel, dwell_time: float, horizon: float, sample_time: float | None
    ) -> None:
        self.full, self.dwell_time, self.horizon = full, dwell_time, horizon
        errors = {name: _difference(full.modes[name], reduced.modes[name]) for name in full.reachable}
        self.tick = sample_time or 1 / max(float(np.linalg.norm(F, 1)) or 1.0 for F, _ in errors.values())
        first = _sampled_stride if sample_time else _held_stride
        self._doublings = {name: [first(F, H, self.tick)] for name, (F, H) in errors.items()}
        own = {(step.source, step.event): step for step in reduced.transitions}
        self._resets = {
            key: linalg.block_diag(step.matrix(full.modes[key[0]].size), own[key].matrix(reduced.modes[key[0]].size))
            for key, step in full.table.items()
        }
        self._rates = np.abs(np.concatenate([np.linalg.eigvals(reduced.modes[name].A) for name in full.reachable]))

    def worst(self, count: int, seed: int, enough: float = math.inf) -> float:
        """The largest gain of ``count`` runs: half at random, and half near the worst so far. It ends at ``enough``."""
        random, best = np.random.default_rng(seed), (0.0, _Pattern(self.tick, (_ROWS,), (0,)))
        for number in range(count):
            checkpoint(f"testing, run {number + 1} of {count}")
            pattern = self._drawn(random) if 2 * number < count else _near(best[1], random)
            best = max(best, (self._gain(pattern, random), pattern), key=lambda pair: pair[0])
            if best[0] > enough:
                break
        return best[0]

    def _drawn(self, random: np.random.Generator) -> _Pattern:
        step = math.exp(random.uniform(*np.log(_RADIANS))) / (random.choice(self._rates) or 1 / self.tick)
        length = int(random.choice([1, 2, 2, 2, 4, 16]))
        waits = 2 ** (random.uniform(0, 6) + random.normal(0, 0.7, length))
        return _Pattern(step, tuple(waits), tuple(random.integers(1 << 16, size=length)))

    def _stride(self, mode: str, ticks: int) -> Stride:
        known = self._doublings[mode]
        while len(known) < ticks.bit_length():
            known.append(_then(known[-1], known[-1]))
        stride, *rest = (known[bit] for bit in range(ticks.bit_length()) if ticks >> bit & 1)
        for other in rest:
            stride = _then(stride, other)
        return stride

    def _gain(self, pattern: _Pattern, random: np.random.Generator) -> float:
        """By Lanczos's method on the map from the inputs to the slope of the error's energy."""
        ticks = max(1, int(min(pattern.step, self.horizon / _ROWS, 2.0**60 * self.tick) / self.tick))
        dropped = max(ticks.bit_length() - _STEP_BITS, 0)
        ticks = ticks >> dropped << dropped
        with np.errstate(all="ignore"):
            strides = {name: self._stride(name, ticks) for name in self._doublings}
            stays = self._stays(pattern, ticks * self.tick)
            basis, images = [random.normal(size=(_ROWS, len(self.full.inputs))).ravel()], list[Array]()
            for _ in range(_ITERATIONS):
                basis[-1] = basis[-1] / np.linalg.norm(basis[-1])
                images.append(_slope(basis[-1].reshape(_ROWS, -1), stays, strides).ravel())
                if not np.isfinite(np.square(images[-1]).sum()):
                    return math.inf
                new = images[-1] - (basis @ images[-1]) @ basis
                if np.linalg.norm(new) <= 1e-8 * np.linalg.norm(images[-1]):
                    break
                basis.append(new - (basis @ new) @ basis)
        energy = np.linalg.eigvalsh(np.array(basis[: len(images)]) @ np.transpose(images))[-1]
        return math.sqrt(max(energy, 0.0) / (ticks * self.tick))

    def _stays(self, pattern: _Pattern, seconds: float) -> list[tuple[str, slice, Array | None]]:
        """Each mode in turn, with its rows and the reset that follows them."""
        stays, mode, row = list[tuple[str, slice, Array | None]](), self.full.initial_mode, 0
        # The first transition may come at any time, and what it does to a state that is well excited matters most.
        least = 1
        for wait, pick in cycle(zip(pattern.waits, pattern.picks, strict=True)):
            end, exits = row + max(round(wait), least), self.full.exits(mode)
            if end >= _ROWS or not exits:
                break
            step = exits[pick % len(exits)]
            stays.append((mode, slice(row, end), self._resets[mode, step.event]))
            mode, row, least = step.target, end, max(1, math.ceil(self.dwell_time / seconds))
        return [*stays, (mode, slice(row, _ROWS), None)]


def _near(pattern: _Pattern, random: np.random.Generator) -> _Pattern:
    waits = np.array(pattern.waits) * np.exp(random.normal(0, 0.3, len(pattern.waits)))
    picks = [pick if random.random() < 0.8 else int(random.integers(1 << 16)) for pick in pattern.picks]
    return replace(
        pattern, step=pattern.step * math.exp(random.normal(0, 0.25)), waits=tuple(waits), picks=tuple(picks)
    )


def _slope(inputs: Array, stays: list[tuple[str, slice, Array | None]], strides: dict[str, Stride]) -> Array:
    """Half the gradient of the error's energy, by one run forwards and one backwards."""
    count, pulls = inputs.shape[1], []
    state = np.zeros(len(strides[stays[0][0]][0]) - count)
    for mode, rows, reset in stays:
        advance, energy = strides[mode]
        z, advance = np.empty((rows.stop - rows.start, len(energy))), advance[:-count]
        z[:, -count:] = inputs[rows]
        for row in z:
            row[:-count] = state
            state = advance @ row
        pulls.append(z @ energy)
        state = state if reset is None else reset @ state
    slope, costate = np.empty(inputs.shape), 0 * state
    for (mode, rows, reset), pull in zip(reversed(stays), reversed(pulls), strict=True):
        advance, costate = strides[mode][0][:-count], costate if reset is None else costate @ reset
        for row in pull[::-1]:
            row += costate @ advance
            costate = row[:-count]
        slope[rows] = pull[:, -count:]
    return slope


def _difference(full: Mode, reduced: Mode) -> tuple[Array, Array]:
    """F and H, with z' = F z for a held input, and y − ŷ = H z."""
    (A, B), (small_A, small_B) = full.explicit, reduced.explicit
    top = np.hstack([linalg.block_diag(A, small_A), np.vstack([B, small_B])])
    return np.pad(top, ((0, B.shape[1]), (0, 0))), np.hstack([full.C, -reduced.C, full.D - reduced.D])


def _held_stride(F: Array, H: Array, tick: float) -> Stride:
    """The energy is summed by Gauss's rule, which is exact to round-off over so short a time."""
    places, weights = np.polynomial.legendre.leggauss(7)
    terms = [H]
    for order in range(1, 19):
        terms.append(terms[-1] @ F * (tick / order))
    seen = [sum(term * ((place + 1) / 2) ** order for order, term in enumerate(terms)) for place in places]
    root = np.vstack([rows * math.sqrt(weight * tick / 2) for rows, weight in zip(seen, weights, strict=True)])
    return linalg.expm(F * tick), root.T @ root


def _sampled_stride(F: Array, H: Array, tick: float) -> Stride:
    """Tustin's map, undone. The twin's state is the mean of two samples."""
    middle = np.linalg.inv(np.eye(len(F)) - F * (tick / 2))
    return 2 * middle - np.eye(len(F)), tick * (H @ middle).T @ (H @ middle)


def _then(first: Stride, second: Stride) -> Stride:
    return second[0] @ first[0], first[1] + first[0].T @ second[1] @ first[0]
