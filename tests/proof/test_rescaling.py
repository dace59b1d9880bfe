"""No choice of units makes a claim false. benchmarks/rescaling.py runs the same trials on thousands of models."""

import pytest

from tests.rescaling import KINDS, trial


@pytest.mark.parametrize("seed", range(4 * len(KINDS)), ids=lambda seed: f"{KINDS[seed % len(KINDS)]}-{seed}")
def test_a_claim_rescales_with_the_units_and_a_simulation_stays_within_it(seed):
    found = trial(seed)
    assert found.share <= 1 and found.drift < 2
    # Only a coupling that one mode has into or out of a state that does not decay leaves no way to a bound.
    assert (found.refusal is not None) == (found.kind == "coupled poles")
