"""The matrices that CalculiX writes with ``SOLVER=MATRIXSTORAGE``: a file for each, and one that names the rows."""

import io
import math
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.calculix_keywords import family_of, require_understood
from hybrid2fmu.formats.readers.cards import Card
from hybrid2fmu.formats.readers.deck import DECK, Deck
from hybrid2fmu.formats.readers.variables import NOTE, ROW_NAMES, Text, Variables
from hybrid2fmu.formats.tables.text import read_text

_STRUCTURE, _HEAT = (".sti", ".mas"), (".con", ".sph")
SUFFIXES = (*_STRUCTURE, *_HEAT, ".dof")
_WEDGES = 180
"""Of an axisymmetric model CalculiX stores a wedge of two degrees, while its loads are for the whole ring."""
_WITHOUT_A_DECK = (
    "{} does not lie beside it, so the matrices are taken as those of a solid with no constraints. An axisymmetric "
    "model would come out 180 times too soft."
)
_LABEL = re.compile(r"([0-9]{1,10})\.([0-9]{1,2})")
_ENTRY = re.compile(r"\s*([0-9]+\s+[0-9]+\s+[-+]?[0-9]*\.?[0-9]+([eE][-+]?[0-9]+)?\s*)?")


def read_calculix(path: Path, mesh: Path | None = None) -> Variables:
    """The whole export that ``path`` is a part of. Its deck is the one beside it, or else ``mesh``.

    Rows are sorted by node and then by degree of freedom.
    """
    suffix = path.suffix.lower()
    is_heat = suffix in _HEAT or (suffix == ".dof" and not _beside(path, ".sti").is_file())
    files = [_beside(path, own) for own in ((*_HEAT, ".dof", ".inp") if is_heat else (*_STRUCTURE, ".dof"))]
    if missing := [file.name for file in files if not file.is_file()]:
        raise InputError(
            f"{' and '.join(missing)} must lie beside it. CalculiX writes .sti, .mas and .dof for *FREQUENCY, and "
            ".con, .sph and .dof for *HEAT TRANSFER, each with SOLVER=MATRIXSTORAGE. For heat, the step must be "
            "transient, and its deck is needed for the time increment."
        )
    file = _beside(path, ".inp")
    deck = Deck(file) if file.is_file() else mesh and Deck(mesh)
    step = deck and require_understood(deck, is_heat, is_whole=file.is_file())
    kinds = {card.options.get("TYPE", "") for card in deck.named("ELEMENT")} if deck else set()
    labels = _labels(files[2], may_repeat=bool({"shell", "beam", "plane"} & set(map(family_of, kinds))))
    order = np.lexsort(labels.T[::-1])
    scale = _WEDGES if any(kind.startswith("CAX") for kind in kinds) else 1
    first, second = (scale * _matrix(file, np.argsort(order)) for file in files[:2])
    found: Variables = {ROW_NAMES: Text(_names(labels[order]))}
    found |= {DECK: deck} if deck else {NOTE: _WITHOUT_A_DECK.format(file.name)}
    if not (is_heat and step):
        return found | {"stiffness": first, "mass": second}
    # The first is the matrix of an implicit Euler step: the conductivity plus the capacity over the time increment.
    return found | {"A": second / _time_increment(step) - first, "E": second}


def _time_increment(step: Card) -> float:
    increment = step.number(step.rows[0], 0, 0.0) if step.rows else 0.0
    if not 0 <= increment < math.inf:
        raise InputError(f"the times after {step.place} cannot be read. Write 'increment, length', as in '1., 1.'.")
    return increment or 1.0  # That is CalculiX's default.


def _names(labels: Any) -> tuple[str, ...]:
    """The nodes that CalculiX has expanded one into all carry its number. The second is 7#2, and so on."""
    seen, names = Counter[tuple[int, int]](), []
    for node, dof in labels.tolist():
        seen[node, dof] += 1
        names.append(f"{node}.{dof}" if seen[node, dof] == 1 else f"{node}#{seen[node, dof]}.{dof}")
    return tuple(names)


def _beside(path: Path, suffix: str) -> Path:
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def _labels(path: Path, may_repeat: bool) -> Any:
    words = read_text(path).split()
    limits.require(len(words), limits.STATES, "degrees of freedom", "Use a coarser mesh.")
    matches = [_LABEL.fullmatch(word) for word in words]
    if not words or not all(matches):
        where = f"entry {matches.index(None) + 1} of {path.name} is not NODE.DOF" if words else f"{path.name} is empty"
        raise InputError(f"{where}. Run CalculiX again.")
    labels = np.array([match.groups() for match in matches if match], np.int64)
    if not may_repeat and len(np.unique(labels, axis=0)) < len(labels):
        raise InputError(
            f"{path.name} names a degree of freedom twice, as it does for shells and beams. Put the deck that wrote "
            "it beside it."
        )
    return labels


def _matrix(path: Path, places: Any) -> Any:
    """The file has one triangle. ``places`` says where each of its rows goes."""
    text, size = read_text(path), len(places)
    try:
        with warnings.catch_warnings(action="ignore"):
            entries = np.loadtxt(io.StringIO(text), "i8,i8,f8", ndmin=1)
    except (ValueError, OverflowError):
        number = next((k for k, line in enumerate(text.splitlines(), 1) if not _ENTRY.fullmatch(line)), 1)
        raise InputError(f"line {number} of {path.name} is not 'row column value'. Run CalculiX again.") from None
    rows, columns, values = entries["f0"] - 1, entries["f1"] - 1, entries["f2"]
    # Every row ends with its diagonal entry, even if that is zero, so a file that was cut short lacks one.
    if (rows == columns).sum() != size or min(rows.min(), columns.min()) < 0 or max(rows.max(), columns.max()) >= size:
        raise InputError(
            f"{path.name} is cut short, or is not for the {size:,} rows of {path.with_suffix('.dof').name}. Take all "
            "three files from one run of CalculiX."
        )
    if not text.endswith("\n") and not re.search(r"[eE][-+][0-9]{2,3}\s*\Z", text[-40:]):
        raise InputError(f"{path.name} ends in the middle of a number. Run CalculiX again.")
    if not ((rows <= columns).all() or (rows >= columns).all()):
        raise InputError(f"{path.name} has entries on both sides of the diagonal. Give the file that CalculiX wrote.")
    half = sparse.csr_array((values, (places[rows], places[columns])), shape=(size, size))
    if half.nnz < len(values):
        raise InputError(f"{path.name} gives an entry twice. Give the file that CalculiX wrote.")
    whole = sparse.csr_array(half + half.T - sparse.diags_array(half.diagonal()))
    whole.eliminate_zeros()
    return whole
