"""Models and scenarios for the tests, and answers that are worked out without the package's own code."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, expm

import hybrid2fmu as h

ROOT = Path(__file__).parent.parent
MODELS = ROOT / "models"


@cache
def example(name, ranged=False):
    """By default without its inputs' ranges, which spares every reduction the search for peak bounds."""
    model = h.load(MODELS / f"{name}.toml")
    return model if ranged else model.replace(inputs=[replace(one, min=None, max=None) for one in model.inputs])


def gosea_with(tau):
    """The paper's example with its resets divided by ``tau``."""
    model = example("gosea")
    return model.replace(transitions=[replace(step, reset=step.reset * 3 / tau) for step in model.transitions])


def random_model(seed, sizes=(2, 6), modes=3, decades=0, contraction=0.8):
    """Modes that dissipate |x|², resets that contract it, and then states in random units."""
    random, units = np.random.default_rng(seed), np.random.default_rng(seed + 1)
    sizes = random.integers(sizes[0], sizes[1] + 1, modes)
    scales = [10 ** units.uniform(-decades, decades, size) for size in sizes]
    built, transitions = {}, []
    for number, (size, scale) in enumerate(zip(sizes, scales, strict=True)):
        spin, basis = random.normal(size=(size, size)) / size**0.5, np.linalg.qr(random.normal(size=(size, size)))[0]
        A = 2 * (spin - spin.T) - (basis * 10 ** random.uniform(-0.5, 1.2, size)) @ basis.T
        B, C, D = (random.normal(size=shape) for shape in ((size, 2), (2, size), (2, 2)))
        built[f"m{number}"] = h.Mode(
            A * scale[:, None] / scale, B * scale[:, None], C / scale, D, output=f"o{number % 2}"
        )
        for event in range(2):
            target = (number + 1 + 2 * event) % modes
            M = random.normal(size=(sizes[target], size))
            M *= contraction / np.linalg.norm(M, 2) * scales[target][:, None] / scale
            transitions.append(h.Transition(f"m{number}", f"e{event}", f"m{target}", M))
    return h.HybridModel(f"random{seed}", built, transitions)


def chain(size, cooled=()):
    """The sparse conductance matrix of a rod that is cooled at its left end, and at the ``cooled`` nodes."""
    diagonal = np.full(size, -2.0)
    diagonal[-1] = -1
    diagonal[list(cooled)] -= 2 / size
    return sparse.diags_array([np.ones(size - 1), diagonal, np.ones(size - 1)], offsets=[-1, 0, 1]).tocsr() * size**2


def rod(size, modes=2):
    """A switched system: a heated rod with a fan at one of several places."""
    B, C = np.eye(size, 1, -size // 3) * size, np.eye(size)[[size // 5, -1]]
    places = np.linspace(size - 1, size // 2, modes - 1).astype(int)
    return h.HybridModel(
        "rod", {f"fan{k}": h.Mode(chain(size, places[k - 1 : k] if k else ()), B, C) for k in range(modes)}
    )


def contact(half):
    """Two rods whose end nodes merge into one, and part again."""
    A = block_diag(chain(half).toarray(), chain(half).toarray()[::-1, ::-1])
    up = np.delete(np.eye(2 * half), half, axis=1)
    up[half, half - 1] = 1
    down, B, C = np.linalg.pinv(up).round(12), np.eye(2 * half, 1, -1) * half, np.eye(2 * half)[[half // 2, -2]]
    modes = {"apart": h.Mode(A, B, C), "touching": h.Mode(down @ A @ up, down @ B, C @ up)}
    steps = [h.Transition("apart", "touch", "touching", down), h.Transition("touching", "part", "apart", up)]
    return h.HybridModel("contact", modes, steps)


def pumped():
    """Two stable oscillators, with a fast third state, that switching can pump up."""
    modes = {
        name: h.Mode([[0, 1, 0], [-stiffness, -0.2, 0.1], [0, 0, -9]], [0, 1, 1], [1, 0, 0.1])
        for name, stiffness in (("soft", 1), ("stiff", 4))
    }
    return h.HybridModel("pumped", modes)


def random_scenario(model, seed, rows=60, step=0.1, dwell_time=0.0):
    """Irregular rows. Without a dwell time some share their time, so events come at one instant too."""
    random = np.random.default_rng(seed)
    time = np.cumsum(random.exponential(step, rows) * (random.random(rows) > (0 if dwell_time else 0.2)))
    events, free_at = [], 0.0
    for now in time:
        fires = model.events and now >= free_at and random.random() < 0.4
        events.append(random.choice(model.events) if fires else "")
        free_at = now + dwell_time if fires else free_at
    return h.Scenario(time, random.normal(size=(rows, len(model.inputs))), events)


def error_norm(original, reduced, scenario, parts=24):
    """‖y − ŷ‖ by Gauss quadrature on plain matrix exponentials."""
    nodes, weights = np.polynomial.legendre.leggauss(parts)
    outputs = []
    for model in (original, reduced):
        name, state, samples = model.initial_mode, model.initial_state, []
        for step, held, event in zip(np.diff(scenario.time), scenario.inputs, scenario.events, strict=False):
            if move := model.table.get((name, event)):
                name, state = move.target, move.matrix(len(state)) @ state
            mode = model.modes[name]
            generator = np.vstack([np.hstack(mode.explicit), np.zeros((len(held), mode.size + len(held)))])
            times = np.append((nodes + 1) / 2, 1) * step
            points = expm(generator * times[:, None, None]) @ np.append(state, held)
            samples.append(points[:-1] @ np.hstack([mode.C, mode.D]).T * np.sqrt(weights * step / 2)[:, None])
            state = points[-1, : mode.size]
        outputs.append(np.array(samples))
    return np.linalg.norm(outputs[0] - outputs[1])


def worst_mode_error(original, reduced):
    """The largest error of any mode's frequency response, on a grid through every resonance, by plain solves."""
    largest = 0.0
    for name in original.reachable:
        modes = original.modes[name], reduced.modes[name]
        poles = np.concatenate([np.linalg.eigvals(mode.explicit[0]) for mode in modes])
        sizes = np.abs(poles)
        for w in (0, *np.geomspace(sizes.min() / 10, sizes.max() * 10, 40), *poles.imag[poles.imag > 0][:60]):
            first, second = (
                m.C @ np.linalg.solve(1j * w * np.eye(m.size) - m.explicit[0], m.explicit[1]) + m.D for m in modes
            )
            largest = max(largest, np.linalg.norm(first - second, 2))
    return largest


def assert_gramians(model, certificate):
    """The inequalities of the paper, by plain eigenvalues in the model's units."""
    number = {name: index for index, name in enumerate(model.modes, 1)}
    for name in model.reachable:
        (A, B), C = model.modes[name].explicit, model.modes[name].C
        A = A + certificate.decay * np.eye(len(A))
        for F, G, X in ((A, B, certificate.P[number[name]]), (A.T, C.T, certificate.Q[number[name]])):
            np.linalg.cholesky(X)
            assert np.linalg.eigvalsh(F @ X + X @ F.T + G @ G.T)[-1] <= 1e-14 * np.linalg.norm(F) * np.linalg.norm(X)
    for step in model.live_transitions:
        M = step.matrix(model.modes[step.source].size) / certificate.jump_gain**0.5
        before, after = number[step.source], number[step.target]
        for F, X, Y in (
            (M, certificate.P[before], certificate.P[after]),
            (M.T, certificate.Q[after], certificate.Q[before]),
        ):
            assert np.linalg.eigvalsh(F @ X @ F.T - Y)[-1] <= 1e-13 * np.linalg.norm(Y)


def assert_sound(model, reduction, seed=0, step=0.1):
    """The certificate holds, ``check`` agrees, and a simulation stays within the bound."""
    record, small = reduction.record, reduction.model
    assert_gramians(model, reduction.certificate)
    assert h.check(model, small, reduction.certificate).error_bound <= record.error_bound * (1 + 1e-9)
    assert all(np.linalg.eigvals(small.modes[name].A).real.max() < 0 for name in model.reachable)
    scenario = random_scenario(model, seed, 40, step, record.dwell_time)
    size = np.sqrt(scenario.input_norm**2 + record.initial_energy)
    assert error_norm(model, small, scenario) <= (record.error_bound + 1e-11) * size
    assert h.simulate(model, scenario).discrete_outputs == h.simulate(small, scenario).discrete_outputs
    assert worst_mode_error(model, small) <= record.error_bound + 1e-11


HOSTILE = 'a "b" \'c\' \\ {{ 1 + 1 }} {% x %} </script><img src=x onerror=alert(1)> & */ """ %s # $x$ é\n\tend'


def hostile_model():
    """Every piece of free text holds what could break out of Python, C, Modelica, XML, HTML or CSV."""
    model = example("gosea")
    name = {old: f"={old} {HOSTILE}" for old in model.modes}
    return model.replace(
        name=HOSTILE,
        description=HOSTILE,
        modes={name[old]: mode.replace(output=f"{HOSTILE}{old}") for old, mode in model.modes.items()},
        transitions=[replace(step, source=name[step.source], target=name[step.target]) for step in model.transitions],
        initial_mode=name[model.initial_mode],
        inputs=[h.Signal("x", HOSTILE, HOSTILE)],
        outputs=[h.Signal("after", "m", HOSTILE)],
    )
