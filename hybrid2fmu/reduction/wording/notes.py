"""What a reduction tells the user that it has decided."""

from collections.abc import Mapping, Sequence

from hybrid2fmu.digits import rounded_up
from hybrid2fmu.reduction.wording.phrases import Words, listed, pole_in_words, without_a_range


def _removed_states(states: Mapping[str, Sequence[str]], is_uncontrollable: bool, are_combinations: bool) -> str:
    modes_by_list: dict[str, list[str]] = {}
    for mode, own in states.items():
        if own:
            modes_by_list.setdefault(listed(own, 12), []).append(repr(mode))
    if [len(modes) for modes in modes_by_list.values()] == [len(states)]:
        (where,) = modes_by_list
    else:
        where = "; ".join(f"{items} in {', '.join(modes)}" for items, modes in modes_by_list.items())
    which = (
        "uncontrollable states, which no input reaches"
        if is_uncontrollable
        else "unobservable states, which no output sees"
    )
    how = " Each stands for a motion of several states that does not decay." if are_combinations else ""
    return f"Removed {which}: {where}.{how}"


def _poles_kept(poles: Sequence[complex], mode: str | None) -> str:
    items = listed([pole_in_words(pole) for pole in poles if pole.imag >= 0], 6)
    where = f", in mode {mode!r}" if mode else ""
    return f"The poles that do not decay are kept whole, in {len(poles)} of the reduced states: {items}{where}."


def _default_tolerance(tolerance: float, gain: float, is_by_output: bool, scales_outputs: bool) -> str:
    whose = "the largest output's gain" if is_by_output else "the largest mode's H-infinity norm"
    others = " Each other output is kept within 1 % of its own." if scales_outputs else ""
    return (
        f"No order or tolerance was given, so the aim is a bound of {tolerance:.4g}: 1 % of {whose}, "
        f"{gain:.4g}.{others}"
    )


def _mode_bounds(bounds: Mapping[str, float], has_offsets: bool, has_round_off: bool) -> str:
    conditions = ["any inputs", "no transition", "a start from rest"]
    if has_offsets:
        conditions.append("no offsets")
    if has_round_off:
        conditions.append("an original whose matrices are exact only to their round-off")
    items = listed([f"{rounded_up(bound)} in {name!r}" for name, bound in bounds.items()], 6)
    return (
        f"Proven for each mode alone: ||y - y_reduced|| / ||u|| is at most {items}. It holds for: "
        f"{'; '.join(conditions)}."
    )


def _tests_kept_apart(seconds: float, has_parameters: bool) -> str:
    cause, changes = ("Fast switching makes", "transitions")
    if has_parameters:
        cause, changes = "Fast changes of the parameters or the mode make", "these changes"
    return (
        f"{cause} the original itself grow, and then any model's error grows too. So the tests keep {changes} "
        f"{seconds:g} s apart. Use --dwell-time to choose another time."
    )


def _tests_would_keep(order: int | None, error: float | None) -> str:
    if error is None:
        advice = "--best-effort may keep fewer, with an error that is tested, not proved."
    elif order is None:
        advice = "--best-effort would keep them all too."
    else:
        advice = f"--best-effort keeps {order}, with an error of {error:.3g} that is tested, not proved."
    return advice


NOTES: Words = {
    "algebraic_part": (
        "E is singular. The algebraic part was eliminated: {equations:,} equations leave {states:,} states."
    ),
    "removed_states": _removed_states,
    "poles_kept": _poles_kept,
    "poles_kept_in_mode": "Mode {mode!r} keeps whole the {count} of its states that do not decay.",
    "default_tolerance": _default_tolerance,
    "outputs_without_limit": lambda outputs: (
        f"No limit was given for {listed(outputs, 8)}, so the error there may be large. Name each output that matters."
    ),
    "order_raised": "Mode {mode!r} keeps {order} states, not {asked}: {marginal} do not decay.",
    "order_lowered": "Mode {mode!r} keeps {order} states, not {asked}: the other singular values are round-off.",
    "projection_missed_aim": lambda vectors, bound, obstacle: (
        f"The projection on {vectors} vectors adds {bound:.3g} to the bound, more than was aimed for: "
        f"{'the basis is at its limit' if obstacle == 'limit' else 'a larger basis did not help'}."
    ),
    "projection_not_proved": (
        "The model was projected on {vectors} vectors, with an estimated error of {error:.2g} that is not proved."
    ),
    "reduced_again": (
        "This model is a reduced one itself. The new bound is on the error from it, not from its original."
    ),
    "no_dwell_time_needed": "No dwell time is needed: the bound holds however fast the events come.",
    "unreachable_mode": "No event sequence reaches mode {mode!r}, so it is no part of the bound.",
    "rounding": "Rounding the reduced matrices makes up {bound:.2g} of the bound.",
    "a_priori_bound_stands": "The paper's bound stands, and may be loose: {reason}.",
    "tighter_bound_refused": "The paper's bound stands, and may be loose: the proof refused a tighter one, as {reason}",
    "useless_bound": (
        "The bound is useless: it is above the gain of every mode, at most about {gain:.3g}, so it allows an error "
        "larger than the output. Keep more states, give a tolerance, or try --refine."
    ),
    "limits_keep_all_states": (
        "The tolerance allows no reduction: every state is kept. Run inspect to see the bound at each order."
    ),
    "tolerance_keeps_all_states": lambda tolerance, order, error: (
        f"The tolerance {tolerance:.4g} allows no reduction: every state is kept. {_tests_would_keep(order, error)}"
    ),
    "peaks_need_ranges": lambda inputs: (
        f"No peak bound is proved: every input needs a range, and {without_a_range(inputs)}"
    ),
    "no_peaks_when_sampled": "No peak bound is proved: a sampled model has only the L2 bound.",
    "no_peaks_found": "No peak bound is proved: {reason}.",
    "peaks_refused": "No peak bound is proved: round-off is in the way, as {reason}",
    "early_timer": (
        "For a bound, try --dwell-time {seconds:.12g}, lengthen the timers to the dwell time, or remove them and send "
        "those events from outside."
    ),
    "steady_state_at_corners": (
        "--match-dc makes the steady state exact only at the corners of the parameters' grid. Between them it may be "
        "further off than without the option. Add grid points where the steady state matters."
    ),
    "chosen_by_runs": (
        "The order was chosen by the error against the plant, in runs in which both fire their own events."
    ),
    "runs_without_proof": (
        "No bound is proved. That needs modes that decay and share a Lyapunov function, before and after reducing."
    ),
    "tests_kept_apart": _tests_kept_apart,
    "tests_keep_all_states": "No model with fewer states passed the tests, so every state is kept.",
    "stable_under_switching": (
        "The reduced modes share a Lyapunov function, so no switching makes the reduced model grow."
    ),
    "switched_bound": "What is proved under switching is looser. {statement}",
    "mode_bounds": _mode_bounds,
    "dense_solvers_instead": lambda seconds, memory: (
        f"The dense solvers are used instead, and may need about {max(seconds / 60, 1):.0f} min and "
        f"{memory / 1e9:.1f} GB."
    ),
}
