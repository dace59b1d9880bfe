import os
import signal
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import hybrid2fmu as h
from tests.samples import ROOT, error_norm, example, gosea_with, random_model, random_scenario
from tests.verification.tampering import foreign, late, mutants, on_event, rewritten

GOSEA = example("gosea")
FAULTS = ["wrong target", "missing transition", "swapped events", "wrong Moore output", "scaled C", "amplified reset"]
SHORT = [random_scenario(GOSEA, 0)]


@pytest.fixture(scope="module")
def verdict(gosea_pair):
    return h.verify(*gosea_pair)


def test_a_sound_pair_passes_with_full_coverage_and_a_worst_case_that_replays(verdict, gosea_reduction):
    assert (verdict.passed, verdict.is_proven, verdict.error_bound) == (True, True, gosea_reduction.error_bound)
    assert verdict.coverage == {"modes": 4, "reachable_modes": 4, "transitions": 8, "reachable_transitions": 8}
    assert 1.1 * gosea_reduction.record.lower_bound < verdict.observed_gain < verdict.error_bound
    worst = verdict.worst_scenario
    assert error_norm(GOSEA, gosea_reduction.model, worst) / worst.input_norm == pytest.approx(verdict.observed_gain)
    assert verdict.traces.keys() == {verdict.worst.name, "worst peak"}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_campaign_catches_a_broken_model(fmu_of, gosea_reduction, fault):
    broken = fmu_of(mutants(gosea_reduction.model, 0.2)[fault])
    verdict = h.verify(fmu_of(GOSEA), broken, bound=gosea_reduction.error_bound)
    assert verdict.passed is False
    assert not verdict.objections


def test_a_recorded_bound_is_void_once_the_model_is_changed(fmu_of, gosea_reduction):
    changed = fmu_of(mutants(gosea_reduction.model, 1e-6)["scaled C"])
    with pytest.raises(AssertionError, match="changed after its reduction"):
        h.assert_verified(fmu_of(GOSEA), changed, scenarios=SHORT)


def test_an_event_one_step_late_is_caught(gosea_pair, tmp_path):
    verdict = h.verify(gosea_pair[0], late(gosea_pair[1], tmp_path / "late.fmu"), scenarios=SHORT)
    assert "in the original FMU and" in verdict.problems[0]


def test_a_baseline_catches_what_stays_within_the_bound(gosea_pair, fmu_of, gosea_reduction, tmp_path):
    options = {"scenarios": SHORT, "bound": 1.0}
    h.assert_verified(*gosea_pair, record_baseline=tmp_path / "b.zip", **options)
    h.assert_verified(gosea_pair[0], fmu_of(gosea_reduction.model, "c3"), baseline=tmp_path / "b.zip", **options)
    for fault in ("scaled C", "amplified reset"):
        pair = gosea_pair[0], fmu_of(mutants(gosea_reduction.model, 1e-3)[fault])
        verdict = h.verify(*pair, baseline=tmp_path / "b.zip", record_baseline=tmp_path / "new.zip", **options)
        assert [result.passed for result in verdict.scenarios] == [False, True]
        assert not (tmp_path / "new.zip").exists()
    assert h.verify(*pair, baseline=tmp_path / "b.zip", rtol=0.01, **options).passed
    (tmp_path / "b.zip").write_bytes((tmp_path / "b.zip").read_bytes()[:-30])
    with pytest.raises(h.InputError, match="not a readable baseline"):
        h.verify(*gosea_pair, baseline=tmp_path / "b.zip")


def test_a_baseline_of_format_1_still_opens(fmu_of):
    folder = ROOT / "tests" / "released" / "format1"
    pair = (fmu_of(h.load(folder / name)) for name in ("model.toml", "reduced.json"))
    verdict = h.assert_verified(*pair, baseline=folder / "baseline.zip", scenarios=SHORT)
    assert [result.status for result in verdict.scenarios] == ["passed", "outside the guarantee"]


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("__import__('os').abort()", "reduced FMU crashed"),
        ("__import__('time').sleep(600)", "reduced FMU hangs"),
        ("raise refusal('worn out')", "reduced FMU failed"),
        ("vector = vector * math.nan", "NaN"),
    ],
)
def test_an_fmu_that_breaks_down_fails_one_scenario_and_the_rest_go_on(gosea_pair, tmp_path, statement, words):
    busy = h.Scenario(np.arange(120), np.ones(120), ["e0"] * 120, "busy")
    broken = on_event(gosea_pair[1], tmp_path / "r.fmu", statement)
    first, second = h.verify(gosea_pair[0], broken, scenarios=[busy, *SHORT], timeout=4).scenarios
    assert words in first.message
    assert (first.passed, second.passed) == (False, True)


def test_a_damaged_binary_fails(gosea_pair, tmp_path):
    broken = rewritten(gosea_pair[1], tmp_path / "r.fmu", lambda name, raw: b"" if name.startswith("binaries") else raw)
    assert "could not be loaded" in h.verify(gosea_pair[0], broken, scenarios=SHORT).problems[0]


@pytest.mark.parametrize(
    ("targets", "kinds"),
    [(("python", "c3"), ("cs", "cs")), (("c3", "c2"), ("me", "cs")), (("python", "c2"), ("auto", "me"))],
)
def test_any_mix_of_backends_versions_and_kinds(fmu_of, gosea_reduction, targets, kinds):
    pair = fmu_of(GOSEA, targets[0]), fmu_of(gosea_reduction.model, targets[1])
    (result,) = h.assert_verified(*pair, scenarios=SHORT, kinds=kinds).scenarios
    assert result.error_norm == pytest.approx(error_norm(GOSEA, gosea_reduction.model, SHORT[0]), rel=1e-5)


def test_model_exchange_with_tiny_states(fmu_of):
    model = GOSEA.replace(modes={name: mode.replace(B=1e-8 * mode.B) for name, mode in GOSEA.modes.items()})
    small = h.reduce(model, 2, solver="iteration").model
    (result,) = h.assert_verified(fmu_of(model, "c2"), fmu_of(small), scenarios=SHORT, kinds=("me", "cs")).scenarios
    assert result.error_norm == pytest.approx(error_norm(model, small, SHORT[0]), rel=1e-4, abs=0)


@pytest.mark.parametrize("chained", [0, 1])
def test_integrators_do_not_stretch_the_campaign(fmu_of, chained):
    basis, poles = np.random.default_rng(0).normal(size=(5, 5)), np.diag([0, 0, -1, -30, -50.0])
    poles[0, 1] = chained
    inverse = np.linalg.inv(basis)
    model = h.HybridModel("drift", {"a": h.Mode(basis @ poles @ inverse, basis.sum(axis=1), inverse.sum(axis=0))})
    verdict = h.assert_verified(fmu_of(model), fmu_of(h.reduce(model, 4, uncertified=True).model), bound=0.01)
    assert 0 < verdict.observed_gain < 0.01


def test_other_tools_fmus_get_black_box_scenarios(fmu_of, gosea_reduction, tmp_path):
    pair = [
        foreign(fmu_of(model, "c2"), tmp_path / f"{k}.fmu") for k, model in enumerate((GOSEA, gosea_reduction.model))
    ]
    with pytest.raises(h.InputError, match="--bound"):
        h.verify(*pair)
    verdict = h.assert_verified(*pair, bound=gosea_reduction.error_bound)
    assert 0.01 < verdict.observed_gain < gosea_reduction.error_bound
    assert verdict.coverage == {"modes": 4, "reachable_modes": None, "transitions": 8, "reachable_transitions": None}


def test_a_dwell_time_and_an_initial_state_are_kept_to(fmu_of, tmp_path):
    model = gosea_with(1).replace(initial_state=[30, -20])
    reduction = h.reduce(model, 2, dwell_time=1.5, match_dc=True, solver="iteration")
    pair = h.export(model, tmp_path / "mes modèles" / "o.fmu"), fmu_of(reduction.model)
    verdict = h.assert_verified(*pair)
    assert {result.status for result in verdict.scenarios} == {"passed"}
    assert verdict.coverage["transitions"] == 8
    assert verdict.observed_gain > 0.9 * reduction.record.lower_bound
    free = next(result for result in verdict.scenarios if result.name == "free response")
    assert free.gain == pytest.approx(free.error_norm / reduction.record.initial_energy**0.5)


def test_fmus_of_different_models_are_bad_input(fmu_of, gosea_pair, tmp_path):
    (tmp_path / "text.fmu").write_text("no archive")
    for other, words in (
        (fmu_of(example("oven")), "same variables"),
        (tmp_path / "text.fmu", "not a readable FMU"),
        ("gone.fmu", "no such"),
    ):
        with pytest.raises(h.InputError, match=words):
            h.verify(gosea_pair[0], other, bound=1)


@pytest.mark.slow
def test_results_are_the_same_whatever_the_workers(gosea_pair, verdict):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert h.verify(*gosea_pair, executor=pool).as_dict() == verdict.as_dict()
    assert h.verify(*gosea_pair, jobs=2).as_dict() == verdict.as_dict()


@pytest.mark.skipif(os.name != "posix", reason="kills a process")
@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(gosea_pair, verdict):
    distributed = pytest.importorskip("distributed")
    import threading
    import time

    from hybrid2fmu.verification.running.dispatch import dask_executor

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, **options) as cluster, distributed.Client(cluster) as client:
        address, process = next(iter(client.run(os.getpid).items()))
        killed = threading.Event()

        def kill_when_busy():
            while not client.processing()[address]:
                time.sleep(0.02)
            os.kill(process, signal.SIGKILL)
            killed.set()

        threading.Thread(target=kill_when_busy, daemon=True).start()
        with dask_executor(cluster.scheduler_address) as executor:
            assert h.verify(*gosea_pair, executor=executor).as_dict() == verdict.as_dict()
        assert killed.is_set()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 51))
def test_sound_fmus_pass_for_any_seed(gosea_pair, fmu_of, seed):
    model = random_model(seed, decades=seed % 4)
    reduction = h.reduce(model, 1 + seed % 2, solver="iteration", match_dc=seed % 3 == 0)
    verdict = h.assert_verified(fmu_of(model), fmu_of(reduction.model), seed=seed, extra=2)
    assert 0.9 * reduction.record.lower_bound <= verdict.observed_gain <= reduction.error_bound
    assert h.assert_verified(*gosea_pair, seed=seed).passed


@pytest.mark.parametrize(
    ("name", "order"),
    [("platoon", 6)]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [
            ("cdplayer", 20),
            ("rod60", 15),
            ("contact24", 12),
            ("contact200", 12),
            ("iss", 40),
            ("house", 40),
            ("rail371", 40),
            ("rail1357", 80),
        ]
    ],
)
def test_the_search_finds_the_one_mode_error_on_the_benchmarks(shared, fmu_of, name, order):
    model = h.load(shared / "models" / f"{name}.toml")
    reduction = h.reduce(model, order, match_dc=name == "house")
    verdict = h.assert_verified(fmu_of(model), fmu_of(reduction.model))
    assert 0.9 * reduction.record.lower_bound <= verdict.observed_gain <= reduction.error_bound
