"""Hold every figure of a record to what the certificate proves. Each function raises CheckError for a false one."""

import math
from collections.abc import Sequence

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.allowances import ASYMMETRY
from hybrid2fmu.proof.chain import Claim, Link
from hybrid2fmu.proof.peak_chain import PeakClaim
from hybrid2fmu.proof.truncation import singular_values

# These say how far a record may fall short of what is proved now and still pass. They never lower the bound that
# ``check`` returns, which is the proved one if that is larger.
OTHER_MACHINE = 1e-6
_NOISE = 1e-12
"""As a share of the largest singular value."""
_ROUNDING_SHARE = 0.01
"""The rounding step is not stored but found anew, and the first release did not pay for it. So files that are just as
``reduce`` left them may fall short by this share."""
_VALUES_SHARE, _VALUES_NOISE = 1e-3, 1e-8
"""How well another machine repeats a singular value: as a share of itself, and of the largest."""


def require_bound(claimed: ReductionRecord, proved: Claim, links: Sequence[Link], is_unedited: bool) -> None:
    """The L2 bound, the dwell time and the initial energy."""
    bound, noise = claimed.error_bound or 0.0, _NOISE * _largest_value(links)
    stored = [link for link in links if link.kind != "rounding"]
    stored_gain = sum(link.gain for link in stored)
    most = bound * (1 + (_ROUNDING_SHARE if is_unedited else OTHER_MACHINE)) + noise
    if not (stored_gain <= bound * (1 + OTHER_MACHINE) + min(noise, _ROUNDING_SHARE * bound) and proved.bound <= most):
        raise CheckError(f"the recorded bound {bound:.8g} is below the proved one, {proved.bound:.8g}.")
    if claimed.dwell_time < proved.dwell_time and proved.bound:
        raise CheckError(
            f"the recorded dwell time {claimed.dwell_time:.8g} s is below the proved one, {proved.dwell_time:.8g} s."
        )
    # With no input the error may be bound · √initial_energy, so that product is what is compared.
    energy = claimed.initial_energy * (1 + 10 * OTHER_MACHINE)
    stored_energy = sum(link.gain * link.initial_energy for link in stored) * stored_gain
    if not (
        stored_energy <= energy * max(bound, stored_gain) ** 2
        and proved.initial_energy * proved.bound**2 <= energy * most**2
    ):
        raise CheckError(
            f"the recorded initial_energy {claimed.initial_energy:.8g} is below the proved {proved.initial_energy:.8g}."
        )


def require_parts(claimed: ReductionRecord, proved: Claim, links: Sequence[Link], gramian_bound: float) -> None:
    """The figures that stand beside the bound: each step's share, and the bounds by other routes."""
    bound, largest = max(claimed.error_bound or 0.0, proved.bound), _largest_value(links)
    if claimed.gramian_bound is not None and not (
        claimed.gramian_bound >= gramian_bound * (1 - _VALUES_SHARE) - _VALUES_NOISE * largest
    ):
        raise CheckError(f"the recorded gramian_bound is below the proved one, {gramian_bound:.8g}.")
    if (claimed.lower_bound or 0.0) > bound * (1 + OTHER_MACHINE) + _NOISE * largest:
        raise CheckError(f"the recorded lower_bound is above the proved bound, {bound:.8g}.")
    if not (claimed.steps or claimed.seal):  # The first release listed no steps, and called no direct_bound proved.
        return
    if claimed.direct_bound is not None and claimed.direct_bound < min(claimed.error_bound or 0.0, proved.bound):
        raise CheckError(f"the recorded direct_bound is below the proved one, {proved.bound:.8g}.")
    for kind in dict.fromkeys(link.kind for link in links if link.kind != "rounding"):
        least = sum(link.gain for link in links if link.kind == kind)
        recorded = sum(step["bound"] for step in claimed.steps if step["kind"] == kind)
        if recorded < least - OTHER_MACHINE * bound - _NOISE * largest:
            raise CheckError(f"the recorded bound of the {kind} step is below the proved one, {least:.8g}.")


def require_conditions(claimed: ReductionRecord, proved: Claim, model: HybridModel) -> None:
    """The record must cover no more than the proof does."""
    if proved.most_transitions and not claimed.most_transitions and claimed.seal:
        raise CheckError("the record has no limit on the number of transitions, and the proof needs one.")
    if proved.horizon is not None and not (claimed.horizon or math.inf) <= proved.horizon:
        raise CheckError(f"the record goes beyond the proved horizon of {proved.horizon:.8g} s.")
    # Older records do not say that a large E was taken as symmetric. ``check`` adds that to what it returns.
    for key, unstated in (("offset_power", 0.0), ("model_round_off", ASYMMETRY)):
        if max(getattr(claimed, key), unstated) < getattr(proved, key):
            raise CheckError(f"the recorded {key} is below the proved one, {getattr(proved, key):.8g}.")
    if claimed.sample_time != model.sample_time:
        raise CheckError("the record is for another sample time.")
    if claimed.parameter_ranges:
        raise CheckError("the record has parameter_ranges, and the model has no parameters.")


def require_ranges(claimed: ReductionRecord, model: HybridModel, which: str) -> None:
    """A model may allow its inputs less than the peak bounds cover, but not more."""
    for signal, (low, high) in zip(model.inputs, claimed.input_ranges.values(), strict=True):
        if signal.range is None or signal.range[0] < low or signal.range[1] > high:
            raise CheckError(
                f"the peak bounds cover {signal.name} from {low:.12g} to {high:.12g}, and the {which} allows it a "
                "wider range. Reduce the model again."
            )


def require_facts(claimed: ReductionRecord, reduced: HybridModel, links: Sequence[Link], jump_gain: float) -> None:
    """The orders, the singular values and the jump gain."""
    if dict(claimed.orders) != {name: mode.size for name, mode in reduced.modes.items()}:
        raise CheckError("the recorded orders are not the sizes of the reduced modes.")
    for number, values in singular_values(links).items():
        name = links[-1].system.modes[number].name
        recorded = np.array(claimed.singular_values.get(name, []))
        is_close = recorded.shape == values.shape and np.allclose(
            recorded, values, _VALUES_SHARE, _VALUES_NOISE * values[0]
        )
        if not is_close:
            raise CheckError(f"the recorded singular values of mode {name!r} are not those of the Gramians.")
    if claimed.jump_gain not in (None, jump_gain):
        raise CheckError(f"the recorded jump_gain is not that of the certificate, {jump_gain:.8g}.")


def require_output_bounds(claimed: ReductionRecord, proved: Claim, model: HybridModel) -> None:
    """An entry is for the output of its name or, if the outputs were renamed, for the one in its place."""
    least = output_bounds(model, proved, min(claimed.error_bound or 0.0, proved.bound))
    if claimed.output_bounds and len(claimed.output_bounds) != len(least):
        raise CheckError("the recorded output_bounds are not those of the model's outputs.")
    for (name, recorded), in_its_place in zip(claimed.output_bounds.items(), least.values(), strict=False):
        if recorded < (own := least.get(name, in_its_place)) * (1 - OTHER_MACHINE):
            raise CheckError(f"the recorded bound of output {name!r} is below the proved one, {own:.8g}.")


def checked_peak_bounds(model: HybridModel, claimed: ReductionRecord, peaks: PeakClaim) -> dict[str, float]:
    """The recorded peak bounds, or the proved ones where round-off makes those larger."""
    recorded = claimed.peak_bounds or {}
    if list(recorded) != [signal.name for signal in model.outputs]:
        raise CheckError("the recorded peak_bounds are not those of the model's outputs.")
    if claimed.dwell_time < peaks.dwell_time:
        raise CheckError(f"the peak bounds need a dwell time of {peaks.dwell_time:.8g} s.")
    proved = dict(zip(recorded, peaks.bounds(claimed.most_transitions).tolist(), strict=True))
    for name, least in proved.items():
        if not recorded[name] * (1 + OTHER_MACHINE) >= least:
            raise CheckError(f"the recorded peak bound of output {name!r} is below the proved one, {least:.8g}.")
    return {name: max(recorded[name], least) for name, least in proved.items()}


def output_bounds(model: HybridModel, proved: Claim, bound: float) -> dict[str, float]:
    """Each output's own L2 bound, if that of all is ``bound``."""
    pairs = zip(model.outputs, proved.output_bounds, strict=True)
    return {signal.name: own * (bound / (proved.bound or 1)) for signal, own in pairs}


def _largest_value(links: Sequence[Link]) -> float:
    return max(float(values[0]) for link in links for values in link.singular_values.values())
