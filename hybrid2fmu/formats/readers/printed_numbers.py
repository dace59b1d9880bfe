"""Numbers as programs print them: with a decimal point, whatever the locale."""

import re
from collections.abc import Iterable

from hybrid2fmu.errors import InputError

# Fortran may write D for E, and leaves the letter out before an exponent of three digits.
_NUMBER = re.compile(r"([-+]?(?:[0-9]+\.[0-9]*|\.[0-9]+|[0-9]+))(?:[eEdD]([-+]?[0-9]+))?")
_LONG_EXPONENT = re.compile(r"([-+]?[0-9]\.[0-9]+)([-+][0-9]{3})")
_NOT_FINITE = re.compile(r"[-+]?(inf|infinity|nan)", re.IGNORECASE)


def numbers(words: Iterable[str], place: str) -> list[float]:
    """The value of each word. ``place`` says where they are, for the error."""
    values = []
    for word in words:
        if match := _NUMBER.fullmatch(word) or _LONG_EXPONENT.fullmatch(word):
            values.append(float(f"{match[1]}e{match[2] or 0}"))
        elif _NOT_FINITE.fullmatch(word):
            values.append(float(word))
        else:
            raise InputError(f"{place}: {word!r:.40} is not a plain number. Write the file again from its tool.")
    return values
