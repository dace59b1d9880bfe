"""Random models in random units, and a simulation of their own in ordinary units to hold each claim against."""

from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, expm, matrix_balance

import hybrid2fmu as h
from tests.samples import chain

KINDS = ("resets", "kept poles", "coupled poles", "dead", "offsets", "singular E", "projection", "guards", "samples")
STEP, ROWS = 0.125, 80
ROUND_OFF = 1e-9
"""Of the outputs' size: what the simulation itself, and the rounding of the rescaled file, may add."""


def dissipative(random, size):
    spin, basis = random.normal(size=(size, size)), np.linalg.qr(random.normal(size=(size, size)))[0]
    return (spin - spin.T) / 2 - (basis * 10 ** random.uniform(-0.3, 1.2, size)) @ basis.T


def ordinary(kind, random):
    """The matrices [A, B, C, D] of each mode in units near 1, and the other arguments of the model."""
    size, count, more = int(random.integers(3, 6)), int(random.integers(1, 3)), {}
    count = 2 if kind in ("guards", "coupled poles") else count
    flows = [dissipative(random, size) for _ in range(count)]
    if kind in ("kept poles", "coupled poles", "dead"):
        lasting = ([[0]], [[0, 1], [0, 0]], [[0, 2], [-2, 0]], [[0.1]])[random.integers(4)]
        flows = [block_diag(A, lasting) for A in flows]
        if kind == "coupled poles" or count == 1:  # one entry, of any size, that the other mode lacks
            ends = [int(random.integers(size)), size]
            flows[-1][tuple(random.permutation(ends))] = (kind != "dead") * 10 ** random.uniform(-3, 0)
    if kind == "projection":
        flows = [chain(64, [63] * k).toarray() / 20 for k in range(count)]
    whole = len(flows[0])
    B, C = (random.normal(size=shape) * (random.random(shape) < 0.8) for shape in ((whole, 2), (2, whole)))
    B[0], C[:, 1] = 1, 1
    if kind == "dead":
        C[:, size:] = 0
    if kind == "projection":
        B, C = np.eye(64)[:, [3, 30]] * 10, np.eye(64)[[8, 50]]
    T = np.eye(whole)
    if kind == "dead" or (kind == "kept poles" and random.random() < 0.5):
        T = np.linalg.qr(random.normal(size=(whole, whole)))[0]
    modes = [[T @ A @ T.T, T @ B, C @ T.T, np.zeros((2, 2))] for A in flows]
    if kind == "samples":
        more["sample_time"] = STEP
        for mode in modes:
            mode[0] = expm(mode[0] * STEP)
    if kind == "offsets":
        modes = [[A, np.column_stack([B, random.normal(size=size)]), C, np.eye(2, 3, 2)] for A, B, C, _ in modes]
    if kind == "resets":
        M = random.normal(size=(size, size))
        more["reset"] = 0.8 * M / np.linalg.norm(M, 2)
    if kind == "kept poles" and random.random() < 0.3:
        more["reset"] = (T * (np.arange(whole) < size)) @ T.T
    return modes, more | {"start": random.normal(size=whole) * (random.random() < 0.3)}


@dataclass(frozen=True)
class Units:
    """The factors on each state, input and output, and on time."""

    states: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    time: float


def written(kind, modes, more, units, seed):
    """The model as a user with these units would write it."""
    s, built, random = units.states, {}, np.random.default_rng(seed)
    rate, signals = 1 if kind == "samples" else 1 / units.time, np.append(units.inputs, 1)[: modes[0][1].shape[1]]
    reads, feeds, mixing = random.normal(size=(3, len(modes[0][0])))
    for number, (A, B, C, D) in enumerate(modes):
        E, rows = np.eye(len(A)), s
        if kind == "singular E":  # one more variable z = reads · x, through which a part of A goes
            A = np.block([[A - np.outer(feeds, reads), feeds[:, None]], [reads, -1]])
            B, C, E = np.pad(B, ((0, 1), (0, 0))), np.pad(C, ((0, 0), (0, 1))), np.pad(E, (0, 1))
            if seed % 2:  # no zero row of E shows it
                E, A, B = (np.vstack([part[:-1], part[-1] + mixing @ part[:-1]]) for part in (E, A, B))
            rows = s[::-1]
        if kind == "projection":  # in these units the energy is xᵀ E x
            rows = 1 / s
        A, B = rate * rows[:, None] * A / s, rate * rows[:, None] * B / signals
        C, D, E = units.outputs[:, None] * C / s, units.outputs[:, None] * D / signals, rows[:, None] * E / s
        offsets = {"offset": B[:, 2], "output_offset": D[:, 2]} if kind == "offsets" else {}
        A, E = (sparse.csr_array(part) if kind == "projection" else part for part in (A, E))
        built[f"m{number}"] = h.Mode(A, B[:, :2], C, D[:, :2], None if rows is s else E, **offsets)
    reset = s[:, None] * more["reset"] / s if "reset" in more else None
    steps = [h.Transition(name, "next", f"m{(k + 1) % len(built)}", reset) for k, name in enumerate(built)]
    if kind == "guards":
        steps = [replace(steps[0], when=f"y1 >= {float(units.outputs[0])!r}"), replace(steps[1], after=units.time)]
    start = np.append(more["start"], [reads @ more["start"]] * (kind == "singular E")) * s
    inputs = [h.Signal(f"u{k}", min=-own, max=own) for k, own in enumerate(units.inputs)]
    sample_time = more["sample_time"] * units.time if kind == "samples" else None
    return h.HybridModel("m", built, steps, inputs=inputs, initial_state=start, sample_time=sample_time)


def in_ordinary_units(reduced, units):
    """As ``ordinary`` gives them, with the resets by mode. The states stay as they are."""
    rate, modes = 1 if reduced.sample_time else units.time, []
    for mode in reduced.modes.values():
        B, D = np.column_stack([mode.B * units.inputs, mode.offset]), mode.D * units.inputs
        D = np.column_stack([D, mode.output_offset])
        modes.append([rate * mode.A, rate * B, mode.C / units.outputs[:, None], D / units.outputs[:, None]])
    resets = [step.matrix(reduced.modes[step.source].size) for step in reduced.transitions]
    return modes, resets, reduced.initial_state


def outputs(modes, resets, state, inputs, events, is_sampled):
    """At the Gauss points of each step, with their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(1 if is_sampled else 12)
    maps = []
    for A, B, _, _ in modes:
        generator = np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0)))
        times = np.append((nodes + 1) / 2, 1) * STEP
        # A model that is kept whole has its states in their random units, which the exponential must not see.
        even, (scale, _) = matrix_balance(generator, permute=False, separate=True)
        flows = expm(even * times[:, None, None]) * scale[:, None] / scale
        maps.append(np.array([np.eye(len(generator)), generator]) if is_sampled else flows)
    number, found = 0, []
    for held, fires in zip(inputs, events, strict=True):
        if fires:
            number, state = (number + 1) % len(modes), resets[number] @ state
        _, B, C, D = modes[number]
        points = maps[number] @ np.append(state, np.append(held, 1)[: B.shape[1]])
        found.append(np.column_stack([points[:-1, : len(state)], np.tile([*held, 1][: B.shape[1]], (len(nodes), 1))]))
        found[-1], state = found[-1] @ np.hstack([C, D]).T, points[-1, : len(state)]
    return np.vstack(found), np.tile(weights * STEP / 2, len(inputs))


def closest_share(modes, more, reduced, record, units, random):
    """The largest share of any claim that two runs reach: one with steady inputs, and one with random ones."""
    size, share = len(modes[0][0]), 0.0
    original = modes, [more.get("reset", np.eye(size))] * len(modes), more["start"]
    for inputs in (np.ones((ROWS, 2)), random.choice([-1.0, 1.0], (ROWS // 4, 2)).repeat(4, axis=0)):
        events = random.random(ROWS) < random.choice([0.03, 0.5])
        (ours, weights), (theirs, _) = (
            outputs(*one, inputs, events, "sample_time" in more)
            for one in (original, in_ordinary_units(reduced, units))
        )
        errors = np.maximum(np.abs(ours - theirs) - ROUND_OFF * np.abs(ours).max(), 0) * units.outputs
        length = ROWS * STEP * units.time
        energy = np.square(inputs * units.inputs).sum() * STEP * units.time
        allowed = np.sqrt(energy + record.initial_energy + record.offset_power * length)
        norms = np.sqrt(weights @ errors**2 * units.time)
        pairs = [(np.linalg.norm(norms), record.error_bound * allowed)]
        pairs += zip(norms, np.array(list(record.output_bounds.values())) * allowed, strict=True)
        pairs += zip(errors.max(axis=0), (record.peak_bounds or {}).values(), strict=False)
        share = max(share, *(found / bound if bound else np.inf if found else 0.0 for found, bound in pairs))
    return share


@dataclass(frozen=True)
class Trial:
    """``share`` is above 1 for a false claim. ``drift`` is the factor by which the units moved the rescaled bound."""

    kind: str
    refusal: h.CertificationError | None = None
    share: float = 0.0
    drift: float = 1.0


def trial(seed):
    """Every other model of a kind has one unit for its inputs and one for its outputs, so the bound must rescale."""
    kind, random = KINDS[seed % len(KINDS)], np.random.default_rng(seed)
    modes, more = ordinary(kind, random)
    size, is_comparable = len(modes[0][0]) + (kind == "singular E"), seed // len(KINDS) % 2 == 0
    states, inputs, signals, (time,) = (10 ** random.uniform(-9, 9, count) for count in (size, 2, 2, 1))
    units = (
        Units(states, inputs[[0, 0]], signals[[0, 0]], time) if is_comparable else Units(states, inputs, signals, time)
    )
    options = {"order": 4 if "poles" in kind else 2} if is_comparable else {}
    options["refine"] = (None, False)[int(random.integers(2))]

    def reduced(units):
        model = written(kind, modes, more, units, seed // len(KINDS) // 2)
        with mock.patch("hybrid2fmu.reduction.policy.PROJECTED_FROM", 30):
            reduction = h.reduce(model, **options)
        return reduction.model, h.check(model, reduction.model, reduction.certificate)

    try:
        small, record = reduced(units)
    except h.CertificationError as refusal:
        return Trial(kind, refusal)
    drift = 1.0
    if is_comparable and record.error_bound:
        drift = (
            record.error_bound * inputs[0] / signals[0] / reduced(Units(*map(np.ones, (size, 2, 2)), 1))[1].error_bound
        )
    return Trial(kind, None, closest_share(modes, more, small, record, units, random), max(drift, 1 / drift))
