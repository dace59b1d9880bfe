"""Which text may be an identifier in FMI, C and Modelica, and which may be free text."""

import re
import unicodedata
from collections.abc import Collection

from hybrid2fmu.errors import InputError

LONGEST = 55
GUARDS_SWITCH = "guards_enabled"
EVENT_PREFIX = "event_"

_MODELICA = """algorithm and annotation block break class connect connector constant constrainedby der
    discrete each else elseif elsewhen encapsulated end enumeration equation expandable extends external
    false final flow for function if import impure in initial inner input loop model not operator or outer
    output package parameter partial protected public pure record redeclare replaceable return stream then
    true type when while within time pre reinit cat integer assert Real Integer Boolean String"""
KEYWORDS = frozenset(_MODELICA.split())
RESERVED = KEYWORDS | {"mode", "discrete_output", "event"}

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def require_text(text: object, what: str) -> str:
    """Free text: anything that XML can hold."""
    if not isinstance(text, str):
        raise InputError(f"{what} must be text in quotes, not {text!r}.")
    if found := _NOT_IN_XML.search(text):
        raise InputError(f"{what} holds the control character {found.group()!r}. Remove it.")
    return text


def require_identifier(name: object, what: str, prefix: str = "") -> str:
    """A name that, after ``prefix``, is a legal variable in every export."""
    text = require_text(name, what)
    variable = prefix + text
    if not text or len(variable) > LONGEST or not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", variable):
        raise InputError(
            f"{what} {text!r} names an FMU variable, so it must be an identifier: up to "
            f"{LONGEST - len(prefix)} ASCII letters, digits and underscores, with no digit first. "
            f"Try {identifier(text)[: LONGEST - len(prefix)]!r}."
        )
    if variable in RESERVED:
        raise InputError(f"{what} {text!r} is reserved in Modelica or in the FMU. Try {identifier(text)!r}.")
    return text


def identifier(text: str, taken: Collection[str] = (), longest: int = LONGEST) -> str:
    """The legal identifier nearest to ``text`` that is not ``taken``."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    if not re.fullmatch("[A-Za-z0-9_]+", plain):
        plain = re.sub("[^A-Za-z0-9]+", "_", plain).strip("_") or "unnamed"
    stem = (f"_{plain}" if plain[0].isdigit() else plain)[:longest]
    if stem in RESERVED:
        stem += "_"
    name, count = stem, 1
    while name in taken:
        count += 1
        name = f"{stem[: longest - len(str(count)) - 1]}_{count}"
    return name


def printable(text: str) -> str:
    """``text`` with what XML cannot hold replaced. File names and other tools' messages may have such."""
    return _NOT_IN_XML.sub("\ufffd", text)
