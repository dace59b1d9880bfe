"""Name a file's format, where it is not the text that was expected."""

import re

from hybrid2fmu.errors import InputError

_BINARY = {
    b"PK\x03\x04": "a zip archive, such as an Excel workbook. Save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document, such as an Excel workbook. Save the table as CSV",
    b"MATLAB 5.0 MAT": "a MAT-file. Save a scenario with writetimetable, and give matrices the ending .mat",
    b"MATLAB 7.3 MAT": "a MAT-file. Save a scenario with writetimetable, and give matrices the ending .mat",
    b"\x89HDF": "an HDF5 file. Save the table as CSV",
    b"\x93NUMPY": "a NumPy array. Save a scenario with numpy.savetxt, and give matrices the ending .npy",
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"%PDF-": "a PDF document. Save the table as CSV",
    b"PAR1\x15": "a Parquet file. Save the table as CSV",
}
_TEXT = {
    r"version https://git-lfs": "a Git LFS pointer, not the data. Run: git lfs pull",
    r"<(\?xml|!doctype|html|table)": "XML or HTML. Save the table as CSV",
    r"\{\\rtf": "rich text. Save it as plain text",
    r'(\[\s*)?\{\s*"': "JSON. Save a scenario as CSV, and give matrices the ending .json",
    r"%%MatrixMarket": "a Matrix Market matrix. Give a table with a header",
    r".*\n[ 0-9]+\n[RCP][SUHZR][AE] [ 0-9]+\n *\(": "a Harwell-Boeing file. Save it in the Matrix Market format",
}


def refuse_binary(raw: bytes) -> None:
    """Refuse the binary formats that are mistaken for text files."""
    for mark, what in _BINARY.items():
        if raw.startswith(mark):
            raise InputError(f"this is a binary file, where text was expected: it is {what}.")


def refuse_other_text(text: str) -> None:
    """Refuse the text formats that are mistaken for tables."""
    for pattern, what in _TEXT.items():
        if re.match(pattern, text[:2000].lstrip(), re.IGNORECASE):
            raise InputError(f"this is {what}.")
