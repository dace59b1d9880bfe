"""Open a user's file, and decode it however it was saved."""

import codecs
import json
import logging
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hybrid2fmu import limits
from hybrid2fmu.errors import Hybrid2FmuError, InputError
from hybrid2fmu.formats.tables.recognition import refuse_binary

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_START_BYTES = 2**20
_ODD_SPACE = "[\u00a0\u2002-\u200a\u202f\u3000]"
_STRING_OR_SPACE = re.compile(
    r'("""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?|'
    + r"'{3}(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#.*)|"
    + _ODD_SPACE
)


def require_file(path: Path, limit: int = limits.FILE_BYTES) -> None:
    """Refuse anything but a readable, regular file of at most ``limit`` bytes."""
    try:
        if not path.is_file():
            raise InputError(f"{'not a regular file' if path.exists() else 'no such file'}. Check the path.")
        limits.require(path.stat().st_size, limit, "bytes", "Save only what the model needs.")
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}. Check the path and its permissions.") from None


def read_bytes(path: Path, limit: int = limits.FILE_BYTES) -> bytes:
    """The content of a regular file of at most ``limit`` bytes."""
    require_file(path, limit)
    return path.read_bytes()


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32, Shift-JIS or Windows-1252, with Unix line ends."""
    text, guess = _decode(read_bytes(path, limits.TEXT_BYTES))
    if guess:
        log.warning("%s is not all UTF-8; %s. If names look wrong, save it as UTF-8.", path, guess)
    return text


def warn_if_cut_short(path: Path, text: str) -> None:
    """For formats in which only the end of the last line shows that the last number is whole."""
    if re.fullmatch("[0-9.]", text[-1:]):
        last = re.split(r"[\s,;]", text[-40:])[-1]
        log.warning("%s ends in %s, without the end of a line. See that it is not cut short.", path, last)


def read_start(path: Path) -> str:
    """The first lines of a text file."""
    require_file(path, limits.TEXT_BYTES)
    with path.open("rb") as stream:
        raw = stream.read(_START_BYTES)
    text, _ = _decode(raw)
    return text if len(raw) < _START_BYTES else text.rpartition("\n")[0] or text


def _shift_jis(raw: bytes, as_utf8: str) -> str | None:
    """The text, if it is Japanese. Accented Western letters often decode too, but to rare kanji and never to kana."""
    try:
        text = raw.decode("cp932")
    except UnicodeDecodeError:
        return None
    is_mostly_utf8 = 2 * len(re.findall("[\udc80-\udcff]", as_utf8)) < len(re.findall(b"[\x80-\xff]", raw))
    runs = (run[0].encode("cp932") for run in re.finditer("[\u4e00-\u9fff]{2}", text))
    is_japanese = re.search("[\u3000-\u30ff\u2103]", text) or any(max(run[0], run[2]) < 0xA0 for run in runs)
    return text if is_japanese and not is_mostly_utf8 else None


def _decode(raw: bytes) -> tuple[str, str]:
    """The text, and what had to be guessed."""
    refuse_binary(raw)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None) or _unmarked(raw[:4096])
    try:
        text, guess = raw.decode(encoding), ""
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"byte {error.start} is not {encoding} text. Save it again as UTF-8.") from None
        text = raw.decode("utf-8", errors="surrogateescape")
        if japanese := _shift_jis(raw, text):
            text, guess = japanese, "it is read as Shift-JIS"
        else:
            text, guess = text.translate(_WINDOWS_1252), "the rest is read as Windows-1252"
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError("this is a binary file, where text was expected. Save it as plain text.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guess


def _unmarked(start: bytes) -> str:
    """Mostly ASCII text in UTF-16 has a zero in every other byte."""
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    return "utf-16-be" if start[::2].count(0) > len(start) / 4 else "utf-8"


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report any failure of another library's parser as a damaged file of this ``kind``."""
    try:
        yield
    except Hybrid2FmuError:
        raise
    except Exception as error:
        reason = str(error) or type(error).__name__
        raise InputError(f"this is not a readable {kind} ({reason}). Save or copy it again.") from None


def parse_document(text: str, suffix: str) -> Any:
    """The plain data of a TOML or JSON text."""
    is_json = suffix == ".json" or (suffix != ".toml" and text.lstrip().startswith("{"))
    if re.search(_ODD_SPACE, text):  # pasted from a web page or a PDF
        text = _STRING_OR_SPACE.sub(lambda found: found[1] or " ", text)
    try:
        return json.loads(text, object_pairs_hook=without_duplicates) if is_json else tomllib.loads(text)
    except RecursionError:
        raise InputError(f"it is nested more than {limits.NESTING} deep. A matrix is a list of rows.") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}. Mend the syntax there.") from None


def without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A table, unless a key is repeated."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"the key {key!r} is given twice. Remove one.")
        table[key] = value
    return table
