"""Claims with offsets, a horizon or bounds on single outputs, and poles that do not decay."""

from math import exp, sqrt

import numpy as np
import pytest
from scipy.linalg import block_diag

import hybrid2fmu as h
from hybrid2fmu.report.html import html_report
from hybrid2fmu.report.series import series
from tests.exporters.drivers import claiming
from tests.exporters.test_conditions import ALGEBRAIC


def single(*matrices, **more):
    return h.HybridModel("m", {"a": h.Mode(*matrices, **more)})


@pytest.fixture
def verify(fmu_of):
    def run(original, reduced, scenarios=(), **claim):
        return h.verify(fmu_of(original), fmu_of(claiming(reduced, original, **claim)), scenarios=scenarios)

    return run


def test_the_search_finds_the_worst_mix_of_input_and_offset(verify):
    # The error is 3 u + 8 against the size √(u² + 4), which is worst at u = 3/2 with a gain of 5.
    original = single([[-1]], [[1]], [[1]], [[3]], output_offset=[8])
    verdict = verify(original, single([[-1]], [[1]], [[1]]), error_bound=4.99, offset_power=4.0)
    gains = {result.name: result.gain for result in verdict.scenarios}
    assert gains["free response"] == pytest.approx(4)
    assert gains["search 1"] == pytest.approx(5)
    assert verdict.passed is False
    curves = series(verdict.bench, verdict.traces[verdict.worst.name])
    assert curves.allowed[1:] == pytest.approx(curves.error_norm[1:] * 4.99 / 5, rel=1e-4)


@pytest.mark.parametrize(("bound", "passes"), [(0.8, True), pytest.param(0.7, False, marks=pytest.mark.slow)])
def test_a_long_scenario_is_judged_up_to_the_horizon(verify, bound, passes):
    # The error is exp(t) - 1, with no input.
    original, reduced = single([[1]], [[1]], [[1]], offset=[1]), single([[1]], [[1]], [[1]])
    long = h.Scenario([5, 12], [0, 0])
    verdict = verify(original, reduced, long, error_bound=bound, offset_power=1.25, horizon=1.0)
    assert verdict.observed_gain == pytest.approx(sqrt((exp(2) / 2 - 2 * exp(1) + 2.5) / 1.25))
    assert verdict.passed is passes
    assert "only up to the horizon of 1 s" in verdict.scenarios[0].message


@pytest.mark.slow
def test_a_campaign_keeps_the_horizon_and_covers_all_transitions(fmu_of):
    modes = {name: h.Mode([[pole]], [[1]], [[1]]) for name, pole in (("a", 0.0), ("b", 0.3), ("c", -0.01))}
    model = h.HybridModel("m", modes)
    verdict = h.verify(fmu_of(model), fmu_of(claiming(model, horizon=3.0, dwell_time=0.4)), extra=2)
    assert verdict.passed
    assert {(result.status, result.message) for result in verdict.scenarios} == {("passed", "")}
    assert verdict.coverage["transitions"] == 6
    assert "3 s</b>horizon" in html_report(verdict)


def test_each_output_is_held_to_its_own_bound(verify):
    outputs = [h.Signal("large", "W"), h.Signal("small", "m")]
    original = single([[-1]], [[1]], [[1], [1]], [[1], [0.01]]).replace(outputs=outputs)
    reduced = single([[-1]], [[1]], [[1], [1]]).replace(outputs=outputs)
    step = h.Scenario([0, 1], [1, 1])
    verdict = verify(original, reduced, step, error_bound=2.0, output_bounds={"large": 1.0, "small": 0.0099})
    assert verdict.problems == ["scenario: The gain 0.01 of the output small exceeds its bound 0.0099."]
    assert "<td>small</td><td>m</td><td>0.0099</td>" in html_report(verdict)


@pytest.mark.parametrize(
    "lasting",
    [
        [[2.0]],
        pytest.param([[0, 1], [0, 0]], marks=pytest.mark.slow),
        pytest.param([[0, 3], [-3, 0]], marks=pytest.mark.slow),
    ],
)
def test_poles_that_do_not_decay_hide_no_error_and_invent_none(verify, lasting):
    # The error is 0.01 / (s + 30).
    ones = [1.0] * len(lasting)
    original = single(block_diag(lasting, [[-30]]), [*ones, 1], [*ones, 0.01])
    steps = [{"kind": "split", "states": len(ones), "bound": 0.0}]
    verdict = verify(original, single(lasting, ones, ones), error_bound=0.01 / 30, steps=steps)
    assert verdict.passed
    assert 0.9 < verdict.observed_gain / verdict.error_bound <= 1 + 1e-6
    assert "Bound against order" not in html_report(verdict)


@pytest.mark.slow
def test_the_proof_is_of_the_model_as_given(verify):
    reduced = single([[-2]], [[1]], [[-1]], [[1]], offset=[3], output_offset=[2])
    verdict = verify(ALGEBRAIC, reduced, h.Scenario([0, 1], np.zeros(2)), error_bound=1e-12)
    assert verdict.passed
    assert verdict.is_proven
