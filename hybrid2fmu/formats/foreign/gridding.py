"""Make parameters on import: of modes that are the points of a grid, or of named factors in a sum of matrices."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.fmu.ranges import Ranges
from hybrid2fmu.formats.foreign.candidates import Candidate
from hybrid2fmu.formats.readers.variables import walk
from hybrid2fmu.model import names
from hybrid2fmu.model.parameters import Parameter, corner_values
from hybrid2fmu.model.system import HybridModel

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Grid:
    """Each parameter's values, by the user's name for it. The modes that are found are every combination of them."""

    values: Mapping[str, Sequence[float]]

    @staticmethod
    def of_factors(options: Sequence[str], ranges: Ranges) -> "Grid | None":
        """For the names that stand before a ``*`` in the sums of ``--variable``. Each needs a range."""
        values = {}
        for name in (name for option in options for name in _FACTOR.findall(option.partition("=")[2])):
            low, high = ranges.get(name, (None, None))
            if low is None or high is None:
                raise InputError(
                    f"the factor {name} becomes a parameter, and needs both ends. Give --range {name}=LOW:HIGH."
                )
            values[name] = (low, high)
        return Grid(values) if values else None

    @property
    def parameters(self) -> list[Parameter]:
        """With names that an FMU can have."""
        found = []
        for name, own in self.values.items():
            if len(levels := sorted(set(own))) < 2:
                raise InputError(f"the parameter {name} needs two different values at least. Give more.")
            label = names.identifier(name)
            found.append(
                Parameter(label, levels[0], levels[-1], description=name * (label != name), between=levels[1:-1])
            )
        corner_values(found)  # This refuses too many before any work is done.
        return found

    def points(self, count: int | None = None) -> list[dict[str, float]]:
        """The values of each of ``count`` modes: in pairs if each list is that long, and else all combinations."""
        size, lists = len(corner_values(self.parameters)), list(self.values.values())
        rows = list(zip(*lists, strict=True)) if all(len(own) == count for own in lists) else list(product(*lists))
        if not len(set(rows)) == len(rows) == size == (count or size):
            raise InputError(
                f"{count or len(rows)} modes were found, and the values make a grid of {size} points. Give one file "
                "for each point, in the order of the values, with the last parameter counting fastest."
            )
        return [dict(zip(self.values, row, strict=True)) for row in rows]

    def in_order(self, found: Sequence[Candidate]) -> list[Candidate]:
        """The modes with the last parameter counting fastest. In an array of them, each index is one parameter's."""
        extents, counts = _extents(found[0]), tuple(map(len, self.values.values()))
        if len(extents) < 2 or len(counts) < 2 or len(found) != np.prod(extents) or set(counts) == {len(found)}:
            return list(found)
        if extents == counts:
            return [found[index] for index in np.arange(len(found)).reshape(extents, order="F").ravel().tolist()]
        if extents == counts[::-1]:
            return list(found)
        raise InputError(
            f"the modes are an array of {' x '.join(map(str, extents))}, and --at gives {' x '.join(map(str, counts))} "
            "values. Give one --at for each index of the array, in their order."
        )

    def substituted(self, options: Sequence[str]) -> list[list[str]]:
        """The options at each point, with numbers for the factors."""

        def at(point: Mapping[str, float], option: str) -> str:
            def term(found: re.Match[str]) -> str:
                factor = point[found[2]] * (-1 if found[1] == "-" else 1)
                return f"{'-' if factor < 0 else '+'}{abs(float(factor))!r}*"

            letter, equals, text = option.partition("=")
            return letter + equals + re.sub(rf"([-+]?)\s*{_FACTOR.pattern}", term, text)

        return [[at(point, option) for option in options] for point in self.points()]

    def joined(self, model: HybridModel, is_absolute: bool, defaults: Mapping[str, float]) -> HybridModel:
        """The modes of ``model`` as the points of one. An FMU's input that is now a parameter is an input no more.

        A parameter starts at its entry in ``defaults``, as far as its range allows.
        """
        with located("--at"):
            points, parameters = self.points(len(model.modes)), self.parameters
        for at, (name, one) in enumerate(zip(self.values, parameters, strict=True)):
            if name in defaults:
                parameters[at] = replace(one, start=(start := one.signal.nearest(defaults[name])))
                if start != defaults[name]:
                    log.warning(
                        "--at %s: it starts at %g here, as its default of %g is out of range.",
                        name,
                        start,
                        defaults[name],
                    )
        own = {
            k: name for k, one in enumerate(model.inputs) for name in self.values if name in (one.name, one.description)
        }
        if len(own) == len(model.inputs):
            raise InputError("--at: no input would be left beside the parameters. Keep one as an input.")
        found = {}
        for point, mode in zip(points, model.modes.values(), strict=True):
            held = np.zeros(len(model.inputs))
            held[list(own)] = [point[name] * is_absolute for name in own.values()]
            B, D = (np.delete(matrix, list(own), axis=1) for matrix in (mode.B, mode.D))
            offsets = {"offset": mode.offset + mode.B @ held, "output_offset": mode.output_offset + mode.D @ held}
            found[tuple(point.values())] = mode.replace(B=B, D=D, **offsets)
        for index, name in own.items():
            at, signal = list(self.values).index(name), model.inputs[index]
            start = parameters[at].signal.nearest(signal.start_value)
            parameters[at] = replace(parameters[at], unit=signal.unit, description=signal.description, start=start)
        corners = [found[values] for values in corner_values(parameters)]
        return HybridModel(
            model.name,
            {"run": corners[0].replace(corners=corners)},
            inputs=[one for index, one in enumerate(model.inputs) if index not in own],
            outputs=model.outputs,
            initial_state=model.initial_state,
            sample_time=model.sample_time,
            parameters=parameters,
        )


def _extents(first: Candidate) -> tuple[int, ...]:
    """Those of the array that this mode is the first of, without any that are 1."""
    source, name = first.parts[0][0], first.system.sources.get("A") or first.system.sources.get("K", "")
    if not (match := re.fullmatch(r"-?(.+)(\{1\}.*|, page 1)", name)):
        return ()
    array = dict(walk(source.variables)).get(match[1])
    extents = array.shape[2:] if isinstance(array, np.ndarray) else getattr(array, "extents", ())
    return tuple(extent for extent in extents if extent > 1)


_FACTOR = re.compile(r"(?<![\w.])([A-Za-z_]\w*)\s*\*")
