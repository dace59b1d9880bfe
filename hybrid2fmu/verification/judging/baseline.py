"""Record what two FMUs gave, and hold later ones to it.

A baseline is a zip archive: ``index.json``, and one NumPy archive for each scenario. Format 2 adds what format 1
lacks: the units, the values of the switches, the reduced model's digest, and what its bounds allow in each scenario.
"""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.readers.npz import npz_bytes, parse_npz
from hybrid2fmu.formats.tables.text import parsing, require_file
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.si_units import is_same_unit
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.verification.judging.judge import ROLES
from hybrid2fmu.verification.judging.reduced_anew import Allowance, allowance, excess, l2_bound
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.fmu_file import ABSENT, FmuFile
from hybrid2fmu.verification.setup.results import ScenarioResult, Trace
from hybrid2fmu.verification.setup.switch_events import event_for
from hybrid2fmu.writing import PathLike, add_member

FORMAT = 2
_GROUPS = ("inputs", "outputs", "counters", "discrete")


class _Default(float):
    """A tolerance that the user did not give."""


DEFAULT_ATOL, DEFAULT_RTOL = _Default(1e-12), _Default(1e-6)


def _variables(file: FmuFile) -> dict[str, list[str]]:
    """The names that a host sees. The events that only stand for switches are not among them."""
    groups = (*_GROUPS, "parameters", "switches")
    return {
        group: [port.fmu_name for port in getattr(file, group) if port.reference != ABSENT.reference]
        for group in groups
    }


def _units(file: FmuFile) -> dict[str, str]:
    return {port.name: port.unit for port in (*file.inputs, *file.outputs, *file.parameters)}


@contextmanager
def recording(path: Path, bench: Bench) -> Iterator[Callable[[Trace], None]]:
    """A function that adds a trace to the baseline at ``path``, one at a time."""
    names: list[str] = []
    allowances: list[dict[str, Any] | None] = []
    with zipfile.ZipFile(path, "w") as archive:

        def add(trace: Trace) -> None:
            keys = ("start", "steps", "inputs", "firings", "parameters", "switches")
            arrays = {key: value for key in keys if (value := getattr(trace.plan, key)) is not None}
            for role in ROLES:
                arrays |= {f"{role}_{key}": getattr(getattr(trace, role), key) for key in ("outputs", "discrete")}
            add_member(archive, f"{len(names)}.npz", npz_bytes(arrays))
            names.append(trace.plan.name.removeprefix("baseline: "))
            allowances.append(asdict(own) if (own := allowance(bench, trace.plan)) else None)

        yield add
        index = {"format": FORMAT, "scenarios": names, "allowances": allowances, **_variables(bench.original)}
        index |= {"units": {role: list(_units(file).values()) for role, file in zip(ROLES, bench.files, strict=True)}}
        index |= {"reduced_digest": bench.reduced.digest, "error_bound": l2_bound(bench)}
        if record := bench.record:
            index |= {"method": record.method, "orders": dict(record.orders), "peak_bounds": record.peak_bounds}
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
    """A recorded baseline. An output matches within ``atol`` plus ``rtol`` times its largest recorded value.

    A reduced model that was built anew is another model, since solvers and machines differ. Unless the user gave a
    tolerance, it is held only to what its bounds and the recorded ones allow.
    """

    def __init__(self, path: PathLike, bench: Bench, atol: float, rtol: float) -> None:
        self.path, self.bench, self.file, self.atol, self.rtol = Path(path), bench, bench.original, atol, rtol
        self.has_reduced_changed = False
        with located(path):
            require_file(self.path)
            with parsing("baseline"):
                self.archive = zipfile.ZipFile(self.path)
                self._read_index(json.loads(_member(self.archive, "index.json")))

    def _read_index(self, index: dict[str, Any]) -> None:
        if index["format"] not in (1, FORMAT):
            raise InputError(f"format is {index['format']}, and this version reads up to {FORMAT}. Upgrade hybrid2fmu.")
        self.method, self.orders = _method(index), dict(index.get("orders", {}))
        self.names = [f"baseline: {name}" for name in index["scenarios"]]
        self.allowances: list[Allowance | None] | None = None
        """None for format 1, whose reduced model is taken to have had the bounds of the present one."""
        self.changed_units: list[str] = []
        self.is_other_model = False
        has_bounds = l2_bound(self.bench) is not None
        if index["format"] == 1:
            now = {group: [port.name for port in getattr(self.file, group)] for group in _GROUPS}
            now["counters"] = now["counters"][: len(index["counters"])] if self.file.switches else now["counters"]
        else:
            now = _variables(self.file)
        if any(index[group] != names for group, names in now.items()):
            raise InputError("it was recorded from FMUs with other variables. Record it again.")
        if index["format"] == FORMAT:
            pairs = zip(self.names, index["allowances"], strict=True)
            self.allowances = [own and self._checked(Allowance(**own)) for _, own in pairs]
            self.is_other_model = index["reduced_digest"] != self.bench.reduced.digest
            has_bounds = has_bounds and self.is_other_model and index["error_bound"] is not None
            for role, file in zip(ROLES, self.bench.files, strict=True):
                self.changed_units += [
                    f"The {role} FMU has {name} in {unit or 'no unit'}, and the baseline has it in {old or 'no unit'}."
                    for (name, unit), old in zip(_units(file).items(), index["units"][role], strict=True)
                    if not is_same_unit(unit, old)
                ]
        self.goes_by_bounds = has_bounds and isinstance(self.atol, _Default) and isinstance(self.rtol, _Default)

    def _checked(self, own: Allowance) -> Allowance:
        peaks = own.peaks and [float(peak) for peak, _ in zip(own.peaks, self.file.outputs, strict=True)]
        return Allowance(int(own.steps), float(own.l2), peaks)

    def objections(self) -> list[str]:
        """The reasons to fail that no scenario gave, and how to restore a reduced model that was chosen otherwise."""
        found = [f"{self.changed_units[0]} If that is meant, record a new baseline."] if self.changed_units else []
        record = self.bench.record
        if self.goes_by_bounds or not (self.has_reduced_changed and record):
            return found
        options = [f"--method {self.method}"] if record.method != self.method else []
        if self.orders and self.orders != dict(record.orders):
            distinct, by_mode = set(self.orders.values()), ",".join(f"{name}={r}" for name, r in self.orders.items())
            options.append(f"--order {distinct.pop() if len(distinct) == 1 else by_mode}")
        remedy = f"The baseline is of another reduced model. Reduce with {' '.join(options)} to restore that one"
        same = "If the model was not meant to change, reduce it with the very options that the baseline was made with."
        return [*found, f"{remedy}, or record a new baseline." if options else same]

    def notes(self) -> list[str]:
        """That the reduced model is a different one, if it was held to its bounds for that reason."""
        if not (self.goes_by_bounds and (self.is_other_model or self.has_reduced_changed)):
            return []
        sizes = max(self.orders.values(), default=0), self.bench.reduced.model and self.bench.reduced.model.size
        states = f", with {sizes[1]} states where that had {sizes[0]}" if sizes[0] not in (0, sizes[1]) else ""
        allowed = "twice its own bounds" if self.allowances is None else "the sum of both models' bounds"
        return [
            f"The reduced model is a different model from the baseline's{states}. So it is held to the baseline within "
            f"{allowed}, and the original strictly. Give --rtol to hold both strictly."
        ]

    def _arrays(self, number: int) -> dict[str, Any]:
        with located(self.path), parsing("baseline"):
            arrays = parse_npz(_member(self.archive, f"{number}.npz"))
            count, widths = len(arrays["steps"]), {group: len(getattr(self.file, group)) for group in _GROUPS}
            firings = arrays["firings"] = arrays["firings"].astype(int)
            shapes = {"steps": (count,), "inputs": (count, widths["inputs"]), "firings": (len(firings), 2)}
            shapes |= {f"{role}_{key}": (count + 1, widths[key]) for role in ROLES for key in ("outputs", "discrete")}
            shapes |= {"switches": (len(firings), len(self.file.switches) or 1)} if "switches" in arrays else {}
            is_whole = all(arrays[key].shape == shape for key, shape in shapes.items())
            if is_whole and "switches" in arrays and self.file.switching:
                # The values are what was recorded. The modes that they choose may be others now.
                events = (event_for(self.file, tuple(map(int, position))) for position in arrays["switches"])
                firings[:, 1] = list(map(self.file.events.index, events))
            in_range = (firings >= 0).all() and (firings < [count, widths["counters"]]).all()
            if not (is_whole and count and in_range and (np.diff(firings[:, 0]) >= 0).all()):
                raise ValueError(f"scenario {number + 1} is damaged")
            return arrays | {"start": arrays["start"].item()}

    def plans(self) -> Iterator[Plan]:
        """The recorded scenarios, step for step."""
        for number, name in enumerate(self.names):
            arrays = self._arrays(number)
            plan = Plan(name, arrays["start"], arrays["steps"], arrays["inputs"], arrays["firings"])
            yield replace(plan, parameters=arrays.get("parameters"), switches=arrays.get("switches"))

    def compared(self, number: int, result: ScenarioResult) -> ScenarioResult:
        """The result of that scenario, failed if it differs from the record."""
        trace, arrays = result.trace, self._arrays(number)
        if trace is None:
            return result
        strict = (("original", "discrete"), ("original", "outputs"), ("reduced", "discrete"))
        fault = next(filter(None, (self._difference(trace, arrays, role, key) for role, key in strict)), "")
        if not fault and (fault := self._difference(trace, arrays, "reduced", "outputs")):
            self.has_reduced_changed = True
            fault = self._excess(number, trace, arrays["reduced_outputs"]) if self.goes_by_bounds else fault
        return replace(result, status="failed", message=f"{fault} {result.message}".strip()) if fault else result

    def _tolerance(self, recorded: Array) -> Array:
        return np.asarray(self.atol + self.rtol * np.abs(recorded).max(axis=0))

    def _difference(self, trace: Trace, arrays: dict[str, Any], role: str, key: str) -> str:
        """A sentence on the first sample that differs by more than the tolerance."""
        then, now = arrays[f"{role}_{key}"], getattr(getattr(trace, role), key)
        wrong = np.argwhere(~(np.abs(now - then) <= (self._tolerance(then) if key == "outputs" else 0)))
        if not len(wrong):
            return ""
        sample, column = wrong[0]
        return (
            f"At time {trace.plan.times[sample]:g} the {role} FMU's {getattr(self.file, key)[column].name} is "
            f"{now[sample, column]:.9g}, and the baseline has {then[sample, column]:.9g}."
        )

    def _excess(self, number: int, trace: Trace, recorded: Array) -> str:
        """Outside the conditions of either model's bounds, nothing limits how far the two may differ."""
        new = allowance(self.bench, trace.plan)
        old = new if self.allowances is None else self.allowances[number]
        if old is None or new is None:
            return ""
        return excess(self.bench, trace.plan, trace.reduced.outputs - recorded, old, new, self._tolerance(recorded))
