"""Parse a guard, such as ``core - 0.5 * wall >= 180``. Its text is never run as code."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hybrid2fmu.errors import InputError, unknown
from hybrid2fmu.model.matrices import Array

_TOKEN = re.compile(r"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[A-Za-z_][A-Za-z0-9_]*|[<>=!]=|\*\*|\S)")
_COMPARISONS = {">=": 1.0, ">": 1.0, "<=": -1.0, "<": -1.0}
_DEEPEST = 32
_FORM = "Write one linear inequality, such as 'core - 0.5 * wall >= 180'."


@dataclass(frozen=True, eq=False)
class Guard:
    """True where outputs · y + inputs · u + constant ≥ 0, or above 0 if it is strict."""

    outputs: Array
    inputs: Array
    constant: float
    is_strict: bool = False

    @property
    def meaning(self) -> tuple[float, ...]:
        """Equal for two texts that say the same. Adding zero makes one number of 0.0 and -0.0."""
        return tuple(float(number) + 0.0 for number in (*self.outputs, *self.inputs, self.constant, self.is_strict))


def parse(text: str, outputs: Sequence[str], inputs: Sequence[str]) -> Guard:
    """The guard that ``text`` states, in terms of these signals."""
    if not isinstance(text, str):
        raise InputError(f"when is {text!r}, which is no text. {_FORM}")
    reader = _Reader(text, [*outputs, *inputs])
    left = reader.sum()
    if reader.token not in _COMPARISONS:
        raise reader.error("one of >=, >, <= and < is needed")
    comparison = reader.take()
    form = _COMPARISONS[comparison] * (left - reader.sum())
    if reader.token:
        raise reader.error("the inequality should end")
    if not np.isfinite(form).all() or not form[:-1].any():
        raise InputError(f"when {text!r} does not depend on any signal, or its numbers overflow. {_FORM}")
    return Guard(form[: len(outputs)], form[len(outputs) : -1], float(form[-1]), "=" not in comparison)


class _Reader:
    """Recursive descent. An expression is a coefficient for each name, and then a constant."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text, self.names, self.at, self.depth = text, list(names), 0, 0
        self.tokens = [*((match[1], match.start(1)) for match in _TOKEN.finditer(text)), ("", len(text))]

    @property
    def token(self) -> str:
        return self.tokens[self.at][0]

    def take(self) -> str:
        self.at += 1
        return self.tokens[self.at - 1][0]

    def error(self, what: str, at: int | None = None, remedy: str = _FORM) -> InputError:
        token, column = self.tokens[self.at if at is None else at]
        place = f"at {token!r}, column {column + 1}" if token else "at its end"
        return InputError(f"when {self.text!r}, {place}: {what}. {remedy}".strip())

    def sum(self) -> Array:
        form = self.product()
        while self.token in ("+", "-"):
            form = form + (1 if self.take() == "+" else -1) * self.product()
        return form

    def product(self) -> Array:
        form = self.factor()
        while self.token in ("*", "/", "^", "**"):
            at, operator = self.at, self.take()
            other = self.factor()
            if operator in ("^", "**") or (other[:-1].any() and (operator == "/" or form[:-1].any())):
                raise self.error("this is not linear", at)
            if operator == "/" and not other[-1]:
                raise self.error("this divides by zero", at)
            with np.errstate(all="ignore"):
                form = (
                    form / other[-1] if operator == "/" else form[-1] * other if other[:-1].any() else form * other[-1]
                )
        return form

    def factor(self) -> Array:
        form, token = np.zeros(len(self.names) + 1), self.token
        if token in ("+", "-", "("):
            if (depth := self.depth + 1) > _DEEPEST:
                raise self.error("it is nested too deeply")
            self.take()
            self.depth = depth
            form = self.sum() if token == "(" else self.factor()
            self.depth = depth - 1
            if token == "(" and self.token != ")":
                raise self.error("a ')' is needed")
            self.at += token == "("
            return -form if token == "-" else form
        if re.match(r"\.?[0-9]", token) and math.isfinite(float(token)):
            form[-1] = float(token)
        elif not re.match("[A-Za-z_]", token):
            raise self.error("a finite number or the name of a signal is needed")
        elif self.tokens[self.at + 1][0] == "(":
            raise self.error("a function is not linear")
        elif token not in self.names:
            raise self.error(str(unknown("output or input", token, self.names)).rstrip("."), remedy="")
        else:
            form[self.names.index(token)] = 1
        self.take()
        return form
