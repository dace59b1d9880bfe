"""A reduction does not depend on the machine's threads, and its memory follows the size of the model."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_limits

import hybrid2fmu as h
from hybrid2fmu.model import pardiso
from tests.samples import example


def test_the_bounds_are_the_same_with_one_and_with_two_blas_threads():
    found = []
    for threads in (1, 2):
        with threadpool_limits(threads, "blas"):
            found.append(h.reduce(example("battery", ranged=True), 8, refine=False))
    assert found[0].error_bound == found[1].error_bound and found[0].peak_bounds == found[1].peak_bounds


@pytest.mark.parametrize(("inputs", "outputs"), [(4000, 1), (1, 4000)])
def test_memory_does_not_grow_with_the_square_of_the_signals(inputs, outputs):
    random = np.random.default_rng(0)
    A = np.array([[-1, 0.2, 0], [0.2, -5, 0.1], [0, 0.1, -20]])
    model = h.HybridModel("m", {"a": h.Mode(A, random.normal(size=(3, inputs)), random.normal(size=(outputs, 3)))})
    tracemalloc.start()
    try:
        h.reduce(model, 2)
        largest = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert largest < 8 * 4000**2 / 2


def test_pardiso_looks_for_its_library_once(monkeypatch):
    if not pardiso.is_installed():
        pytest.skip("pypardiso has no wheel for this machine")
    from pypardiso import pardiso_wrapper

    A = sparse.csr_array([[4.0, 1], [1, 3]])
    pardiso.Pardiso(A, True)
    monkeypatch.setattr(pardiso_wrapper, "find_library", lambda name: pytest.fail("it searched again"))
    assert pardiso.Pardiso(A, True).solve(np.array([5.0, 4])) == pytest.approx([1, 1])
