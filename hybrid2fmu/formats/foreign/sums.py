"""The expressions of ``--variable``: a name, or a sum of multiples such as ``A{3} - 0.5*A{1}``."""

import re
from typing import Any, NamedTuple

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.foreign.letters import require_matrices
from hybrid2fmu.formats.readers.variables import Variables, is_numeric, lookup
from hybrid2fmu.model.matrices import as_matrix

_TERM = re.compile(r"\s*([-+]?)\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*\*)?([^-+*]+)")


class Term(NamedTuple):
    """``factor`` times a variable of the file."""

    factor: float
    variable: str


def terms_of(variables: Variables, expression: str) -> list[Term]:
    """A name that the file has stays whole, whatever signs are in it."""
    if (bare := expression.removeprefix("-")) in variables:
        return [Term(1.0 if bare == expression else -1.0, bare)]
    terms, at = list[Term](), 0
    while at < len(expression) or not terms:
        if not (found := _TERM.match(expression, at)):
            raise InputError(f"cannot read {expression!r}. Write a name, or a sum such as A{{3}}-0.5*A{{1}}.")
        terms.append(Term(float(found[1] + (found[2] or "1")), found[3].strip()))
        at = found.end()
    return terms


def evaluated(variables: Variables, expression: str, letter: str) -> Any:
    """The value of an expression for the matrix ``letter``. One term may be a cell, with a matrix for each mode."""
    terms = terms_of(variables, expression)
    parts = [require_matrices(lookup(variables, term.variable), term.variable, letter) for term in terms]
    if len(terms) == 1:
        factor, (value,) = terms[0].factor, parts
        return (
            value if factor == 1 else [factor * item for item in value] if isinstance(value, list) else factor * value
        )
    if not all(map(is_numeric, parts)) or len({part.shape for part in parts}) > 1:
        raise InputError(f"{expression} is not a sum of matrices of one size. Name {letter} as one.")
    first, *others = (term.factor * as_matrix(part, letter) for term, part in zip(terms, parts, strict=True))
    return sum(others, first)
