"""The error is measured right, however coarse the scenario."""

import numpy as np
import pytest

import hybrid2fmu as h
from hybrid2fmu.simulation.error_system import ErrorSystem
from hybrid2fmu.simulation.plan import plan_for
from hybrid2fmu.simulation.worst_case import WorstCaseSearch
from tests.samples import error_norm, random_model, random_scenario
from tests.verification.tampering import foreign


@pytest.mark.parametrize("sizes", [(3, 6), (70, 80)])
def test_the_exact_error_agrees_with_quadrature_and_the_adjoint_climbs(sizes):
    model = random_model(2, sizes=sizes, decades=3).replace(reduction=None)
    small = h.reduce(model, 2, solver="iteration", refine=False, match_dc=True).model
    scenario, system = random_scenario(model, 1, rows=15), ErrorSystem(model, small)
    plan = plan_for(scenario, model.events)
    energy = system.predict(plan).energy.sum()
    assert energy**0.5 == pytest.approx(error_norm(model, small, scenario), rel=1e-9)
    slopes, _ = system.energy_gradient(plan)(plan.inputs, 0.0)
    assert np.vdot(slopes, plan.inputs) == pytest.approx(energy)
    assert WorstCaseSearch(system, [0.25], np.random.default_rng(0)).run(4)[0] ** 2 > energy / plan.input_energy.sum()


@pytest.mark.parametrize("is_foreign", [False, True])
@pytest.mark.parametrize(
    ("A", "B", "C", "energy"),
    [
        # a spike of a microsecond that is over long before the first sample
        ([[-1e6, 0], [0, -2e6]], [1e6, 2e6], [1, -1], 1 / 2e6 - 2 / 3e6 + 1 / 4e6),
        # a ringing whose period is that of the rows
        ([[-0.01, 2 * np.pi], [-2 * np.pi, -0.01]], [0.01, 2 * np.pi], [0, 1], None),
    ],
)
def test_what_happens_between_two_rows_is_not_missed(fmu_of, tmp_path, is_foreign, A, B, C, energy):
    model, silent = (h.HybridModel("m", {"a": h.Mode(A, B, row)}) for row in (C, [0, 0]))
    scenario = h.Scenario([0, 1, 2], [1, 1, 1])
    reduced = foreign(fmu_of(silent), tmp_path / "r.fmu") if is_foreign else fmu_of(silent)
    (result,) = h.verify(fmu_of(model), reduced, scenarios=[scenario], bound=10).scenarios
    assert result.error_norm == pytest.approx(energy**0.5 if energy else error_norm(model, silent, scenario), rel=2e-3)


def test_a_plan_keeps_the_order_of_events_at_one_instant():
    scenario = h.Scenario([0, 0, 0, 0, 1, 1], np.arange(6), ["a", "b", "b", "a", "", "b"])
    plan = plan_for(scenario, ["a", "b"])
    assert [events for events, _ in plan.stretches()] == [[0, 1, 1], [0], [1]]
    assert plan.times[-1] == pytest.approx(1, abs=1e-12)
    assert [event for event in plan.scenario(["a", "b"]).events if event] == list("abbab")
    assert plan.input_energy.sum() == pytest.approx(9)
