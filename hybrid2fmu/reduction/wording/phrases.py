"""Parts that several sentences share."""

from collections.abc import Callable, Sequence

Words = dict[str, str | Callable[..., str]]


def listed(items: Sequence[str], most: int = 5) -> str:
    """The first few, and the number of the others."""
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def pole_in_words(pole: complex) -> str:
    """One of a complex pair stands for both."""
    return f"{pole.real:.6g} ± {abs(pole.imag):.6g}j" if pole.imag else f"{pole.real:.6g}"


def without_a_range(inputs: Sequence[str]) -> str:
    """The end of a sentence on the inputs that lack a range."""
    return f"{listed(list(map(repr, inputs)), 10)} {'has' if len(inputs) == 1 else 'have'} none. Give min and max."
