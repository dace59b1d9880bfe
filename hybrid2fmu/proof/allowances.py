"""Every allowance that the proofs make. Each is paid for in the bound, or stated as a condition of it."""

UNIT = 2.0**-53
"""The relative error of one rounding. Paid: ``Ball`` adds it to its radius at every operation."""

SPECTRAL = 16 * UNIT
"""LAPACK's error in a singular value or a symmetric eigenvalue, as a share of the largest, for each row of
the matrix. Paid: every norm, and every sum of dropped singular values, is raised by it."""

SETTLED = 2.0**-26
"""A solve with a matrix that is too large to invert is refused unless its correction ends this small beside the
solution, with the units taken out. Paid: what the last residual could still change goes into the radius."""

ASYMMETRY = 1e-14
"""How unsymmetric a stored matrix may be, beside its diagonal. Nothing to pay: a witness is replaced by its
symmetric part before it is tested. Stated: a large sparse E that is this near in each entry is taken as symmetric."""

EQUAL_VALUES = 2.0**10 * UNIT
"""Singular values this close, as a share of the largest, cannot be told apart, so the certificate may say
which of their states are kept. Paid: each such value that is dropped counts as much as the largest of them."""

SPARSE_ENTRY = 16 * UNIT
"""The round-off in an entry of a large sparse matrix that is a short sum of the model's own entries. Paid: the test for
definiteness lowers the diagonal by this share of each row, beside the round-off of its factorisation."""

LOW_RANK = 1e-13
"""The round-off in the eigenvalue that tests factored Gramians, as a share of its terms. Paid: ε and δ must
exceed that eigenvalue by this much."""

FEWEST_TRANSITIONS = 10**3
MOST_TRANSITIONS = 10**12
"""A reset that loses nothing meets its inequality with equality, so round-off may leave a small excess. That
compounds with each transition. Stated and paid: the bound then holds for a printed number of transitions in
this range, and includes their cost."""

TRANSITIONS_SHARE = 0.003
"""Paid: the number of transitions is the largest power of ten that adds no more than this share to the bound."""

MODEL_ROUND_OFF = 1e-12
"""Whether a state that does not decay is dead, or a pole of it is the same in two models, turns on the last
digits of a file, which are noise. An entry counts as zero if it is this small beside the terms that cancel in
it. Stated: the bound is then for an original that differs from the file's by that much."""

SPARSE_SOLVE = 1e-3
RESIDUAL_FLOOR = 1e-13
"""A large system's residual, and its size against the losses, are computed in plain doubles. Paid: its square is
raised by the first share of itself, and by the second of the small system's own losses. A probe must show the
sparse solve a hundred times more exact than the first."""

FORMULA = 1e-9
"""The round-off in the short formulas, of positive terms, that turn proved norms into a peak bound. Paid: the bound is
raised by this share, and the part of an output that a projection misses by this share of the whole output."""
