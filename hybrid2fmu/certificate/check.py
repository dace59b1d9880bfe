"""``check``: prove a stored bound again from the model, the reduced model and the certificate."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import dropwhile

import numpy as np

from hybrid2fmu.certificate import comparison
from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.certificate.peaks import PeakClaim, Ranges, Stage
from hybrid2fmu.certificate.rounding import rounding_link
from hybrid2fmu.errors import CheckError, InputError
from hybrid2fmu.model import frame
from hybrid2fmu.model.corners import at_corners, record_for_corners, record_from_corners
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel, require_model
from hybrid2fmu.proof.bilinear import KINDS_AFTER, KINDS_BEFORE, Bilinear
from hybrid2fmu.proof.chain import Claim, Link, affordable_transitions, conclude, follow
from hybrid2fmu.proof.system import System
from hybrid2fmu.threads import limited_threads

log = logging.getLogger(__name__)

TRANSITIONS_SHARE = 0.003
"""The share of a bound that may go to the excess of lossless resets."""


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
    is_unedited = claimed.certified and claimed.original_digest in ("", model.digest)
    if model.parameters or reduced.parameters:
        return _checked_by_corners(model, reduced, claimed, certificate, is_unedited)
    return _checked(model, reduced, claimed, certificate, is_unedited)


def _checked(
    model: HybridModel, reduced: HybridModel, claimed: ReductionRecord, certificate: Certificate, is_unedited: bool
) -> ReductionRecord:
    with limited_threads(model.size):
        links, goal = prove(model, reduced, certificate, claimed.match_dc)
        peaks = prove_peaks(model, claimed.input_ranges, certificate, links, goal) if claimed.peak_bounds else None
    _require_same_frame(model, reduced)
    cap = claimed.most_transitions or affordable_transitions(links, TRANSITIONS_SHARE)
    proved = conclude(links, goal, cap)
    truncation = next(link for link in links if link.singular_values)
    a_priori = gramian_bound(truncation, goal, certificate.jump_gain)
    comparison.require_conditions(claimed, proved, model)
    comparison.require_bound(claimed, proved, links, is_unedited)
    comparison.require_facts(claimed, reduced, truncation, certificate.jump_gain)
    comparison.require_parts(claimed, proved, links, a_priori)
    comparison.require_output_bounds(claimed, proved, model)
    if peaks is not None:
        comparison.require_ranges(claimed, model, "original")
        comparison.require_ranges(claimed, reduced, "reduced model")
    recorded = claimed.error_bound or 0.0
    bound = max(proved.bound, recorded)
    if proved.bound > recorded * (1 + comparison.OTHER_MACHINE) or cap != claimed.most_transitions:
        log.warning("The record did not pay in full for round-off. Use the statement that is proved now.")
    record = replace(
        claimed,
        error_bound=bound,
        initial_energy=max(claimed.initial_energy, proved.initial_energy * (proved.bound / (bound or 1)) ** 2),
        most_transitions=cap,
        peak_bounds=None if peaks is None else comparison.checked_peak_bounds(model, claimed, peaks),
        output_bounds=comparison.output_bounds(model, proved, bound),
        certified=True,
        direct_bound=None,
        gramian_bound=None if certificate.before else a_priori,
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
    model: HybridModel, reduced: HybridModel, claimed: ReductionRecord, certificate: Certificate, is_unedited: bool
) -> ReductionRecord:
    """Both models are laid out anew, with identity resets between their corners, and the certificate must fit those."""
    _require_same_frame(model, reduced)
    if list(map(list, claimed.parameter_ranges.values())) != [[one.min, one.max] for one in model.parameters]:
        raise CheckError("the recorded parameter_ranges are not those of the model's parameters.")
    record = record_for_corners(reduced, claimed)
    proved = _checked(at_corners(model), at_corners(reduced), record, certificate, is_unedited)
    if proved.dwell_time or proved.most_transitions:
        raise CheckError(
            "the bound needs a dwell time or a limit on the transitions, so it does not cover the values between "
            "the parameters' corners."
        )
    sealed = reduced.with_record(record_from_corners(model, proved)).reduction
    assert sealed is not None
    return sealed


def _require_same_frame(model: HybridModel, reduced: HybridModel) -> None:
    if differences := frame.differences(model, reduced):
        raise CheckError(f"the two models differ in {differences[0]}.")


def gramian_bound(truncation: Link, reduced: System, jump_gain: float) -> float:
    """The paper's figure at the orders of ``reduced``: 2 √μ times the dropped values, shared ones counted once."""
    tails: dict[int, float] = {}
    for number, values in truncation.singular_values.items():
        tails[id(values)] = max(tails.get(id(values), 0.0), float(values[reduced.modes[number].size :].sum()))
    return float(2 * jump_gain**0.5 * sum(tails.values()))
