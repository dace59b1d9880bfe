"""Against the paper's printed figures, SLICOT's singular values, and the bounds known for the benchmarks."""

import numpy as np
import pytest
from scipy.io import loadmat

import hybrid2fmu as h
from tests.samples import assert_gramians, assert_sound, example, gosea_with

PRINTED = {
    "q1": (
        [[5.3173, -0.1332, 0.3859], [-0.1332, 2.3055, -0.0914], [0.3859, -0.0914, 1.9288]],
        [[3.2662, -0.1118, 0.0733], [-0.1118, 1.7564, -0.0693], [0.0733, -0.0693, 1.4755]],
    ),
    "q2": ([[3.8471, 0.1453], [0.1453, 5.3503]], [[2.4546, -0.0023], [-0.0023, 4.0827]]),
    "q3": (
        [[3.1234, -0.0344, 0.3250], [-0.0344, 5.2759, 0.5661], [0.3250, 0.5661, 4.5523]],
        [[1.7873, -0.0041, 0.0752], [-0.0041, 3.4766, 0.1468], [0.0752, 0.1468, 2.4182]],
    ),
    "q4": ([[6.2062, -0.3344], [-0.3344, 7.4608]], [[3.9745, 0.6789], [0.6789, 4.6925]]),
}
UNEVEN = {"q1": 2, "q2": 1, "q3": 2, "q4": 1}


def test_the_papers_gramians_give_its_singular_values():
    reduction = h.reduce(example("gosea"), 2, gramians=PRINTED)
    printed = [4.1894, 2.0184, 1.6542, 4.6754, 3.0703, 4.3741, 3.2543, 2.3291, 5.9718, 4.8538]
    assert np.allclose(np.concatenate(list(reduction.singular_values.values())), printed, atol=1.5e-4, rtol=0)
    assert reduction.error_bound == pytest.approx(2 * (1.6542 + 2.3291), abs=1e-3)


def test_given_gramians_are_checked_like_our_own():
    with pytest.raises(h.CertificationError, match="prove nothing"):
        h.reduce(example("gosea"), 2, gramians=PRINTED | {"q2": (0.01 * np.eye(2), np.eye(2))})


@pytest.mark.parametrize(
    ("order", "refine", "most"), [(2, False, 0.35), (UNEVEN, False, 1.55), (2, True, 0.19), (UNEVEN, True, 1.2)]
)
def test_our_bounds_on_the_papers_example(order, refine, most):
    reduction = h.reduce(example("gosea"), order, refine=refine)
    assert reduction.error_bound <= reduction.record.gramian_bound * (1 + 1e-6) <= most
    assert_sound(example("gosea"), reduction)


@pytest.mark.slow
def test_the_edge_of_feasibility_in_tau():
    assert_sound(gosea_with(1.3), h.reduce(gosea_with(1.3), 2, refine=False))
    for tau in (1, 1.2):
        with pytest.raises(h.CertificationError, match="Proved"):
            h.reduce(gosea_with(tau), 2)


def test_the_misprinted_mode_is_named_with_its_eigenvalue():
    model = example("gosea")
    misprinted = model.replace(modes={**model.modes, "q4": model.modes["q4"].replace(A=np.diag([1, 0.5]))})
    with pytest.raises(h.CertificationError, match="'q4' is unstable: it has the eigenvalue 1"):
        h.reduce(misprinted, 2)


@pytest.mark.parametrize("name", ["build", "CDplayer", "iss", "random", "heat-cont", "pde"])
def test_one_mode_gives_slicots_hankel_singular_values(shared, name):
    path = shared / "data" / "slicot" / f"{name}.mat"
    model = h.import_model(path)
    reduction = h.reduce(model, 10)
    published = np.sort(loadmat(path)["hsv"].ravel())[::-1][:10]
    (values,) = reduction.singular_values.values()
    assert np.abs(values[:10] / published - 1)[published > 1e-5 * published[0]].max() < 1e-4
    assert_gramians(model, reduction.certificate)


@pytest.mark.parametrize(
    ("name", "order", "paper", "lower"),
    [
        ("platoon", 6, 0.39, 0.105),
        ("rod60", 15, 4.7e-4, 5.4e-5),
        ("cdplayer", 20, 5.4, 0.767),
        pytest.param("house", 40, 2.0e-3, 1.4e-4, marks=pytest.mark.slow),
        pytest.param("iss", 40, 1.6e-3, 8.4e-5, marks=pytest.mark.slow),
        pytest.param("rail371", 40, 1.5e-2, 2.8e-4, marks=pytest.mark.slow),
        pytest.param("contact24", 12, 1e-4, 8.1e-7, marks=pytest.mark.slow),
    ],
)
def test_benchmark_models_with_default_options(shared, name, order, paper, lower):
    model = h.load(shared / "models" / f"{name}.toml")
    reduction = h.reduce(model, order)
    assert reduction.record.lower_bound == pytest.approx(lower, rel=0.02)
    assert reduction.error_bound <= 1.8 * lower
    assert reduction.record.gramian_bound <= paper
    assert_gramians(model, reduction.certificate)
    assert h.check(model, reduction.model, reduction.certificate).certified


@pytest.mark.slow
def test_the_braced_building_needs_a_dwell_time(shared):
    model = h.load(shared / "models" / "building_braced.toml")
    with pytest.raises(h.CertificationError, match="--dwell-time auto") as caught:
        h.reduce(model, 10)
    outputs = np.abs(h.simulate(model, caught.value.scenario).outputs)
    assert outputs[-10:].max() > 100 * outputs[:10].max()
    reduction = h.reduce(model, 10, dwell_time=3.5)
    assert reduction.error_bound < reduction.record.gramian_bound / 5
    assert_sound(model, reduction, step=0.3)
    assert 0 < h.reduce(model, 10, dwell_time="auto", refine=False).record.dwell_time <= 3.5


def test_the_house_matches_its_steady_state(shared):
    model = h.load(shared / "models" / "house.toml")
    small = h.reduce(model, 40, match_dc=True, refine=False).model
    for name in model.modes:
        full, kept = (m.D - m.C @ np.linalg.solve(*m.explicit) for m in (model.modes[name], small.modes[name]))
        assert np.abs(full - kept).max() < 1e-9 * np.abs(full).max()


@pytest.mark.slow
def test_the_buck_converter_is_diagnosed_and_reduced_uncertified(shared, fmu_of):
    model = h.import_model(shared / "data" / "formats" / "testSyncBuck.mat", states_as_outputs=True)
    with pytest.raises(h.CertificationError, match="--uncertified") as caught:
        h.reduce(model, 3)
    for name, mode in model.modes.items():
        poles = np.linalg.eigvals(mode.A)
        assert (repr(name) in str(caught.value)) == (poles.real.max() > -1e-14 * np.abs(poles).max())
    assert "an integrator (eigenvalue 0) and an undamped oscillation" in str(caught.value)
    assert (
        h.verify(fmu_of(model), fmu_of(h.reduce(model, 3, uncertified=True).model), require_bound=False).passed is None
    )


@pytest.mark.slow
def test_the_stiffened_space_station_under_a_dwell_time(shared):
    (mode,) = h.import_model(shared / "data" / "slicot" / "iss.mat").modes.values()
    stiffer = mode.explicit[0].copy()
    stiffer[135:, :135] *= 1.1
    model = h.HybridModel("iss", {"nominal": mode, "stiffer": mode.replace(A=stiffer)})
    reduction = h.reduce(model, 40, dwell_time="auto")
    assert reduction.error_bound < 2e-4
    assert_gramians(model, reduction.certificate)
