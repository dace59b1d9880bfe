"""The measured step: how tight it is, what it combines with, and what happens when it fails."""

import numpy as np
import pytest

import hybrid2fmu as h
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.evidence import l2_gain, proposals
from hybrid2fmu.reduction.lmi.status import NotFound
from tests.samples import assert_sound, example, random_model, rod, worst_mode_error


def kinds(reduction):
    return [step["kind"] for step in reduction.record.steps]


def test_one_mode_is_measured_to_its_closed_form():
    """Truncating a symmetric system errs by exactly twice the dropped values; a resonant one by far less."""
    A = np.kron(np.diag([1.0, 3, 9]), [[-0.01, 1], [-1, -0.01]])
    model = h.HybridModel("m", {"a": h.Mode(A, np.kron([1, 1, 1], [0, 1]), np.kron([1, 1, 1], [1, 0]))})
    reduction = h.reduce(model, 2)
    assert reduction.error_bound == pytest.approx(1 / (2 * 0.03), rel=0.01)
    assert reduction.record.gramian_bound > 2.5 * reduction.error_bound


@pytest.mark.parametrize("options", [{}, {"match_dc": True}, {"dwell_time": 2.0}])
@pytest.mark.parametrize("started", [False, True])
def test_it_combines_with_resets_and_unequal_sizes(options, started):
    model = random_model(5, sizes=(6, 10), contraction=1.8 if "dwell_time" in options else 0.8)
    model = model.replace(initial_state=np.ones(model.modes["m0"].size) if started else None)
    paper, reduction = (h.reduce(model, 3, solver="iteration", refine=refine, **options) for refine in (False, None))
    assert (kinds(paper), kinds(reduction)) == (["truncation", "rounding"], ["truncation", "measured"])
    assert reduction.error_bound < 0.5 * paper.error_bound
    assert (
        reduction.error_bound**2 * reduction.record.initial_energy <= paper.error_bound**2 * paper.record.initial_energy
    )
    assert_sound(model, reduction, step=0.3)


def test_lossless_resets_get_a_tight_bound_for_a_stated_number_of_transitions():
    reduction = h.reduce(example("clutch"), 4)
    assert reduction.error_bound < reduction.record.gramian_bound / 4
    assert reduction.record.most_transitions >= 10**8
    assert f"of up to {reduction.record.most_transitions:,} transitions" in reduction.record.statement()
    assert_sound(example("clutch"), reduction, step=0.02)


def test_a_tolerance_keeps_fewer_states_and_gives_what_its_order_gives():
    model = example("oven")
    paper, tight = (h.reduce(model, tolerance=1e-4, method=method) for method in ("paper", "auto"))
    assert tight.error_bound <= 1e-4
    assert tight.model.size < paper.model.size
    assert h.reduce(model, tight.model.size).model.digest == tight.model.digest
    assert worst_mode_error(model, h.reduce(model, tight.model.size - 1).model) > 1e-4


def test_a_better_candidate_than_the_truncation_is_found():
    first, second = random_model(0, sizes=(10, 10), modes=2).modes.values()
    model = h.HybridModel("m", {"a": first, "b": second.replace(B=first.B, C=first.C)})
    paper, best = (h.reduce(model, 5, method=method, solver="iteration") for method in ("paper", "auto"))
    assert best.model.digest != paper.model.digest
    assert best.error_bound < paper.error_bound


def test_the_papers_bound_stands_when_the_search_fails_lies_or_is_too_dear(monkeypatch):
    def stall(*_):
        raise NotFound("it gave up")

    honest = proposals.gain_step

    def lie(*arguments):
        step, gain = honest(*arguments)
        return type(step)({number: S / 100 for number, S in step.S.items()}, step.K), gain / 10

    for module, name, value, note in (
        (l2_gain, "least_gain", stall, "it gave up"),
        (proposals, "gain_step", lie, "the proof refused"),
        (policy.Effort, "tail_shares", (), "too long"),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(module, name, value)
            reduction = h.reduce(rod(12), 3)
        assert reduction.error_bound == pytest.approx(reduction.record.gramian_bound)
        assert note in reduction.notes[0]
