"""Matrix Market files."""

import io
import logging
import re
from typing import Any

from scipy import sparse
from scipy.io import mminfo, mmread

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.variables import Budget
from hybrid2fmu.formats.tables.text import parsing

log = logging.getLogger(__name__)

_BANNER = "%%matrixmarket"


def is_matrix_market(text: str) -> bool:
    """Whether the text starts with the format's banner."""
    return bool(re.match(rf"\s*{_BANNER}", text, re.IGNORECASE))


def parse_matrix_market(text: str) -> Any:
    """The dense or sparse matrix."""
    banner, _, body = text.lstrip().lower().partition("\n")
    body = re.sub(r"(?m)^[ \t]*(%.*)?(\n|\Z)", "", body).replace("d", "e").replace("\t", " ")
    body = re.sub(r"(\.[0-9]++)([-+][0-9]{3})\b", r"\1e\2", body)  # Fortran drops the E of a long exponent
    # SciPy's reader stops at the first character that it does not like, and keeps what it has.
    words = banner.split()
    number = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:e[-+]?+[0-9]++)?+"
    value = {"complex": f"{number} ++{number}", "pattern": "", "integer": "[-+]?+[0-9]++"}.get(
        "".join(words[3:4]), number
    )
    entry = f"[0-9]++ ++[0-9]++{' ++' * bool(value)}{value}" if "coordinate" in words else value
    sizes, _, entries = body.partition("\n")
    if wrong := re.search(rf"(?m)^(?! *+{entry} *+$).+$", entries):
        raise InputError(f"{wrong[0]!r:.60} is not an entry of this Matrix Market file. Mend that line.")
    entries = re.sub(r"(?<![e])\+", "", entries)
    raw = f"%%MatrixMarket{banner[len(_BANNER) :]}\n{sizes}\n{entries}\n".encode()
    with parsing("Matrix Market file"):
        rows, columns, count, layout, _, symmetry = mminfo(io.BytesIO(raw))
        limits.require(max(rows, columns), limits.STATES, "rows or columns", "Use a coarser model.")
        Budget().spend(count)
        stored = {"general": count, "skew-symmetric": rows * (rows - 1) // 2}.get(symmetry, rows * (rows + 1) // 2)
        expected = count if layout == "coordinate" else stored
        if (symmetry != "general" and rows != columns) or not rows * columns or len(entries.splitlines()) != expected:
            raise ValueError("its entries do not fit its declared size")
        matrix = mmread(io.BytesIO(raw))
    if not sparse.issparse(matrix):
        return matrix
    summed = sparse.csr_array(matrix)
    if summed.nnz < matrix.nnz:
        _explain_repeats(entries, symmetry)
    return summed


def _explain_repeats(entries: str, symmetry: str) -> None:
    """Assembly programs repeat a place to add to it. A mirror image, though, would be counted twice."""
    places = dict.fromkeys(tuple(map(int, line.split()[:2])) for line in entries.splitlines())
    for row, column in places if symmetry != "general" else ():
        if row != column and (column, row) in places:
            raise InputError(
                f"the entries ({row}, {column}) and ({column}, {row}) are both given, but a {symmetry} file lists one "
                "triangle. If it lists the whole matrix, write 'general' in its first line."
            )
    log.warning("A Matrix Market file gives some entries more than once. They are added up.")
