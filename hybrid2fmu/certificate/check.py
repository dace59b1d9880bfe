"""``check``: prove a stored bound again from the model, the reduced model and the certificate."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.certificate.rounding import rounding_link
from hybrid2fmu.errors import CheckError, InputError
from hybrid2fmu.model import frame
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel, require_model
from hybrid2fmu.proof import comparison
from hybrid2fmu.proof.allowances import TRANSITIONS_SHARE
from hybrid2fmu.proof.bilinear import require_same_time
from hybrid2fmu.proof.chain import Claim, Link, Proved, affordable_transitions, conclude, follow
from hybrid2fmu.proof.peak_chain import PeakClaim, PeakStage, Ranges
from hybrid2fmu.proof.system import System
from hybrid2fmu.proof.truncation import a_priori_bound
from hybrid2fmu.proof.vertices import at_vertices, record_for_vertices, record_from_vertices, require_cover
from hybrid2fmu.threads import one_blas_thread

log = logging.getLogger(__name__)


def prove(
    model: HybridModel, reduced: HybridModel, certificate: Certificate, match_dc: bool, known: Sequence[Proved] = ()
) -> tuple[list[Link], System]:
    """Each proved step from ``model`` towards ``reduced``, and the system at which they must end."""
    system, goal = System.of(model), System.of(reduced, model)
    leading, last = certificate.leading_steps(), certificate.last
    with _refusing_overflow():
        links, goal = follow(system, goal, leading, known)
        system = links[-1].system if links else system
        more, goal = follow(system, goal, [last.truncation(system, goal, match_dc), *last.after])
        links += more
        if not (last.after or last.middle or links[-1].system.is_exactly(goal)):
            links.append(rounding_link(links[-1], goal, last.decay, last.jump_gain))
    if model.sample_time != reduced.sample_time:
        raise CheckError("the two models differ in their sample time.")
    require_same_time(model.sample_time, [*leading, *last.after], links, bool(certificate.peaks))
    return links, goal


def prove_peaks(
    model: HybridModel, ranges: Ranges, certificate: Certificate, links: Sequence[Link], goal: System
) -> PeakClaim:
    """The peak bounds, given what ``prove`` returned."""
    if model.sample_time:
        raise CheckError("a sampled model has no peak bounds.")
    before = links[: len(certificate.leading_steps())]
    with _refusing_overflow():
        system = before[-1].system if before else System.of(model)
        return PeakClaim.of(PeakStage.after(model, ranges, before), system, goal, certificate.peaks)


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
        return _checked_at_vertices(model, reduced, claimed, certificate, is_unedited)
    return _checked(model, reduced, claimed, certificate, is_unedited)


def _checked(
    model: HybridModel, reduced: HybridModel, claimed: ReductionRecord, certificate: Certificate, is_unedited: bool
) -> ReductionRecord:
    with one_blas_thread():
        links, goal = prove(model, reduced, certificate, claimed.match_dc)
        peaks = prove_peaks(model, claimed.input_ranges, certificate, links, goal) if claimed.peak_bounds else None
    _require_same_frame(model, reduced)
    cap = claimed.most_transitions or affordable_transitions(links, TRANSITIONS_SHARE)
    proved = conclude(links, goal, cap)
    jump_gain = certificate.last.jump_gain
    a_priori = a_priori_bound(links, goal, jump_gain)
    comparison.require_conditions(claimed, proved, model)
    comparison.require_bound(claimed, proved, links, is_unedited)
    comparison.require_facts(claimed, reduced, links, jump_gain)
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
        jump_gain=jump_gain,
        steps=described(links, proved),
        original_digest=model.digest,
        model_round_off=max(claimed.model_round_off, proved.model_round_off),
        early_timer=None,
    )
    sealed = reduced.with_record(record).reduction
    assert sealed is not None
    return sealed


def _checked_at_vertices(
    model: HybridModel, reduced: HybridModel, claimed: ReductionRecord, certificate: Certificate, is_unedited: bool
) -> ReductionRecord:
    """Both models are laid out anew, with identity resets between their corners, and the certificate must fit those."""
    _require_same_frame(model, reduced)
    if list(map(list, claimed.parameter_ranges.values())) != [[one.min, one.max] for one in model.parameters]:
        raise CheckError("the recorded parameter_ranges are not those of the model's parameters.")
    record = record_for_vertices(reduced, claimed)
    proved = _checked(at_vertices(model), at_vertices(reduced), record, certificate, is_unedited)
    require_cover(proved)
    sealed = reduced.with_record(record_from_vertices(model, proved)).reduction
    assert sealed is not None
    return sealed


def _require_same_frame(model: HybridModel, reduced: HybridModel) -> None:
    if differences := frame.differences(model, reduced):
        raise CheckError(f"the two models differ in {differences[0]}.")
