"""What a file says about its matrices: the kind and unit of time, delays, names, and where the state starts."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.foreign.sampling import Sampling
from hybrid2fmu.formats.readers.variables import OFFSETS, Damaged, Text, Variables, is_numeric, walk
from hybrid2fmu.model.matrices import Array, as_matrix, dense

Scope = tuple[str, Variables]
"""A struct and its path."""

_SAMPLE_TIME = r"ts|dt|tsamp(le)?|sampl(e|ing)(time|period|interval|rate|freq(uency)?)|(is)?discrete(time)?|isdt(ime)?"
_KIND_OF_TIME = r"(time)?(domain|base)|(system|model|time)?(type|kind)|time"
_DELAY = r"(input|output|io|internal|transport|time)?delay(s|matrix)?|deadtimes?"
_METADATA = r"meta(data)?|info|attrs|attributes"
_LISTS = {"input": "u|inputs?|controls?", "output": "y|outputs?", "state": "x|states?", "mode": "modes?"}
_LISTED = "names?|labels?|units?|descriptions?"
_SECONDS = {
    "ns|nanoseconds?": 1e-9,
    "[uµμ]s|microseconds?": 1e-6,
    "ms|milliseconds?": 1e-3,
    "|s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 86400.0,
    "weeks?": 604800.0,
}


def joined(path: str, name: str) -> str:
    """The path of a field."""
    return f"{path}.{name}" if path else name


def strings(value: Any) -> list[str] | None:
    """The rows of a character matrix, or the entries of a cell of strings."""
    if isinstance(value, Text):
        return [row.split("\0")[0].strip() for row in value.rows]
    if isinstance(value, list) and value and all(isinstance(item, Text) and len(item.rows) <= 1 for item in value):
        return ["".join(item.rows).strip() for item in value]
    return None


def _is_set(value: Any) -> bool:
    """Whether anything in ``value`` differs from zero, false and empty."""
    for _, item in walk(value):
        if isinstance(item, Damaged) or (is_numeric(item) and (item != 0).sum()):
            return True
        if isinstance(item, Text) and not re.fullmatch(r"[0.]*|false|no|none|continuous", "".join(item.rows), re.I):
            return True
    return False


def _is_period(value: Any) -> bool:
    """Whether it is one positive number. True and −1 stand for a sample time that is not known."""
    is_number = isinstance(value, np.ndarray) and value.size > 0 and value.dtype.kind in "iuf"
    if is_number and value.min() != value.max() and value.min() >= 0:
        raise InputError("the modes differ in their sample time. Resample them to one (d2d in MATLAB).")
    return bool(is_number and 0 < value.flat[0] < np.inf)


class Marks:
    """The variables around one set of matrices, nearest first. ``used`` collects the paths of those that count."""

    def __init__(self, scopes: Sequence[Scope], affix: str = "", other_affixes: Collection[str] = ()) -> None:
        self.affix, self.used = affix.lower(), set[str]()
        self.others = {other.lower() for other in other_affixes} - {self.affix, ""}
        self.scopes: list[Scope] = []
        self.ignores_sampling = False
        """Set where a sample time belongs to another set of matrices."""
        for path, node in scopes:
            inner = [key for key in node if isinstance(node[key], dict) and re.fullmatch(_METADATA, key, re.I)]
            self.scopes += [(path, node), *((joined(path, key), node[key]) for key in inner)]

    def _named(self, pattern: str) -> list[tuple[str, Any]]:
        """The matches of the nearest struct that has any. One with the set's own affix hides the others."""
        own = re.escape(self.affix.replace("_", ""))
        patterns = [f"{own}(?:{pattern})|(?:{pattern}){own}"] * bool(own) + [pattern]
        for path, node in self.scopes:
            for one in patterns:
                if keys := [key for key in node if re.fullmatch(one, key.replace("_", ""), re.I)]:
                    return [(joined(path, key), node[key]) for key in keys]
        return []

    def sampling(self) -> Sampling | None:
        """The mark of discrete time, if there is one."""
        said = {} if self.ignores_sampling else dict(self._marks_of_time())
        self.used |= said.keys()
        periods = {}
        for name, value in self._named(_SAMPLE_TIME):
            if said.get(name) and not re.search("discrete|isdt", name.rpartition(".")[2], re.I) and _is_period(value):
                is_rate = re.search("rate|freq", name.rpartition(".")[2], re.I)
                periods[name] = 1 / float(value.flat[0]) if is_rate else float(value.flat[0]) * self.seconds()
        marks = [name for name, is_set in said.items() if is_set]
        if periods and max(periods.values()) > min(periods.values()) * (1 + 1e-6):
            raise InputError(f"{' and '.join(periods)} give different sample times. Save the model with one of them.")
        if periods:
            return Sampling(*next(iter(periods.items())))
        return Sampling(marks[0]) if marks else None

    def _marks_of_time(self) -> Iterator[tuple[str, bool]]:
        for name, value in self._named(_SAMPLE_TIME):
            # A vector called ts holds the times of a simulation, or how long each mode lasts.
            if not (name.rpartition(".")[2] == "ts" and isinstance(value, np.ndarray) and value.size > 1):
                yield name, _is_set(value)
        for name, value in self._named(r"(is)?continuous(time)?|isct(ime)?"):
            if isinstance(value, Text) or (isinstance(value, np.ndarray) and value.size == 1):
                yield name, not _is_set(value)
        for name, value in self._named(_KIND_OF_TIME):
            if word := re.match(r"discrete|continuous|[zs]$", "".join(strings(value) or []).lower()):
                yield name, word[0] in ("discrete", "z")

    def require_no_delay(self) -> None:
        """Refuse delays, which a mode cannot hold."""
        for name, value in self._named(_DELAY):
            self.used.add(name)
            if _is_set(value):
                raise InputError(
                    f"the model has a delay, by {name}, and a mode cannot hold one. Approximate it by states first "
                    f"(pade in MATLAB), or set {name} to 0 and delay the signal outside the FMU. If the file has "
                    "another model without a delay, choose that with --variable."
                )

    def _offsets(self, index: int, count: int) -> dict[str, Array]:
        """The operating point in a struct such as MATLAB's linearize gives."""
        for name, value in self._named("offsets"):
            own = value[index] if isinstance(value, list) and len(value) == count else value
            if not isinstance(own, dict | list) or not _is_set(value):
                continue
            if not isinstance(own, dict) or not any(is_numeric(own.get(key)) for key in OFFSETS):
                raise InputError(
                    f"the model has offsets, by {name}, in a form that is not read. Save one struct for each mode, "
                    "with the fields x, dx, u and y."
                )
            self.used.add(name)
            parts = {key: own[key] for key in OFFSETS if is_numeric(own.get(key)) and 0 not in own[key].shape}
            return {OFFSETS[key]: dense(as_matrix(part, f"{name}.{key}")).ravel() for key, part in parts.items()}
        return {}

    def seconds(self) -> float:
        """The length of the matrices' unit of time."""
        lengths = set()
        for name, value in self._named("t(ime)?units?"):
            self.used.add(name)
            for unit in strings(value) or ([""] if not _is_set(value) else ["?"]):
                length = next((s for words, s in _SECONDS.items() if re.fullmatch(words, unit.lower())), None)
                lengths.add(length)
                if length is None or len(lengths) > 1:
                    raise InputError(
                        f"{name} is {unit!r:.40}, which is not one unit of time of a fixed length. Convert the model "
                        "to seconds (chgTimeUnit in MATLAB), or write one of ns, us, ms, s, min, h, days, weeks."
                    )
        return lengths.pop() or 1.0 if lengths else 1.0

    def _vector(self, pattern: str, index: int, count: int, size: int | None = None) -> Array | None:
        for name, value in self._named(pattern):
            is_own = count > 1 and isinstance(value, list) and len(value) == count
            value = value[index] if is_own else value
            if isinstance(value, Damaged):
                raise value.refusal(name)
            if is_numeric(value) and value.ndim <= 2 and min((*value.shape, 2)[:2]) >= 1:
                is_vector = value.ndim < 2 or 1 in value.shape
                if is_vector and size in (None, max((*value.shape, 1))):
                    self.used.add(name)
                    return dense(as_matrix(value, name)).ravel()
        return None

    def start(self, size: int, index: int = 0, count: int = 1) -> tuple[Array | None, dict[str, Array]]:
        """The initial state and the operating point of one of ``count`` modes. Beside u0, x0 is the latter."""
        patterns = {f"{key}_op": f"{key}(op|eq|trim)" for key in ("x", "xdot", "u", "y")}
        is_point = bool(self._named("u0"))
        if is_point:
            patterns = {key: f"{pattern}|{key[:-3]}0" for key, pattern in patterns.items()}
        point = {key: self._vector(pattern, index, count) for key, pattern in patterns.items()}
        state = self._vector("initial(state|condition)s?|xinit(ial)?" + "|x0" * (not is_point), index, count, size)
        found = {key: vector for key, vector in point.items() if vector is not None}
        return state, found | self._offsets(index, count)

    def facts(self) -> dict[str, float]:
        """Numbers that say where a linearisation was taken."""
        found = {}
        for key in ("wind_speed", "azimuth", "rotor_speed", "rotating_states"):
            value = self.scopes[0][1].get(key)
            if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "iuf":
                found[key] = float(value.item())
                self.used.add(joined(self.scopes[0][0], key))
        return found

    def label(self) -> str:
        """The name that the struct gives itself."""
        path, node = self.scopes[0]
        for key in node:
            if key.lower() in ("name", "label", "mode") and len(found := strings(node[key]) or []) == 1:
                self.used.add(joined(path, key))
                return found[0]
        return ""

    def lists(self, index: int = 0, count: int = 1) -> dict[str, list[str]]:
        """Names and units, by keys such as ``input_names``. A fuller or more exact name wins."""
        best: dict[str, tuple[tuple[int, ...], str, list[str]]] = {}
        for depth, (path, node) in enumerate(self.scopes):
            for name, value in node.items():
                if isinstance(value, list) and len(value) == count > 1 and all(isinstance(v, list) for v in value):
                    value = value[index]
                if not (entries := strings(value)):
                    continue
                for kind, words in _LISTS.items():
                    pattern = rf"(?:(\w+)_)?(?:{words})_?({_LISTED})?(?:_({re.escape(self.affix)}))?"
                    named = re.fullmatch(pattern, name, re.I)
                    if named and (affix := (named[3] or named[1] or "").lower()) not in self.others:
                        what = (named[2] or "").lower().removesuffix("s")
                        key = f"{kind}_{what if what in ('unit', 'description') else 'name'}s"
                        rank = depth, affix != self.affix, bool(affix), not named[2]
                        if key not in best or rank < best[key][0]:
                            best[key] = rank, joined(path, name), entries
        self.used |= {name for _, name, _ in best.values()}
        return {key: entries for key, (_, _, entries) in best.items()}
