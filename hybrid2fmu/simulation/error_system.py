"""The exact L2 error between two hybrid models over a plan, and the adjoint of that map.

Over a step with held inputs, ∫|y − ŷ|² = |R z|² for the stacked z = [x; x̂; u]. R is built as a factor,
by doubling from a very short step, so the small difference of large outputs keeps its digits.
Offsets are a last entry of u. For sampled models, each step must be the sample time times a power of two.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.parameters import blended
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.simulation.stepping import Flow, doubled, short_change

_CACHE_BYTES = 2**29
_CACHE_ENTRIES = 2000
_MOST_INSIDES = 64
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MOST_BLENDS = 200

Values = tuple[float, ...]
"""Those of the parameters. None at all stand for their start."""


class _Joint:
    """A mode of the original beside a mode of the reduced model."""

    def __init__(
        self, models: tuple[HybridModel, HybridModel], names: tuple[str, str], values: Values, measured: slice
    ) -> None:
        first, second = (model.modes[name] for model, name in zip(models, names, strict=True))
        if values:
            levels = [[one.levels for one in model.parameters] for model in models]
            first, second = blended(first.corners, levels[0], values), blended(second.corners, levels[1], values)
        if any(model.has_offsets for model in models):
            first, second = first.homogeneous, second.homogeneous
        self.measured, self.sample_time = measured, models[0].sample_time
        self.size = first.size + second.size
        self.flow = Flow(
            block_diag(first.explicit[0], second.explicit[0]), np.vstack([first.explicit[1], second.explicit[1]])
        )
        self.readout = np.hstack([block_diag(first.C, second.C), np.vstack([first.D, second.D])])
        """[y; ŷ] from z."""
        self.error = np.subtract(*np.split(self.readout, 2))
        self.insides: dict[float, Array] = {}
        self.ladder: dict[float, tuple[Array, Array]] = {}

    def _rung(self, step: float) -> tuple[Array, Array]:
        """exp(G step) − I and R, in scaled coordinates. Where the doubling starts does not change a bit."""
        short = step
        longest = self.sample_time or 0.125 / (self.flow.rate or 1e-300)
        while short not in self.ladder and short > longest:
            short /= 2
        change, factor = self.ladder.get(short) or self._short(short)
        while short < step:
            factor = _compressed(np.vstack([factor, factor + factor @ change]))
            change, short = doubled(change), 2 * short
        self.ladder[step] = change, factor
        return change, factor

    def _short(self, step: float) -> tuple[Array, Array]:
        scale = self.flow.scale
        generator = np.zeros((len(scale),) * 2)
        generator[: self.size] = self.flow.slope * scale / scale[: self.size, None]
        terms = [np.subtract(*np.split(self.readout * scale, 2))[self.measured]]
        if self.sample_time:  # The matrix is the map over one sample already.
            generator[: self.size] -= np.eye(self.size, len(scale))
            return generator, terms[0] * math.sqrt(step)
        generator *= step
        for order in range(1, 12):
            terms.append(terms[-1] @ generator / order)
        powers = ((_NODES[:, None] + 1) / 2) ** np.arange(len(terms)) * np.sqrt(_WEIGHTS * step / 2)[:, None]
        return short_change(generator), _compressed(np.tensordot(powers, terms, 1).reshape(-1, len(scale)))

    def matrix(self, step: float) -> Array:
        """The map from z to the next [x; x̂], followed by R."""
        change, factor = self._rung(step)
        scale = self.flow.scale
        flow = (change + np.eye(len(scale)))[: self.size] * scale[: self.size, None]
        return np.asarray(np.vstack([flow, factor]) / scale)

    def inside(self, step: float) -> Array:
        """Maps from z to the error at times within a step, which crowd towards its start, where spikes are."""
        if step not in self.insides:
            scale, halvings = self.flow.scale, max(3, math.frexp(step * self.flow.rate)[1] + 3)
            generator = np.zeros((len(scale),) * 2)
            generator[: self.size] = self.flow.slope * scale / scale[: self.size, None] * math.ldexp(step, -halvings)
            change, rows = short_change(generator), [self.error * scale]
            for _ in range(halvings - 1):
                later = rows[0]
                for _multiple in range(3):
                    rows.append(later := later + later @ change)
                change = doubled(change)
            if len(self.insides) > _MOST_INSIDES:
                self.insides.clear()
            self.insides[step] = np.array(rows) / scale
        return self.insides[step]


def _compressed(factor: Array) -> Array:
    """A factor of the same Gram matrix with no more rows than its rank."""
    if factor.shape[1] <= 64 or not np.isfinite(factor).all():
        return np.asarray(np.linalg.qr(factor, mode="r"))
    lengths = np.linalg.norm(factor, axis=0) + 1e-300
    left, values, _ = np.linalg.svd(np.transpose(np.linalg.qr((factor / lengths).T, mode="r")), full_matrices=False)
    return np.asarray(left[:, values >= 1e-14 * values[0]].T @ factor)


@dataclass(frozen=True, eq=False)
class Prediction:
    """∫|y − ŷ|² over each step; each model's outputs at the samples; the size of their terms; and
    the share of that which round-off in a stiff model may change."""

    energy: Array
    outputs: tuple[Array, Array]
    magnitude: float
    doubt: float


class ErrorSystem:
    """Two models with the same inputs, outputs and events, each following its own automaton.

    The error is that of the ``measured`` outputs.
    """

    def __init__(self, original: HybridModel, reduced: HybridModel, measured: slice = slice(None)) -> None:
        self.models, self.measured = (original, reduced), measured
        self._has_offsets = original.has_offsets or reduced.has_offsets
        self._single: ErrorSystem | None = None
        self._joints: dict[tuple[tuple[str, str], Values], _Joint] = {}
        self._matrices: dict[tuple[_Joint, float], Array] = {}
        self._bytes = 0

    def of_output(self, index: int) -> ErrorSystem:
        """The same models with one output measured. Only the last is kept, as each has its own large cache."""
        if self._single is None or self._single.measured.start != index:
            self._single = ErrorSystem(*self.models, slice(index, index + 1))
        return self._single

    def _held(self, plan: Plan, level: float) -> Array:
        """The plan's inputs, with the offsets at ``level``."""
        return np.column_stack([plan.inputs, np.full(len(plan.inputs), level)]) if self._has_offsets else plan.inputs

    def _matrix(self, joint: _Joint, step: float) -> Array:
        matrix = self._matrices.get((joint, step))
        if matrix is None:
            if self._bytes > _CACHE_BYTES or len(self._matrices) > _CACHE_ENTRIES:
                self._matrices, self._bytes = {}, 0
                for other in self._joints.values():
                    other.ladder.clear()
            matrix = self._matrices[joint, step] = joint.matrix(step)
            self._bytes += matrix.nbytes
        return matrix

    def _joint(self, names: tuple[str, str], plan: Plan, step: int) -> _Joint:
        values = () if plan.parameters is None else tuple(plan.parameters[step].tolist())
        if (names, values) not in self._joints:
            if values and len(self._joints) > _MOST_BLENDS:
                self._joints, self._matrices, self._bytes = {}, {}, 0
            self._joints[names, values] = _Joint(self.models, names, values, self.measured)
        return self._joints[names, values]

    def _stretches(self, plan: Plan) -> Iterator[tuple[list[Array], _Joint, range]]:
        """The resets of the joint state, and the modes that hold for the steps after them."""
        names = [model.initial_mode for model in self.models]
        for events, steps in plan.stretches():
            resets = []
            for event in events:
                moves = [
                    model.table.get((name, model.events[event])) for model, name in zip(self.models, names, strict=True)
                ]
                if any(move is not None and move.reset is not None for move in moves):
                    sizes = [model.modes[name].size for model, name in zip(self.models, names, strict=True)]
                    blocks = (
                        move.matrix(size) if move else np.eye(size) for move, size in zip(moves, sizes, strict=True)
                    )
                    resets.append(block_diag(*blocks))
                names = [move.target if move else name for move, name in zip(moves, names, strict=True)]
            changes = np.zeros(0) if plan.parameters is None else np.diff(plan.parameters[steps], axis=0).any(axis=1)
            for first, end in pairwise(
                [steps.start, *(steps.start + 1 + np.flatnonzero(changes)).tolist(), steps.stop]
            ):
                yield resets, self._joint((names[0], names[1]), plan, first), range(first, end)
                resets = []

    def predict(self, plan: Plan) -> Prediction:
        """Play the plan from the models' initial states."""
        state = np.concatenate([model.initial_state for model in self.models])
        inputs = self._held(plan, 1.0)
        first = self._joint((self.models[0].initial_mode, self.models[1].initial_mode), plan, 0)
        outputs = np.empty((len(plan.steps) + 1, len(first.readout)))
        outputs[0] = first.readout @ np.concatenate([state, inputs[0]])
        energy, magnitude, lengths = np.empty(len(plan.steps)), 0.0, plan.steps.tolist()
        doubt = 0.0
        for resets, joint, steps in self._stretches(plan):
            doubt += 1e-15 * joint.flow.rate * sum(lengths[steps.start : steps.stop])
            for reset in resets:
                state = reset @ state
            z, size = np.concatenate([state, inputs[0]]), joint.size
            for k in steps:
                z[size:] = inputs[k]
                moved = self._matrix(joint, lengths[k]).dot(z)
                z[:size] = moved[:size]
                energy[k] = moved[size:].dot(moved[size:])
                outputs[k + 1] = joint.readout.dot(z)
                if not k % 16:
                    magnitude = max(magnitude, float((np.abs(joint.readout) @ np.abs(z)).max()))
            state = z[:size]
        original, reduced = np.split(outputs, 2, axis=1)
        return Prediction(energy, (original, reduced), magnitude, doubt)

    def peaks(self, plan: Plan, looks_inside: bool) -> Array:
        """Each output's largest error just after the start of a step and, if asked, within it."""
        state, inputs = np.concatenate([model.initial_state for model in self.models]), self._held(plan, 1.0)
        largest, lengths = np.zeros(len(self.models[0].outputs)), plan.steps.tolist()
        for resets, joint, steps in self._stretches(plan):
            for reset in resets:
                state = reset @ state
            starts: dict[float, list[Array]] = {}
            for k in steps:
                starts.setdefault(lengths[k], []).append(z := np.concatenate([state, inputs[k]]))
                state = self._matrix(joint, lengths[k])[: joint.size].dot(z)
            for length, own in starts.items():
                maps = joint.inside(length) if looks_inside else joint.error[None]
                for at in range(0, len(own), 512):
                    largest = np.fmax(largest, np.abs(maps @ np.transpose(own[at : at + 512])).max(axis=(0, 2)))
        return largest

    def last_error(self, plan: Plan) -> tuple[Array, Array]:
        """The error at the last sample: its slope by step, output and input, and its value with no input."""
        stretches, lengths, width = list(self._stretches(plan)), plan.steps.tolist(), plan.inputs.shape[1]
        costate, passing = np.hsplit(stretches[-1][1].error, [stretches[-1][1].size])
        slopes = np.zeros((len(lengths), *passing.shape))
        for resets, joint, steps in reversed(stretches):
            for k in reversed(steps):
                pulled = costate.dot(self._matrix(joint, lengths[k])[: joint.size])
                costate, slopes[k] = pulled[:, : joint.size], pulled[:, joint.size :]
            for reset in reversed(resets):
                costate = costate @ reset
        slopes[-1] += passing
        start = np.concatenate([model.initial_state for model in self.models])
        return slopes[:, :, :width], costate @ start + slopes[:, :, width:].sum(axis=(0, 2))

    def energy_gradient(self, plan: Plan) -> Callable[[Array, float], tuple[Array, float]]:
        """Half the gradient of ∫|y − ŷ|² over the plan's steps, by one run forwards and one backwards.

        Its arguments are the inputs, and a factor on the initial states and the offsets.
        """
        lengths, start = plan.steps.tolist(), np.concatenate([model.initial_state for model in self.models])
        stretches = [
            (resets, joint.size, [(k, self._matrix(joint, lengths[k])) for k in steps])
            for resets, joint, steps in self._stretches(plan)
        ]

        def gradient(inputs: Array, level: float) -> tuple[Array, float]:
            held, state, moves = self._held(replace(plan, inputs=inputs), level), level * start, []
            for resets, size, steps in stretches:
                for reset in resets:
                    state = reset @ state
                for k, matrix in steps:
                    moves.append(matrix.dot(np.concatenate([state, held[k]])))
                    state = moves[-1][:size]
            costate, slopes = np.zeros_like(state), np.empty_like(held)
            for resets, size, steps in reversed(stretches):
                for k, matrix in reversed(steps):
                    moves[k][:size] = costate  # The rest of it is the factor of this step's energy.
                    pulled = moves[k].dot(matrix)
                    costate, slopes[k] = pulled[:size], pulled[size:]
                for reset in reversed(resets):
                    costate = costate @ reset
            width = inputs.shape[1]
            return slopes[:, :width], float(slopes[:, width:].sum() + costate @ start)

        return gradient
