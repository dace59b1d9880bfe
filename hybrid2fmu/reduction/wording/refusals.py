"""Why there is no reduction, and what to try."""

from collections.abc import Callable, Sequence

from hybrid2fmu.reduction.findings import Finding
from hybrid2fmu.reduction.wording.phrases import Words, pole_in_words


def _too_large(
    modes: int, corners: int, states: int, seconds: float, memory: float, limits: tuple[float, float]
) -> str:
    what = f"{modes} {'mode' if modes == 1 else 'modes'} of up to {states:,} states"
    if corners:
        what += f", each at {corners:,} corners of the parameters' ranges,"
    return (
        f"The model is too large: {what} would need about {seconds / 60:,.0f} minutes and {memory / 1e9:,.1f} GB, and "
        f"the limits are {limits[0] / 60:.0f} minutes and {limits[1] / 1e9:.0f} GB."
    )


def _modes_do_not_decay(faults: Sequence[Finding], grows: bool) -> str:
    items = [_FAULTS[fault.kind](**fault.data) for fault in faults]
    if len(items) > 5:
        items[4:] = [f"{len(items) - 4} more modes do not decay"]
    verdict = "Proved unstable" if grows else "Proved to have no Gramians"
    return f"{verdict}: {'; '.join(items)}. A bound for all time needs every reachable mode to be stable."


def _marginal_mode(mode: str, has_integrator: bool, frequency: float, is_exact: bool) -> str:
    kinds = ["an integrator (eigenvalue 0)"] if has_integrator else []
    if frequency:
        kinds.append(f"an undamped oscillation (eigenvalues ±{frequency:.6g}j)")
    return f"mode {mode!r} is not stable: it has {' and '.join(kinds)}{'' if is_exact else ', to working precision'}"


def _growing_sequence(steps: Sequence[tuple[float, str, str]], factor: float) -> str:
    items = ", then ".join(f"{wait:.4g} s in {mode!r} and event {event!r}" for wait, mode, event in steps)
    return (
        f"Proved unstable: repeating {items} multiplies the state by {factor:.4g} each period, so the inequalities "
        "are infeasible."
    )


def _solver_failure(reason: str, is_refused_by_proof: bool, other_option: str) -> str:
    cause = f"the proof refused every reduction that was found, as {reason}" if is_refused_by_proof else reason
    return (
        f"Solver failure: {cause.rstrip('.')}. That says nothing about the model, and round-off is the likely cause. "
        f"Try {other_option}, or remove the fastest dynamics from the model first."
    )


def _use_dwell_time(seconds: float | None, is_longer: bool) -> str:
    tried = f"--dwell-time {seconds:g} does, and " if seconds else ""
    return (
        f"Every mode is stable, so a {'longer ' if is_longer else ''}dwell time will work: {tried}--dwell-time auto "
        "finds one."
    )


def _participating_states(mode: str, states: Sequence[str], to_drop: str) -> str:
    leading = f"The states that take most part in mode {mode!r}: {', '.join(states[:4])}."
    if not to_drop:
        return f"{leading} Dropping a few such states with import --drop-states does not leave every mode stable."
    return f"{leading} If the model may lose them, import --drop-states {to_drop} leaves every mode stable."


def _unstable_mode(mode: str, pole: complex) -> str:
    return f"mode {mode!r} is unstable: it has the eigenvalue {pole_in_words(pole)}"


_FAULTS: dict[str, Callable[..., str]] = {"unstable_mode": _unstable_mode, "marginal_mode": _marginal_mode}

CAUSES: Words = {
    "corners_as_modes": "A parameter may change at any rate, so its corners are reduced as modes.",
    "projection_has_no_proof": "None found: the projection of this large model has no proof, as {reason}.",
    "cannot_split": "The poles that do not decay cannot be split off: {reason}",
    "too_large": _too_large,
    "too_large_when_dense": "That is with the dense solvers.",
    "after_elimination": "This is said of the model without its algebraic part.",
    "too_large_for_clarabel": (
        "Clarabel would need about {seconds:,.0f} s and {gigabytes:,.1f} GB for each Gramian, and the limits are "
        "{most_seconds} s and {most_gigabytes:.0f} GB. Use --solver auto."
    ),
    "modes_do_not_decay": _modes_do_not_decay,
    "ill_conditioned_mode": (
        "None found: mode {mode!r} is too ill-conditioned for double precision to tell whether it is stable. Round-off "
        "alone could give the eigenvalue {pole:.3g} that was computed. Give the mode in better coordinates: physical "
        "states or a modal form, not a companion form. If it has a chain of integrators, try --horizon SECONDS."
    ),
    "stiff_mode": (
        "None found: the poles of mode {mode!r} span from {slowest:.2g} to {fastest:.2g}, which is too stiff for "
        "double "
        "precision. Remove the fastest dynamics, or try --horizon SECONDS."
    ),
    "grows_within_horizon": (
        "Proved unstable: mode {mode!r} grows by exp({exponent:.3g}) within the horizon, so no bound would be of use. "
        "Try --horizon {seconds:.2g}."
    ),
    "amplifying_resets": lambda transitions, factor: (
        f"Proved unstable: the resets of the cycle {', '.join(transitions)} amplify the state by {factor:.4g} each "
        "time "
        "round, so the inequalities are infeasible for events that may come at any time."
    ),
    "growing_sequence": _growing_sequence,
    "infeasible": (
        "Proved to have no Gramians: a checked dual certificate shows that the inequalities are infeasible. The model "
        "may still be stable; no growing event sequence was found."
    ),
    "none_found": lambda reasons: (
        f"None found: {'; '.join(reasons)}. That is no proof: Gramians may exist, and no growing event sequence was "
        "found either."
    ),
    "solver_failure": _solver_failure,
    "pole_at_minus_one": (
        "None found: a mode has a pole at -1, so a state changes sign at every sample and never decays. It cannot be "
        "kept whole in every mode. Damp it, or leave it out of the model."
    ),
    "sampled_mode_does_not_decay": (
        "Mode {mode!r} has a pole of size {size:.6g}, which does not decay, and it cannot be kept whole in every mode. "
        "Stabilise the mode."
    ),
    "sampled_modes_share_nothing": (
        "None found: every mode decays, but the solvers found no Gramians for all switching. A dwell time is not "
        "offered in discrete time. Reduce each mode alone."
    ),
    "given_gramians_refused": "The given Gramians prove nothing: {reason}",
    "tolerance_not_met": (
        "The tolerance {tolerance:.4g} is not met. The best that was proved has {order} states, and most of its bound "
        "comes from the {step} step. {statement}"
    ),
    "no_useful_bound": (
        "The tolerance {tolerance:.4g} is not met. The best bound that was proved, {bound:.3g}, is above the model's "
        "own gain, and most of it comes from the {step} step."
    ),
    "tests_miss_tolerance": (
        "The tolerance {tolerance:.4g} is not met: with {order} states the tests found an error of {error:.3g}. Raise "
        "the tolerance, or give an order."
    ),
    "limit_spent_on_projection": (
        "None found: the limit of {output!r} is {limit:.4g}, and the projection of this large model alone may err by "
        "{bound:.4g}. Raise the limit, or narrow the inputs' ranges."
    ),
    "limit_not_met": (
        "None found: the limit of {output!r} is {limit:.4g}, and the best bound found is {bound:.4g}. Raise the limit, "
        "or narrow the inputs' ranges."
    ),
    "no_peak_bound": "None found: there is no peak bound, as {reason}. Give an order, or a bare tolerance.",
    "reset_lost": "None found: {transition} no longer changes the reduced state. Keep more states.",
    "corners_differ": "None found: the reduced corners do not share their states. Give an --order.",
    "orders_differ": (
        "None found: modes {first!r} and {second!r} share their states and would keep different numbers of them. That "
        "limits the bound to a number of transitions, and a parameter that moves counts as infinitely many. Give both "
        "modes the same order."
    ),
    "lossless_reset": (
        "None found: a reset that loses nothing limits the bound to a number of transitions, and a parameter that "
        "moves counts as infinitely many."
    ),
}


REMEDIES: Words = {
    "use_best_effort": "Else --best-effort gives a model whose error is tested, not proved.",
    "best_effort_gives": (
        "Else --best-effort gives {order} states, with an error of {error:.3g} that is tested, not proved."
    ),
    "take_order": "To take that, give --order {order}.",
    "use_dwell_time": _use_dwell_time,
    "use_longer_dwell_time": "Try a longer dwell time, such as --dwell-time {seconds:g}.",
    "use_horizon": "--horizon {seconds:g} gives a bound for runs of up to that many seconds.",
    "use_horizon_for_any_events": (
        "For events at any time, --horizon {seconds:g} gives a bound for runs of up to that many seconds."
    ),
    "try_horizon": lambda seconds, with_dwell_time: (
        "For a bound on runs of limited length, try --horizon "
        f"{seconds:g}{' --dwell-time auto' if with_dwell_time else ''}."
    ),
    "narrow_ranges": "Narrow the parameters' ranges.",
    "check_signs": "Check the signs in A, or close the loop first.",
    "looks_discrete": (
        "Every eigenvalue lies within the unit circle, as those of a stable discrete-time model do. If it is one, give "
        "it a sample_time, or import it with --sample-time; if not, close the loop first."
    ),
    "use_better_coordinates": "Give the mode in physical states or in a modal form, or remove its fastest dynamics.",
    "participating_states": _participating_states,
    "avoid_dense_options": "Leave out --uncertified, --solver clarabel and a very high --order, which call for them.",
    "use_coarser_model": "A coarser model of up to {states:,} states is within the limits.",
    "use_fewer_corners": "Use fewer parameters, or fewer points for each.",
    "use_coarser_sampled_model": "A sampled model is reduced in dense form. Use a coarser one.",
}
