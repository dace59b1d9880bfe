"""Find uncontrollable or unobservable states that do not decay, where no zero shows it: a common angle, say.

Those that decay need no search. Their Hankel singular values are round-off, and the truncation pays for them.
"""

from contextlib import suppress

import numpy as np
from scipy import linalg

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.dead import Dead
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.lmi.inequalities import shared_groups
from hybrid2fmu.reduction.transforms.stage import Stage
from hybrid2fmu.reduction.transforms.subspaces import echelon, in_units, marginal_subspace, round_off_of, units_of
from hybrid2fmu.reduction.transforms.unused import noting_removal

_NULL = 1e-8


def without_hidden_states(stage: Stage) -> Stage:
    """Without whatever the proof accepts as uncontrollable or unobservable."""
    for is_unreachable in (False, True):
        model = stage.model
        groups = [[model.numbers[name] for name in names] for names in shared_groups(model)]
        system = stage.system.transposed() if is_unreachable else stage.system
        start = stage.system.start.high.T * is_unreachable
        V, gone = _unseen(system, groups, start, round_off_of(stage), stage.is_discrete)
        if any(map(len, gone.values())):
            with suppress(CheckError):
                step = Dead(V, gone, float(is_unreachable), round_off_of(stage))
                stage = noting_removal(stage, stage.then(step), gone, is_unreachable, are_combinations=True)
    return stage


def _unseen(
    system: System, groups: list[list[int]], start: Array, round_off: float, is_discrete: bool
) -> tuple[dict[int, Array], dict[int, Array]]:
    """Shrink each group's marginal subspace until the modes and the resets keep it, and no output sees it."""
    flows = {k: mode.explicit.A.high for k, mode in system.modes.items()}
    home = {k: group[0] for group in groups for k in group}
    units = {group[0]: units_of(system, group)[:, None] for group in groups}
    scales = {k: units[home[k]] for k in flows}
    natural = {k: in_units(system.flow(k), own.ravel()) for k, own in units.items()}
    spaces = {k: marginal_subspace(A, is_discrete)[0] for k, A in natural.items()}
    maps = [(k, k, A) for k, A in flows.items()]
    maps += [
        (jump.source, jump.target, system.matrix(jump).high)
        for jump in system.jumps
        if jump.reset or home[jump.source] != home[jump.target]
    ]
    has_shrunk = True
    while has_shrunk:
        has_shrunk = False
        for k, N in spaces.items():
            rows = [mode.C.high * scales[k].T for number, mode in system.modes.items() if home[number] == k]
            rows += [start * scales[k].T] if home[system.initial] == k else []
            tests = [part / (np.linalg.norm(part, axis=1, keepdims=True) + 1e-300) @ N for part in rows]
            for source, target, M in (entry for entry in maps if home[entry[0]] == k):
                scaled, after = M * scales[source].T / scales[target], spaces[home[target]]
                image = scaled @ N / (np.abs(scaled).max() or 1)
                tests.append(image - after @ (after.T @ image))
            if N.size:
                _, values, directions = linalg.svd(np.vstack(tests), full_matrices=False)
                spaces[k], has_shrunk = N @ directions[values < _NULL].T, has_shrunk or values[0] >= _NULL
    found = {}
    for k, N in spaces.items():
        V, gone = echelon(natural[k], N, round_off) if 0 < N.shape[1] < len(N) else (N[:, :0], np.zeros(0, int))
        found[k] = V * units[k] / units[k][gone].T, gone
    return {k: found[home[k]][0] for k in flows}, {k: found[home[k]][1] for k in flows}
