"""Textbook plants reduce with default options, however their states are written."""

import numpy as np
import pytest
from scipy import sparse

import hybrid2fmu as h
from hybrid2fmu.model.frequency import Response
from hybrid2fmu.reduction import policy
from tests import plants
from tests.samples import ROOT, chain, error_norm, random_scenario, worst_mode_error


def largest_gain(model):
    nothing = {name: h.Mode([[-1.0]], 0 * m.B[:1], 0 * m.C[:, :1]) for name, m in model.modes.items()}
    return worst_mode_error(model, model.replace(modes=nothing, initial_state=None))


def assert_true_to_a_hundredth(model, reduction, step):
    assert h.check(model, reduction.model, reduction.certificate).certified
    assert worst_mode_error(model, reduction.model) <= reduction.error_bound <= 0.0101 * largest_gain(model)
    run = random_scenario(model, 0, 30, step)
    assert error_norm(model, reduction.model, run) <= reduction.error_bound * run.input_norm


@pytest.mark.parametrize(
    ("make", "most", "step"), [(plants.damper, 14, 0.01), (plants.converter, 11, 1e-6), (plants.filters, 6, 0.01)]
)
def test_a_plant_is_reduced_to_a_hundredth(make, most, step):
    model = make(np.random.default_rng(1))
    reduction = h.reduce(model)
    assert reduction.model.size <= most
    assert_true_to_a_hundredth(model, reduction, step)


def test_mixed_states_give_the_singular_values_of_physical_ones():
    random = np.random.default_rng(2)
    model = plants.damper(random, 5)
    physical, mixed = (h.reduce(one, 6, refine=False) for one in (model, plants.mixed(random, model)))
    assert mixed.singular_values["m0"][:7] == pytest.approx(physical.singular_values["m0"][:7], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("make", plants.OTHER_KINDS)
def test_other_kinds_of_plant(make):
    model = make(np.random.default_rng(0))
    reduction = h.reduce(model)
    assert reduction.model.size < model.size
    assert_true_to_a_hundredth(model, reduction, 1e-3)


def test_a_long_ladder_of_unlike_rates_keeps_its_slowest_pole():
    mode = plants.cell(np.random.default_rng(0)).modes["m2"]
    symmetrised = np.sqrt(mode.A * mode.A.T) * np.sign(mode.A)
    assert Response(mode).poles.real.max() == pytest.approx(np.linalg.eigvalsh(symmetrised)[-1], rel=1e-6)


def test_round_off_where_a_zero_belongs_changes_nothing():
    def bound(stray):
        A = [[-10, -35, -50, -24], [1, 0, stray, stray], [0, 1, 0, stray], [0, 0, 1, 0]]
        return h.reduce(h.HybridModel("m", {"a": h.Mode(A, [1, 0, 0, 0], [0, 0, 1, 5])}), 2).error_bound

    assert bound(1e-15) == pytest.approx(bound(0.0), rel=1e-3) == pytest.approx(0.0061, rel=0.02)


def test_a_transfer_function_of_python_control():
    control = pytest.importorskip("control")
    plant = control.tf([1, 2], np.poly([-1, -10, -30, -100]))
    assert h.reduce(h.from_state_space(plant), 2).error_bound == pytest.approx(6.7e-6, rel=0.05)


def test_a_singular_e_in_mixed_units():
    model = h.load(ROOT / "tests" / "cases" / "proof" / "singular-e-in-mixed-units.json")
    reduction = h.reduce(model, 1)
    assert h.check(model, reduction.model, reduction.certificate).certified


def test_a_range_does_not_spoil_a_large_model_with_algebraic_equations(monkeypatch):
    monkeypatch.setattr(policy, "PROJECTED_FROM", 30)
    E = sparse.diags_array(np.arange(80) % 8 != 3, dtype=float)
    mode = h.Mode(chain(80), np.eye(80)[20], np.eye(80)[60], E=E)
    plain, ranged = (
        h.reduce(h.HybridModel("rod", {"a": mode}, inputs=[signal]), 4)
        for signal in (h.Signal("power"), h.Signal("power", min=0, max=1))
    )
    assert ranged.error_bound < 2 * plain.error_bound and ranged.peak_bounds


def test_verbose_tells_each_attempt_and_its_reason(cli):
    told = cli("reduce --order 2 --no-refine -o r.json --verbose", ROOT / "models" / "gosea.toml").output
    assert "Attempt 1: the interior solver." in told
    assert "Attempt 1 proved a bound" in told
