"""Large models in sparse form, against dense exponentials. The threshold is lowered to keep them quick."""

import fmpy
import numpy as np
import pytest
from scipy import sparse

import hybrid2fmu as h
from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.simulation.sparse_stepping import TOLERANCE
from tests.exporters.drivers import instance

STEPS = [1e-9, 1e-4, 0.03, 0.5, 0.7, 3.0, 0.011, 40.0]
EVENTS = ["", "", "", "go", "", "go", "go", "", ""]


def mixed(n=40):
    """Convection with a mass matrix and offsets; then rates from 0.1 to 1e9 and an oscillation, in fewer states."""
    E = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) / 6
    A = sparse.diags_array([30.0, -20.0, -10.0], offsets=[-1, 0, 1], shape=(n, n))
    rates = np.logspace(-1, 9, n - 4)
    stiff = sparse.block_diag([sparse.diags_array(-rates), np.array([[-0.1, 9], [-9, -0.1]])])
    modes = {
        "flow": h.Mode(A, np.ones(n), np.ones(n), E=E, offset=np.linspace(0, 1, n), output_offset=[2]),
        "stiff": h.Mode(stiff, np.r_[rates, 1, 1], np.ones(n - 2)),
    }
    cut = sparse.eye_array(n - 2, n)
    moves = [h.Transition("flow", "go", "stiff", cut), h.Transition("stiff", "go", "flow", cut.T)]
    return h.HybridModel("mixed", modes, moves, inputs=["u"], outputs=["y"], initial_state=np.cos(np.arange(n)))


def run(model):
    return h.simulate(model, h.Scenario(np.cumsum([0, *STEPS]), np.ones((len(EVENTS), 1)), EVENTS))


def test_sparse_simulation_matches_the_exponential(monkeypatch):
    exact = run(mixed())
    monkeypatch.setattr(limits, "DENSE_STATES", 1)
    found = run(mixed())
    assert exact.integration_error == 0 < found.integration_error <= TOLERANCE
    assert found.outputs == pytest.approx(exact.outputs, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("fmi", [2, 3])
def test_sparse_fmu_matches_the_exponential_and_replays(monkeypatch, tmp_path, fmi):
    exact = run(mixed()).outputs[:, 0]
    monkeypatch.setattr(limits, "DENSE_STATES", 1)
    path = h.export(mixed(), tmp_path / "m.fmu", backend="c", fmi=fmi)
    assert fmpy.read_model_description(path).modelExchange is None
    with instance(path, tmp_path / "m") as made:
        counter = next(name for name in made.variables if name.endswith("go"))
        saved, runs = made.begin(u=1.0).state("get"), [[], []]
        for outputs in runs:
            made.state("set", saved)
            for row, step in enumerate(STEPS):
                made.set(**{counter: EVENTS[: row + 1].count("go")})
                made.fmu.doStep(sum(STEPS[:row]), step)
                outputs.append(made.get("y"))
        made.state("free", saved)
    quiet = [row for row in range(len(STEPS)) if not EVENTS[row + 1]]
    assert runs[0] == runs[1]
    assert np.array(runs[0])[quiet] == pytest.approx(exact[1:][quiet], rel=1e-7, abs=1e-7)


def test_what_cannot_be_done_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "DENSE_STATES", 1)
    swap = np.array([[0.0, 1], [1, 0]])
    with pytest.raises(InputError, match="on its diagonal"):
        h.export(h.HybridModel("m", {"a": h.Mode(-swap, [1, 1], [1, 1], E=swap)}), tmp_path / "m.fmu", backend="c")
    with pytest.raises(InputError, match="--backend c"):
        h.export(mixed(), tmp_path / "m.fmu")
    growing = h.HybridModel("m", {"a": h.Mode(np.eye(2), [1, 1], [1, 1])}, inputs=["u"])
    with pytest.raises(InputError, match="cannot be integrated"):
        h.simulate(growing, h.Scenario([0, 1e30], np.ones((2, 1)), ["", ""]))
    path = h.export(growing, tmp_path / "m.fmu", backend="c")
    with instance(path, tmp_path / "m") as made, pytest.raises(Exception, match="fmi2DoStep"):
        made.begin(u=1.0).fmu.doStep(0, 1e30)


@pytest.mark.parametrize("pole", [-0.1 + 9j, -1 + 30j, -3 + 300j, -15 + 50j, -15 + 44j, -18 + 90j, 3 + 0j])
def test_a_lasting_pole_among_stiff_ones_is_not_damped_away(monkeypatch, pole):
    monkeypatch.setattr(limits, "DENSE_STATES", 1)
    rotation = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
    A = sparse.block_diag([rotation, sparse.diags_array(-np.logspace(-1, 9, 200))])
    first = np.eye(1, 202)[0]
    model = h.HybridModel("m", {"a": h.Mode(A, first, first)}, initial_state=first)
    found = h.simulate(model, h.Scenario([0, 1], np.zeros((2, 1)), ["", ""]))
    assert found.outputs[1, 0] == pytest.approx(np.exp(pole).real, rel=1e-7, abs=1e-7)
