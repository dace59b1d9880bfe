"""Record what two FMUs gave, and hold later ones to it.

A baseline is a zip archive: ``index.json``, and one NumPy archive for each scenario.
"""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.readers.npz import npz_bytes, parse_npz
from hybrid2fmu.formats.tables.text import parsing, require_file
from hybrid2fmu.verification.judging.judge import ROLES
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.fmu_file import FmuFile
from hybrid2fmu.verification.setup.plan import Plan
from hybrid2fmu.verification.setup.results import ScenarioResult, Trace
from hybrid2fmu.writing import PathLike, add_member

FORMAT = 1
_GROUPS = ("inputs", "outputs", "counters", "discrete")


def _variables(file: FmuFile) -> dict[str, list[str]]:
    return {group: [port.name for port in getattr(file, group)] for group in _GROUPS}


@contextmanager
def recording(path: Path, bench: Bench) -> Iterator[Callable[[Trace], None]]:
    """A function that adds a trace to the baseline at ``path``, one at a time."""
    names: list[str] = []
    with zipfile.ZipFile(path, "w") as archive:

        def add(trace: Trace) -> None:
            arrays = {key: getattr(trace.plan, key) for key in ("start", "steps", "inputs", "firings")}
            arrays |= {} if trace.plan.parameters is None else {"parameters": trace.plan.parameters}
            for role in ROLES:
                arrays |= {f"{role}_{key}": value for key, value in vars(getattr(trace, role)).items()}
            add_member(archive, f"{len(names)}.npz", npz_bytes(arrays))
            names.append(trace.plan.name.removeprefix("baseline: "))

        yield add
        index = {"format": FORMAT, "scenarios": names, **_variables(bench.original)}
        if record := bench.record:
            index |= {"method": record.method, "orders": dict(record.orders)}
        add_member(archive, "index.json", json.dumps(index))


def recorded_method(path: PathLike) -> str:
    """The ``method`` of the reduction that a baseline was recorded from. One that names none is of the paper's."""
    with located(path):
        require_file(Path(path))
        with parsing("baseline"), zipfile.ZipFile(path) as archive:
            return _method(json.loads(_member(archive, "index.json")))


def _method(index: dict[str, Any]) -> str:
    return str(index["method"]) if index.get("method") in ("auto", "scaled") else "paper"


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    limits.require(archive.getinfo(name).file_size, limits.FILE_BYTES, "bytes", "Record it again.")
    return archive.read(name)


class Baseline:
    """A recorded baseline. An output matches within ``atol`` plus ``rtol`` times its largest recorded value."""

    def __init__(self, path: PathLike, file: FmuFile, atol: float, rtol: float) -> None:
        self.path, self.file, self.atol, self.rtol = Path(path), file, atol, rtol
        with located(path):
            require_file(self.path)
            with parsing("baseline"):
                self.archive = zipfile.ZipFile(self.path)
                index = json.loads(_member(self.archive, "index.json"))
                if index["format"] != FORMAT:
                    raise InputError(
                        f"format is {index['format']}, and this version reads {FORMAT}. Upgrade hybrid2fmu."
                    )
                self.method, self.orders = _method(index), dict(index.get("orders", {}))
                self.has_failed = False
                self.names = [f"baseline: {name}" for name in index["scenarios"]]
                if any(index[group] != names for group, names in _variables(file).items()):
                    raise InputError("it was recorded from FMUs with other variables. Record it again.")

    def advice(self, bench: Bench) -> list[str]:
        """If the comparison failed and the reduced model was chosen in another way: how to restore the old one."""
        record = bench.record
        if not (self.has_failed and record):
            return []
        options = [f"--method {self.method}"] if record.method != self.method else []
        if self.orders and self.orders != dict(record.orders):
            distinct, by_mode = set(self.orders.values()), ",".join(f"{name}={r}" for name, r in self.orders.items())
            options.append(f"--order {distinct.pop() if len(distinct) == 1 else by_mode}")
        remedy = f"The baseline is of another reduced model. Reduce with {' '.join(options)} to restore that one"
        same = "If the model was not meant to change, reduce it with the very options that the baseline was made with."
        return [f"{remedy}, or record a new baseline." if options else same]

    def _arrays(self, number: int) -> dict[str, Any]:
        with located(self.path), parsing("baseline"):
            arrays = parse_npz(_member(self.archive, f"{number}.npz"))
            count, widths = len(arrays["steps"]), {group: len(getattr(self.file, group)) for group in _GROUPS}
            shapes = {"steps": (count,), "inputs": (count, widths["inputs"]), "firings": (len(arrays["firings"]), 2)}
            shapes |= {f"{role}_{key}": (count + 1, widths[key]) for role in ROLES for key in ("outputs", "discrete")}
            firings, is_whole = (arrays["firings"], all(arrays[key].shape == shape for key, shape in shapes.items()))
            in_range = (firings >= 0).all() and (firings < [count, widths["counters"]]).all()
            if not (
                is_whole and count and in_range and (np.diff(firings[:, 0]) >= 0).all() and arrays["start"].size == 1
            ):
                raise ValueError(f"scenario {number + 1} is damaged")
            return arrays

    def plans(self) -> Iterator[Plan]:
        """The recorded scenarios, step for step."""
        for number, name in enumerate(self.names):
            arrays = self._arrays(number)
            plan = Plan(name, arrays["start"].item(), arrays["steps"], arrays["inputs"], arrays["firings"].astype(int))
            yield replace(plan, parameters=arrays.get("parameters"))

    def compared(self, number: int, result: ScenarioResult) -> ScenarioResult:
        """The result of that scenario, failed if it differs from the record."""
        trace, arrays = result.trace, self._arrays(number)
        if trace is None:
            return result
        for role in ROLES:
            now, outputs = getattr(trace, role), arrays[f"{role}_outputs"]
            allowed = self.atol + self.rtol * np.abs(outputs).max(axis=0)
            for key, tolerance in (("discrete", 0), ("outputs", allowed)):
                then, values = arrays[f"{role}_{key}"], getattr(now, key)
                if len(wrong := np.argwhere(~(np.abs(values - then) <= tolerance))):
                    sample, column = wrong[0]
                    name = getattr(self.file, key)[column].name
                    message = (
                        f"At time {trace.plan.times[sample]:g} the {role} FMU's {name} is "
                        f"{values[sample, column]:.9g}, and the baseline has {then[sample, column]:.9g}."
                    )
                    self.has_failed = True
                    return replace(result, status="failed", message=f"{message} {result.message}".strip())
        return result
