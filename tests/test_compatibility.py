"""A program that was written against any release keeps working."""

import json

import pytest

import hybrid2fmu as h
from tests.public_api import listing
from tests.samples import ROOT

RELEASES = sorted((ROOT / "tests" / "released").glob("api-*.json"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_argument_and_option_is_still_there(release):
    released, today = json.loads(release.read_text()), listing()
    assert len(released) > 200 and not released.keys() - today.keys()
    for name, parameters in released.items():
        if not parameters:
            continue
        now = {parameter: (place, kind, default) for place, (parameter, kind, default) in enumerate(today[name])}
        for place, (parameter, kind, default) in enumerate(parameters):
            if parameter.startswith("_"):
                continue
            assert parameter in now, f"{name} has lost {parameter}"
            assert kind == "KEYWORD_ONLY" or now[parameter][:2] == (place, kind), f"{name} has moved {parameter}"
            assert default in (None, now[parameter][2]), f"{name} has another default for {parameter}"
        added = now.keys() - {parameter for parameter, _, _ in parameters}
        assert all(now[new][2] or now[new][1].startswith("VAR") for new in added), f"{name} needs more arguments"


def test_idle_is_the_released_name_of_changes_nothing():
    steps = h.Transition("a", "e", "a"), h.Transition("a", "e", "b"), h.Transition("a", "e", "a", [[2]])
    assert [step.idle for step in steps] == [step.changes_nothing for step in steps] == [True, False, False]
