"""Random models, written in every supported form, come back as they were or are refused."""

from contextlib import suppress

import numpy as np
import pytest

import hybrid2fmu as h
from hybrid2fmu.errors import InputError
from hybrid2fmu.model.matrices import dense
from tests.formats.writers import FORMS

HARMLESS = ("gain", "notes2", "weights", "K", "Q")
MISLEADING = ("a", "b", "c", "d", "e", "Area", "Cost", "data", "Amp", "Bias", "damping")


def random_model(rng):
    states, inputs, outputs = rng.integers(1, 5, 3)
    shapes = {"A": (states, states), "B": (states, inputs), "C": (outputs, states), "D": (outputs, inputs)}
    if rng.random() < 0.3:  # small whole numbers look like headers and indices
        return {key: rng.integers(1, 4, shape).astype(float) for key, shape in shapes.items()}
    return {key: rng.normal(size=shape) * 10.0 ** rng.integers(-6, 7, shape) for key, shape in shapes.items()}


def written(form, folder, rng, names):
    folder.mkdir()
    model = random_model(rng)
    shapes = [(1, 1), *(matrix.shape for matrix in model.values())]
    clutter = {str(name): rng.normal(size=shapes[rng.integers(5)]) for name in rng.choice(names, 3)}
    return model, FORMS[form](folder, model, clutter)


def assert_read(paths, model):
    (mode,) = h.import_model(paths).modes.values()
    for key, matrix in model.items():
        np.testing.assert_array_equal(dense(getattr(mode, key)), matrix, err_msg=f"{key} of {paths}")


@pytest.mark.parametrize("form", FORMS)
def test_a_model_comes_back_exactly(form, tmp_path):
    for seed in range(6):
        model, paths = written(form, tmp_path / str(seed), np.random.default_rng(seed), HARMLESS)
        assert_read(paths, model)


@pytest.mark.parametrize("form", FORMS)
def test_misleading_clutter_never_gives_other_numbers(form, tmp_path):
    for seed in range(100, 108):
        model, paths = written(form, tmp_path / str(seed), np.random.default_rng(seed), MISLEADING)
        with suppress(InputError):
            assert_read(paths, model)


@pytest.mark.parametrize("form", ["openfast", "python", "julia", "matlab", "modelica", "json", "npz", "mat7.3"])
def test_a_file_cut_short_never_gives_other_numbers(form, tmp_path):
    rng = np.random.default_rng(0)
    model, (path,) = written(form, tmp_path / "cut", rng, HARMLESS)
    whole = path.read_bytes()
    for length in (*rng.integers(len(whole), size=10), *range(len(whole) - 10, len(whole))):
        path.write_bytes(whole[:length])
        with suppress(InputError):
            assert_read([path], model)
