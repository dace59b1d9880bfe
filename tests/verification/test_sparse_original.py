"""Originals that are stepped in sparse form. The threshold is lowered to keep them quick."""

import pytest

import hybrid2fmu as h
from hybrid2fmu import limits
from hybrid2fmu.report.html import html_report
from tests.samples import error_norm, example, random_scenario

GOSEA = example("gosea")


def test_a_sparse_original_is_judged_from_its_samples(monkeypatch, tmp_path, gosea_pair, gosea_reduction):
    with monkeypatch.context() as patch:
        patch.setattr(limits, "DENSE_STATES", 1)
        original = h.export(GOSEA, tmp_path / "original.fmu", backend="c")
    monkeypatch.setattr("hybrid2fmu.verification.claim.is_large", lambda model: True)
    verdict = h.verify(original, gosea_pair[1])
    strict = h.verify(original, gosea_pair[1], bound=1e-9, scenarios=[random_scenario(GOSEA, 0)])
    assert (verdict.passed, verdict.is_blurred, verdict.coverage["transitions"]) == (True, False, 8)
    worst = verdict.worst_scenario
    exact = error_norm(GOSEA, gosea_reduction.model, worst) / worst.input_norm
    assert verdict.observed_gain == pytest.approx(exact, rel=1e-2)
    page = html_report(verdict)
    assert "measured speed-up" in page
    assert "tolerance of 1e-08" in page
    assert strict.passed is False
    assert "too coarse" in strict.headline
