"""A model with parameters (an LPV model) is reduced as a switched one, with a mode for each vertex."""

from collections.abc import Mapping
from dataclasses import replace

from hybrid2fmu.errors import InputError
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.vertices import at_vertices, by_vertex, from_vertices, record_from_vertices
from hybrid2fmu.reduction.findings import Finding, Refusal, finding
from hybrid2fmu.reduction.request import Request
from hybrid2fmu.reduction.result import Reduction

_ONLY_FOR_THE_VERTICES = ("mode_bounds", "switched_bound")
"""Best effort's further bounds are not checked against the conditions for the values between the vertices."""


def orders_by_vertex(request: Request) -> Mapping[str, int] | None:
    """The orders that were asked for, by the names of the modes that are reduced."""
    if request.orders is None or not request.model.parameters:
        return request.orders
    return by_vertex(request.model, request.orders)


def with_parameters(request: Request, found: Reduction) -> Reduction:
    """A reduction of the vertices as one of the user's model. Its bounds are kept only if they cover all values."""
    model = request.model
    try:
        reduced = from_vertices(model, found.model)
        shares_states = at_vertices(reduced).digest == found.model.digest
    except InputError:
        shares_states = False
    if not shares_states:
        raise Refusal("none_found", finding("corners_differ"))
    record = record_from_vertices(model, found.record)
    if record.most_transitions:
        raise Refusal("none_found", _cause_of_a_limit(model, record.orders), finding("use_best_effort"))
    if record.certified:
        reduced = reduced.with_record(record)
    else:
        reduced = reduced.replace(reduction=replace(record, digest=reduced.digest))
    assert reduced.reduction is not None
    findings = [one for one in found.findings if one.kind not in _ONLY_FOR_THE_VERTICES]
    if request.match_dc:
        findings.append(finding("steady_state_at_corners"))
    return replace(
        found,
        model=reduced,
        record=reduced.reduction,
        findings=findings,
        mode_bounds=found.mode_bounds and dict.fromkeys(model.modes),
        switched_bound=None,
        projected=found.projected and from_vertices(model, found.projected),
    )


def _cause_of_a_limit(model: HybridModel, orders: Mapping[str, int]) -> Finding:
    """Why the bound holds only for a limited number of transitions."""
    for step in model.live_transitions:
        if step.reset is None and orders[step.source] != orders[step.target]:
            return finding("orders_differ", first=step.source, second=step.target)
    return finding("lossless_reset")
