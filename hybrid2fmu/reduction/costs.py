"""What the dense solvers would need, and the refusal of work that cannot finish."""

import logging

from hybrid2fmu import limits
from hybrid2fmu.errors import CertificationError
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.reduction.diagnosis.assumptions import failed_assumption
from hybrid2fmu.reduction.gramians.solution import DwellTime, Solver
from hybrid2fmu.reduction.large.energy import suits_the_sparse_routes
from hybrid2fmu.reduction.prepare.deflation import deflated
from hybrid2fmu.reduction.prepare.prepared import Prepared
from hybrid2fmu.reduction.prepare.unused import without_unused

log = logging.getLogger(__name__)

_TOLD_FROM = 2000
"""From this many states the dense solvers take minutes, and the user is told why they are used."""
_LONGEST_SECONDS = 3600
_MOST_BYTES = 8e9
_SECONDS_PER_WORK = 1e-8
"""About a hundred matrix products for each inequality, on a core of today."""
_SOLVES_FOR_A_DWELL_TIME = 10


def _is_affordable(seconds: float, memory: float) -> bool:
    return seconds <= _LONGEST_SECONDS and memory <= _MOST_BYTES


def require_affordable(model: HybridModel, seconds: float, memory: float, remedy: str) -> None:
    """Refuse work that is estimated to pass the limits."""
    if not _is_affordable(seconds, memory):
        count = len(model.reachable)
        raise CertificationError(
            f"The model is too large: {count} mode{'s' * (count > 1)} of up to {model.size:,} states would need about "
            f"{seconds / 60:,.0f} minutes and {memory / 1e9:,.1f} GB, and the limits are {_LONGEST_SECONDS // 60} "
            f"minutes and {_MOST_BYTES / 1e9:.0f} GB. {remedy}",
            "too_large",
        )


def inequality_sizes(model: HybridModel, dwell_time: DwellTime) -> list[int]:
    """The rows of each flow's inequality, and of each jump's that is not met by sharing a Gramian."""
    jumps = [step.target for step in model.live_transitions if dwell_time or step.reset is not None]
    return [model.modes[name].size for name in (*model.reachable, *jumps)]


def _dense_cost(model: HybridModel, dwell_time: DwellTime) -> tuple[float, float]:
    """The seconds and the bytes that the sweeps are estimated to need."""
    sizes, modes = inequality_sizes(model, dwell_time), len(model.reachable)
    seconds = _SECONDS_PER_WORK * sum(size**3 for size in sizes) * (_SOLVES_FOR_A_DWELL_TIME if dwell_time else 1)
    # Both sides hold 14 matrices for a mode and 3 for a jump, and 20 more while they work.
    matrices = 14 * sum(size**2 for size in sizes[:modes]) + (20 + 3 * len(sizes[modes:])) * max(sizes) ** 2
    return seconds, 8.0 * matrices


def require_dense(model: HybridModel, dwell_time: DwellTime = 0.0) -> None:
    """Refuse a model that the dense solvers cannot finish, and say what keeps it from the sparse route."""
    seconds, memory = _dense_cost(model, dwell_time)
    if _is_affordable(seconds, memory):
        return
    share = min((_LONGEST_SECONDS / seconds) ** (1 / 3), (_MOST_BYTES / memory) ** (1 / 2))
    most = int(share * model.size)
    smaller = f"A coarser model of up to {most - most % 100 or most:,} states is within the limits."
    if (failure := failed_assumption(model)) is None:
        advice = "Leave out --uncertified, --solver clarabel and --dwell-time, which call for them."
    else:
        advice = f"{failure} {failure.remedy}"
    require_affordable(model, seconds, memory, f"That is with the dense solvers. {advice} {smaller}")


def _in_use(model: HybridModel) -> HybridModel:
    """Without the states that exact zeros cut off, which cost the solvers nothing."""
    if any(step.reset is not None for step in model.live_transitions):
        # The search makes each reset dense. It can find nothing unless some mode alone has such states.
        alone = [HybridModel(model.name, {name: model.modes[name]}) for name in model.reachable]
        if model.size**2 > limits.ENTRIES or all(_in_use(one).size == one.size for one in alone):
            return model
    return without_unused(Prepared.of(model)).model


def require_a_route(model: HybridModel, solver: Solver, dwell_time: DwellTime) -> Dissipative | None:
    """Before any dense work, refuse a large model that only the dense solvers take, or warn of their time.

    The result is the energy that the sparse routes would use. While it is held, its factors are not computed again.
    """
    if model.sample_time is not None:
        require_affordable(
            model, *_dense_cost(model, 0.0), "A sampled model is reduced in dense form. Use a coarser one."
        )
        return None
    if regular(model).size <= _TOLD_FROM or (left := _in_use(regular(model))).size <= _TOLD_FROM:
        return None
    log.info("Looking for an energy that the %s states dissipate.", f"{left.size:,}")
    if solver != "clarabel" and suits_the_sparse_routes(left) and (energy := deflated(Prepared.of(left)).energy):
        return energy
    dwell_time = dwell_time if left.live_transitions else 0.0
    eliminated = " This is said of the model without its algebraic part." * (regular(model) is not model)
    try:
        require_dense(left, dwell_time)
    except CertificationError as refusal:
        raise CertificationError(f"{refusal}{eliminated}", refusal.cause) from None
    if (failure := failed_assumption(left)) is not None:
        seconds, memory = _dense_cost(left, dwell_time)
        estimate = f"about {max(seconds / 60, 1):.0f} min and {memory / 1e9:.1f} GB"
        log.warning("%s%s The dense solvers are used instead, and may need %s.", failure, eliminated, estimate)
    return None
