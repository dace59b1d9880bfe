"""Verifying against the user's own original, which has its own names and is not linear."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hybrid2fmu as h
from tests.tanks import tanks

RUN = h.Scenario([0, 2, 4], [[1.2, 0]] * 3, ["", "wide", ""])


@pytest.fixture(scope="module")
def linear(tmp_path_factory, compiler):
    theirs = tanks(tmp_path_factory.mktemp("tanks"), compiler)
    options = {"parameters": [{"valve": 0}, {"valve": 1}], "ranges": {"feed_1": (0.8, 1.2), "feed_2": (0, 0.1)}}
    return h.import_model(theirs, modes=["narrow", "wide"], keep_operating_point=True, **options)


def largest_error():
    """Of linearising, in RUN: both sets of equations, solved here."""

    def slopes(t, x):
        drain = 3 if t > 2 else 1
        return [1.2 - x[0] ** 2, x[0] - drain * x[1], 1.2 - (2 * x[2] - 1), x[2] - drain * x[3]]

    x = solve_ivp(slopes, (0, 4), np.ones(4), rtol=1e-10, atol=1e-12, max_step=0.01).y
    return np.abs(x[1] + x[0] / 2 - x[3] - x[2] / 2).max()


@pytest.mark.parametrize(("kind", "switch"), [("ModelExchange", "wide"), ("CoSimulation", {"wide": 1})])
def test_their_switch_follows_our_events(linear, fmu_of, tmp_path, compiler, kind, switch):
    verdict = h.verify(
        tanks(tmp_path, compiler, kind), fmu_of(linear), scenarios=RUN, mapping={"valve": switch}, measure=True
    )
    assert verdict.passed is None and verdict.headline.startswith("MEASURED")
    assert verdict.observed_peaks["sensor_y"] == pytest.approx(largest_error(), rel=2e-3)
    assert verdict.error_parts[1].linearising == pytest.approx([largest_error()] * 2, rel=2e-3)


def test_the_report_keeps_the_two_errors_apart(linear, fmu_of, tmp_path, compiler, cli):
    reduction = h.reduce(linear.replace(outputs=["level"]), 1)
    files = tanks(tmp_path, compiler, "CoSimulation"), fmu_of(reduction.model)
    assert "Pair at least one with --map" in cli("verify --measure --json", *files, status=2)["error"]
    told = cli("verify --measure --map gauge=level --map valve=event_wide -o out --json", *files)
    part, proven = told["error_parts"][1], reduction.record.peak_bounds["level"]
    assert (told["passed"], told["certified"], told["coverage"]["modes"]) == (None, False, 2)
    assert (part["name"], part["reducing"], part["linearising"][1]) == ("level", proven, part["measured"] + proven)
    assert "Of linearising" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_without_a_map_no_event_is_fired_and_a_bound_is_a_tolerance(linear, fmu_of, tmp_path, compiler):
    files, run = (tanks(tmp_path, compiler, "CoSimulation"), fmu_of(linear)), h.Scenario([0, 4], [[1.2, 0]] * 2)
    loose, tight = (h.verify(*files, scenarios=run, bound=bound) for bound in (0.1, 1e-4))
    assert (loose.passed, loose.is_proven, tight.passed) == (True, False, False)
    assert any("are not fired: event_narrow, event_wide" in note for note in loose.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mapping": {"valv": "wide"}}, "Did you mean 'valve'"),
        ({"mapping": {"valve": "wid"}}, "Did you mean 'wide'"),
        ({"mapping": {"k": {"open": 2}}}, "unknown mode 'open'"),
        ({"mapping": {"gauge": "wide"}}, "it is an output"),
        ({"mapping": {"feed[1]": "feed_1", "feed[2]": "feed_1"}}, "paired twice"),
        ({"measure": True, "bound": 1.0}, "judges nothing"),
    ],
)
def test_bad_maps(linear, fmu_of, tmp_path, compiler, options, message):
    with pytest.raises(h.InputError, match=message):
        h.verify(tanks(tmp_path, compiler), fmu_of(linear), **options)
