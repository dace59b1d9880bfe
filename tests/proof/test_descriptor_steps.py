"""The steps that remove a singular E accept what is true, and refuse each false witness."""

import numpy as np
import pytest

import hybrid2fmu
from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.matrices import dense
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition
from hybrid2fmu.proof.descriptor import Descriptor, IndexOne
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.transforms.descriptor import steps_for
from tests.model.test_descriptor import REFUSED, chain, circuit, rods, single, transformed

TURN = np.linalg.qr(np.random.default_rng(0).standard_normal((7, 7)))[0]
ACCEPTED = {
    "offsets": (HybridModel("two", {"a": circuit(offset=[1, 0, 2]), "b": circuit(3)}, initial_state=[1, 2, 3]), 0),
    "reset": (HybridModel("one", {"a": circuit(fed=0)}, [Transition("a", "go", "a", np.ones((3, 3)))]), 0),
    "rods": (rods(), 1e-12),
    "length": (HybridModel("long", {"a": chain(length=2), "b": chain(length=2, output=3)}), 1e-12),
    "turned": (transformed(rods(), TURN, TURN.T * np.logspace(-6, 6, 7)), 1e-12),
}


@pytest.mark.parametrize("name", ACCEPTED)
def test_the_step_leads_to_the_regular_model(name):
    model, round_off = ACCEPTED[name]
    (step,) = steps_for(model)
    link, expected = step.prove(System.of(model), None), System.of(regular(model))
    assert (link.gain, link.model_round_off, link.system.has_offsets) == (0, round_off, model.has_offsets)
    pairs = [(link.system.start, expected.start)]
    pairs += [
        (getattr(link.system.modes[k], x), getattr(expected.modes[k], x)) for k in expected.modes for x in "ABCDE"
    ]
    pairs += [(ours.reset, theirs.reset) for ours, theirs in zip(link.system.jumps, expected.jumps, strict=True)]
    for ours, theirs in pairs:
        assert ours is theirs or dense(ours.high) == pytest.approx(dense(theirs.high), rel=1e-9, abs=1e-9)


def test_an_invertible_e_needs_no_step():
    assert steps_for(single(Mode([[-1]], [1], [1], E=[[2]]))) == []


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (rods(), "index 1"),
        (REFUSED["irregular"], "index 1"),
        (single(Mode(-np.eye(2), [1, 1], [1, 1], E=np.ones((2, 2)))), "index 1"),
        (REFUSED["would depend on an input"], "may depend on an input"),
        (ACCEPTED["offsets"][0], "states_2 does not list"),
    ],
)
def test_index_one_is_not_taken_on_trust(model, reason):
    with pytest.raises(CheckError, match=reason):
        IndexOne({1: np.arange(2.0), 2: np.arange(3.0)}).prove(System.of(model), None)


@pytest.mark.parametrize(
    ("model", "table", "reason"),
    [
        (single(circuit()), np.zeros((0, 4)), "another index"),
        (single(circuit()), [[0, 2, 2]], "four columns"),
        (single(circuit()), [[0, 2, 2, 3]], "distinct states"),
        (single(circuit()), [[0, 1, 1, 1], [0, 2, 2, 2]], "another index"),
        (single(Mode(-np.eye(2), [1, 1], [1, 1], E=np.diag([1, 1e-40]))), [[0, 1, 1, 1]], "another index"),
        (single(Mode(-np.eye(2), [1, 1], [1, 1], E=[[1, 1], [1, 1 + 1e-10]])), [[0, 1, 1, 1]], "another index"),
        (REFUSED["irregular"], [[0, 1, 1, 1]], "another index"),
        (REFUSED["no state"], [[0, 0, 0, 0]], "no state"),
        (REFUSED["output 1 holds a derivative of input 1"], [[0, 1, 1, 2], [1, 1, 1, 1]], "derivative of input 1"),
        (REFUSED["would depend on an input"], [[0, 2, 2, 2]], "depend on an input"),
    ],
)
def test_false_pivots_are_refused(model, table, reason):
    with pytest.raises(CheckError, match=reason):
        Descriptor({1: np.array(table, float)}).prove(System.of(model), None)


def test_true_pivots_do_not_excuse_an_impulse():
    (step,) = steps_for(rods())
    modes = {name: mode.replace(C=np.eye(7)[6]) for name, mode in rods().modes.items()}
    with pytest.raises(CheckError, match="impulse in output 1"):
        step.prove(System.of(rods().replace(modes=modes)), None)


@pytest.mark.parametrize("name", ["offsets", "length"])
def test_a_stored_certificate_is_checked(name, tmp_path):
    model = ACCEPTED[name][0]
    result = hybrid2fmu.reduce(model, order=regular(model).size - 1)
    hybrid2fmu.save_certificate(result.certificate, tmp_path / "certificate.npz")
    hybrid2fmu.check(model, result.model, hybrid2fmu.load_certificate(tmp_path / "certificate.npz"))
