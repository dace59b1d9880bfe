"""A singular E, against Radau's method on the pencil itself, closed forms and published values."""

import numpy as np
import pytest
from scipy import io, linalg, sparse

from hybrid2fmu.errors import InputError
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.matrices import dense
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition
from hybrid2fmu.simulation.simulator import simulate


def radau(model, scenario, steps=20):
    """The outputs just before each row but the first. Each step reads only E x, as a consistency jump does."""
    nodes, powers = np.array([0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1]), np.arange(3)
    weights = linalg.inv((nodes[:, None] ** (powers + 1) / (powers + 1)) @ linalg.inv(nodes[:, None] ** powers))
    name, x, outputs = model.initial_mode, model.initial_state, []
    for span, u, event in zip(np.diff(scenario.time), scenario.inputs, scenario.events, strict=False):
        if step := model.table.get((name, event)):
            name, x = step.target, step.matrix(len(x)) @ x
        mode, rates = model.modes[name], weights * steps / span
        E = np.eye(mode.size) if mode.E is None else dense(mode.E)
        stages = linalg.lu_factor(np.kron(rates, E) - np.kron(np.eye(3), dense(mode.A)))
        for _ in range(steps):
            forces = np.kron(rates.sum(axis=1), E @ x) + np.tile(mode.B @ u + mode.offset, 3)
            x = linalg.lu_solve(stages, forces)[-mode.size :]
        outputs.append(mode.C @ x + mode.D @ u + mode.output_offset)
    return np.array(outputs)


def assert_solves_its_equations(model, reference=None):
    random = np.random.default_rng(1)
    time, inputs = np.arange(12.0), random.standard_normal((12, len(model.inputs)))
    events = ["", *random.choice(model.events, 11)] if model.events else [""] * 12
    rows = np.repeat(np.arange(12), 2)[:-1]
    doubled = ["" if number % 2 else events[row] for number, row in enumerate(rows)]
    found = simulate(model, Scenario(np.repeat(time, 2)[1:], inputs[rows], doubled)).outputs[1::2]
    expected = radau(reference or model, Scenario(time, inputs, events))
    assert np.abs(found - expected).max() < 1e-6 * np.abs(expected).max()


def chain(link=(1, 0, -1), mass=(1, 2, 3), output=0, length=0.0):
    """Three masses whose positions a rod holds to link · q = length. It has index 3, and the last state is a force."""
    G, K, zeros = np.array([link], float), 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1), np.zeros((3, 3))
    A = np.block([[zeros, np.eye(3), 0 * G.T], [-K, -0.5 * K, G.T], [G, 0 * G, np.zeros((1, 1))]])
    unit = np.eye(7)
    return Mode(A, unit[3], unit[output], E=np.diag([1, 1, 1, *mass, 0]), offset=-length * unit[6])


def circuit(gain=1.0, fed=1.0, **more):
    """Index 1: the third variable is algebraic."""
    A = sparse.csr_array([[-1, 0.5, 1], [0, -2, gain], [1, 1, -4.0]])
    return Mode(A, [1, 0, fed], [[1, 0, 2]], E=sparse.diags_array([2.0, 1, 0]), **more)


def transformed(model, left, right):
    """Other equations and other states for the same model, whose resets are the identity."""
    modes = {
        name: mode.replace(
            A=left @ mode.A @ right,
            B=left @ mode.B,
            C=mode.C @ right,
            E=left @ mode.E @ right,
            offset=left @ mode.offset,
        )
        for name, mode in model.modes.items()
    }
    return model.replace(modes=modes, initial_state=np.linalg.solve(right, model.initial_state))


def rods():
    return HybridModel("rods", {"a": chain(), "b": chain((1, -1, 0), (2, 1, 1))}, initial_state=np.arange(7.0))


def single(mode):
    return HybridModel("single", {"only": mode})


def published(shared, name):
    file = io.loadmat(shared / "data" / "field" / f"{name}.mat")
    if "b" in file:
        return single(Mode(file["A"], file["b"], file["c"], file["d"], file["E"]))
    return HybridModel(name, {f"m{k}": Mode(**{key: file[key][0, k] for key in "ABCE"}) for k in range(5)})


def gain(mode, frequency):
    A, B = mode.explicit
    return np.linalg.norm(mode.C @ np.linalg.solve(1j * frequency * np.eye(mode.size) - A, B) + mode.D, 2)


def test_index_one_keeps_names_offsets_and_identity_resets():
    modes = {"a": circuit(states=["v", "w", "i"], offset=[1, 0, 2], output_offset=[3]), "b": circuit(-3)}
    model = HybridModel("two", modes, initial_state=[1, 2, 99])
    found = regular(model)
    assert found is regular(model) and regular(found) is found
    assert found.modes["a"].states == ("v", "w") and all(step.reset is None for step in found.transitions)
    assert_solves_its_equations(model)


@pytest.mark.parametrize("other", [circuit(2), Mode(-np.eye(3), [1, 1, 1], [1, 1, 1])])
def test_a_reset_may_read_an_algebraic_variable_that_no_input_moves(other):
    steps = [Transition("a", "go", "b", np.ones((3, 3))), Transition("b", "go", "a")]
    assert_solves_its_equations(HybridModel("two", {"a": circuit(fed=0), "b": other}, steps))


def test_index_three_jumps_to_each_modes_constraint():
    assert regular(rods()).size == 4
    assert any(step.reset is not None for step in regular(rods()).transitions)
    assert_solves_its_equations(rods())


def test_a_constraint_may_hold_an_offset():
    modes = {"a": chain(length=2, output=3), "b": chain(length=2, output=4)}
    assert_solves_its_equations(HybridModel("long", modes))


@pytest.mark.parametrize("seed", range(6))
def test_ranks_depend_on_neither_units_nor_coordinates(seed):
    random = np.random.default_rng(seed)
    left, right = (linalg.qr(random.standard_normal((7, 7)))[0] if seed % 2 else np.eye(7) for _ in range(2))
    rows, columns = 10 ** random.uniform(-9, 9, (2, 7))
    model = transformed(rods(), rows[:, None] * left, right * columns)
    assert regular(model).size == 4
    assert_solves_its_equations(model, rods())


@pytest.mark.parametrize("block", [[[1, 0], [0, 1e-30]], [[1, 1], [1, 1 + 1e-12]]])
def test_an_ill_conditioned_e_is_not_singular(block):
    model = single(Mode(-np.eye(2), [1, 1], [1, 1], E=block))
    assert regular(model) is model
    A, E = linalg.block_diag(-np.eye(2), chain().A), linalg.block_diag(block, chain().E)
    assert regular(single(Mode(A, np.eye(9)[0], np.eye(9)[0], E=E))).size == 6


REFUSED = {
    "irregular": single(Mode([[-1, 0], [1, 0]], [1, 0], [1, 0], E=np.diag([1, 0]))),
    "output 1 holds a derivative of input 1": single(
        Mode(np.diag([-1, 1, 1]), [1, 0, 1e-20], [1, 1, 0], E=[[1, 0, 0], [0, 0, 1], [0, 0, 0]])
    ),
    "a --b--> b: the consistency jump puts an impulse in output 1": HybridModel(
        "force", {"a": chain(output=6), "b": chain((1, -1, 0), output=6)}
    ),
    "impulse in output": HybridModel("stretched", {"a": chain(output=3), "b": chain(output=3, length=1)}),
    "would depend on an input": HybridModel("fed", {"a": circuit(), "b": Mode(-np.eye(3), [1, 1, 1], [1, 1, 1])}),
    "no state": single(Mode([[1]], [1], [1], E=[[0]])),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_has_no_ordinary_form_is_refused_by_name(reason):
    with pytest.raises(InputError, match=reason):
        regular(REFUSED[reason])


@pytest.mark.slow
def test_the_power_grid_has_its_published_pole_and_gains(shared):
    mode = regular(published(shared, "bips98_606")).modes["only"]
    assert mode.size == 606
    assert [gain(mode, 1), gain(mode, 5)] == pytest.approx([18.92775, 152.01209], abs=1e-5)
    assert linalg.eigvals(mode.A).real.max() == pytest.approx(0.00294466, abs=1e-8)


def test_the_constrained_chain_has_its_published_gains_and_needs_no_reset(shared):
    model = published(shared, "dae_30")
    found = regular(model)
    peaks = [max(gain(mode, w) for w in np.linspace(0, 2.5, 126)) for mode in found.modes.values()]
    assert peaks == pytest.approx([0.3385, 1.414, 0.6306, 0.6626, 0.7034], rel=1e-2)
    assert all(step.reset is None for step in found.transitions)
    assert_solves_its_equations(model)
