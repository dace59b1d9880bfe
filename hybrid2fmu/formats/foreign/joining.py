"""Make a mode of each system that was picked, and join the modes into one model."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.foreign import operating_point
from hybrid2fmu.formats.foreign.assembly import (
    NamedMode,
    assemble,
    chosen,
    common_sample_time,
    in_step,
    signals,
    starting_state,
    switchable,
)
from hybrid2fmu.formats.foreign.candidates import Candidate
from hybrid2fmu.formats.foreign.second_order import Rayleigh
from hybrid2fmu.formats.foreign.singular import held_states
from hybrid2fmu.formats.readers.variables import shortened
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """What the user wants of every system. See ``import_model``."""

    inputs: Sequence[str | int] = ()
    outputs: Sequence[str | int] = ()
    states_as_outputs: bool = False
    drop_states: Sequence[str | int] = ()
    is_absolute: bool = False
    sample_time: float | None = None
    triangles: str = ""
    rayleigh: Rayleigh | None = None

    @property
    def takes_all(self) -> bool:
        """Whether it leaves the signals and the time base of a whole model as they are."""
        return not (self.inputs or self.outputs or self.states_as_outputs or self.sample_time)


def members_of(taken: Sequence[Candidate], selection: Selection) -> dict[str, NamedMode]:
    """The modes, by name, with the inputs and outputs that are selected."""
    members: dict[str, NamedMode] = {}
    outputs = selection.outputs
    for one in taken:
        with located(one.system.place):
            system = replace(one.system, triangles=selection.triangles)
            named = assemble(
                system, selection.states_as_outputs, selection.is_absolute, selection.sample_time, selection.rayleigh
            )
            if selection.states_as_outputs and selection.drop_states and not outputs:
                outputs = [named.outputs[state].name for state in _kept_states(named.mode, selection.drop_states)]
            members[one.label] = _fitted(named, members, selection.inputs, outputs)
    return members


def switched_system(name: str, members: dict[str, NamedMode], drop_states: Sequence[str | int] = ()) -> HybridModel:
    """The model of these modes, matched by their names, with the signals and the initial state of the first."""
    first = next(iter(members))
    members = switchable(in_step(members), first)
    if drop_states:
        lead = next((named.mode for named in members.values() if named.mode.states), members[first].mode)
        kept = _kept_states(lead, drop_states)
        gone = sorted(set(range(lead.size)) - set(kept))
        log.info("Dropped states: %s.", shortened([lead.states[at] if lead.states else str(at + 1) for at in gone]))
        members = {label: named.with_states(kept) for label, named in members.items()}
    period = common_sample_time(members)
    if not period and 0 < (is_held := held_states([one.mode for one in members.values()])).sum() < len(is_held):
        log.info("%d of %d equations only hold a state at zero, and are removed.", is_held.sum(), len(is_held))
        members = {label: named.with_states(np.flatnonzero(~is_held).tolist()) for label, named in members.items()}
    ins, outs = signals(members[first], list(members))
    modes = {label: named.mode for label, named in members.items()}
    if members[first].point:
        origin = members[first].point["x_op"]
        modes = {
            label: operating_point.absolute(one.mode, one.point, origin, bool(period)) for label, one in members.items()
        }
        log.info("Inputs and outputs are absolute. States are counted from the operating point of %s.", first)
    return HybridModel(
        name, modes, inputs=ins, outputs=outs, initial_state=starting_state(members, first), sample_time=period
    )


def without_states(model: HybridModel, dropped: Sequence[str | int]) -> HybridModel:
    """A whole model without these states, in every mode and reset."""
    if not dropped:
        return model
    kept = {}
    for name, mode in model.modes.items():
        with located(f"mode {name}"):
            kept[name] = _kept_states(mode, dropped)
    transitions = [
        step if step.reset is None else replace(step, reset=step.reset[kept[step.target]][:, kept[step.source]])
        for step in model.transitions
    ]
    return model.replace(
        modes={name: mode.with_states(kept[name]) for name, mode in model.modes.items()},
        transitions=transitions,
        initial_state=model.initial_state[kept[model.initial_mode]],
        reduction=None,
    )


def _kept_states(mode: Mode, dropped: Sequence[str | int]) -> list[int]:
    with located("--drop-states"):
        kept = sorted(set(range(mode.size)) - set(chosen(dropped, mode.states or [""] * mode.size, "state")))
        if not kept:
            raise InputError("no state is left. Keep at least one.")
    return kept


def _fitted(
    named: NamedMode, earlier: Mapping[str, NamedMode], inputs: Sequence[str | int], outputs: Sequence[str | int]
) -> NamedMode:
    """The selected inputs and outputs, in the first mode's order where the files name them."""
    first = next(iter(earlier.values()), None)
    orders = []
    for side, wanted in (("inputs", inputs), ("outputs", outputs)):
        own = [channel.name for channel in getattr(named, side)]
        order = chosen(wanted, own, side[:-1])
        theirs = [channel.name for channel in getattr(first, side)] if first else []
        ours = [own[index] for index in order]
        if theirs and all(theirs) and all(ours) and ours != theirs:
            if sorted(ours) != sorted(theirs) or len(set(ours)) < len(ours):
                differing = ", ".join(sorted(set(ours) ^ set(theirs))[:10])
                raise InputError(
                    f"its {side} are not those of the first mode ({differing}). Select common ones with --{side}."
                )
            order = [own.index(label) for label in theirs]
        orders.append(order)
    if first is not None and first.mode.size != named.mode.size:
        raise InputError(
            f"it has {named.mode.size} states and the first mode has {first.mode.size}. Modes of different sizes need "
            'reset matrices: write a model file with transitions, and take each mode by file = "...".'
        )
    return named.selected(*orders)
