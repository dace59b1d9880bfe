"""The refusal of work that cannot finish, before any of it is done."""

import logging

from hybrid2fmu import limits
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.parameters import corner_values
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.diagnosis.assumptions import failed_assumption
from hybrid2fmu.reduction.findings import Finding, Refusal, finding
from hybrid2fmu.reduction.lmi.clarabel import clarabel_cost
from hybrid2fmu.reduction.lmi.inequalities import formulate
from hybrid2fmu.reduction.projection.energy import suits_the_projection
from hybrid2fmu.reduction.request import Request
from hybrid2fmu.reduction.transforms.deflation import deflated
from hybrid2fmu.reduction.transforms.stage import Stage
from hybrid2fmu.reduction.transforms.unused import without_unused
from hybrid2fmu.reduction.wording.sentences import paragraph

log = logging.getLogger(__name__)


def require_a_route(model: HybridModel, request: Request) -> Dissipative | None:
    """Before any dense work, refuse a large model that only the dense solvers take, or warn of their time.

    The result is the energy that the projection would use. While it is held, its factors are not computed again.
    """
    if model.sample_time is not None:
        require_dense(model, request)
        return None
    if regular(model).size <= policy.WARNED_FROM or (left := _in_use(regular(model))).size <= policy.WARNED_FROM:
        return None
    log.info("Looking for an energy that the %s states dissipate.", f"{left.size:,}")
    if request.solver != "clarabel" and suits_the_projection(left):
        if energy := deflated(Stage.of(left)).energy:
            return energy
        if request.evidence != "proof":  # Tests need no energy that the modes share.
            return None
    remarks = [finding("after_elimination")] if regular(model) is not model else []
    require_dense(left, request, remarks)
    if (failure := failed_assumption(left)) is not None:
        cost = policy.dense_cost(left, _has_dwell_time(left, request))
        instead = finding("dense_solvers_instead", seconds=cost.seconds, memory=cost.bytes)
        log.warning("%s", paragraph([failure.cause, *remarks, instead]))
    return None


def require_dense(model: HybridModel, request: Request, remarks: list[Finding] | None = None) -> None:
    """Refuse a model that the dense solvers cannot finish, and say what keeps it from the projection."""
    cost = policy.dense_cost(model, _has_dwell_time(model, request))
    if cost.is_within():
        return
    corners = len(corner_values(request.model.parameters)) if request.model.parameters else 0
    cause = finding(
        "too_large",
        modes=len(request.model.reachable),
        corners=corners,
        states=model.size,
        seconds=cost.seconds,
        memory=cost.bytes,
        limits=(policy.LONGEST_SECONDS, policy.MOST_BYTES),
    )
    advice = [finding("use_fewer_corners")] if corners else []
    if request.model.sample_time:
        raise Refusal("too_large", cause, finding("use_coarser_sampled_model"), *advice)
    if model.size > policy.PROJECTED_FROM:
        failure = failed_assumption(model)
        why = [failure.cause, failure.remedy] if failure else [finding("avoid_dense_options")]
        advice = [finding("too_large_when_dense"), *why, *advice]
    share = min((policy.LONGEST_SECONDS / cost.seconds) ** (1 / 3), (policy.MOST_BYTES / cost.bytes) ** (1 / 2))
    most = int(share * model.size)
    coarser = finding("use_coarser_model", states=most - most % 100 or most)
    raise Refusal("too_large", cause, *advice, coarser, *(remarks or []))


def require_room_for_clarabel(model: HybridModel) -> None:
    """It costs n⁶."""
    cost = clarabel_cost(formulate(model))
    if not cost.is_within(policy.CLARABEL_SECONDS, policy.CLARABEL_BYTES):
        cause = finding(
            "too_large_for_clarabel",
            seconds=cost.seconds,
            gigabytes=cost.bytes / 1e9,
            most_seconds=policy.CLARABEL_SECONDS,
            most_gigabytes=policy.CLARABEL_BYTES / 1e9,
        )
        raise Refusal("too_large", cause)


def _has_dwell_time(model: HybridModel, request: Request) -> bool:
    return bool(request.dwell_time and model.live_transitions and request.evidence == "proof")


def _in_use(model: HybridModel) -> HybridModel:
    """Without the states that exact zeros cut off, which cost the solvers nothing."""
    if any(step.reset is not None for step in model.live_transitions):
        # The search makes each reset dense. It can find nothing unless some mode alone has such states.
        alone = [HybridModel(model.name, {name: model.modes[name]}) for name in model.reachable]
        if model.size**2 > limits.ENTRIES or all(_in_use(one).size == one.size for one in alone):
            return model
    return without_unused(Stage.of(model)).model
