"""A large model whose proof is poor still gets a good reduced model. The errors are solved for here, with SciPy."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import hybrid2fmu as h
from tests import solids
from tests.samples import example


def response(mode, frequency):
    E = sparse.identity(mode.size) if mode.E is None else mode.E
    return mode.C @ splu(sparse.csc_array(1j * frequency * E - mode.A)).solve(mode.B + 0j) + mode.D


def test_a_lightly_damped_duct_gets_a_model_within_one_percent():
    model = solids.duct(16, 10, 7)
    tested = h.reduce(model, best_effort=True)
    full, small = model.modes["run"], tested.model.modes["run"]
    resonances = np.sort(np.linalg.eigvals(small.A).imag)[small.size // 2 :][::4]
    errors = [np.linalg.norm(response(full, w) - response(small, w), 2) for w in resonances]
    gain = np.linalg.norm(response(full, resonances[0]), 2)
    assert max(errors) <= 1.01 * tested.tested_error and tested.tested_error <= 0.01 * gain and small.size <= 100


def test_the_chip_gets_a_model_within_one_percent_between_its_vertices_too(shared):
    model = solids.chip(shared / "data" / "field" / "T2DAL_BCI.mat")
    tested = h.reduce(model, best_effort=True)
    assert tested.model.size <= 40 and tested.tested_error <= 0.01 * 196
    for films in ([10, 10, 10], [300, 40, 2000], [1e4, 10, 100]):
        full, small = (one.at(films).modes["run"] for one in (model, tested.model))
        for frequency in (0, 1, 100):
            assert np.linalg.norm(response(full, frequency) - response(small, frequency), 2) <= tested.tested_error


def test_best_effort_is_no_worse_than_the_default_at_the_same_order():
    model = example("oven")
    proved, tested = h.reduce(model, 4), h.reduce(model, 4, best_effort=True)

    def error(reduction):
        pairs = [(mode, reduction.model.modes[name]) for name, mode in model.modes.items()]
        grid = np.append(0, np.geomspace(1e-5, 1, 60))
        return max(np.linalg.norm(response(a, w) - response(b, w), 2) for a, b in pairs for w in grid)

    assert error(tested) <= error(proved) * (1 + 1e-6) and tested.tested_error <= proved.error_bound


def test_a_stable_model_of_one_state_comes_back_as_it_is():
    mode = h.Mode([[-999.9999999999999]], [[-10.0, 0.0, 999.9999999999999]], [[1.0], [0.01]])
    reduction = h.reduce(h.HybridModel("armature", {"run": mode}))
    assert reduction.error_bound == pytest.approx(0, abs=1e-12)
    assert response(reduction.model.modes["run"], 50) == pytest.approx(response(mode, 50))
