"""The largest error of each output at any instant, for inputs within known ranges. docs/guarantees.md has the proof."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.allowances import FORMULA, UNIT
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.chain import dwell_time_for
from hybrid2fmu.proof.definite import Definite
from hybrid2fmu.proof.measured import error_system
from hybrid2fmu.proof.storage import jump_excess, storages
from hybrid2fmu.proof.system import System

_CORNERS_UP_TO = 8
_ROWS = 256
_TERMS = np.arange(1.0, 33.0)
_FIRST_WEIGHTS = np.geomspace(1e-12, 0.5, 80)


@dataclass(frozen=True, eq=False)
class Box:
    """Each input is within ``half`` of its ``middle``."""

    middle: Array
    half: Array

    @staticmethod
    def of(low: Array, high: Array) -> Box:
        """A box that holds the given one, even if its ends were rounded once."""
        return Box(low / 2 + high / 2, high / 2 - low / 2 + 4 * UNIT * (np.abs(low) + np.abs(high)))

    @property
    def sizes(self) -> Array:
        """The largest magnitude of each input."""
        return np.asarray(np.abs(self.middle) + self.half)

    def image(self, matrix: Ball) -> Ball:
        """Columns whose sums, with factors from −1 to 1, cover matrix · u for every u in the box."""
        return Ball.block([[matrix @ self.middle[:, None], matrix.dense * self.half]])

    def longest(self, matrix: Ball) -> float:
        """A length that matrix · u does not exceed for any u in the box."""
        columns = self.image(matrix)
        if (count := len(self.half)) <= _CORNERS_UP_TO:  # a length is convex, so it is largest at a corner
            return float(
                _lengths(columns @ np.array([(1.0, *signs) for signs in product((1, -1), repeat=count)]).T).max()
            )
        shares = _lengths(columns) + 1e-200
        return float((columns * shares**-0.5).norm() * math.sqrt(shares.sum()))


@dataclass(frozen=True, eq=False)
class Peaks:
    """No output errs by more than bounds · (1 + excess)^(N/2), over N transitions that keep the ``dwell_time``."""

    bounds: Array
    dwell_time: float = 0.0
    excess: float = 0.0

    def over(self, transitions: int | None) -> Array:
        """The bounds, with the cost of that many transitions."""
        growth = (transitions or math.inf) / 2 * math.log1p(self.excess) if self.excess else 0.0
        return self.bounds * math.exp(growth) if growth < 700 else np.full(len(self.bounds), math.inf)


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """P is a Gramian of the error system, for the states (x − K x̂, x̂), that decays at ``rate`` beyond ``decay``.

    ``late``, if given, is what remains of it after a lag of about 1/``fading``. It keeps a fast error from being
    charged for as long as the slowest one lasts. Neither matrix needs any particular scale.
    """

    kind: ClassVar[str] = "ellipsoid"
    K: Mapping[int, Array]
    P: Mapping[int, Array]
    late: Mapping[int, Array]
    rate: float
    fading: float = 0.0
    decay: float = 0.0
    jump_gain: float = 1.0

    def prove(self, system: System, reduced: System, box: Box) -> Peaks:
        """The peaks of y − ŷ."""
        return self.peaks(error_system(system, reduced, self.K), box)

    def peaks(self, error: System, box: Box) -> Peaks:
        """The peaks of the outputs of ``error``."""
        dwell_time = dwell_time_for(self.decay, self.jump_gain)
        if not (0 < self.rate < math.inf and (not self.late or 0 < self.fading < math.inf)):
            raise CheckError(f"an ellipsoid's rates must be above 0, and are {self.rate} and {self.fading}.")
        shift, backwards = (self.rate + self.decay) * (1 + 4 * UNIT), [jump.backwards() for jump in error.jumps]
        stored, late = storages(self.P, error, "the ellipsoid P"), {}
        excess, drive, multiple = jump_excess(backwards, stored, self.jump_gain), 0.0, 0.0
        if self.late:
            late = storages(self.late, error, "the ellipsoid late")
            excess = max(excess, jump_excess(backwards, late, self.jump_gain))
        for k, mode in error.modes.items():
            loss = stored[k].loss(mode.A.T, Ball.of(np.zeros((1, mode.size))), shift, mode.name)
            drive = max(drive, box.longest(loss.whitened(mode.B)))
            if late:
                half = mode.A @ late[k].S + late[k].S * shift - late[k].S * (self.fading / 2)
                loss = Definite(
                    -(half + half.T), f"{late[k].label} violates the flow inequality of mode {mode.name!r}."
                )
                multiple = max(multiple, loss.multiple(stored[k].S * self.fading))
        start = (
            stored[error.initial].definite.whitened(error.start).norm()
            if error.start.doubt.any() or error.start.high.any()
            else 0.0
        )
        bounds = []
        for k, mode in error.modes.items():
            now = _diagonal(mode.C, stored[k].S)
            later = multiple * _diagonal(mode.C, late[k].S) if late else None
            states = from_states(now, later, drive, start, self.rate, self.fading)
            passing = box.image(mode.D)
            bounds.append(math.sqrt(self.jump_gain) * states + (np.abs(passing.high) + passing.doubt).sum(axis=1))
        if not np.isfinite(bounds).all():
            raise CheckError("the ellipsoid gives no finite peak bound.")
        return Peaks(np.max(bounds, axis=0) * (1 + FORMULA), dwell_time, excess)


def from_states(now: Array, later: Array | None, drive: float, start: float, rate: float, fading: float) -> Array:
    """The share of the states in each output's peak, from c P cᵀ and c L cᵀ. Any first weight gives a bound."""
    plain = np.sqrt(now) * max(drive / math.sqrt(2 * rate), start)
    if later is None:
        return np.asarray(plain)
    first = _FIRST_WEIGHTS[:, None]
    powers = (1 - first) ** _TERMS
    # The integral of 1/weight is Σ (1 − first)^k / (2 rate + k fading). Its tail is below that of a logarithm.
    tail = np.maximum(-np.log(first[:, 0]) - (powers / _TERMS).sum(axis=1), 0) + FORMULA
    integral = 1 / (2 * rate) + (powers / (2 * rate + _TERMS * fading)).sum(axis=1) + tail / fading
    driven = drive * np.sqrt((first * now + (1 - first) * later) * integral[:, None]).min(axis=0)
    return np.asarray(np.minimum(plain, driven + start * np.sqrt(now)))


def _lengths(columns: Ball) -> Array:
    return np.asarray(np.linalg.norm(np.abs(columns.high) + columns.doubt, axis=0))


def _diagonal(C: Ball, P: Ball) -> Array:
    """At least c P cᵀ for each row c. The rows go in groups, since C P Cᵀ as a whole may not fit in memory."""
    groups = (C[at : at + _ROWS] for at in range(0, C.shape[0], _ROWS))
    products = (rows @ P @ rows.T for rows in groups)
    return np.concatenate([np.abs(own.high.diagonal()) + own.doubt.diagonal() for own in products])
