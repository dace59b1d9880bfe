"""A model that is tested and not proved, and the advice of a refusal."""

import json
import re
import zipfile

import numpy as np
import pytest
from scipy import linalg

import hybrid2fmu as h
from hybrid2fmu.model.sampled import from_twin
from hybrid2fmu.simulation.error_system import ErrorSystem
from hybrid2fmu.simulation.worst_case import WorstCaseSearch
from tests import plants
from tests.samples import error_norm, random_scenario, rod, worst_mode_error


@pytest.fixture(scope="module")
def damper():
    model = plants.damper(np.random.default_rng(0))
    return model, h.reduce(model, best_effort=True)


def gain_of(mode):
    shifted = 1j * np.geomspace(1e-3, 1e3, 3000)[:, None, None] * np.eye(mode.size) - mode.explicit[0]
    return np.linalg.norm(mode.C @ np.linalg.solve(shifted, mode.explicit[1]) + mode.D, 2, axis=(1, 2)).max()


def test_it_keeps_fewer_states_and_says_that_it_is_no_proof(damper):
    model, tested = damper
    assert tested.model.size < h.reduce(model).model.size
    told = tested.as_dict()
    assert (told["certified"], told["error_bound"], tested.certificate) == (False, None, None)
    assert "tested, not proved" in told["statement"]
    assert (
        worst_mode_error(model, tested.model) <= told["tested_error"] <= 0.01 * max(map(gain_of, model.modes.values()))
    )
    for seed in range(3):
        run = random_scenario(model, seed)
        assert error_norm(model, tested.model, run) <= told["tested_error"] * run.input_norm
    assert tested.switched_bound is None or tested.switched_bound >= told["tested_error"]


def test_each_mode_has_its_own_proved_bound(damper):
    model, tested = damper
    for name, mode in model.modes.items():
        small = tested.model.modes[name]
        A, B = linalg.block_diag(mode.explicit[0], small.A), np.vstack([mode.explicit[1], small.B])
        error = gain_of(h.Mode(A, B, np.hstack([mode.C, -small.C]), mode.D - small.D))
        assert error <= tested.mode_bounds[name] <= 1.6 * error


def test_the_file_and_the_fmu_say_so_until_the_model_is_edited(damper, tmp_path):
    small = damper[1].model
    h.save(small, tmp_path / "small.json")
    with zipfile.ZipFile(h.export(h.load(tmp_path / "small.json"), tmp_path / "small.fmu")) as archive:
        assert b"tested, not proved" in archive.read("modelDescription.xml")
    edited = small.replace(modes={name: mode.replace(B=2 * mode.B) for name, mode in small.modes.items()})
    assert edited.reduction.tested_error is None


def test_it_is_certified_where_the_tolerance_is_proved_too():
    model = rod(20, modes=1)
    reduction = h.reduce(model, best_effort=True)
    assert reduction.tested_error <= reduction.error_bound
    assert h.check(model, reduction.model, reduction.certificate).certified


@pytest.mark.parametrize("sample_time", [None, 0.1])
def test_the_search_finds_a_known_gain_and_no_more(sample_time):
    """The error of 3 / (s + 2) from 1 / (s + 2) has the gain 1, and Tustin's map keeps gains."""
    full, small = (h.HybridModel("m", {name: h.Mode(-2, 1, gain) for name in "ab"}) for gain in (3, 1))
    system = ErrorSystem(from_twin(full, sample_time), from_twin(small, sample_time))
    assert 0.98 < WorstCaseSearch(system, [0.1, 0.4], np.random.default_rng(0)).run(10)[0] <= 1 + 1e-9


def spiral(padding=6):
    """Two stable modes that fast switching blows up, and some states that matter little."""
    core, rest = np.array([[-0.1, 1.0], [-4.0, -0.1]]), -np.diag(np.arange(3.0, 3 + padding))
    weights = np.r_[1, 1, np.full(padding, 0.1)]
    modes = {name: h.Mode(linalg.block_diag(A, rest), weights, weights) for name, A in (("a", core), ("b", core.T))}
    return h.HybridModel("spiral", modes)


def amplified():
    model = rod(6)
    return model.replace(
        transitions=[h.Transition(t.source, t.event, t.target, 1.5 * np.eye(6)) for t in model.transitions]
    )


def drifting():
    """An integrator whose state is another in each mode, so that it cannot be split off."""
    flows = {name: np.diag(np.roll([0.0, -1, -2, -3], turn)) for turn, name in enumerate("ab")}
    return h.HybridModel("drift", {name: h.Mode(A, np.ones(4), np.ones(4)) for name, A in flows.items()})


@pytest.mark.parametrize("make", [spiral, amplified, drifting])
def test_every_option_that_a_refusal_names_works(make):
    model = make()
    with pytest.raises(h.CertificationError) as refusal:
        h.reduce(model)
    advice = re.findall(
        r"--(dwell-time|horizon|best-effort)(?: (auto|[0-9][0-9.e+-]*[0-9]|[0-9]))?", str(refusal.value)
    )
    assert len(advice) > 1
    for option, value in advice:
        reduction = h.reduce(model, **{option.replace("-", "_"): value if value == "auto" else float(value or 1)})
        assert reduction.record.certified or (option == "best-effort" and np.isfinite(reduction.tested_error))


def test_the_tests_keep_clear_of_switching_that_blows_the_original_up():
    reduction = h.reduce(spiral(), best_effort=True)
    assert reduction.model.size < 8
    assert f"at least {reduction.record.dwell_time:g} s apart" in reduction.record.statement()


@pytest.mark.slow
def test_a_large_refusal_names_a_dwell_time_that_has_gramians():
    model = spiral(padding=110)
    with pytest.raises(h.CertificationError) as refusal:
        h.reduce(model, 4, refine=False, solver="iteration")
    seconds = float(re.search(r"--dwell-time ([0-9.e+]+) does", str(refusal.value))[1])
    assert h.reduce(model, 4, refine=False, dwell_time=seconds).record.certified


def test_a_tolerance_that_needs_every_state_shows_what_tests_would_give():
    notes = h.reduce(rod(4), tolerance=1e-12).notes
    assert any("every state is kept. --best-effort would keep them all too" in note for note in notes)


def test_a_tolerance_that_cannot_be_met_is_refused_with_the_best_bound(cli, tmp_path):
    from tests.solids import cooled_block

    h.save(cooled_block(40, 40, films=[50.0]), tmp_path / "block.toml")
    told = cli("reduce block.toml --tolerance 1e-30 --no-refine -o small.json --json", status=3)
    assert told["cause"] == "tolerance_not_met"
    assert 1e-30 < told["best_bound"] < 1e-3
    assert json.dumps(told).count("It holds for")
