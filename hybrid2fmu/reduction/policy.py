"""Every threshold on a model's size, and every estimate of cost, that chooses a method. Each has its reason.

Work is the sum of n³ over the inequalities of a problem, and 1e9 of it takes about a second for each pass. Work is
counted, not timed, so that a result does not depend on the machine's load. An LMI in n states has n (n + 1) / 2
unknowns, and factorising the Newton matrix of an interior-point method costs their cube.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from hybrid2fmu.model.system import HybridModel

# When a model is made small before it is balanced.

PROJECTED_FROM = 600
"""Up to this many states the dense solvers take seconds, and give tighter bounds than a projection."""
DEFLATED_FROM = 1200
"""Beyond this many states, structures and models with marginal poles are projected too. Their proved bounds are looser
than those of a model that simply dissipates its energy, so the dense solvers keep them for longer."""
FULLEST = 0.05
"""With a larger share of its entries not zero, a matrix has dense factors."""
FULLEST_STRUCTURE = 0.25
"""A coarse mesh of quadratic solids is fuller than that, and still too stiff for the dense solvers."""
LARGEST_BASIS = 1200
"""The most vectors of a projection. A Lyapunov equation of this size still takes only seconds."""
LARGEST_BASIS_FOR_A_PROOF = 520
"""A basis is grown no further for the sake of its proved bound, which takes hundreds of eigenvalue problems of that
size. A model with many signals, or a high order, may go beyond it: see ``largest_basis_for_a_proof``."""
CHEAP_BASIS = 80
"""Up to this many vectors, a round of growth and its proof take a fraction of a second beside the sparse solves."""
MOST_FACTOR_ENTRIES = 6e7
"""Each mode gets shifted factorisations of its own if they have no more entries in all. Else those of the mean
serve."""
MIDDLE_ORDER_FROM = 200
"""From this many states, tuning and bounding cost more than one further truncation and its proof."""
LARGEST_MIDDLE_SHARE = 0.6
"""A middle order above this share of the states would save too little."""

# The exact transforms, which need dense factorisations.

LARGEST_SPLIT = 3000
"""Splitting off the marginal and unstable poles takes several Schur forms, and minutes beyond this many states."""
ALL_POLES_UP_TO = 1000
"""Beyond this many states, only the slowest poles of a sparse mode are computed to tell whether it is stable."""
LARGEST_SCHUR_COORDINATES = 1500
"""The proof of a change of coordinates is dense, and too slow beyond this many states."""

# Which solver finds the Gramians, and whether they are tuned.

QUICK_INTERIOR_WORK = 7e6
"""Up to this work, as for two modes of 150 states, the interior point takes seconds."""
QUICK_DWELL_WORK, QUICK_DWELL_INEQUALITIES = 1e4, 16
"""A dwell time takes dozens of solves, so there the interior point goes first only on a very small model."""
MOST_INTERIOR_WORK = 1e9
"""Beyond this work, as for two modes of 800 states, the interior point would take more than a quarter of an hour."""
MOST_FACTORISED = 1000
"""Up to this many unknowns, or 44 states, factorising the Newton matrix is quicker than conjugate gradients."""
TUNED_UNKNOWNS = 120
"""Up to this many unknowns, or 15 states, the interior point tunes in a fraction of a second. Beyond that, the bounded
real lemma gains far more for the same time."""
TUNED_SWEEP_WORK = 4e8
"""Up to this work, three rounds of tuning by sweeps take about a minute."""
MOST_JUMP_PAIRS = 150
"""With more identity jumps than this under a dwell time, they are stated through one further unknown, not in pairs."""
FINE_DWELL_WORK = 5e6
"""Up to this work one solve is quick, so the searches for a dwell time and for its decay rate are finer."""

# The L2-gain bound, by the bounded real lemma.

QUICK_GAIN_UNKNOWNS = 1900
"""Up to this many unknowns, or an error system of 61 states, the interior point takes a few seconds."""
FEWEST_EVALUATIONS = 150
"""With fewer evaluations than this, the augmented Lagrangian seldom reaches a feasible point."""
RICCATI_SAVING = 20
"""One mode needs one Riccati equation, which costs about this many times less than the augmented Lagrangian."""


@dataclass(frozen=True)
class Effort:
    """What the search for an L2-gain bound may spend, and the share of the bound that is worth another round."""

    work: float = 1.5e10
    accuracy: float = 0.02
    most_evaluations: int = 600
    most_unknowns: int = 3600
    """For the interior point, which then takes about half a minute on an error system of 84 states."""

    @property
    def most_work(self) -> float:
        """The most work of one evaluation."""
        return 3 * self.work / FEWEST_EVALUATIONS

    @property
    def tail_shares(self) -> list[tuple[float, float]]:
        """What the truncation before the bounded real lemma may add, as a share of the expected error, and the most
        work that is spent to keep it that low. Dropping more states makes the error system smaller."""
        most = self.most_work
        return [(0.01, 1.5e6), (0.15, most / 2), (0.5, most), (1.5, most), (5.0, most)]


GREAT_EFFORT = Effort(work=1.5e11, accuracy=0.005, most_evaluations=2000, most_unknowns=7500)
"""For ``--refine``: about ten times the default."""

# The peak bounds.

QUICK_PEAK_UNKNOWNS, MOST_PEAK_UNKNOWNS = 600, 2600
"""A peak bound takes several solves. So the interior point goes first up to an error system of 34 states, and is
tried after the augmented Lagrangian up to one of 71."""
THOROUGH_PEAK_WORK = 2e6
"""Up to this work a solve takes under a second, so more rates are tried, and outputs get ellipsoids of their own."""
MOST_PEAK_WORK = 1.2e10
"""Beyond this work the search for an ellipsoid would take more than a quarter of an hour."""
DIAGONAL_PRECONDITIONER_FROM = 150
"""From this many states, a Lyapunov equation in every step costs more than it saves, unless a mode is lightly
damped."""

# Advice that is tried before it is given.

ADVICE_WORK = 2e8
"""Up to this work, as for three modes of 400 states, finding what best effort would give takes about as long as the
search for a proof has."""
TRIED_HORIZON_WORK, TRIED_DWELL_WORK = 2e7, 5e6
"""Up to this work, the search for a horizon or a dwell time that has Gramians takes seconds."""

# Work that is refused.

LONGEST_SECONDS, MOST_BYTES = 3600, 8e9
CLARABEL_SECONDS, CLARABEL_BYTES = 600, 6e9
"""For each Gramian."""
QUICK_CLARABEL_SECONDS = 0.04
"""Dozens of such solves take no more than a second or two."""
WARNED_FROM = 2000
"""From this many states the dense solvers take minutes, and the user is told why they are used."""


@dataclass(frozen=True)
class Cost:
    """An estimate. It only decides whether something is tried."""

    seconds: float
    bytes: float

    def is_within(self, seconds: float = LONGEST_SECONDS, memory: float = MOST_BYTES) -> bool:
        """Whether it keeps these limits."""
        return self.seconds <= seconds and self.bytes <= memory


def inequality_sizes(model: HybridModel, has_dwell_time: bool, sizes: Mapping[str, int] | None = None) -> list[int]:
    """The rows of each mode's inequality, and of each jump's that is not met by sharing a Gramian.

    ``sizes`` stand in for the numbers of states of the modes.
    """
    jumps = [step.target for step in model.live_transitions if has_dwell_time or step.reset is not None]
    return [sizes[name] if sizes else model.modes[name].size for name in (*model.reachable, *jumps)]


def work(sizes: Iterable[int], least: int = 0) -> float:
    """Below ``least`` rows, an inequality costs more in Python's overhead than in arithmetic."""
    return float(sum(max(size, least) ** 3 for size in sizes))


def dense_cost(model: HybridModel, has_dwell_time: bool) -> Cost:
    """The sweeps take about a hundred matrix products for each inequality, and a dwell time takes ten such solves."""
    sizes, modes = inequality_sizes(model, has_dwell_time), len(model.reachable)
    seconds = 1e-8 * work(sizes) * (10 if has_dwell_time else 1)
    # Both sides hold 14 matrices for a mode and 3 for a jump, and 20 more while they work.
    matrices = 14 * sum(size**2 for size in sizes[:modes]) + (20 + 3 * len(sizes[modes:])) * max(sizes) ** 2
    return Cost(seconds, 8.0 * matrices)


def clarabel_cost(cones: list[int], coupled: int) -> Cost:
    """Clarabel factorises a dense block for each of the ``cones``, and one for the unknowns that jumps couple."""
    squares = sum(rows**2 for rows in cones)
    seconds = 4e-9 * work(cones) + 1e-9 * coupled**3 + 3e-6 * squares + 5e-4 * len(cones)
    return Cost(seconds, 80.0 * squares + 16 * coupled**2)


def largest_basis_for_a_proof(signals: int, order: int) -> int:
    """A basis begins with two columns for each signal, and needs several for each state that is kept."""
    return min(max(LARGEST_BASIS_FOR_A_PROOF, 6 * signals, 3 * order), LARGEST_BASIS)
