"""Guards are parsed, never run."""

import re

import pytest

import hybrid2fmu as h
from hybrid2fmu.model.guards import parse


@pytest.mark.parametrize(
    ("text", "form"),
    [
        ("core - 0.5 * wall >= 180", [1, -0.5, 0, -180]),
        ("(core + wall) / 2 < power * 1e-3 - -4", [-0.5, -0.5, 1e-3, 4]),
        ("3 > 2 * (1 - core) * .5", [1, 0, 0, 2]),
    ],
)
def test_linear_forms(text, form):
    guard = parse(text, ["core", "wall"], ["power"])
    assert [*guard.outputs, *guard.inputs, guard.constant] == form


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("core * wall > 1", "at '*', column 6: this is not linear"),
        ("1 / core > 1", "column 3: this is not linear"),
        ("core ** 2 > 1", "not linear"),
        ("abs(core) > 1", "column 1: a function is not linear"),
        ("__import__('os') > 1", "a function is not linear"),
        ("2 * cor > 1", "column 5: unknown output or input 'cor'. Did you mean 'core'?"),
        ("core == 1", "one of >=, >, <= and < is needed"),
        ("core > 1 and wall > 2", "at 'and', column 10: the inequality should end"),
        ("(core > 1", "a ')' is needed"),
        ("core > ", "at its end"),
        ("core > 1e999", "a finite number"),
        ("core / 0 > 1", "divides by zero"),
        ("core - core > 1", "does not depend on any signal"),
        ("(" * 99 + "core" + ")" * 99 + " > 1", "nested too deeply"),
        (True, "no text"),
    ],
)
def test_refusals_point_to_the_place(text, message):
    with pytest.raises(h.InputError, match=re.escape(message)):
        parse(text, ["core", "wall"], ["power"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"when": "y2 > 1"}, "unknown output"), ({"after": 0}, "above zero"), ({"after": "1"}, "above zero")],
)
def test_a_model_names_the_transition(keys, message):
    modes = dict.fromkeys("ab", h.Mode([[-1]], [[1]], [[1]]))
    with pytest.raises(h.InputError, match=rf"transition 1 \(a --go--> b\): .*{message}"):
        h.HybridModel("m", modes, [h.Transition("a", "go", "b", **keys)])
