"""Weigh the signals, so that none is sacrificed to its unit, and the offsets count as much as the inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise

import numpy as np

from hybrid2fmu.model.frequency import Response, frequency_grid
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.centring import Centring, centred
from hybrid2fmu.proof.weights import Weights, scaled
from hybrid2fmu.reduction.transforms.stage import Stage
from hybrid2fmu.threads import in_parallel

_FEW_FREQUENCIES = (1.0, 6.0, 36.0)
"""In slowest rates, where each sample is dear. A gain that is missed only makes the default goal stricter."""
_GAP = 5.0
"""Inputs whose gains fall off by less than this from one to the next are taken as alike, and are left alone."""
_OUTLIER = 0.01
_ROUND_OFF = 1e-8
"""A gain this far below the terms that cancel in it is noise, and is not magnified further."""


@dataclass(frozen=True, eq=False)
class Gains:
    """|G(jω)| for each mode and frequency, by output and input. The last input may stand for the offsets.

    ``terms`` are the largest that each entry would be if the states' shares in it did not cancel.
    """

    sizes: Array
    terms: Array
    inputs: int

    @staticmethod
    def of(stage: Stage) -> "Gains":
        """They never exceed the true gains, and fall short by little where every resonance can be sampled."""
        samples, terms, inputs = [], [], len(stage.original.inputs)
        for response in stage.responses.values():
            # An output's offset passes through exactly, so its size does not matter.
            passing = response.mode.D * (np.arange(response.mode.D.shape[1]) >= inputs)
            grid = frequency_grid(response.poles, 2 if response.is_sparse else 8)
            if response.is_dear:
                grid = np.abs(response.poles).min() * np.array(_FEW_FREQUENCIES)
            halves = in_parallel(response.mode.size * response.is_sparse, partial(_sampled, response, (0.0, *grid)))
            samples += [np.abs(sample - passing) for sample in chain(*halves)]
            terms.append(np.abs(response.mode.C) @ np.abs(response.states(0.0)))
        return Gains(np.array(samples), np.max(terms, axis=0), inputs)

    @property
    def of_outputs(self) -> Array:
        """Each output's gain from all inputs."""
        return np.asarray(np.linalg.norm(self.sizes[:, :, : self.inputs], axis=2).max(axis=0))


def _sampled(response: Response, frequencies: Sequence[float], half: int) -> list[Array]:
    return [response(frequency) for frequency in frequencies[half::2]]


def weighed(stage: Stage, gains: Gains, evens_signals: bool) -> Stage:
    """With the offsets as strong as the strongest input and, if asked, all signals of like strength."""
    model, count = stage.original, gains.inputs
    outputs, inputs = np.ones(len(model.outputs)), np.ones(gains.sizes.shape[2])
    if evens_signals and gains.of_outputs.any():
        terms = np.linalg.norm(gains.terms[:, :count], axis=1)
        is_unreached = gains.of_outputs <= _ROUND_OFF * terms
        own = np.maximum(np.where(is_unreached, terms, gains.of_outputs), _from_offsets(gains, is_unreached))
        outputs = own.max() / np.where(own, own, own.max())
    strengths = np.linalg.norm(gains.sizes * outputs[:, None], axis=1).max(axis=0)
    if evens_signals:
        is_real = strengths > _ROUND_OFF * np.linalg.norm(gains.terms * outputs[:, None], axis=0)
        inputs[:count] = _gaps_closed((strengths * is_real)[:count])
    if len(inputs) > count and strengths[count] and strengths[:count].any():
        inputs[count] = strengths[:count].max() / strengths[count]
    return with_weights(stage, inputs, outputs)


def _from_offsets(gains: Gains, is_unreached: Array) -> Array:
    """The least gain to count for each output. Magnifying one that mostly the offsets drive would magnify them too."""
    driven = gains.sizes[:, :, gains.inputs :].max(axis=(0, 2), initial=0)
    if not (has_both := (driven > 0) & ~is_unreached).any():
        return np.asarray(driven * gains.of_outputs.max() / (driven.max() or 1))
    usual = np.median(gains.of_outputs[has_both] / driven[has_both])
    return np.asarray(np.minimum(usual * driven * np.where(is_unreached, 1, _OUTLIER), gains.of_outputs.max()))


def with_weights(stage: Stage, inputs: Array, outputs: Array) -> Stage:
    """After the step that puts these factors on the signals."""
    if (inputs == 1).all() and (outputs == 1).all():
        return stage

    unweighed = partial(scaled, inputs=1 / inputs, outputs=1 / outputs)
    after = stage.then(Weights(inputs, outputs), lambda reduced: reduced.changed(unweighed))
    return replace(after, last_exact=stage.exact)


def with_centres(stage: Stage, centres: Array) -> Stage:
    """After the step that counts the inputs from these values."""
    after = stage.then(Centring(centres), lambda reduced: reduced.changed(partial(centred, centres=-centres)))
    return replace(after, last_exact=stage.exact)


def _gaps_closed(strengths: Array) -> Array:
    """Factors that lift the inputs below each wide gap, together, to the level of the one above it."""
    order = [index for index in np.argsort(-strengths) if strengths[index]]
    factors = np.ones(len(strengths))
    for above, below in pairwise(order):
        gap = strengths[above] / strengths[below]
        factors[below] = factors[above] * (gap if gap > _GAP else 1)
    return factors
