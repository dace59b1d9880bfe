"""Each refusal of the checker, provoked by the one damage that it is there for."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import sparse

import hybrid2fmu as h
from hybrid2fmu.proof.coordinates import Coordinates
from tests.samples import ROOT, example, gosea_with, rod

MODEL = example("gosea")
RELEASED = ROOT / "tests" / "released"


@cache
def made(kind):
    if kind == "factored":  # Only an older release writes these.
        folder = RELEASED / "format1-factored"
        model, small = h.load(folder / "model.toml"), h.load(folder / "reduced.json")
        certificate = h.load_certificate(folder / "certificate.npz")
        record = h.check(model, small, certificate)
        return model, h.Reduction(small.with_record(record), record, [], certificate)
    model, options = {
        "paper": (MODEL, {"refine": False}),
        "measured": (MODEL, {"solver": "iteration"}),
        "slow": (gosea_with(1).replace(initial_state=[1, 2]), {"dwell_time": 2, "solver": "iteration"}),
        "lossless": (example("hotplate"), {}),
    }[kind]
    return model, h.reduce(model, 2, **options)


def checked(kind, tmp_path, **changes):
    """Check with some arrays of the stored certificate changed, or with None removed."""
    model, reduction = made(kind)
    h.save_certificate(reduction.certificate, tmp_path / "c.npz")
    arrays = dict(np.load(tmp_path / "c.npz"))
    for key, change in changes.items():
        old = arrays.pop(key, None)
        arrays |= {} if change is None else {key: change(old)}
    np.savez(tmp_path / "c.npz", **arrays)
    return h.check(model, reduction.model, h.load_certificate(tmp_path / "c.npz"))


def with_record(reduction, **changes):
    return reduction.model.replace(reduction=replace(reduction.record, **changes))


@pytest.mark.parametrize("kind", ["paper", "measured", "slow", "lossless", "factored"])
def test_a_stored_certificate_proves_what_reduce_recorded(kind, tmp_path):
    record, proved = made(kind)[1].record, checked(kind, tmp_path)
    assert proved.error_bound == pytest.approx(record.error_bound, rel=1e-9)
    assert (proved.dwell_time, proved.most_transitions) == (record.dwell_time, record.most_transitions)
    assert proved.initial_energy == pytest.approx(record.initial_energy, rel=1e-9)


def test_the_gramians_alone_prove_the_papers_bound(tmp_path):
    bases = {f"{letter}_{number}": None for letter in "VW" for number in (1, 2, 3, 4)}
    assert checked("paper", tmp_path, **bases).error_bound == pytest.approx(made("paper")[1].record.gramian_bound)


S = "after1.measured.S_"
DAMAGES = [
    ("paper", {"P_4": None}, "P_4 .* is missing"),
    ("paper", {"Q_1": lambda Q: Q * np.nan}, "Q_1 .* not a finite 3x3"),
    ("paper", {"Q_1": lambda Q: Q[:2, :2]}, "Q_1 .* not a finite 3x3"),
    ("paper", {"P_1": lambda P: P + 1e-3 * np.eye(3, k=1)}, "P_1 .* is not symmetric"),
    ("paper", {"P_2": lambda P: -P}, "P_2 is not positive definite"),
    # Scaling all of one side keeps the jumps, and scaling one mode up keeps the flows.
    ("paper", {f"P_{k}": lambda P: 0.999 * P for k in (1, 2, 3, 4)}, "P_. violates the flow inequality"),
    ("paper", {f"Q_{k}": lambda Q: 0.999 * Q for k in (1, 2, 3, 4)}, "Q_. violates the flow inequality"),
    ("paper", {"P_4": lambda P: 100 * P}, "P_. violates the jump inequality of q4"),
    ("paper", {"Q_4": lambda Q: 100 * Q}, "Q_. violates the jump inequality of .*> q4"),
    ("paper", {f"{X}_{k}": lambda X: 2 * X for X in "PQ" for k in (1, 2, 3, 4)}, "bound .* is below the proved"),
    ("paper", {"W_3": lambda W: W * 1.001}, "V_3 and W_3 are not a pair"),
    ("paper", {"V_1": lambda V: V[:, ::-1], "W_1": None}, "bound .* is below the proved"),
    ("paper", {"V_1": lambda V: 0 * V, "W_1": None}, "must be inverted is singular"),
    ("paper", {"V_1": lambda V: V * np.nan, "W_1": None}, "V_1 .* not a finite"),
    ("paper", {"middle_1": lambda _: np.ones((3, 2))}, "cannot keep 4"),
    ("measured", {f"{S}{k}": lambda S: 0.1 * S for k in (1, 2, 3, 4)}, "S_. violates the flow inequality"),
    ("measured", {f"{S}{k}": lambda S: 3 * S for k in (1, 2, 3, 4)}, "bound .* is below the proved"),
    ("measured", {f"{S}4": lambda S: 1e3 * S}, "S_. violates the jump inequality"),
    ("paper", {f"{X}_{k}": lambda X: 1e305 * X for X in "PQ" for k in (1, 2, 3, 4)}, "violates|beyond double"),
    ("measured", {f"{S}2": lambda S: -S}, "S_2 is not positive definite"),
    ("measured", {"after1.measured.K_1": None}, "K_1 is missing"),
    ("slow", {"decay": lambda _: 0.0}, "must be above 0"),
    ("slow", {"after1.measured.jump_gain": lambda _: 0.5}, "at least 1"),
    ("slow", {"after1.measured.decay": lambda decay: 0.99 * decay}, "dwell time .* is below|bound .* is below"),
    ("factored", {"epsilon": lambda value: value / 100}, "epsilon is .* need more"),
    ("factored", {"Y": lambda Y: 0.9 * Y}, "delta is .* need more"),
    ("factored", {"Z": lambda Z: Z[1:]}, "do not have the 610 rows"),
    ("factored", {"weights": lambda w: -w}, "do not dissipate"),
    ("factored", {"decay": lambda _: 1.0}, "no dwell time"),
]


@pytest.mark.parametrize(("kind", "changes", "reason"), DAMAGES)
def test_a_damaged_certificate_fails_for_that_damage(tmp_path, kind, changes, reason):
    with pytest.raises(h.CheckError, match=reason):
        checked(kind, tmp_path, **changes)


def test_a_chain_must_end_at_the_reduced_model():
    _, reduction = made("measured")
    with pytest.raises(h.CheckError, match="do not lead to the reduced model"):
        h.check(MODEL, reduction.model, replace(reduction.certificate, after=()))


def test_coordinates_must_be_invertible():
    _, reduction = made("paper")
    T = {number: np.eye(mode.size) for number, mode in enumerate(MODEL.modes.values(), 1)}
    assert h.check(MODEL, reduction.model, replace(reduction.certificate, before=[Coordinates(T)])).certified
    T[1] = np.array([[1, 2, 3], [4, 5, 6], [7, 8, 9]]) / 7
    with pytest.raises(h.CheckError, match="too close to singular"):
        h.check(MODEL, reduction.model, replace(reduction.certificate, before=[Coordinates(T)]))


def test_factored_gramians_need_their_structure():
    model, reduction = made("factored")
    first, second, *rest = model.transitions
    lopsided = sparse.eye_array(610) + 1e-3 * sparse.eye_array(610, k=1)
    for changed, reason in (
        (
            model.replace(transitions=[first, replace(second, reset=2 * sparse.eye_array(610)), *rest]),
            "identity resets",
        ),
        (model.replace(modes=model.modes | {"fan1": model.modes["fan1"].replace(E=2 * np.eye(610))}), "one E"),
        (model.replace(modes={name: mode.replace(E=lopsided) for name, mode in model.modes.items()}), "symmetric"),
    ):
        with pytest.raises(h.CheckError, match=reason):
            h.check(changed, reduction.model, reduction.certificate)


@pytest.mark.parametrize("kind", ["paper", "measured"])
@pytest.mark.parametrize("letter", "ABCD")
def test_a_changed_reduced_matrix_fails(kind, letter):
    small = made(kind)[1].model
    mode = small.modes["q1"]
    changed = small.replace(modes={**small.modes, "q1": mode.replace(**{letter: getattr(mode, letter) - 0.2})})
    assert not changed.reduction.certified
    with pytest.raises(h.CheckError, match=r"below the proved|violates the flow"):
        h.check(MODEL, changed, made(kind)[1].certificate)


def test_the_automata_must_agree():
    _, reduction = made("measured")
    first, *rest = reduction.model.transitions
    with pytest.raises(h.CheckError, match="differ in their transitions"):
        h.check(MODEL, reduction.model.replace(transitions=[replace(first, target="q2"), *rest]), reduction.certificate)
    model, reduction = made("factored")
    stay, *rest = reduction.model.transitions
    doubling = reduction.model.replace(transitions=[replace(stay, reset=2 * np.eye(4)), *rest])
    with pytest.raises(h.CheckError, match="changes nothing in the original"):
        h.check(model, doubling, reduction.certificate)


@pytest.mark.parametrize(
    ("kind", "key", "factor", "reason"),
    [
        ("paper", "error_bound", 0.9999, "recorded bound"),
        ("measured", "error_bound", 0.9999, "recorded bound"),
        ("slow", "dwell_time", 0.99, "recorded dwell time"),
        ("slow", "initial_energy", 0.99, "recorded initial_energy"),
        ("lossless", "most_transitions", 0, "no limit on the number of transitions"),
        ("lossless", "most_transitions", 10**100, "no finite bound"),
    ],
)
def test_an_edited_claim_is_not_called_proven_and_fails_the_check(kind, key, factor, reason):
    model, reduction = made(kind)
    edited = with_record(reduction, **{key: getattr(reduction.record, key) * factor or None})
    assert "roven" not in edited.reduction.statement()
    with pytest.raises(h.CheckError, match=reason):
        h.check(model, edited, reduction.certificate)


@pytest.mark.parametrize(
    ("key", "change", "reason"),
    [
        ("gramian_bound", lambda bound: 0.99 * bound, "gramian_bound is below"),
        ("direct_bound", lambda _: 1e-3, "direct_bound is below"),
        ("lower_bound", lambda bound: 10 * bound, "lower_bound is above"),
        ("jump_gain", lambda gain: 2 * gain, "jump_gain"),
        ("steps", lambda steps: [step | {"bound": 0.9 * step["bound"]} for step in steps], "step is below"),
        ("output_bounds", lambda own: {"renamed": 0.9 * sum(own.values())}, "bound of output 'renamed'"),
        ("parameter_ranges", lambda _: {"p": [0, 1]}, "has no parameters"),
    ],
)
def test_every_figure_beside_the_bound_is_checked(key, change, reason):
    model, reduction = made("measured")
    resealed = reduction.model.with_record(replace(reduction.record, **{key: change(getattr(reduction.record, key))}))
    with pytest.raises(h.CheckError, match=reason):
        h.check(model, resealed, reduction.certificate)


def test_an_initial_energy_that_is_false_for_this_original_fails():
    """Only the rounding step, which is found anew, sees that the two models start apart."""
    folder = RELEASED / "749f212-initial-state"
    cold = h.load(folder / "model.toml").replace(initial_state=None)
    with pytest.raises(h.CheckError, match="recorded initial_energy"):
        h.check(cold, h.load(folder / "reduced.json"), h.load_certificate(folder / "certificate.npz"))


def test_a_released_tested_model_opens_whole():
    assert h.load(RELEASED / "749f212-tested" / "reduced.json").reduction.tested_error == pytest.approx(0.02498, 1e-3)


def test_the_records_facts_are_checked_too():
    _, reduction = made("paper")
    values = {name: [2 * value for value in own] for name, own in reduction.singular_values.items()}
    for changes, reason in (({"singular_values": values}, "singular values"), ({"orders": {"q1": 1}}, "orders")):
        with pytest.raises(h.CheckError, match=f"recorded {reason}"):
            h.check(MODEL, with_record(reduction, **changes), reduction.certificate)
    with pytest.raises(h.CheckError, match="records no bound"):
        h.check(MODEL, reduction.model.replace(reduction=None), reduction.certificate)
    with pytest.raises(h.CheckError, match="recorded initial_energy"):
        h.check(MODEL, made("measured")[1].model.replace(initial_state=[0, 1e-9]), made("measured")[1].certificate)


@pytest.mark.parametrize(
    "folder", sorted(path.parent for path in RELEASED.glob("*/certificate.npz")), ids=lambda p: p.name
)
def test_released_certificates_still_check(folder):
    model, reduced = h.load(folder / "model.toml"), h.load(folder / "reduced.json")
    assert reduced.reduction.certified
    proved = h.check(model, reduced, h.load_certificate(folder / "certificate.npz"))
    assert proved.error_bound <= 1.01 * reduced.reduction.error_bound


@pytest.mark.parametrize("change", [{"error_bound": 1.7}, {"dwell_time": 1.5}, {"dwell_time": 0}])
def test_an_edit_shows_in_a_released_record_although_it_has_no_seal(change):
    reduced = h.load(RELEASED / "format1" / "reduced.json")
    assert not reduced.replace(reduction=replace(reduced.reduction, **change)).reduction.certified


def test_equal_singular_values_may_be_cut_anywhere():
    """Two identical rods, of which an odd order keeps one state more of some mixture."""
    rod_mode = rod(6).modes["fan0"]
    twins = h.Mode(*(np.kron(np.eye(2), part) for part in (rod_mode.A.toarray(), rod_mode.B, rod_mode.C)))
    model = h.HybridModel("twins", {"a": twins})
    reduction = h.reduce(model, 3, refine=False)
    assert reduction.error_bound == pytest.approx(reduction.record.gramian_bound, rel=1e-3)
