"""The bounds are for all event sequences, whoever fires them. So guards and timers are left out, and put back here."""

from dataclasses import replace

from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.findings import Refusal, finding
from hybrid2fmu.reduction.result import Reduction


def guarded(model: HybridModel, reduced: HybridModel) -> HybridModel:
    """The reduced model with the guards and timers of ``model``, and with no record."""
    own, steps = {(step.source, step.event): step for step in model.transitions}, []
    for step in reduced.transitions:
        given = own[step.source, step.event]
        # A reset that acts on dropped states alone still restarts the timers, so it must not become the identity.
        if step.changes_nothing and not given.changes_nothing:
            raise Refusal("none_found", finding("reset_lost", transition=str(step)))
        steps.append(replace(step, when=given.when, after=given.after, warn=given.warn))
    return reduced.replace(transitions=steps, reduction=None)


def with_guards(model: HybridModel, reduction: Reduction) -> Reduction:
    """The same for a reduction. A timer within the dwell time voids the bounds."""
    reduced = guarded(model, reduction.model).with_record(reduction.record)
    assert reduced.reduction is not None
    if reduced.reduction.early_timer is None:
        return replace(reduction, model=reduced, record=reduced.reduction)
    record = reduced.reduction.without_bounds()
    findings = [*reduction.findings, finding("early_timer", seconds=record.early_timer)]
    return Reduction(reduced.replace(reduction=record), record, certificate=reduction.certificate, findings=findings)
