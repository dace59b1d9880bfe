"""The share of each node in the area of a face of a solid element, with CalculiX's numbering of faces and nodes."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from hybrid2fmu.model.matrices import Array

_TETRAHEDRON = "123 142 243 341", "12 23 31 14 24 34"
_WEDGE = "123 456 1254 2365 3146", "12 23 31 45 56 64 14 25 36"
_BRICK = "1234 5876 1562 2673 3784 4851", "12 23 34 41 56 67 78 85 15 26 37 48"
_SOLIDS = {4: _TETRAHEDRON, 10: _TETRAHEDRON, 6: _WEDGE, 15: _WEDGE, 8: _BRICK, 20: _BRICK}
"""By the number of nodes: the corners of each face, and the two ends of the edge of each further node."""
_POWERS = {3: "00 10 01", 6: "00 10 01 20 11 02", 4: "00 10 01 11", 8: "00 10 01 11 20 02 21 12"}
"""The monomials of the shape functions of a face with so many nodes."""


def face_areas(nodes: Sequence[int], face: int, places: Mapping[int, Sequence[float]]) -> dict[int, float] | None:
    """∫ N dA for each node of that face, counted from 1, of the solid with these nodes. None if it has no such face."""
    faces, edges = (text.split() for text in _SOLIDS.get(len(nodes), ("", "")))
    if not 1 <= face <= len(faces):
        return None
    corners = faces[face - 1]
    own = [nodes[int(corner) - 1] for corner in corners]
    if len(nodes) > 8:
        middles = dict(zip(map(frozenset, edges), nodes[-len(edges) :], strict=True))
        own += [middles[frozenset(ends)] for ends in zip(corners, corners[1:] + corners[0], strict=True)]
    weights, shapes, slopes = _quadrature(len(own))
    tangents = slopes @ np.array([places[node] for node in own])
    areas = (weights * np.linalg.norm(np.cross(*tangents), axis=1)) @ shapes
    return {node: float(areas[np.equal(own, node)].sum()) for node in own}


@cache
def _quadrature(count: int) -> tuple[Array, Array, Array]:
    """Gauss's weights on the unit square or triangle, and the shape functions and their two slopes at those points."""
    is_triangle, powers = count % 3 == 0, np.array([list(map(int, pair)) for pair in _POWERS[count].split()])
    corners = np.array([[0, 0], [1, 0], [0, 1]] if is_triangle else [[0, 0], [1, 0], [1, 1], [0, 1]])
    own = np.vstack([corners, (corners + np.roll(corners, -1, axis=0)) / 2])[:count]
    line, shares = np.polynomial.legendre.leggauss(3)
    s, t = (part.ravel() for part in np.meshgrid((line + 1) / 2, (line + 1) / 2))
    points = np.column_stack([s, t * (1 - s * is_triangle)])

    def monomials(at: Array, exponents: Array) -> Array:
        return np.asarray((at[:, None] ** np.maximum(exponents, 0)).prod(axis=2))

    inverse = np.linalg.inv(monomials(own, powers))
    slopes = [monomials(points, powers - step) * (powers @ step) @ inverse for step in np.eye(2, dtype=int)]
    weights = np.outer(shares, shares).ravel() / 4 * (1 - s * is_triangle)
    return weights, monomials(points, powers) @ inverse, np.array(slopes)
