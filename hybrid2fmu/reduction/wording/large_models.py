"""What keeps a large model from the projection, and how to mend that."""

from collections.abc import Sequence

from hybrid2fmu.reduction.wording.phrases import Words, listed

_NEEDS = "The sparse route for large models needs"
_NEEDS_MASS = f"{_NEEDS} an E that is symmetric and positive definite, once its rows are weighted, but"


def _has_resets(transitions: Sequence[str], before: int, after: int, changed: Sequence[str] | None) -> str:
    what = f"maps {before:,} states to {after:,}"
    if changed is not None:
        what = f"changes {len(changed):,} of the {after:,} states ({listed(changed)})"
    others = f"; other transitions with a reset: {listed(transitions[1:])}" if transitions[1:] else ""
    return f"{_NEEDS} identity resets, but the reset of {transitions[0]} {what}{others}."


def _masses_differ(
    modes: Sequence[str],
    states: Sequence[str],
    size: int,
    factor: float | None,
    entry: tuple[int, int, float, float],
    scaling_fails: bool,
) -> str:
    how = "and not only in size"
    if factor is not None:
        how = f"by a factor of up to {f'{factor:.4g}' if factor > 1.001 else f'1 + {factor - 1:.2g}'}"
    text = (
        f"{_NEEDS} one E in all modes, whose energy no event may change, but E differs between modes {modes[0]!r} and "
        f"{modes[1]!r} in the rows of {len(states):,} of the {size:,} states ({listed(states)}), {how}: entry "
        f"({entry[0]}, {entry[1]}) is {entry[2]:.4g} in the one and {entry[3]:.4g} in the other."
    )
    if modes[2:]:
        text += f" It also differs in {listed(list(map(repr, modes[2:])))}."
    if scaling_fails:
        text += f" Scaling the rows to the E of {modes[0]!r} does not help, as the modes then do not all lose energy."
    return text


def _not_dissipative(modes: Sequence[str], found: str) -> str:
    return (
        f"{_NEEDS} A + A' to be negative definite in every mode, so that the energy x' E x always falls, but it is not "
        f"in {'modes' if modes[1:] else 'mode'} {listed(list(map(repr, modes)))}. In {modes[0]!r} {found}."
    )


def _states_undamped(modes: Sequence[str], states: Sequence[str], size: int, is_structure: bool) -> str:
    found = f"the diagonal of A is zero for {len(states):,} of the {size:,} states ({listed(states)})"
    if is_structure:
        found += (
            ", as for the positions of a second-order model. A structure has a route of its own, if its M, K and "
            "damping are symmetric and positive definite, and only the damping differs between the modes"
        )
    return _not_dissipative(modes, found)


LARGE_MODELS: Words = {
    "dense_matrix": lambda mode, share, most: (
        f"{_NEEDS} a sparse A, with at most {100 * most:.0f} % of its entries not zero, but in mode {mode!r} "
        f"{100 * share:.3g} % are not."
    ),
    "give_mass_matrix_apart": "If A was multiplied by the inverse of a mass matrix, give the two apart, as A and E.",
    "has_resets": _has_resets,
    "leave_out_resets": "Give all modes the same states and leave the resets out, if that is near enough to the truth.",
    "masses_differ": _masses_differ,
    "scale_rows": (
        "Give every mode the E of {mode!r}, and multiply each row of its A, B and offset by the new diagonal entry of "
        "E over the old one: that is the same model, and it meets the assumptions."
    ),
    "use_one_mass_matrix": (
        "Give all modes the same E, if that is near enough to the truth. Or reduce each mode as a model of its own, "
        "for bounds on runs with no events."
    ),
    "mass_is_zero": lambda states: f"{_NEEDS_MASS} its diagonal is zero for {listed(states)}.",
    "mass_not_symmetric": lambda states: f"{_NEEDS_MASS} E is not symmetric in the rows of {listed(states)}.",
    "mass_indefinite": f"{_NEEDS_MASS} E is indefinite, or too near to singular to tell.",
    "give_assembled_mass": "Give the mass matrix as it was assembled, with the equations in the order of the states.",
    "states_undamped": _states_undamped,
    "damp_states": "Give those states a loss of their own.",
    "damp_structure": (
        "If it has no damping, import it with --damping. If it is free, or its stiffness switches, use --best-effort."
    ),
    "energy_is_kept": lambda modes: _not_dissipative(
        modes, "some motion loses no energy, or too little to tell, as in a body that is insulated all round"
    ),
    "add_cooling": "Add a loss, such as cooling at a boundary.",
    "energy_grows": lambda modes, rate, states: _not_dissipative(
        modes,
        f"the state grows at a rate of at least {rate:.3g} per second, so the mode is unstable; it gains energy most "
        f"at {listed(states)}",
    ),
    "check_growing_states": (
        "Check the signs there. If the growth is real, it takes --horizon, and so the dense solvers."
    ),
    "energy_grows_for_a_while": lambda modes, states: _not_dissipative(
        modes, f"the energy can grow for a while, most at {listed(states)}, though no pole that grows was found"
    ),
    "check_convection": (
        "Check the signs and the units of those states. With convection, use a flow that has no divergence, and "
        "prescribe the temperature where it enters."
    ),
}
