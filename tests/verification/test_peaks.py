"""Peak bounds and ranges in ``verify``."""

import numpy as np
import pytest

import hybrid2fmu as h
from hybrid2fmu.report.html import html_report
from hybrid2fmu.simulation.error_system import ErrorSystem
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.verification.scenarios.peak_search import closing_steps, worst_peak
from hybrid2fmu.verification.scenarios.ranges import within
from tests.exporters.drivers import claiming

SIGNALS = {"inputs": [h.Signal("power", "W", min=1, max=3)], "outputs": [h.Signal("core", "K")]}
PLAIN = h.HybridModel("m", {"a": h.Mode([[-1.0]], [[1.0]], [[1.0]])}, **SIGNALS)
# A step of the input adds exp(−10⁴ t) − exp(−2·10⁴ t), whose peak is 1/4 and whose energy is tiny.
SPIKED = h.HybridModel("m", {"a": h.Mode(np.diag([-1, -1e4, -2e4]), [[1], [1e4], [2e4]], [[1, -1, 1]])}, **SIGNALS)


def claim(peak):
    ranges = {"power": [1.0, 3.0]}
    return claiming(SPIKED, PLAIN, error_bound=0.4, peak_bounds={"core": peak}, input_ranges=ranges)


def test_the_search_finds_the_l1_gain_of_a_stiff_error():
    """The impulse response integrates to 1/4 and back to 0, and the input swings by 1 about its middle."""
    steps = closing_steps(1.0, 5e-5, np.inf)
    share, plan = worst_peak(ErrorSystem(PLAIN, SPIKED), np.array([[1.0], [3.0]]), np.array([0.5]), steps, 0, 0, 5)
    assert 0.98 < share <= 1 and set(plan.inputs.ravel()) == {1, 3}


@pytest.mark.parametrize(("peak", "passes"), [(0.76, True), (0.1, False)])
def test_a_spike_that_the_l2_bound_misses_fails(fmu_of, peak, passes):
    verdict = h.verify(fmu_of(PLAIN), fmu_of(claim(peak)), scenarios=h.Scenario([0, 1, 2], [1, 3, 3]))
    assert verdict.observed_gain < 0.01 and verdict.observed_peaks["core"] == pytest.approx(0.5, rel=0.02)
    assert verdict.passed is passes
    assert passes or "more than its peak bound of 0.1 K" in verdict.problems[0]
    assert "peak bound" in html_report(verdict)


def test_the_campaign_keeps_to_the_ranges_and_hunts_the_peak(fmu_of):
    verdict = h.verify(fmu_of(PLAIN), fmu_of(claim(0.76)))
    assert verdict.passed and all(result.peak_errors for result in verdict.scenarios)
    assert {result.name: result for result in verdict.scenarios}["worst peak"].peak_errors["core"] > 0.49


def test_a_scenario_outside_the_ranges_is_not_judged_by_them(fmu_of):
    verdict = h.verify(fmu_of(PLAIN), fmu_of(claim(0.76)), scenarios=h.Scenario([0, 1, 2], [1, 30, 30]))
    assert verdict.passed and verdict.observed_peaks is None
    assert "at 1 s, power is 30, outside its range of 1 to 3" in verdict.scenarios[0].message


def test_inputs_are_scaled_alike_and_shifted_only_if_need_be():
    plan = Plan("p", 0.0, np.ones(2), np.array([[1.0, 1, 1, 1], [-1, -1, -1, -1]]), np.zeros((0, 2), int))
    ranges = np.array([[-8, 0, 5, -np.inf], [4, 100, 5, -1]])
    assert within(plan, ranges).inputs.tolist() == [[4, 8, 5, -1], [-4, 0, 5, -9]]
