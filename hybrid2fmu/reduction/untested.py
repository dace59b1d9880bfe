"""``--uncertified``: a quick candidate, with no evidence at all."""

import numpy as np

from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.vertices import vertex_names
from hybrid2fmu.reduction.candidates.per_mode import ordered_states
from hybrid2fmu.reduction.candidates.truncation import project
from hybrid2fmu.reduction.diagnosis.size import require_dense
from hybrid2fmu.reduction.findings import finding
from hybrid2fmu.reduction.request import Request
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.transforms.exact import without_algebraic_part
from hybrid2fmu.reduction.transforms.sampled import in_continuous_time
from hybrid2fmu.reduction.transforms.stage import Stage
from hybrid2fmu.reduction.transforms.vertices import orders_by_vertex


def untested_reduction(original: HybridModel, request: Request) -> Reduction:
    """Reduce to the orders asked for, or to what each mode's singular values suggest."""
    require_dense(original, request)
    stage = in_continuous_time(without_algebraic_part(Stage.of(original)))
    model, asked = stage.model, orders_by_vertex(request)
    siblings = (
        list(vertex_names(request.model).values()) if request.model.parameters else [[one] for one in model.modes]
    )
    states = ordered_states(model, siblings)
    orders = {name: own.order(None if asked is None else asked[name]) for name, own in states.items()}
    bases = {
        name: (np.eye(len(own.V)),) * 2 if orders[name] == len(own.V) else own.bases(orders[name])
        for name, own in states.items()
    }
    whole = {name: own.whole for name, own in states.items()}
    reduced = stage.lift(project(model, bases, model.modes if request.match_dc else (), whole))
    record = ReductionRecord(
        {name: mode.size for name, mode in reduced.modes.items()},
        {name: own.values.tolist() for name, own in states.items()},
        None,
        False,
        match_dc=request.match_dc,
        solver="uncertified",
        digest=reduced.digest,
    )
    findings = [finding("poles_kept_in_mode", mode=name, count=count) for name, count in whole.items() if count]
    return Reduction(reduced.replace(reduction=record), record, findings=findings)
