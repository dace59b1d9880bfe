"""A model on its way to the solvers, with the steps that led to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.chain import Step, follow
from hybrid2fmu.proof.system import System


@dataclass(frozen=True, eq=False)
class Prepared:
    """``steps`` lead from ``original`` to a system of which ``model`` is the nearest in double precision."""

    original: HybridModel
    model: HybridModel
    steps: Sequence[Step] = ()

    @staticmethod
    def of(original: HybridModel, steps: Sequence[Step] = ()) -> Prepared:
        """Take the steps with the proof's own arithmetic, which loses none of a stiff model's digits."""
        if not steps:
            return Prepared(original, original)
        system = System.of(original)
        system = follow(system, system, steps)[-1].system
        modes = dict(original.modes)
        for mode in system.modes.values():
            parts = {letter: getattr(mode.explicit, letter).high for letter in "ABCD"}
            modes[mode.name] = Mode(**parts, output=original.modes[mode.name].output)
        resets = {
            step: jump.reset and jump.reset.high
            for step, jump in zip(original.live_transitions, system.jumps, strict=True)
        }
        transitions = [replace(step, reset=resets.get(step, step.reset)) for step in original.transitions]
        model = original.replace(modes=modes, transitions=transitions, initial_state=system.start.high, reduction=None)
        return Prepared(original, model, steps)
