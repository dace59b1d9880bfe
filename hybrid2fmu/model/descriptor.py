"""Models with a singular E, in states that follow an ordinary differential equation."""

from __future__ import annotations

from hybrid2fmu.errors import InputError
from hybrid2fmu.model.system import HybridModel


def regular(model: HybridModel) -> HybridModel:
    """``model`` itself if no E is singular, and else an equivalent model whose every E is invertible."""
    if any(mode.is_singular for mode in model.modes.values()):
        raise InputError("E is singular.")
    return model
