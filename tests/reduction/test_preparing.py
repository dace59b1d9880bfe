"""Dead states, poles that do not decay, horizons, offsets and weights: what is removed, and what is then proved."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

import hybrid2fmu as h
from hybrid2fmu.proof.chain import Link, conclude
from hybrid2fmu.proof.system import System
from tests.samples import error_norm, pumped, random_model, random_scenario, rod

QUICK = {"solver": "iteration", "refine": False}


def kinds(reduction):
    return [step["kind"] for step in reduction.record.steps]


def with_state(pole, driven, seen, turned=False, modes=2):
    """A switched rod beside one more state, if asked in coordinates where no zero shows."""
    T = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 7)))[0] if turned else np.eye(7)
    built = {}
    for name, mode in rod(6, modes).modes.items():
        A, B, C = block_diag(mode.A.toarray(), pole), np.vstack([mode.B, [driven]]), np.hstack([mode.C, [[seen]] * 2])
        built[name] = h.Mode(T @ A @ T.T, T @ B, C @ T.T, states=[*"abcdef", "extra"])
    return h.HybridModel("m", built)


def assert_holds(model, reduction, tmp_path, step=0.05):
    """The stored files check, and a run stays within the bound by plain matrix exponentials."""
    h.save(reduction.model, tmp_path / "r.json")
    h.save_certificate(reduction.certificate, tmp_path / "c.npz")
    small = h.load(tmp_path / "r.json")
    record = h.check(model, small, h.load_certificate(tmp_path / "c.npz"))
    assert small.reduction.certified
    assert record.error_bound == pytest.approx(reduction.error_bound)
    run = random_scenario(model, 1, 30, step, record.dwell_time)
    length = run.time[-1] - run.time[0]
    assert length <= (record.horizon or np.inf)
    size = np.sqrt(run.input_norm**2 + record.initial_energy + record.offset_power * length)
    pair = [one.replace(modes={n: m.homogeneous for n, m in one.modes.items()}, inputs=None) for one in (model, small)]
    held = h.Scenario(run.time, np.column_stack([run.inputs, np.ones(len(run))]), run.events)
    assert 1e-3 * record.error_bound * size < error_norm(*pair, held) <= record.error_bound * size


@pytest.mark.parametrize(("driven", "seen", "why"), [(0, 1, "no input reaches"), (1, 0, "no output sees")])
@pytest.mark.parametrize(("pole", "turned"), [(-1, False), (2, False), (0, True), (2, True)])
def test_a_dead_state_goes(tmp_path, pole, turned, driven, seen, why):
    model = with_state(pole, driven, seen, turned)
    reduction = h.reduce(model, 3, **QUICK)
    assert kinds(reduction)[0] == ("dead" if turned else "unused")
    assert f"which {why}: {'' if turned else 'extra.'}" in reduction.notes[0]
    assert bool(reduction.record.model_round_off) == turned
    assert reduction.error_bound == pytest.approx(h.reduce(rod(6), 3, **QUICK).error_bound, rel=0.7)
    assert_holds(model, reduction, tmp_path)


@pytest.mark.parametrize(("driven", "seen"), [(1e-15, 1), (1, 1e-15)])
def test_a_nearly_dead_state_that_grows_is_kept(driven, seen):
    reduction = h.reduce(with_state(2, driven, seen), 3, **QUICK)
    assert kinds(reduction)[0] == "split"
    assert np.linalg.eigvals(reduction.model.modes["fan0"].A).real.max() == pytest.approx(2)


def test_a_state_that_only_the_start_or_another_mode_reaches_is_not_dead():
    model = with_state(-1, 0, 1)
    awake = model.modes["fan1"].replace(B=np.ones(7))
    for alive in (model.replace(initial_state=np.eye(7)[6]), model.replace(modes=model.modes | {"fan1": awake})):
        assert kinds(h.reduce(alive, 3, **QUICK))[0] == "truncation"


@pytest.mark.parametrize("options", [QUICK, {"match_dc": True, "solver": "iteration"}])
@pytest.mark.parametrize(("pole", "modes"), [(0.5, 1), (0, 2)])
def test_a_pole_that_does_not_decay_is_kept_whole(tmp_path, pole, modes, options):
    model = with_state(pole, 1, 1, True, modes).replace(initial_state=np.linspace(0, 0.1, 7))
    reduction = h.reduce(model, 3, **options)
    assert reduction.model.size == 3
    assert np.linalg.eigvals(reduction.model.modes["fan0"].A).real.max() == pytest.approx(pole, abs=1e-12)
    assert "exact only to 1e-12" in reduction.record.statement()
    assert_holds(model, reduction, tmp_path)


def test_a_free_mass_keeps_both_of_its_poles(tmp_path):
    K = 100 * (np.diag([1, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1))
    mode = h.Mode(np.block([[0 * K, np.eye(4)], [-K, -0.02 * K]]), np.eye(8)[4], np.eye(8)[3])
    model = h.HybridModel("train", {"a": mode})
    reduction = h.reduce(model, 4)
    assert "in 2 of the reduced states" in reduction.notes[0]
    assert_holds(model, reduction, tmp_path)


def growing():
    """Two unstable modes that share no subspace."""
    modes = random_model(3, sizes=(6, 6), modes=2).modes
    return h.HybridModel("m", {name: mode.replace(A=mode.A + 2 * np.eye(6)) for name, mode in modes.items()})


@pytest.mark.parametrize("model", [growing(), pumped()], ids=["unstable modes", "unstable switching"])
def test_a_horizon_gives_a_bound_where_there_is_none_for_ever(tmp_path, model):
    with pytest.raises(h.CertificationError):
        h.reduce(model, 2, **QUICK)
    reduction = h.reduce(model, 2, horizon=2, solver="iteration")
    assert (reduction.record.horizon, reduction.record.dwell_time, reduction.record.lower_bound) == (2, 0, None)
    assert "within a horizon of 2 s" in reduction.record.statement()
    assert_holds(model, reduction, tmp_path)


def test_a_horizon_keeps_the_steady_state_exact(tmp_path):
    reduction = h.reduce(pumped(), 2, horizon=2, match_dc=True, solver="iteration")
    for name, mode in pumped().modes.items():
        full, kept = (m.D - m.C @ np.linalg.solve(m.A, m.B) for m in (mode, reduction.model.modes[name]))
        assert kept == pytest.approx(full, rel=1e-9)
    assert_holds(pumped(), reduction, tmp_path)


def with_offsets():
    modes = rod(8).modes.items()
    return h.HybridModel(
        "m", {n: m.replace(offset=np.full(8, 300.0 * k), output_offset=[293, k]) for k, (n, m) in enumerate(modes)}
    )


@pytest.mark.parametrize("options", [{"solver": "iteration"}, QUICK | {"match_dc": True, "horizon": 3}])
def test_offsets_are_reduced_with_the_model_and_enter_the_bound_as_a_held_input(tmp_path, options):
    model = with_offsets()
    reduction = h.reduce(model, 3, **options)
    assert [signal.name for signal in reduction.model.inputs] == ["u1"]
    assert f"{reduction.record.offset_power:.2g}"[0] in reduction.record.statement().split("+")[1]
    assert reduction.error_bound < 3 * h.reduce(rod(8), 3, **options).error_bound
    assert_holds(model, reduction, tmp_path)


def responses(model):
    mode = model.modes["a"]
    return np.array(
        [mode.C @ np.linalg.solve(1j * w * np.eye(mode.size) - mode.A, mode.B) for w in np.geomspace(1e-2, 1e4, 200)]
    )


def test_by_default_no_signal_is_sacrificed_to_its_unit():
    """Two rods side by side, each with an input and an output of its own."""
    part, orders = rod(12, 1).modes["fan0"], set()
    for input_unit, output_unit in ((1, 1), (1, 1e-6), (1e-6, 1)):
        A, B = block_diag(part.A.toarray(), 7 * part.A.toarray()), block_diag(part.B, input_unit * part.B)
        C = block_diag(part.C[:1], output_unit * part.C[1:]) if input_unit == 1 else part.C.reshape(1, -1)
        model = h.HybridModel("m", {"a": h.Mode(A, B, C)})
        reduction = h.reduce(model)
        full, error = responses(model), responses(model) - responses(reduction.model)
        channels = np.abs(full).max(axis=0)
        assert (np.abs(error).max(axis=0)[channels > 0] < 0.015 * channels[channels > 0]).all()
        bounds = np.array(list(reduction.record.output_bounds.values()))
        assert (np.linalg.norm(error, axis=2).max(axis=0) <= bounds).all()
        assert (bounds <= 0.01001 * np.linalg.norm(full, axis=2).max(axis=0)).all()
        orders |= {reduction.model.size} if input_unit == 1 else set()
    assert len(orders) == 1


def first_step(reduction, **changes):
    first, *rest = reduction.certificate.before
    return replace(reduction.certificate, before=[replace(first, **changes), *rest])


def changed(model, letter, row, column, by):
    mode = model.modes["fan0"]
    matrix = np.array(getattr(mode, letter))
    matrix[row, column] += by
    return model.replace(modes=model.modes | {"fan0": mode.replace(**{letter: matrix})})


def refuses(reason, model, reduced, certificate):
    with pytest.raises(h.CheckError, match=reason):
        h.check(model, reduced, certificate)


def test_the_proof_refuses_states_that_are_not_dead():
    model = with_state(2, 0, 1)
    reduction = h.reduce(model, 3, **QUICK)
    refuses("both driven and seen", changed(model, "B", 6, 0, 1e-300), reduction.model, reduction.certificate)
    refuses("distinct states", model, reduction.model, first_step(reduction, gone={1: np.array([6, 6])}))
    model = with_state(2, 0, 1, True)
    reduction = h.reduce(model, 3, **QUICK)
    stay, move, *rest = model.transitions
    for other, reason in (
        (changed(model, "B", 6, 0, 1e-9), "joins them to a signal"),
        (changed(model, "A", 6, 0, 1e-7), "'fan0' moves them"),
        (model.replace(transitions=[stay, replace(move, reset=np.eye(7)[::-1]), *rest]), "fan1 moves them"),
        (model.replace(initial_state=np.ones(7)), "initial state has a part"),
    ):
        refuses(reason, other, reduction.model, reduction.certificate)


def test_the_proof_refuses_a_kept_part_that_differs():
    model = with_state(0.5, 1, 1, True)
    reduction = h.reduce(model, 3, **QUICK)
    small, certificate = reduction.model, reduction.certificate
    stay, move, *rest = small.transitions
    tiny = {name: h.Mode([[0.5]], [1], [[1], [1]]) for name in small.modes}
    for other, reason in (
        (changed(small, "A", 0, 0, 1e-8), "A of mode 'fan0' is not the same"),
        (changed(small, "B", 0, 0, 1e-9), "B of mode 'fan0' is not the same"),
        (changed(small, "C", 0, 0, 1e-9), "C of mode 'fan0' is not the same"),
        (changed(small, "A", 1, 0, 1e-30), "joins the states that are kept whole"),
        (
            small.replace(transitions=[stay, replace(move, reset=np.diag([0.9, 1, 1])), *rest]),
            "reset of .* not the same",
        ),
        (small.replace(initial_state=[1e-9, 0, 0]), "initial state is not the same"),
        (small.replace(modes=tiny), "no states beside"),
        (small.replace(reduction=replace(small.reduction, model_round_off=0)), "model_round_off is below"),
    ):
        refuses(reason, model, other, certificate)
    refuses("W'V", model, small, first_step(reduction, W={k: 2 * W for k, W in certificate.before[0].W.items()}))


def test_the_proof_refuses_a_longer_horizon_and_weights_that_hide_an_error():
    reduction = h.reduce(pumped(), 2, horizon=2, **QUICK)
    for horizon in (None, 2.001):
        longer = reduction.model.replace(reduction=replace(reduction.record, horizon=horizon))
        assert not longer.reduction.certified
        refuses("beyond the proved horizon", pumped(), longer, reduction.certificate)
    refuses("cannot have the shift", pumped(), reduction.model, first_step(reduction, shift=-1.0))
    refuses("has offsets", pumped(), changed_offset(reduction.model), reduction.certificate)
    model = with_offsets()
    reduction = h.reduce(model, 3, method="scaled", solver="iteration")
    small, record = reduction.model, reduction.record
    refuses("below 1", model, small, first_step(reduction, outputs=np.array([1, 0.5])))
    refuses("one positive number", model, small, first_step(reduction, inputs=np.ones(1)))
    refuses(
        "offset_power is below",
        model,
        small.replace(reduction=replace(record, offset_power=1e-9)),
        reduction.certificate,
    )
    halved = {name: bound / 2 for name, bound in record.output_bounds.items()}
    refuses(
        "bound of output 'y1'",
        model,
        small.replace(reduction=replace(record, output_bounds=halved)),
        reduction.certificate,
    )
    with pytest.raises(h.CheckError, match="weighed after a step"):
        goal = System.of(small)
        conclude([Link("measured", goal, 1.0), Link("weights", goal, weights=(np.ones(2), np.ones(2)))], goal, None)


def changed_offset(model):
    return model.replace(modes={name: mode.replace(output_offset=[1.0]) for name, mode in model.modes.items()})


def test_inspect_tells_of_the_horizon_and_of_what_is_removed(cli, tmp_path):
    h.save(with_state(2, 0, 1), tmp_path / "m.json")
    told = cli("inspect m.json --horizon 3").stdout
    assert "no input reaches: extra" in told
    assert "a horizon of 3 s" in told
