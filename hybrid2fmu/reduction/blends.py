"""Reduce a model with parameters through its corners."""

from collections.abc import Callable
from dataclasses import replace

from hybrid2fmu.errors import CertificationError, InputError
from hybrid2fmu.model.corners import at_corners, from_corners, record_from_corners
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.result import Reduction

_AS_MODES = "A parameter may change at any rate, so its corners are reduced as modes."
_ABOUT_CORNERS = ("Proven for each mode alone", "What is proved under switching")
"""Best effort's further bounds are not checked against the conditions for a blend, so they are not passed on."""
_INSTEAD = "Narrow the parameters' ranges. Else --best-effort gives a model whose error is tested, not proved."


def through_corners(model: HybridModel, reduce: Callable[[HybridModel], Reduction]) -> Reduction:
    """``reduce`` is given the switched model of the corners. Its bounds are claimed only if they cover the blends."""
    try:
        found = reduce(at_corners(model))
    except CertificationError as error:
        # A dwell time would lift the refusal for the corners, but says nothing of the values between them.
        reason, is_cut, _ = str(error).partition("Every mode is stable, so a")
        text = f"{_AS_MODES} {reason}{_INSTEAD * bool(is_cut)}"
        raise CertificationError(text, error.cause, best_bound=error.best_bound) from None
    try:
        reduced = from_corners(model, found.model)
        is_blend = at_corners(reduced).digest == found.model.digest
    except InputError:
        is_blend = False
    if not is_blend:
        raise CertificationError("None found: the reduced corners do not share their states. Give an --order.")
    if found.record.most_transitions:
        raise CertificationError(
            "None found: a reset that loses nothing limits the bound to a number of transitions, and a parameter "
            "that moves counts as infinitely many. Use --best-effort."
        )
    record = record_from_corners(model, found.record)
    reduced = (
        reduced.with_record(record)
        if record.certified
        else reduced.replace(reduction=replace(record, digest=reduced.digest))
    )
    assert reduced.reduction is not None
    # A corner's own bound does not cover a parameter that moves.
    own = found.mode_bounds and dict.fromkeys(model.modes)
    projected = found.projected and from_corners(model, found.projected)
    notes = [note for note in found.notes if not note.startswith(_ABOUT_CORNERS)]
    return replace(
        found,
        model=reduced,
        record=reduced.reduction,
        notes=notes,
        mode_bounds=own,
        switched_bound=None,
        projected=projected,
    )
