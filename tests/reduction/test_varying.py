"""Models with parameters: what is tested between the vertices, and what a refusal says."""

from itertools import product

import numpy as np
import pytest

import hybrid2fmu as h

LAGS = np.array([[-1, 0.2, 0], [0.2, -5, 0.1], [0, 0.1, -20]])


def varying(A, slope, B, C, *values):
    corners = [h.Mode(np.array(A) + value * np.array(slope), B, C) for value in values]
    return corners[0].replace(corners=corners)


def lags(speed, count=1):
    corners = [
        h.Mode(speed * LAGS - sum(own) * np.diag([1, 2, 0]), [1, 1, 1], [1, 1, 1])
        for own in product((0, 1), repeat=count)
    ]
    return corners[0].replace(corners=corners)


def with_lags(modes, count=1, **more):
    return h.HybridModel("m", modes, parameters=[h.Parameter(f"p{k}", 0, 1) for k in range(count)], **more)


def test_best_effort_finds_a_resonance_between_the_vertices_and_gives_advice_that_it_takes():
    """The first resonator's stiffness runs from 1 to 9, and meets that of the second at 4."""
    A = [[-1, 0, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, -0.02, 0, 0], [0, 0, 0, 0, 1], [0, 1, 0, -4, -0.02]]
    slope = np.zeros((5, 5))
    slope[2, 1] = -1
    mode = varying(A, slope, [1, 0, 1, 0, 0], [1, 0, 0, 1e-4, 0], 1, 9)
    model = h.HybridModel("mount", {"run": mode}, parameters=[h.Parameter("k", 1, 9)])
    tested = h.reduce(model, tolerance=0.01, best_effort=True)

    def response(own):
        held = own.at([4]).modes["run"]
        return held.C @ np.linalg.solve(2j * np.eye(held.size) - held.A, held.B) + held.D

    assert abs(response(model) - response(tested.model)).item() <= max(tested.tested_error, 1e-9) <= 0.01
    assert "transitions" not in tested.record.statement()
    assert h.reduce(model, tolerance=0.01, best_effort=True, dwell_time=70).record.dwell_time == 70


def test_match_dc_says_that_it_holds_only_at_the_vertices():
    A = [[-1, 1, 0, 0], [1, -2, 1, 0], [0, 1, -2, 1], [0, 0, 1, -1]]
    mode = varying(A, np.diag([0, 0, 0, -1]), [1, 0, 0, 0], [1, 0, 0, 0], 0.1, 20)
    model = h.HybridModel("wall", {"run": mode}, parameters=[h.Parameter("h", 0.1, 20)])
    reduction = h.reduce(model, 2, match_dc=True)
    assert "steady_state_at_corners" in [one.kind for one in reduction.findings]
    for film in (0.1, 20):
        small = reduction.model.at([film]).modes["run"]
        assert (small.D - small.C @ np.linalg.solve(small.A, small.B)).item() == pytest.approx(3 + 1 / film)


def test_an_uncertified_reduction_and_an_unreachable_mode_keep_their_parameters():
    assert h.reduce(with_lags({"a": lags(1)}), 2, uncertified=True).model.size == 2
    model = with_lags({"a": lags(1), "b": lags(2)}, transitions=[h.Transition("b", "e", "a")])
    reduction = h.reduce(model, 2)
    assert reduction.orders["a"] == 2 and h.check(model, reduction.model, reduction.certificate).certified


def test_refusals_name_the_true_cause():
    with pytest.raises(h.CertificationError) as refusal:
        h.reduce(with_lags({"a": lags(1), "b": lags(2)}), {"a": 2, "b": 1})
    assert "order" in str(refusal.value) and "reset" not in str(refusal.value)
    with pytest.raises(h.InputError, match="16 modes with 64 corners"):
        h.reduce(with_lags({f"m{k}": lags(1 + k / 16, 6) for k in range(16)}, 6), 2)


def test_the_advice_to_drop_an_unstable_state_works_on_a_model_file(cli):
    A = [[0.1, 0, 0], [0.5, -1, 0.2], [0, 0.2, -5]]
    mode = varying(A, np.diag([-0.05, -1, 0]), [1, 1, 1], [0, 1, 1], 0, 10)
    h.save(h.HybridModel("tank", {"run": mode}, parameters=[h.Parameter("h", 0, 10)]), "tank.toml")
    assert "--drop-states 1" in cli("reduce tank.toml --order 2 -o small.json --json", status=3)["error"]
    cli("import tank.toml --drop-states 1 -o rest.toml")
    assert cli("reduce rest.toml --order 1 -o small.json --json")["certified"]
