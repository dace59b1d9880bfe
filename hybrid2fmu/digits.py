"""Print a bound in a few digits. This module is free of numpy, so that the command's help starts at once."""

from decimal import ROUND_CEILING, Context


def rounded_up(value: float, digits: int = 4) -> str:
    """``value`` in a few digits, never less than it is, so that a printed bound stays a bound."""
    return f"{float(Context(digits, ROUND_CEILING).create_decimal(repr(float(value)))):.{digits}g}"
