"""The order, the bounds and the CPU time of some thirty reductions, to hold a change of ``reduction/`` against.

    python -m benchmarks.safety_net record FILE.json [NAME ...]
    python -m benchmarks.safety_net compare BEFORE.json AFTER.json

It uses only the public API, so any release can record. ``safety_net_749f212.json`` is what that release recorded.
``compare`` fails on a new refusal, a higher order, or a bound that is more than 10 % looser.
"""

import json
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import hybrid2fmu as h
from benchmarks.measuring import data, row
from tests import plants, samples, solids

LOOSEST = 1.1


def shared(name, is_ranged=False):
    model = h.load(data() / "models" / f"{name}.toml")
    return model.replace(inputs=[replace(one, min=-1, max=1) for one in model.inputs]) if is_ranged else model


def example(name):
    return partial(samples.example, name, ranged=True)


def textbook(make):
    return lambda: make(np.random.default_rng(0))


CASES = {
    "battery": (example("battery"), {"order": 30}),
    "battery, default": (example("battery"), {}),
    "battery with a pump": (example("battery_pump"), {"order": 30}),
    "oven": (example("oven"), {"order": 5}),
    "oven, peak limit": (example("oven"), {"tolerance": {"core": 0.05}}),
    "oven, paper": (example("oven"), {"tolerance": 1e-4, "method": "paper"}),
    "gosea": (example("gosea"), {"order": 2}),
    "gosea, paper": (example("gosea"), {"order": 2, "method": "paper"}),
    "gosea, dwell time": (partial(shared, "gosea_tau1"), {"order": 2, "dwell_time": "auto"}),
    "hotplate": (example("hotplate"), {}),
    "clutch": (example("clutch"), {"order": 4}),
    "thermostat": (example("thermostat"), {}),
    "platoon": (partial(shared, "platoon", True), {"order": 6}),
    "rod60": (partial(shared, "rod60", True), {"order": 15}),
    "rod60, steady state": (partial(shared, "rod60"), {"tolerance": 1e-3, "match_dc": True}),
    "cdplayer": (partial(shared, "cdplayer", True), {"order": 20}),
    "house": (partial(shared, "house", True), {"order": 40}),
    "iss": (partial(shared, "iss"), {"order": 40}),
    "contact24": (partial(shared, "contact24"), {"order": 12}),
    "contact200": (partial(shared, "contact200"), {"order": 12}),
    "building": (partial(shared, "building_braced"), {"order": 10, "dwell_time": 3.5}),
    "building, horizon": (partial(shared, "building_braced"), {"order": 10, "horizon": 2.0}),
    "filtosc": (partial(shared, "filtosc"), {}),
    "rail371": (partial(shared, "rail371", True), {"order": 40}),
    "rail1357": (partial(shared, "rail1357"), {"order": 80}),
    "rail1357, no refining": (partial(shared, "rail1357"), {"order": 80, "refine": False}),
    "rooms": (partial(shared, "rooms"), {}),
    "rod of 900 states": (partial(samples.rod, 900), {"order": 10}),
    "block": (partial(solids.cooled_block, 20, 16, 10), {}),
    "girder": (partial(solids.girder, 700, (0.0, 20.0)), {}),
    **{make.__name__: (textbook(make), {}) for make in (plants.damper, plants.converter, plants.filters)},
    **{make.__name__: (textbook(make), {}) for make in (plants.car, plants.motor, plants.cell, plants.exchanger)},
}


def measured(make, options):
    model, start = make(), time.process_time()
    try:
        reduction = h.reduce(model, **options)
    except h.CertificationError as refusal:
        return {"refused": refusal.cause, "seconds": time.process_time() - start}
    seconds = time.process_time() - start
    h.check(model, reduction.model, reduction.certificate)
    bounds = {"L2": reduction.error_bound} | {
        f"peak {name}": own for name, own in (reduction.peak_bounds or {}).items()
    }
    return {"states": sum(reduction.orders.values()), "bounds": bounds, "seconds": seconds}


def record(path, names):
    found = {}
    for name in names or CASES:
        found[name] = measured(*CASES[name])
        path.write_text(
            "{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(own)}" for key, own in found.items()) + "\n}\n"
        )


def faults(before, after):
    """A bound may rise to meet a tolerance with fewer states, so bounds are compared only at the same order."""
    if "refused" in after or "refused" in before:
        return [] if "refused" in before else ["refused"]
    if after["states"] != before["states"]:
        return ["more states"] if after["states"] > before["states"] else []
    return [key for key, old in before["bounds"].items() if not after["bounds"].get(key, np.inf) <= LOOSEST * old]


def compare(before, after):
    row(
        "Model",
        "States in all modes",
        "L2 bound, over before",
        "Peak bounds, at worst",
        "CPU s",
        "Over before",
        "Faults",
    )
    has_faults = False
    for name in (name for name in before if name in after):
        old, new = before[name], after[name]
        ratios = [new.get("bounds", {}).get(key, np.inf) / (own or 1) for key, own in old.get("bounds", {}).items()]
        states = f"{old.get('states', 'refused')} to {new.get('states', 'refused')}"
        bounds = ratios[0] if ratios else "", max(ratios[1:], default="")
        row(name, states, *bounds, new["seconds"], new["seconds"] / old["seconds"], ", ".join(faults(old, new)))
        has_faults |= bool(faults(old, new))
    return int(has_faults)


if __name__ == "__main__":
    command, first, *rest = sys.argv[1:]
    if command == "record":
        record(Path(first), rest)
    else:
        sys.exit(compare(*(json.loads(Path(path).read_text()) for path in (first, *rest))))
