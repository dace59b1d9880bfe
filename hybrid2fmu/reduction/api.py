"""``reduce``: validate the arguments, run the pipeline, and put its findings into words."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hybrid2fmu.errors import CertificationError
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction import pipeline
from hybrid2fmu.reduction.findings import Refusal
from hybrid2fmu.reduction.request import DwellTime, Method, Request, Solver
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.wording.sentences import paragraph, sentence
from hybrid2fmu.threads import one_blas_thread


def reduce(
    model: HybridModel,
    order: int | Mapping[str, int] | None = None,
    *,
    tolerance: float | Mapping[str, float] | None = None,
    solver: Solver = "auto",
    refine: bool | None = None,
    dwell_time: DwellTime = 0.0,
    match_dc: bool = False,
    direct_bound: bool = False,
    uncertified: bool = False,
    gramians: Mapping[str, tuple[Any, Any]] | None = None,
    method: Method = "auto",
    horizon: float | None = None,
    best_effort: bool = False,
) -> Reduction:
    """Reduce a model, with a proof that ‖y − ŷ‖ ≤ error_bound · ‖u‖.

    If every input has a range, each output's largest error is proved too. With no order and no tolerance, each output
    is kept within 1 % of its own gain.

    Args:
        model: The original.
        order: The states to keep, for all modes or by mode.
        tolerance: A number is the largest ``error_bound`` to accept. A dict limits each named output's error at every
            instant, in its unit.
        solver: How the Gramians are found: "auto", "interior", "iteration" or "clarabel".
        refine: False gives the a priori bound at once. By default the Gramians are tuned and the bound is tightened
            by the bounded real lemma where that is cheap, and True allows ten times the work.
        dwell_time: The least time between transitions that the bound needs to cover, or "auto" to find one.
        match_dc: Whether to make each mode's steady-state gain exact.
        direct_bound: Whether to tighten the bound with the greatest care, even if ``refine`` is False.
        uncertified: Whether to reduce at once, with no bound and no test.
        gramians: Your own (P, Q) for each reachable mode. They are checked like ours.
        method: "scaled" weighs the signals by their gains. "paper" keeps to the paper's truncation.
        horizon: The longest run, in seconds, that the bound needs to cover. The modes then need not be stable.
        best_effort: Whether to choose the order by the error that a search over inputs and events finds. The result is
            ``certified`` only if the tolerance is proved as well.

    Returns:
        A ``Reduction``, with the reduced model, its bounds and its certificate.

    Raises:
        CertificationError: No bound can be proved, or the tolerance is not met. Its ``cause`` says why.
        InputError: The options do not fit the model or one another.

    Example:
        model = h.load("models/gosea.toml")
        reduction = h.reduce(model, order=2)
        print(reduction.error_bound, reduction.peak_bounds)
    """
    request = Request.of(
        model,
        order,
        tolerance,
        uncertified,
        best_effort,
        solver=solver,
        method=method,
        refine=refine,
        direct_bound=direct_bound,
        match_dc=match_dc,
        dwell_time=dwell_time,
        horizon=horizon,
        gramians=gramians,
    )
    return reduction_for(request)


def reduction_for(request: Request) -> Reduction:
    """As ``reduce``, for arguments that are validated."""
    try:
        with one_blas_thread():
            reduction = pipeline.run(request)
    except Refusal as refusal:
        raise CertificationError(
            paragraph(refusal.findings), refusal.cause, refusal.scenario, refusal.best_bound
        ) from None
    return replace(reduction, notes=[sentence(one) for one in reduction.findings])
