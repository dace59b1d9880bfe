"""The interior-point method as a solver for each objective."""

import math

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.lmi.inequalities import Gramians, Inequalities
from hybrid2fmu.reduction.lmi.interior.feasibility import lyapunov_function
from hybrid2fmu.reduction.lmi.interior.objectives import least_gain, least_trace, least_volume
from hybrid2fmu.reduction.lmi.problem import (
    LeastGain,
    LMISolver,
    NarrowOutputs,
    Objective,
    SmallGramian,
    Stability,
    WeightedTrace,
)
from hybrid2fmu.reduction.lmi.status import NotFound

_LEAST_FLOOR, _FLOOR_PER_MARGIN = 1e-9, 100
"""Singular values below this share of the largest are of no use, and a smaller floor would drown in round-off."""
_TRACE_ACCURACY, _PEAK_ACCURACY = 0.005, 0.02
_THINNEST = 1e-10
"""Every direction counts this much beside the outputs. Else an error of zero would flatten P until it is singular."""


class InteriorPoint(LMISolver):
    """It finds a solution wherever there is one, and a dual certificate where there is none."""

    name = "interior"
    objectives = (Stability, SmallGramian, WeightedTrace, NarrowOutputs, LeastGain)

    def _unknowns(self, inequalities: Inequalities, objective: Objective, start: Gramians | None) -> Gramians:
        match objective:
            case SmallGramian(margin) if start:
                return least_volume(inequalities, start, max(_LEAST_FLOOR, _FLOOR_PER_MARGIN * margin))
            case WeightedTrace(weights) if start:
                return least_trace(inequalities, start, weights, _TRACE_ACCURACY)
            case NarrowOutputs():
                if start is None or not objective.is_start_feasible:
                    start = lyapunov_function(inequalities, policy.MOST_PEAK_UNKNOWNS)
                if objective.score(P := _narrowest(inequalities, start, objective.importance)) == math.inf:
                    raise NotFound("round-off spoilt the ellipsoid")
                return P
            case LeastGain(feedthroughs, node, state, effort):
                start = lyapunov_function(inequalities, effort.most_unknowns)
                S = least_gain(inequalities, start, feedthroughs, (node, state), effort.accuracy / 4)
                if objective.gain(inequalities, S := inequalities.averaged(S, inequalities.precision)) == math.inf:
                    raise NotFound("round-off spoilt the storage function")
                return S
        return lyapunov_function(inequalities)


def _narrowest(inequalities: Inequalities, start: Gramians, importance: Array) -> Gramians:
    weights = [np.zeros((size, size)) for size in inequalities.sizes]
    for flow in inequalities.flows:
        rows = flow.C * importance[:, None]
        weights[flow.node] += rows.T @ rows
    if not any(W.any() for W in weights):
        return start
    weights = [W + _THINNEST * max(map(np.trace, weights)) * np.eye(len(W)) for W in weights]
    P = least_trace(inequalities, start, weights, _PEAK_ACCURACY, policy.MOST_PEAK_UNKNOWNS)
    return inequalities.averaged(P, inequalities.precision)
