"""The parameters of a model file, and how its modes depend on them: by terms under ``per``, or by ``points``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.native.entries import OFFSETS, Opener, read_matrix_entry, read_table
from hybrid2fmu.formats.native.mode_entry import read_rayleigh
from hybrid2fmu.model.matrices import Matrix, as_matrix, dense, require_shape, same
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.parameters import FIXED_E, VARYING, Parameter, blended, corner_values
from hybrid2fmu.model.signals import is_finite
from hybrid2fmu.simulation.sparse_poles import is_a_structure

PARAMETER_KEYS = ("name", "unit", "description", "min", "max", "start", "fmu_name")
_OF_A_STRUCTURE = ("K", "damping")


def read_parameter(item: Any) -> Parameter:
    """One entry of the list ``parameters``."""
    return Parameter(**read_table(item, PARAMETER_KEYS, ("name", "min", "max")))


@dataclass(frozen=True, eq=False)
class Dependence:
    """One mode's ``tables``, one for each point of its grid of ``levels``, and the ``terms`` of each parameter."""

    levels: Sequence[Sequence[float]]
    tables: Sequence[dict[str, Any]]
    terms: Mapping[int, Mapping[str, Matrix]]

    @staticmethod
    def of(
        entries: dict[str, Any], parameters: Sequence[Parameter], keys: Sequence[str], opener: Opener
    ) -> "Dependence":
        """``keys`` are those that a point may have."""
        shared = {key: value for key, value in entries.items() if key not in ("per", "points")}
        if len(shared) < len(entries) and not parameters:
            raise InputError("it has 'per' or 'points', but the model has no parameters. List them in 'parameters'.")
        known = [one.name for one in parameters]
        with located("per"):
            terms = {
                known.index(name): _terms(name, own, opener) for name, own in _by_name(entries.get("per", {}), known)
            }
        if "points" not in entries:
            return Dependence([(one.min,) for one in parameters], [shared], terms)
        with located("points"):
            levels, tables = _grid(entries["points"], parameters, keys)
        return Dependence(levels, [shared | table for table in tables], terms)

    def mode(self, points: Sequence[Mode], parameters: Sequence[Parameter]) -> Mode:
        """The mode with its corners, from those that the ``tables`` gave."""
        if not parameters:
            return points[0]
        if not all(same(point.E, points[0].E) for point in points):
            raise InputError(FIXED_E)
        if len({(point.size, point.D.shape) for point in points}) > 1:
            raise InputError("its points differ in their numbers of states, inputs or outputs. Give all the same.")
        corners = []
        for values in corner_values(parameters):
            corner = blended(points, self.levels, values)
            for index, terms in self.terms.items():
                with located(f"per.{parameters[index].name}"):
                    corner = _with_terms(corner, self._of_first_order(terms, corner), values[index])
            corners.append(corner)
        return corners[0].replace(corners=corners)

    def _of_first_order(self, terms: Mapping[str, Matrix], mode: Mode) -> dict[str, Matrix]:
        """Terms for a structure's own matrices, as terms for the state [q; q']. Rayleigh's b K follows K."""
        found, half, rayleigh = dict(terms), mode.size // 2, read_rayleigh(self.tables[0].get("damping"))
        if square := {key: found.pop(key) for key in _OF_A_STRUCTURE if key in found}:
            for key, term in square.items():
                require_shape(term, (half, half), key, "it has a row for each free degree of freedom")
            K, D = (sparse.csr_array(square.get(key, (half, half))) for key in _OF_A_STRUCTURE)
            lower = sparse.hstack([-K, -D - rayleigh.matrix(0 * K, K) if rayleigh else -D])
            flow = sparse.vstack([sparse.csr_array((half, 2 * half)), lower], format="csr")
            found["A"] = flow + sparse.csr_array(found["A"]) if "A" in found else flow
        if is_a_structure(mode):
            shapes = {"B": (half, mode.B.shape[1]), "offset": (half, 1), "C": (len(mode.C), half)}
            for key, shape in shapes.items():
                if key in found and (found[key].shape == shape or (1 in shape and found[key].shape == shape[::-1])):
                    term = dense(found[key]).reshape(shape)
                    found[key] = np.hstack([term, 0 * term]) if key == "C" else np.vstack([0 * term, term])
        return found


def with_levels(parameters: Sequence[Parameter], dependences: Sequence[Dependence]) -> list[Parameter]:
    """One grid for all modes, which has every point of each."""
    found = []
    for index, one in enumerate(parameters):
        levels = {level for own in dependences for level in own.levels[index] if one.min < level < one.max}
        found.append(replace(one, between=sorted(levels)))
    if found:
        corner_values(found)  # This refuses too many before any matrix is read.
    return found


def _by_name(table: Any, known: Sequence[str]) -> list[tuple[str, Any]]:
    if not isinstance(table, dict):
        raise InputError(f"expected a table by parameter, as in {{ {known[0]} = ... }}.")
    for name in table.keys() - set(known):
        raise unknown("parameter", name, known)
    return list(table.items())


def _terms(name: str, table: Any, opener: Opener) -> dict[str, Matrix]:
    with located(name):
        if isinstance(table, dict) and {key.upper() for key in table} & {"E", "M"}:
            raise InputError(FIXED_E)
        entries = read_table(table, (*VARYING, *_OF_A_STRUCTURE))
        return {key: as_matrix(read_matrix_entry(entry, key, opener), key) for key, entry in entries.items()}


def _with_terms(mode: Mode, terms: Mapping[str, Matrix], value: float) -> Mode:
    changes = {key: getattr(mode, key) for key in VARYING}
    for key, term in terms.items():
        own = changes[key]
        if (key in OFFSETS or key == "B") and min(term.shape) == 1 and np.prod(term.shape) == own.size:
            term = dense(term).reshape(own.shape)
        if term.shape != own.shape:
            raise InputError(f"{key} is {term.shape[0]}x{term.shape[1]}. Give it the size of the mode's own {key}.")
        changes[key] = own + value * (sparse.csr_array(term) if sparse.issparse(own) else dense(term))
    return mode.replace(**changes)


def _grid(
    points: Any, parameters: Sequence[Parameter], keys: Sequence[str]
) -> tuple[list[tuple[float, ...]], list[dict[str, Any]]]:
    """The levels of each parameter, and the points' tables in the order of the corners."""
    if not isinstance(points, list) or not points:
        raise InputError("expected a list of tables, each under [[modes.NAME.points]].")
    limits.require(len(points), limits.CORNERS, "points", "Use fewer.")
    tables: dict[tuple[float, ...], dict[str, Any]] = {}
    named: set[str] | None = None
    for number, point in enumerate(points, 1):
        with located(f"item {number}"):
            table = read_table(point, ("at", *keys), ("at",))
            at = dict(_by_name(table.pop("at"), [one.name for one in parameters]))
            if not all(map(is_finite, at.values())) or at.keys() != (named := named or set(at)):
                raise InputError("at must give a number for the same parameters in every point.")
            if (place := tuple(float(at.get(one.name, one.min)) for one in parameters)) in tables:
                raise InputError("an earlier point is at the same values. Remove one of them.")
            tables[place] = table
    levels = [tuple(sorted(set(own))) for own in zip(*tables, strict=True)]
    for one, own in zip(parameters, levels, strict=True):
        if one.name in (named or ()) and (own[0] > one.min or own[-1] < one.max):
            raise InputError(
                f"they cover {one.name} from {own[0]:g} to {own[-1]:g}, and its range is {one.min:g} to {one.max:g}. "
                "Add points at the ends, or narrow the range."
            )
    for place in product(*levels):
        if place not in tables:
            words = ", ".join(
                f"{one.name} = {at:g}" for one, at in zip(parameters, place, strict=True) if one.name in (named or ())
            )
            raise InputError(f"the grid has no point at {words}. Give one for every combination of the values.")
    return levels, [tables[place] for place in product(*levels)]
