"""A baseline holds the original strictly, and a reduced model that was built anew to its bounds."""

import io
import json
from dataclasses import replace

import numpy as np
import pytest

import hybrid2fmu as h
from tests.samples import MODELS, ROOT, example
from tests.verification.tampering import rewritten

RELEASED = ROOT / "tests" / "released"
BAKE = MODELS / "oven_bake.csv"
BUILD = f"build -o out --no-report --json --scenario {BAKE}"


@pytest.mark.parametrize("release", ["330669f", "ae051ea", "749f212"])
def test_a_released_baseline_passes_and_still_catches_a_change_of_one_percent(cli, tmp_path, release):
    line = f"{BUILD} --order 5 --baseline {RELEASED / 'baselines' / release}.zip"
    told = cli(line, RELEASED / "baselines" / "oven.toml")
    assert told["passed"] and (release != "ae051ea" or "a different model" in " ".join(told["notes"]))
    model = h.load(RELEASED / "baselines" / "oven.toml")
    A = np.array(model.modes["vented"].A)
    A[0, 0] *= 1.01
    h.save(model.replace(modes={**model.modes, "vented": model.modes["vented"].replace(A=A)}), tmp_path / "m.json")
    assert "the original FMU's" in cli(line, "m.json", status=1)["problems"][0]


def test_a_released_baseline_of_a_model_with_switches_passes(cli, tmp_path):
    folder = RELEASED / "749f212-switches"
    (tmp_path / "s.csv").write_text("time,power,fan\n0,1,1\n1,1,1\n")
    line = f"build -o out --no-report --json --order 2 --scenario s.csv --baseline {folder / 'baseline.zip'}"
    assert [one["events"] for one in cli(line, folder / "model.toml")["scenarios"]] == [3, 1]


def test_a_model_built_anew_is_held_to_its_bounds_unless_a_tolerance_is_given(cli):
    oven = MODELS / "oven.toml"
    cli(f"{BUILD} --order 5 --record-baseline b.zip", oven)
    assert not any("different model" in note for note in cli(f"{BUILD} --order 5 --baseline b.zip", oven)["notes"])
    assert "with 4 states where that had 5" in cli(f"{BUILD} --order 4 --baseline b.zip", oven)["notes"][-1]
    for tolerance in ("--rtol 1e-6", "--atol 1e-12"):
        told = cli(f"{BUILD} --order 4 --baseline b.zip {tolerance}", oven, status=1)
        assert "Reduce with --order 5 to restore" in told["problems"][0]


def shifted(source, target, amount, index=None):
    """The baseline with that much added to the reduced FMU's outputs."""

    def change(name, content):
        if name == "index.json":
            return json.dumps(json.loads(content) | (index or {}))
        arrays, written = dict(np.load(io.BytesIO(content))), io.BytesIO()
        np.savez(written, **arrays | {"reduced_outputs": arrays["reduced_outputs"] + amount})
        return written.getvalue()

    return rewritten(source, target, change)


@pytest.mark.parametrize("ranged", [False, True])
def test_how_far_the_recorded_reduced_model_may_be(fmu_of, tmp_path, ranged):
    model, run = example("gosea", ranged), h.Scenario([0, 2, 4], [1, 1, 1], ["", "e0", ""])
    small = h.reduce(model, 2, refine=False)
    pair = fmu_of(model), fmu_of(small.model)
    h.assert_verified(*pair, scenarios=run, record_baseline=tmp_path / "b.zip")
    # For an input of 1, a constant difference has a gain of its own size.
    allowed = 2 * min([small.error_bound, *(small.peak_bounds or {}).values()])

    def passes(share, **index):
        baseline = shifted(tmp_path / "b.zip", tmp_path / "c.zip", share * allowed, index)
        return h.verify(*pair, scenarios=run, baseline=baseline).passed

    assert not passes(0.01)  # This is the very FMU that was recorded.
    for index in ({"reduced_digest": "another"}, {"format": 1}):
        assert (passes(0.99, **index), passes(1.01, **index)) == (True, False)


def test_a_changed_unit_fails(fmu_of, tmp_path):
    def pair(unit):
        model = example("gosea")
        model = model.replace(outputs=[replace(model.outputs[0], unit=unit)])
        small = h.reduce(model, 2, refine=False).model
        return h.export(model, tmp_path / "o.fmu"), h.export(small, tmp_path / "r.fmu")

    run = h.Scenario([0, 1], [1, 1])
    h.assert_verified(*pair("N.m"), scenarios=run, record_baseline=tmp_path / "b.zip")
    h.assert_verified(*pair("J"), scenarios=run, baseline=tmp_path / "b.zip")
    (problem,) = h.verify(*pair("kJ"), scenarios=run, baseline=tmp_path / "b.zip").problems
    assert "in kJ, and the baseline has it in N.m" in problem
