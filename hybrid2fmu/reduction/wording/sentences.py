"""Findings in English."""

from collections.abc import Iterable

from hybrid2fmu.reduction.findings import Finding
from hybrid2fmu.reduction.wording.large_models import LARGE_MODELS
from hybrid2fmu.reduction.wording.notes import NOTES
from hybrid2fmu.reduction.wording.refusals import CAUSES, REMEDIES

_WORDS = NOTES | CAUSES | REMEDIES | LARGE_MODELS


def sentence(finding: Finding) -> str:
    """The finding in English."""
    words = _WORDS[finding.kind]
    return words.format(**finding.data) if isinstance(words, str) else words(**finding.data)


def paragraph(findings: Iterable[Finding]) -> str:
    """Several findings, one after the other."""
    return " ".join(map(sentence, findings))
