"""The steps that lead from a singular E to an ordinary differential equation."""

STEP_KINDS: tuple[type, ...] = ()
