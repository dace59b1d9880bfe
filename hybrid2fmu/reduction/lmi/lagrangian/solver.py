"""The augmented Lagrangian as a solver. Each objective has its own weights, and its own rule for when to stop."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count, islice

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.lmi.inequalities import Gramians, Inequalities
from hybrid2fmu.reduction.lmi.lagrangian.objective import Gain, Lagrangian
from hybrid2fmu.reduction.lmi.problem import LeastGain, LMISolver, NarrowOutputs, Objective, RelativeTrace
from hybrid2fmu.reduction.lmi.status import NotFound

_STEPS = 20
"""The evaluations of one round, after which the multipliers are renewed."""

_SHRINKING_MARGIN = 0.12
_STRONG_PULL, _WEAK_PULL = 0.25, 0.01
"""The weight of the relative trace. The strong one shrinks a direction by up to ten times a round, but leaves the
largest directions too small, as they drive all the others."""
_MOST_SHRINKINGS, _MOST_SETTLINGS = 4, 8
_SHRUNK = 3.0
"""Shrinking ends once no direction has had to grow by more than this factor in a round."""

_PEAK_MARGIN = 0.03
_PEAK_PULL = 0.1
"""The weight of all directions together, beside that of the outputs. It lets those that no output sees shrink too."""
_LEAST_GAIN = 1e-4
"""A round ends at a step that gains less. Going on changes a peak bound by under 1 %."""
_PEAK_PATIENCE, _CONVERGED = 4, 0.005
"""The search has converged once this many rounds lower the bound by less than this share."""
_EXTRA_ROUNDS = 2
_SMALL, _STEPS_IF_SMALL = 40, 70

_GAIN_STEPS, _GAIN_MARGIN, _PENALTY_GROWTH = 40, 0.02, 1.6
_FAR = 4.0
"""Once S or γ is this factor away from its guess, the search goes on around a new guess."""


class AugmentedLagrangian(LMISolver):
    """It converges where the sweeps do not, as when one mode makes a few states a thousand times faster."""

    name = "descent"
    objectives = (RelativeTrace, NarrowOutputs, LeastGain)

    def _unknowns(self, inequalities: Inequalities, objective: Objective, start: Gramians | None) -> Gramians:
        if isinstance(objective, LeastGain):
            return _least_gain(inequalities, objective)
        start = start or inequalities.identity()
        if isinstance(objective, NarrowOutputs):
            return _narrowest(inequalities, objective, start)
        assert isinstance(objective, RelativeTrace)
        return _settled(inequalities, start) if objective.settles else _shrunk(inequalities, start, objective.is_rough)


def _rounds(
    inequalities: Inequalities,
    guess: Gramians,
    set_up: Callable[[Lagrangian, int], None],
    is_diagonal: bool,
    keeps_multipliers: bool = True,
    steps: int = _STEPS,
    least_gain: float = 0.0,
) -> Iterator[tuple[Lagrangian, Gramians]]:
    """Each round and its result, which is the next round's guess. ``set_up`` gives a round its weights and margin."""
    before = None
    for number in count():
        search = Lagrangian(inequalities, guess, diagonal=is_diagonal)
        if before is not None and keeps_multipliers:
            search.inherit(before)
        set_up(search, number)
        search.round(steps, least_gain)
        guess, before = search.next_guess(), search
        yield search, guess


def _shrunk(inequalities: Inequalities, start: Gramians, is_rough: bool) -> Gramians:
    def set_up(search: Lagrangian, _: int) -> None:
        search.margin, search.weights = _SHRINKING_MARGIN, [_STRONG_PULL * X for X in inequalities.identity()]

    steps, enough = (_STEPS // 2, 2 * _SHRUNK) if is_rough else (_STEPS, _SHRUNK)
    rounds = _rounds(
        inequalities, start, set_up, _is_well_damped_family(inequalities), keeps_multipliers=False, steps=steps
    )
    for search, P in islice(rounds, _MOST_SHRINKINGS):  # noqa: B007
        if max(np.linalg.eigvalsh(X)[-1] for X in search.X) < enough:
            break
    return P


def _settled(inequalities: Inequalities, start: Gramians) -> Gramians:
    """Go on with an ever weaker pull, until every inequality has half of its margin."""

    def set_up(search: Lagrangian, number: int) -> None:
        search.margin = _SHRINKING_MARGIN
        search.weights = [_WEAK_PULL / (1 + number) * X for X in inequalities.identity()]

    rounds, settled = _rounds(inequalities, start, set_up, _is_well_damped_family(inequalities)), start
    for search, P in islice(rounds, _MOST_SETTLINGS):
        settled = P
        if search.least_slack() > _SHRINKING_MARGIN / 2:
            break
    return settled


def _narrowest(inequalities: Inequalities, objective: NarrowOutputs, start: Gramians) -> Gramians:
    best, least, scores = start, math.inf, list[float]()

    def set_up(search: Lagrangian, number: int) -> None:
        search.margin, search.weights = _PEAK_MARGIN, _output_weights(search.side, objective.importance)
        if number and least == math.inf:
            search.penalty *= 1.5

    size = max(inequalities.sizes)
    is_diagonal = size > policy.DIAGONAL_PRECONDITIONER_FROM and _is_well_damped_family(inequalities)
    rounds = _rounds(
        inequalities, start, set_up, is_diagonal, True, _STEPS_IF_SMALL if size <= _SMALL else _STEPS, _LEAST_GAIN
    )
    most = objective.rounds + (0 if objective.is_start_feasible else _EXTRA_ROUNDS)
    for number, (_, P) in enumerate(islice(rounds, most), 1):
        if (score := objective.score(P)) < least:
            best, least = P, score
        scores.append(least)
        has_converged = number > _PEAK_PATIENCE and least > (1 - _CONVERGED) * scores[-1 - _PEAK_PATIENCE]
        if (number >= objective.rounds or has_converged) and least < math.inf:
            break
    if least == math.inf:
        raise NotFound("the modes seem to share no ellipsoid that decays")
    return best


def _is_well_damped_family(inequalities: Inequalities) -> bool:
    """Whether several modes share an unknown, with no symmetries and no lightly damped pole."""
    poles = np.concatenate([flow.lyapunov.poles for flow in inequalities.flows])
    is_shared = len(inequalities.flows) > len(inequalities.sizes)
    return is_shared and not inequalities.symmetries and not (np.abs(poles.imag) > 5 * np.abs(poles.real)).any()


def _output_weights(inequalities: Inequalities, importance: Array) -> Gramians:
    """Where P is the identity, each row of C counts the more, the nearer its own peak is to the largest."""
    rows = [flow.C * importance[:, None] for flow in inequalities.flows]
    largest = max(float(np.square(own).sum(axis=1).max()) for own in rows) or 1.0
    weights = [np.zeros((size, size)) for size in inequalities.sizes]
    for flow, own in zip(inequalities.flows, rows, strict=True):
        weights[flow.node] += own.T @ (own * np.sqrt(np.square(own).sum(axis=1) / largest)[:, None])
    total, states = sum(map(np.trace, weights)) or 1.0, sum(inequalities.sizes)
    return [W / total + _PEAK_PULL / states * np.eye(len(W)) for W in weights]


def _least_gain(inequalities: Inequalities, objective: LeastGain) -> Gramians:
    """The best S within the effort. γ is an unknown too, so the guess moves only once S has left it far behind."""
    effort, accuracy = objective.effort, objective.effort.accuracy
    budget = int(np.clip(effort.work / inequalities.work, policy.FEWEST_EVALUATIONS, effort.most_evaluations))
    terms = Gain(objective.feedthroughs, objective.initial_node, objective.initial_state)
    search = Lagrangian(inequalities, inequalities.identity(), terms)
    search.start_from_mean_flows()
    search.margin, search.vector[0] = _GAIN_MARGIN, 2.0
    best, least, spent, rounds = None, math.inf, 0, 0
    while spent < budget:
        spent += max(search.round(_GAIN_STEPS, 1e-3 * accuracy**2), _GAIN_STEPS // 2)
        S, aim, rounds = search.P, search.aim, rounds + 1
        gain = objective.gain(inequalities, S)
        is_far = rounds > 1 and not inequalities.symmetries and max(search.distance(), search.vector[0]) > _FAR
        is_done = min(gain, least) < 1 + accuracy or (aim > objective.ceiling and rounds > 1)
        is_done |= least < (1 + accuracy) * aim and not is_far and rounds > 1
        if gain < least:
            best, least = S, gain
        if is_done:
            break
        if gain < (1 + accuracy) * aim:
            search.margin = max(search.margin / 3, objective.least_margin)
        if is_far:
            before, search = search, Lagrangian(inequalities, search.next_guess(), replace(terms, unit=max(aim, 1)))
            search.inherit(before)
            rounds = 0
        else:
            search.penalty *= _PENALTY_GROWTH
    if best is None:
        raise NotFound("no storage function was found")
    return best
