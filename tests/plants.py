"""Textbook switched plants, in the states and units that a user would have them in.

Every plant is passive in all its modes, or has one mode, so Gramians exist and a refusal is the solver's fault.
"""

from itertools import product

import numpy as np
from scipy import linalg, signal

import hybrid2fmu as h


def picks(size, *places):
    return np.eye(size)[list(places)]


def springs(rates):
    """The stiffness of a chain that is held at its first end."""
    links = np.eye(len(rates)) - np.eye(len(rates), k=-1)
    return links.T @ np.diag(rates) @ links


def first_order(E, flows, B, C):
    return h.HybridModel("plant", {f"m{k}": h.Mode(*map(np.linalg.inv(E).dot, (A, B)), C) for k, A in enumerate(flows)})


def second_order(M, dampings, K, B, C):
    """The state is (q, q')."""
    one = np.eye(len(M))
    flows = [np.block([[0 * K, one], [-K, -D]]) for D in dampings]
    return first_order(linalg.block_diag(one, M), flows, np.vstack([0 * B, B]), np.hstack([C, 0 * C]))


def damper(random, n=10):
    """A chain of masses, with a damper at its free end that is on or off."""
    M, K = np.diag(random.uniform(0.5, 2, n)), springs(random.uniform(0.5e4, 2e4, n))
    D, end = 2e-4 * K + 0.1 * M, picks(n, n - 1)
    return second_order(M, [D, D + random.uniform(20, 300) * end.T @ end], K, end.T, picks(n, n // 2))


def converter(random, n=6):
    """A boost converter between two filters, in henries and farads. Its switch joins them or parts them."""
    flows = []
    for closed in (1, 0):
        N = np.eye(n) - np.eye(n, k=-1)
        N[n // 2, n // 2] = closed
        flows.append(np.block([[-0.05 * np.eye(n), -N], [N.T, -np.diag(np.r_[np.full(n - 1, 1e-3), 0.1])]]))
    E = np.diag(10 ** random.uniform(-7, -4, 2 * n))
    return first_order(E, flows, picks(2 * n, 0).T, picks(2 * n, 0, 2 * n - 1))


def filters(random, n=3):
    """One mode: low-pass filters in series, each in companion form, with round-off where zeros belong."""
    series = signal.StateSpace([[-50.0]], [[50.0]], [[1.0]], [[0.0]])
    for _ in range(n):
        A, B, C, D = signal.tf2ss(*signal.butter(3, 10 ** random.uniform(-1, 2), analog=True))
        series = signal.StateSpace(np.where(A == 0, 1e-16 * random.normal(size=A.shape), A), B, C, D) * series
    return h.HybridModel("plant", {"only": h.Mode(series.A, series.B, series.C)})


def mixed(random, model):
    """The same model in dense states of unlike sizes, as identification or another reduction leaves them."""
    T = 10 ** random.uniform(-2, 2, (model.size, 1)) * np.linalg.qr(random.normal(size=(model.size,) * 2))[0]
    inverse = np.linalg.inv(T)
    modes = {name: h.Mode(T @ m.A @ inverse, T @ m.B, m.C @ inverse) for name, m in model.modes.items()}
    return model.replace(modes=modes)


def wing(random, n=14):
    """A cantilever beam in its bending modes, with two piezo patches that are each shunted or open."""
    numbers = (np.arange(n) + 0.5) * np.pi
    rates, slopes = 12 * numbers**2, [numbers * np.sin(numbers * random.uniform(0.1, 0.6)) for _ in range(2)]
    dampings = [
        np.diag(0.016 * rates)
        + sum(on * 0.8 * np.outer(slope, slope) for on, slope in zip(shunts, slopes, strict=True))
        for shunts in product((0, 1), repeat=2)
    ]
    tip = (-1.0) ** np.arange(n)[None]
    return second_order(np.eye(n), dampings, np.diag(rates**2), np.sin(0.7 * numbers)[:, None], tip)


def car(random, n=12):
    """A flexible body on two wheels, whose dampers have three settings."""
    M = np.diag([*random.uniform(60, 120, n), 38, 42])
    bending = np.diff(np.eye(n), 2, axis=0)
    struts, wheels = picks(n + 2, 1, n - 2) - picks(n + 2, n, n + 1), picks(n + 2, n, n + 1)
    body = linalg.block_diag(4e7 * bending.T @ bending, np.zeros((2, 2)))
    K = body + 3e4 * struts.T @ struts + 2e5 * wheels.T @ wheels
    dampings = [2e-4 * K + setting * struts.T @ struts for setting in (600, 1800, 5000)]
    return second_order(M, dampings, K, 2e5 * wheels.T, picks(n + 2, n // 2))


def tower(random, n=16):
    """A shear building on shaking ground, with friction braces on the lower floors that engage or slip."""
    M, K = np.diag(random.uniform(2e5, 4e5, n)), springs(np.linspace(6e8, 2e8, n))
    braces = springs(3e7 * (np.arange(n) < n // 3))
    D = 0.1 * M + 1e-3 * K
    return second_order(M, [D, D + braces], K, -M @ np.ones((n, 1)), picks(n, n - 1, 1))


def exchanger(random, n=25):
    """Two streams in counterflow and the wall between them, at two speeds of each pump."""
    one, upwind = np.eye(n), np.eye(n, k=-1) - np.eye(n)
    films = np.kron([[-90, 90, 0], [90, -150, 60], [0, 60, -60]], one) - np.kron(np.diag([0, 0.5, 0]), one)
    modes, E = {}, np.repeat([[800.0], [3000.0], [500.0]], n, axis=0) * random.uniform(0.8, 1.2, (3 * n, 1))
    for hot, cold in product((300, 1500), (200, 900)):
        A = films + linalg.block_diag(hot * upwind, 0 * one, cold * upwind.T)
        modes[f"{hot}_{cold}"] = h.Mode(
            A / E, picks(3 * n, 0, 3 * n - 1).T * [hot, cold] / E, picks(3 * n, n - 1, 2 * n)
        )
    return h.HybridModel("plant", modes)


def pipeline(random, n=18):
    """Water hammer in a pipe, in pascals and cubic metres a second, with an end valve at three openings."""
    E, N = np.diag(np.r_[random.uniform(4e5, 6e5, n), random.uniform(3e-10, 5e-10, n)]), np.eye(n) - np.eye(n, k=-1)
    leaks = [np.diag(np.r_[np.full(n - 1, 1e-11), opening]) for opening in (2e-9, 3e-8, 4e-7)]
    flows = [np.block([[-3e5 * np.eye(n), -N], [N.T, -G]]) for G in leaks]
    return first_order(E, flows, picks(2 * n, 0).T, picks(2 * n, 2 * n - 1))


def motor(random, n=8):
    """A DC motor on a torsion shaft, with a starting resistor that is in or out and a brake that is on or off."""
    E = np.diag([2e-3, *random.uniform(1e-3, 2e-2, n), *(1 / random.uniform(500, 5000, n - 1))])
    twist, flows = -np.diff(np.eye(n), axis=0), []
    for resistance, brake in product((0.3, 4.0), (0.0, 0.6)):
        friction = 1e-3 * np.eye(n) + 0.05 * twist.T @ twist + brake * np.diag(np.eye(n)[-1])
        A = linalg.block_diag(-resistance, np.block([[-friction, -twist.T], [twist, 0 * twist @ twist.T]]))
        A[0, 1], A[1, 0] = -0.4, 0.4
        flows.append(A)
    return first_order(E, flows, picks(2 * n, 0, n).T, picks(2 * n, 0, n))


def duct(random, n=24):
    """Sound in a duct with a side resonator, whose neck is open or nearly shut."""
    M, K = np.diag([*np.full(n, 0.05), 0.3]), linalg.block_diag(springs(random.uniform(2.5e6, 3.5e6, n)), 0.0)
    neck = picks(n + 1, n // 3) - picks(n + 1, n)
    K += 2e5 * neck.T @ neck
    D = 4e-6 * K + 2 * M + 30 * np.diag(np.eye(n + 1)[n - 1])
    return second_order(M, [D + drag * neck.T @ neck for drag in (10, 3000)], K, picks(n + 1, 0).T, picks(n + 1, n - 1))


def cell(random, n=40):
    """A porous electrode as a ladder over six decades of time, on a load and a balancing resistor that switch."""
    G = springs(np.r_[0, np.geomspace(500, 0.5, n - 1)]) + 1e-5 * np.eye(n)
    E = np.diag(np.geomspace(0.05, 2e3, n) * random.uniform(0.7, 1.3, n))
    flows = [-G - np.diag(load * np.eye(n)[0]) for load in (0.02, 0.3, 8.0)]
    return first_order(E, flows, picks(n, 0).T, picks(n, 0, n - 1))


def reactor(random, n=45):
    """A tubular reactor with A → B → C and axial dispersion, at two temperatures and two flows."""
    one, flows = np.eye(n), []
    for speed, rate in product((0.6, 1.5), (0.5, 2.0)):
        transport = speed * n * (np.eye(n, k=-1) - one) - springs(np.r_[0, np.full(n - 1, 0.01 * n * n)])
        flows.append(
            np.kron(np.eye(2), transport) + np.kron([[-rate, 0], [rate, -random.uniform(0.3, 0.5) * rate]], one)
        )
    return first_order(np.eye(2 * n), flows, n * picks(2 * n, 0).T, picks(2 * n, n - 1, 2 * n - 1))


def machines(random, n=15):
    """Generators on a meshed grid with an infinite bus. A stabiliser on two of them is in service or out."""
    lines = np.triu((random.random((n, n)) < 0.2) * random.uniform(1, 8, (n, n)), 2) + np.diag(np.full(n - 1, 5.0), 1)
    K = np.diag((lines + lines.T).sum(axis=1) + 4 * np.eye(n)[0]) - lines - lines.T
    M = np.diag(random.uniform(0.02, 0.06, n))
    dampings = [0.3 * M + np.diag(gain * picks(n, 3, n - 2).sum(axis=0)) for gain in (0, 0.3)]
    return second_order(M, dampings, K, picks(n, n - 1).T, picks(n, 2) - picks(n, n - 1))


OTHER_KINDS = [wing, car, tower, exchanger, pipeline, motor, duct, cell, reactor, machines]
