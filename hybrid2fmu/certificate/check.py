"""``check``: prove a stored bound again from the model, the reduced model and the certificate."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import dropwhile

import numpy as np

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.certificate.peaks import PeakClaim, Ranges, Stage
from hybrid2fmu.certificate.rounding import rounding_link
from hybrid2fmu.errors import CheckError, InputError
from hybrid2fmu.model import frame
from hybrid2fmu.model.corners import at_corners, record_for_corners, record_from_corners
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel, require_model
from hybrid2fmu.proof.allowances import ASYMMETRY
from hybrid2fmu.proof.bilinear import KINDS_AFTER, KINDS_BEFORE, Bilinear
from hybrid2fmu.proof.chain import Claim, Link, affordable_transitions, conclude, follow
from hybrid2fmu.proof.system import System
from hybrid2fmu.threads import limited_threads

log = logging.getLogger(__name__)

TRANSITIONS_SHARE = 0.003
"""The share of a bound that may go to the excess of lossless resets."""

# These three say how far a record may fall short of what is proved now and still pass. They never lower the
# bound that ``check`` returns, which is the proved one if that is larger.
_OTHER_MACHINE = 1e-6
_ROUNDING_SHARE = 0.01
_NOISE = 1e-12


def prove(
    model: HybridModel, reduced: HybridModel, certificate: Certificate, match_dc: bool
) -> tuple[list[Link], System]:
    """Each proved step from ``model`` towards ``reduced``, and the system at which they must end."""
    system, goal = System.of(model), System.of(reduced, model)
    with _refusing_overflow():
        links, goal = follow(system, goal, certificate.before)
        system = links[-1].system if links else system
        more, goal = follow(system, goal, [certificate.truncation(system, goal, match_dc), *certificate.after])
        links += more
        if not (certificate.after or certificate.middle or links[-1].system.is_exactly(goal)):
            links.append(rounding_link(links[-1], goal, certificate.decay, certificate.jump_gain))
    _require_same_time(model, reduced, certificate, links)
    return links, goal


def _require_same_time(
    model: HybridModel, reduced: HybridModel, certificate: Certificate, links: Sequence[Link]
) -> None:
    """A sampled model's chain takes the bilinear step before any bound, and has only steps whose proofs carry over."""
    if model.sample_time != reduced.sample_time:
        raise CheckError("the two models differ in their sample time.")
    times = [step.sample_time for step in (*certificate.before, *certificate.after) if isinstance(step, Bilinear)]
    first, *later = dropwhile(lambda link: link.kind in KINDS_BEFORE, links)
    if times != ([model.sample_time] if model.sample_time else []) or (times and first.kind != Bilinear.kind):
        raise CheckError("the certificate is for a model with another sample time.")
    if times and (certificate.peaks or any(link.dwell_time or link.kind not in KINDS_AFTER for link in later)):
        raise CheckError("the certificate has a step or a dwell time that does not hold in discrete time.")


def prove_peaks(
    model: HybridModel, ranges: Ranges, certificate: Certificate, links: Sequence[Link], goal: System
) -> PeakClaim:
    """The peak bounds, given what ``prove`` returned."""
    if model.sample_time:
        raise CheckError("a sampled model has no peak bounds.")
    before = links[: len(certificate.before)]
    with _refusing_overflow():
        system = before[-1].system if before else System.of(model)
        return PeakClaim.of(Stage.after(model, ranges, before), system, goal, certificate.peaks)


@contextmanager
def _refusing_overflow() -> Iterator[None]:
    with np.errstate(all="ignore"):
        try:
            yield
        except InputError:
            raise
        except (ValueError, OverflowError) as error:  # what LAPACK raises on infinite or degenerate matrices
            raise CheckError(f"its numbers are beyond double precision ({error}).") from None


def described(links: Sequence[Link], claim: Claim) -> list[dict[str, object]]:
    """The ``steps`` of a record."""
    sizes = [max(mode.size for mode in link.system.modes.values()) for link in links]
    pairs = zip(links, sizes, strict=True)
    return [{"kind": link.kind, "states": size, "bound": link.bound(claim.most_transitions)} for link, size in pairs]


def check(model: HybridModel, reduced: HybridModel, certificate: Certificate) -> ReductionRecord:
    """Prove a reduction's bounds again, with no solver.

    The certificate's steps must lead from ``model`` to the very numbers of ``reduced``, and the recorded bounds and
    their conditions must be no better than those steps give.

    Args:
        model: The original.
        reduced: The reduced model, with its record.
        certificate: The certificate of that reduction.

    Returns:
        The ``ReductionRecord``, with the bounds as they are proved now.

    Raises:
        CheckError: The certificate does not prove the record.
        InputError: The two models were given the wrong way round.

    Example:
        model = h.load("models/gosea.toml")
        reduction = h.reduce(model, order=2)
        print(h.check(model, reduction.model, reduction.certificate).statement())
    """
    claimed = require_model(reduced).reduction
    if claimed is None and require_model(model).reduction is not None:
        raise InputError("the first model is the reduced one. Give the original first.")
    if claimed is not None and (step := model.early_timer(claimed.dwell_time)) is not None:
        raise CheckError(
            f"the proof needs a dwell time of {claimed.dwell_time:.12g} s, and the timer of {step} can fire after "
            f"{step.after:.12g} s."
        )
    if claimed is None or claimed.error_bound is None:
        raise CheckError("the reduced model records no bound: it is uncertified, or not a reduced model.")
    if model.parameters or reduced.parameters:
        return _checked_by_corners(model, reduced, claimed, certificate)
    with limited_threads(model.size):
        links, goal = prove(model, reduced, certificate, claimed.match_dc)
        peaks = prove_peaks(model, claimed.input_ranges, certificate, links, goal) if claimed.peak_bounds else None
    if differences := frame.differences(model, reduced):
        raise CheckError(f"the two models differ in {differences[0]}.")
    cap = claimed.most_transitions or affordable_transitions(links, TRANSITIONS_SHARE)
    proved = conclude(links, goal, cap)
    _require_conditions(claimed, proved)
    if claimed.sample_time != model.sample_time:
        raise CheckError("the record is for another sample time.")
    truncation = next(link for link in links if link.singular_values)
    _require_bound(claimed, proved, links, max(values[0] for values in truncation.singular_values.values()))
    _require_facts(claimed, reduced, truncation)
    for name, least in _output_bounds(model, proved, min(claimed.error_bound, proved.bound)).items():
        if claimed.output_bounds.get(name, least) < least * (1 - _OTHER_MACHINE):
            raise CheckError(f"the recorded bound of output {name!r} is below the proved one, {least:.8g}.")
    bound = max(proved.bound, claimed.error_bound)
    if proved.bound > claimed.error_bound * (1 + _OTHER_MACHINE) or cap != claimed.most_transitions:
        log.warning("The record did not pay in full for round-off. Use the statement that is proved now.")
    if peaks is not None:
        _require_ranges(claimed, model, "original")
        _require_ranges(claimed, reduced, "reduced model")
    record = replace(
        claimed,
        error_bound=bound,
        initial_energy=max(claimed.initial_energy, proved.initial_energy * (proved.bound / (bound or 1)) ** 2),
        most_transitions=cap,
        peak_bounds=None if peaks is None else _peak_bounds(model, claimed, peaks),
        output_bounds=_output_bounds(model, proved, bound),
        certified=True,
        direct_bound=None,
        gramian_bound=None if certificate.before else gramian_bound(truncation, goal, certificate.jump_gain),
        jump_gain=certificate.jump_gain,
        steps=described(links, proved),
        original_digest=model.digest,
        model_round_off=max(claimed.model_round_off, proved.model_round_off),
        early_timer=None,
    )
    sealed = reduced.with_record(record).reduction
    assert sealed is not None
    return sealed


def _checked_by_corners(
    model: HybridModel, reduced: HybridModel, claimed: ReductionRecord, certificate: Certificate
) -> ReductionRecord:
    """Both models are laid out anew, with identity resets between their corners, and the certificate must fit those."""
    if differences := frame.differences(model, reduced):
        raise CheckError(f"the two models differ in {differences[0]}.")
    if list(map(list, claimed.parameter_ranges.values())) != [[one.min, one.max] for one in model.parameters]:
        raise CheckError("the recorded parameter_ranges are not those of the model's parameters.")
    corners = at_corners(reduced).replace(reduction=record_for_corners(reduced, claimed))
    proved = check(at_corners(model), corners, certificate)
    if proved.dwell_time or proved.most_transitions:
        raise CheckError(
            "the bound needs a dwell time or a limit on the transitions, so it does not cover the values between "
            "the parameters' corners."
        )
    sealed = reduced.with_record(record_from_corners(model, proved)).reduction
    assert sealed is not None
    return sealed


def gramian_bound(truncation: Link, reduced: System, jump_gain: float) -> float:
    """The paper's figure at the orders of ``reduced``: 2 √μ times the dropped values, shared ones counted once."""
    tails: dict[int, float] = {}
    for number, values in truncation.singular_values.items():
        tails[id(values)] = max(tails.get(id(values), 0.0), float(values[reduced.modes[number].size :].sum()))
    return float(2 * jump_gain**0.5 * sum(tails.values()))


def _require_bound(claimed: ReductionRecord, proved: Claim, links: Sequence[Link], largest: float) -> None:
    bound = claimed.error_bound or 0.0
    firm = sum(link.gain for link in links if link.kind != "rounding")
    if not (
        firm <= bound * (1 + _OTHER_MACHINE) + min(_NOISE * largest, _ROUNDING_SHARE * bound)
        and proved.bound <= bound * (1 + _ROUNDING_SHARE) + _NOISE * largest
    ):
        raise CheckError(f"the recorded bound {bound:.8g} is below the proved one, {proved.bound:.8g}.")
    if claimed.dwell_time < proved.dwell_time and proved.bound:
        raise CheckError(
            f"the recorded dwell time {claimed.dwell_time:.8g} s is below the proved one, {proved.dwell_time:.8g} s."
        )
    # A larger bound carries a larger start, so the two are compared together.
    energy = sum(link.gain * link.initial_energy for link in links if link.kind != "rounding") * firm
    if claimed.initial_energy * max(bound, firm) ** 2 < energy * (1 - 10 * _OTHER_MACHINE):
        raise CheckError(
            f"the recorded initial_energy {claimed.initial_energy:.8g} is below the proved {proved.initial_energy:.8g}."
        )


def _require_conditions(claimed: ReductionRecord, proved: Claim) -> None:
    if proved.most_transitions and not claimed.most_transitions and claimed.seal:
        raise CheckError("the record has no limit on the number of transitions, and the proof needs one.")
    if proved.horizon is not None and not (claimed.horizon or math.inf) <= proved.horizon:
        raise CheckError(f"the record goes beyond the proved horizon of {proved.horizon:.8g} s.")
    # Older records do not say that a large E was taken as symmetric. ``check`` adds that to what it returns.
    for key, unstated in (("offset_power", 0.0), ("model_round_off", ASYMMETRY)):
        if max(getattr(claimed, key), unstated) < getattr(proved, key):
            raise CheckError(f"the recorded {key} is below the proved one, {getattr(proved, key):.8g}.")


def _require_ranges(claimed: ReductionRecord, model: HybridModel, which: str) -> None:
    """A model may allow its inputs less than the peak bounds cover, but not more."""
    for signal, (low, high) in zip(model.inputs, claimed.input_ranges.values(), strict=True):
        if signal.range is None or signal.range[0] < low or signal.range[1] > high:
            raise CheckError(
                f"the peak bounds cover {signal.name} from {low:.12g} to {high:.12g}, and the {which} allows it a "
                "wider range. Reduce the model again."
            )


def _peak_bounds(model: HybridModel, claimed: ReductionRecord, peaks: PeakClaim) -> dict[str, float]:
    """The recorded peak bounds, or the proved ones where round-off makes those larger."""
    recorded = claimed.peak_bounds or {}
    if list(recorded) != [signal.name for signal in model.outputs]:
        raise CheckError("the recorded peak_bounds are not those of the model's outputs.")
    if claimed.dwell_time < peaks.dwell_time:
        raise CheckError(f"the peak bounds need a dwell time of {peaks.dwell_time:.8g} s.")
    proved = dict(zip(recorded, peaks.bounds(claimed.most_transitions).tolist(), strict=True))
    for name, least in proved.items():
        if not recorded[name] * (1 + _OTHER_MACHINE) >= least:
            raise CheckError(f"the recorded peak bound of output {name!r} is below the proved one, {least:.8g}.")
    return {name: max(recorded[name], least) for name, least in proved.items()}


def _output_bounds(model: HybridModel, proved: Claim, bound: float) -> dict[str, float]:
    pairs = zip(model.outputs, proved.output_bounds, strict=True)
    return {signal.name: own * (bound / (proved.bound or 1)) for signal, own in pairs}


def _require_facts(claimed: ReductionRecord, reduced: HybridModel, truncation: Link) -> None:
    if dict(claimed.orders) != {name: mode.size for name, mode in reduced.modes.items()}:
        raise CheckError("the recorded orders are not the sizes of the reduced modes.")
    for number, values in truncation.singular_values.items():
        name = truncation.system.modes[number].name
        recorded = np.array(claimed.singular_values.get(name, []))
        if recorded.shape != values.shape or not np.allclose(recorded, values, 1e-3, 1e-8 * values[0]):
            raise CheckError(f"the recorded singular values of mode {name!r} are not those of the Gramians.")
