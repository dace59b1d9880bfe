"""Models with a singular E, in states that follow an ordinary differential equation."""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import located
from hybrid2fmu.model.descriptor_deflation import Deflated, Pivots, carried, deflate, require_plain_jump
from hybrid2fmu.model.descriptor_index_one import eliminated, partitions
from hybrid2fmu.model.descriptor_pivots import PivotSearch
from hybrid2fmu.model.descriptor_terms import Arithmetic
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel

_ROUND_OFF = 1e-12
_DEFLATED_STATES = 2000
_known: WeakKeyDictionary[HybridModel, tuple[HybridModel, dict[str, list[Pivots]] | None]] = WeakKeyDictionary()


def regular(model: HybridModel) -> HybridModel:
    """``model`` itself if no E is singular, and else an equivalent model whose every E is invertible.

    The consistency jumps become resets, and the initial state is made consistent.
    """
    return _converted(model)[0] if any(mode.is_singular for mode in model.modes.values()) else model


def pivots_of(model: HybridModel) -> dict[str, list[Pivots]] | None:
    """The pivots by which ``regular`` deflates each mode. None if exact zeros of E make that needless."""
    return _converted(model)[1]


def _converted(model: HybridModel) -> tuple[HybridModel, dict[str, list[Pivots]] | None]:
    if model not in _known:
        parts = partitions(model)
        with np.errstate(all="ignore"):  # an overflow ends in a refusal
            _known[model] = _by_deflation(model) if parts is None else (eliminated(model, parts), None)
    return _known[model]


def _by_deflation(model: HybridModel) -> tuple[HybridModel, dict[str, list[Pivots]]]:
    remedy = "A larger model must be regular and of index 1, with zero rows and columns of E for what is algebraic."
    limits.require(model.size, _DEFLATED_STATES, "equations with a singular E", remedy)
    arithmetic, search = Arithmetic(_ROUND_OFF), PivotSearch([])
    deflated, pivots, modes = {}, {}, {}
    for name, mode in model.modes.items():
        search, whole = PivotSearch(search.found or search.earlier), mode.homogeneous
        E = np.eye(mode.size) if mode.E is None else mode.E
        with located(f"mode {name!r}"):
            E, A, B, C, D = map(arithmetic.given, (E, whole.A, whole.B, whole.C, whole.D))
            deflated[name] = deflate(E, A, B, C, D, True, search if mode.is_singular else lambda *_: None)
        pivots[name] = search.found
        modes[name] = _as_mode(deflated[name], mode) if mode.is_singular else mode
    transitions, live = [], model.live_transitions
    for step in model.transitions:
        if not step.changes_nothing:
            jump = (
                deflated[step.source],
                None if step.reset is None else arithmetic.given(step.reset),
                deflated[step.target],
            )
            if step in live:
                with located(step):
                    require_plain_jump(*jump)
            reset = carried(*jump)
            step = replace(step, reset=reset and np.where(reset.vanishing, 0.0, reset.nearest))
        transitions.append(step)
    start = deflated[model.initial_mode].L.nearest @ model.initial_state
    return model.replace(modes=modes, transitions=transitions, initial_state=start, reduction=None), pivots


def _as_mode(found: Deflated, mode: Mode) -> Mode:
    A, B, C, D = (part.nearest for part in (found.A, found.B, found.C, found.D))
    # A state that has taken in a part of another is no longer what its name says.
    is_pure = (~found.L.vanishing).sum(axis=1) == 1
    names = mode.states and [mode.states[k] + "*" * (not pure) for k, pure in zip(found.kept, is_pure, strict=True)]
    return Mode(A, B[:, :-1], C, D[:, :-1], None, mode.output, names, offset=B[:, -1], output_offset=D[:, -1])
