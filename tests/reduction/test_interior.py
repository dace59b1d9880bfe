"""The interior-point method against closed forms and against Clarabel."""

import numpy as np
import pytest
from scipy import linalg

import hybrid2fmu as h
from hybrid2fmu.reduction.lmi import clarabel
from hybrid2fmu.reduction.lmi.inequalities import formulate
from hybrid2fmu.reduction.lmi.interior.feasibility import lyapunov_function, refutes
from hybrid2fmu.reduction.lmi.interior.objectives import least_trace, least_volume
from hybrid2fmu.reduction.lmi.status import NotFound, Status
from tests import plants
from tests.samples import random_model

BOTH_WAYS = pytest.mark.parametrize("most_factorised", [1000, 0], ids=["factorised", "conjugate gradients"])


def pair(stretch):
    """Two spirals share a quadratic Lyapunov function just if the stretch is below 3 + √8 (Shorten and Narendra)."""
    flows = [[-1, -1], [1, -1]], [[-1, -stretch], [1 / stretch, -1]]
    return formulate(h.HybridModel("m", {f"m{k}": h.Mode(A, [1, 0], [1, 0]) for k, A in enumerate(flows)}))


@BOTH_WAYS
def test_feasibility_is_decided_on_both_sides_of_the_known_edge(most_factorised):
    edge = 3 + 8**0.5
    side = pair(0.99 * edge)
    (X,) = lyapunov_function(side, most_factorised)
    assert all(np.linalg.eigvalsh(flow.A @ X + X @ flow.A.T)[-1] < 0 for flow in side.flows)
    with pytest.raises(NotFound) as failure:
        lyapunov_function(pair(1.05 * edge), most_factorised)
    assert failure.value.status is Status.INFEASIBLE


def test_no_multipliers_refute_a_feasible_problem():
    random, side = np.random.default_rng(0), pair(5.5)
    assert not any(refutes(side, random.normal(size=(2, 2, 1 + k % 2))) for k in range(500))


@BOTH_WAYS
@pytest.mark.parametrize("seed", [0, 1])
def test_the_least_trace_is_clarabels(seed, most_factorised):
    side = formulate(random_model(seed))
    ours = least_trace(side, lyapunov_function(side), side.identity(), 1e-3, most_factorised)
    assert all(np.linalg.eigvalsh(flow.residual(ours[flow.node]))[-1] < 0 for flow in side.flows)
    theirs = clarabel.LeastTrace(side).solve(side.identity())
    assert sum(map(np.trace, ours)) == pytest.approx(sum(map(np.trace, theirs)), rel=0.01)


def test_the_least_volume_of_one_mode_is_near_its_gramian_in_every_direction():
    mode = random_model(3, sizes=(6, 6)).modes["m0"]
    side = formulate(h.HybridModel("m", {"a": mode}))
    (P,) = least_volume(side, lyapunov_function(side), 1e-12)
    ratios = linalg.eigvalsh(P, linalg.solve_continuous_lyapunov(mode.A, -mode.B @ mode.B.T))
    assert ratios[0] >= 1 and ratios[-1] < 3


def test_it_finds_what_the_sweeps_miss_and_the_plan_goes_on_to_it():
    model = plants.damper(np.random.default_rng(0), 6)
    assert h.reduce(model, 8, solver="iteration", refine=False).record.solver == "interior"
