"""States that the small system reaches under random inputs and switching, at each time scale."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.large.basis import Excitation

_RUNS = 24
_STEPS = 4
_COLUMNS = 20


def sampled(small: Sequence[tuple[Array, Array]], shifts: Array, start: Array, seed: int) -> list[Excitation]:
    """Implicit Euler steps, ever shorter, so that fast switching also meets the states that build up slowly."""
    random, (size, inputs) = np.random.default_rng(seed), small[0][1].shape
    states, found = np.outer(start, random.normal(size=_RUNS)), []
    for number, shift in enumerate(shifts):
        factors = [linalg.lu_factor(shift * np.eye(size) - A) for A, _ in small]
        visited: list[list[Array]] = [[] for _ in small]
        for _ in range(_STEPS):
            held, modes = random.normal(size=(inputs, _RUNS)), random.integers(len(small), size=_RUNS)
            for mode, (_, B) in enumerate(small):
                runs = modes == mode
                states[:, runs] = linalg.lu_solve(factors[mode], shift * states[:, runs] + B @ held[:, runs])
                visited[mode].append(np.vstack([states[:, runs], held[:, runs]]))
        whole = [np.hstack([*parts, np.zeros((size + inputs, 1))]) for parts in visited]
        mixed = [part @ random.normal(size=(part.shape[1], _COLUMNS)) for part in whole]
        found.append(Excitation(number, [part / np.sqrt(_RUNS * _STEPS * _COLUMNS * inputs) for part in mixed]))
    return found
