"""Choose the reader for a matrix that is kept as text."""

import re
from collections.abc import Iterable
from pathlib import Path

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers import brackets, delimited, matrix_market
from hybrid2fmu.formats.readers.json_matrices import read_json
from hybrid2fmu.formats.readers.variables import Variables
from hybrid2fmu.formats.tables.recognition import refuse_other_text
from hybrid2fmu.formats.tables.text import read_start, read_text, warn_if_cut_short

__all__ = ["read_json", "read_matrix", "shared_decimal"]

_NOT_DELIMITED = {".mat", ".mtx", ".mm", ".npz", ".npy", ".json", ".toml", ".mo", ".m", ".py", ".jl", ".lin", ".fmu"}
_NOT_DELIMITED |= {".matrix", ".mapping", ".hb", ".rsa", ".rua", ".pch"}


def read_matrix(path: Path, decimal: str | None = None) -> Variables:
    """The matrix of a text file, named after the file: ``rail.A`` holds ``A_rail``.

    ``decimal`` is the decimal mark of the files that it was given with.
    """
    text = read_text(path)
    name = f"{path.suffix[1:].upper()}_{path.stem}" if re.fullmatch(r"\.[A-Ea-e]", path.suffix) else path.stem
    if matrix_market.is_matrix_market(text):
        warn_if_cut_short(path, text)
        return {name: matrix_market.parse_matrix_market(text)}
    refuse_other_text(text)
    if path.suffix.lower() in (".mtx", ".mm"):
        raise InputError("the first line is not '%%MatrixMarket matrix ...'. Save the matrix again.")
    if brackets.is_bracketed(text):
        return brackets.parse_assignments(text, name)
    warn_if_cut_short(path, text)
    return delimited.parse_delimited(text, name, decimal)


def shared_decimal(paths: Iterable[Path]) -> str | None:
    """The decimal mark that the delimited text files among ``paths`` settle together."""
    shown: dict[str | None, Path] = {}
    for path in paths:
        if path.suffix.lower() in _NOT_DELIMITED:
            continue
        try:
            text = read_start(path)
            if not (matrix_market.is_matrix_market(text) or brackets.is_bracketed(text)):
                shown.setdefault(delimited.convention(text), path)
        except InputError:
            continue  # its reader says what is wrong with it
    if "." in shown and "," in shown:
        raise InputError(
            f"{shown[',']} has decimal commas, and {shown['.']} has decimal points. Save both with one decimal mark."
        )
    mark = next((mark for mark in (",", ".") if mark in shown), None)
    if delimited.EITHER in shown and mark != "." and mark != ",":
        if delimited.SEMICOLONS in shown:
            raise InputError(
                f"{shown[delimited.EITHER]} is ambiguous: one column with decimal commas, or two columns, since "
                f"{shown[delimited.SEMICOLONS]} has semicolons between its cells. Write 1.5 for one number, or 1;5 "
                "for two."
            )
        return "." if delimited.COMMAS in shown else None
    return mark
