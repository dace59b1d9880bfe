"""Turn what the user asked of the original into a goal for the prepared model."""

import math
from collections.abc import Mapping

from hybrid2fmu.errors import InputError
from hybrid2fmu.model.frequency import is_stable, peak
from hybrid2fmu.reduction.options import Options
from hybrid2fmu.reduction.orders import Goal
from hybrid2fmu.reduction.prepare.horizon import discounted, shifts
from hybrid2fmu.reduction.prepare.prepared import Prepared
from hybrid2fmu.reduction.prepare.weights import Gains, weighed

DEFAULT_SHARE = 0.01


def aimed(
    prepared: Prepared, asked: Mapping[str, int] | None, tolerance: float | None, options: Options
) -> tuple[Prepared, Goal]:
    """The model with its signals weighed, where that is needed, and the goal."""
    evens_signals, is_default = options.method == "scaled", asked is None and tolerance is None
    probe = with_gains(prepared, options)
    if asked is not None and not (evens_signals or prepared.original.has_offsets):
        return for_orders(prepared, asked)
    if not decays(probe):  # It has no gains, and the search for Gramians will say why.
        return prepared, Goal(asked, tolerance or 0.0)
    factor = math.exp(probe.shift * (options.horizon or 0))
    if evens_signals or prepared.original.has_offsets:
        gains = Gains.of(probe)
        prepared = weighed(prepared, gains, evens_signals)
    if asked is not None:
        return for_orders(prepared, asked)
    if is_default:
        is_one_gain = not prepared.original.has_offsets and (not evens_signals or len(prepared.original.outputs) == 1)
        if is_one_gain and not any(each.is_dear for each in probe.responses.values()):
            norm = max(peak(each).gain for each in probe.responses.values())
        else:
            norm = (gains if evens_signals or prepared.original.has_offsets else Gains.of(probe)).of_outputs.max()
        if not norm:
            raise InputError("no mode alone passes its input to its output, so there is no default. Give an order.")
        tolerance = float(DEFAULT_SHARE * norm / factor)
        whose = "the largest mode's H-infinity norm" if is_one_gain else "the largest output's gain"
        others = " Each other output is kept within 1 % of its own." * (evens_signals and not is_one_gain)
        prepared = prepared.noting(
            f"No order or tolerance was given, so the aim is a bound of {tolerance:.4g}: 1 % of {whose}, "
            f"{norm / factor:.4g}.{others * (len(prepared.original.outputs) > 1)}"
        )
    return prepared, Goal(None, tolerance or 0.0)


def with_gains(prepared: Prepared, options: Options) -> Prepared:
    """The model itself or, if it does not decay, one with the gains that show within the horizon."""
    if options.horizon is not None and not decays(prepared):
        return discounted(prepared, options.horizon, shifts(prepared, options.horizon)[1])
    return prepared


def decays(prepared: Prepared) -> bool:
    """Whether every mode is stable."""
    return all(is_stable(response.poles) for response in prepared.responses.values())


def for_orders(prepared: Prepared, asked: Mapping[str, int]) -> tuple[Prepared, Goal]:
    """The states that are kept whole count towards an order."""
    orders = {}
    for name, order in asked.items():
        kept = prepared.kept.get(name, 0)
        orders[name] = min(max(order - kept, 1), prepared.model.modes[name].size)
        if order <= kept:
            prepared = prepared.noting(f"Mode {name!r} keeps {kept + 1} states, not {order}: {kept} do not decay.")
    return prepared, Goal(orders)
