import numpy as np
import pytest
from scipy import sparse

import hybrid2fmu as h
from hybrid2fmu.digits import rounded_up
from tests.samples import example

ONE = h.Mode([[-1]], [[1]], [[1]])
TWO = h.Mode(-np.eye(2), [1, 1], [1, 1])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"A": np.ones((2, 3))}, "A is 2x3 but must be 2x2"),
        ({"B": np.ones((1, 2))}, "B is 1x2"),
        ({"C": np.ones((2, 1))}, "C is 2x1"),
        ({"D": np.ones((2, 2))}, "D is 2x2 but must be 1x1"),
        ({"A": [[-1, 0], [np.nan, -1]]}, "nan at row 2, column 1"),
        ({"A": sparse.csr_array([[-1, np.inf], [0, -1]])}, "inf at row 1, column 2"),
        ({"A": [[-1j, 0], [0, -1]]}, "complex"),
        ({"A": [[-1, 0], [0]]}, "different lengths"),
        ({"A": [["a", "b"], ["c", "d"]]}, "not a number"),
    ],
)
def test_bad_matrices_are_refused(parts, message):
    with pytest.raises(h.InputError, match=message):
        TWO.replace(**parts)


def test_a_badly_scaled_mass_matrix_is_invertible():
    A, _ = TWO.replace(E=np.diag([1e-12, 1e12])).explicit
    assert np.allclose(A.diagonal(), [-1e12, -1e-12], atol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": [h.Transition("a", "e", "bb")]}, "unknown mode 'bb'. Did you mean 'b'"),
        ({"transitions": [h.Transition("a", "e", "a")] * 2}, "duplicate"),
        ({"transitions": [h.Transition("a", "e", "b")]}, "Add a 2x1 reset"),
        ({"transitions": [h.Transition("a", "e", "b", [[1, 1]])]}, "transposed"),
        ({"transitions": [h.Transition("a", "e e", "a")]}, "identifier"),
        ({"transitions": [h.Transition("a", "e", "a")], "events": ["f"]}, "unknown event 'e'"),
        ({"transitions": None}, "differ in size"),
        ({"initial_mode": "c"}, "initial_mode: unknown mode"),
        ({"initial_state": [1, 2]}, "initial_state has 2"),
        ({"inputs": ["mode"]}, "reserved"),
        ({"inputs": ["end"]}, "reserved"),
        ({"inputs": ["a" * 56]}, "identifier"),
        ({"inputs": ["é"]}, "identifier"),
        ({"inputs": ["s"], "outputs": ["s"]}, "names two"),
        ({"inputs": ["u", "v"]}, "must list 1 names"),
        ({"description": "\x1b[0m"}, "control character"),
    ],
)
def test_bad_automata_and_names_are_refused(changes, message):
    with pytest.raises(h.InputError, match=message):
        h.HybridModel(**{"name": "m", "modes": {"a": ONE, "b": TWO}, "transitions": []} | changes)


def test_modes_without_transitions_are_a_switched_system():
    model = h.HybridModel("m", {"a": ONE, "b": ONE})
    assert model.switched
    assert model.events == ("a", "b")
    assert {key: step.target for key, step in model.table.items()} == {("a", "b"): "b", ("b", "a"): "a"}
    assert h.HybridModel("m", {"a": ONE, "b": ONE}, []).reachable == ["a"]


def test_a_model_does_not_change_with_the_callers_arrays():
    A = -np.eye(2)
    mode = h.Mode(A, [1, 1], [1, 1])
    A[0, 0] = 5
    assert mode.A[0, 0] == -1
    with pytest.raises(ValueError, match="read-only"):
        mode.A[0, 0] = 5
    with pytest.raises(AttributeError):
        mode.A = A


def test_the_digest_stays_as_released_and_ignores_storage_and_names():
    model = example("gosea")
    assert model.digest == "99439531d77b19d9203c389034ef80e11080d8fd3460edc157cc813cca3ecbb8"
    modes = {name: mode.replace(A=sparse.csc_array(mode.A)) for name, mode in model.modes.items()}
    assert model.replace(modes=modes, name="other").digest == model.digest
    assert model.replace(initial_mode="q4").digest != model.digest


def test_a_printed_bound_is_never_rounded_down():
    assert [rounded_up(value) for value in (0.12341, 0.5, 0.0, 99991.0)] == ["0.1235", "0.5", "0", "1e+05"]


def test_every_public_name_exists():
    assert all(getattr(h, name) is not None for name in h.__all__)
