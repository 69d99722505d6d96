"""Compute expressions in columns, with the same code for numpy arrays and Spark columns."""

import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np

from sparkl1._errors import InputError

FUNCTIONS = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "asinh")
EXTREMES = {"pmin": operator.le, "pmax": operator.ge}  # where the left one is chosen
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
CONDITIONS = (*COMPARISONS, "match", "&", "!")  # the kinds of expression that are 0 or 1
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_NOT_POSITIVE = (lambda x: x <= 0, "takes the logarithm of a number that is not positive")
# Where each operation is undefined, by its arguments.
_DOMAINS: dict[str, tuple[Callable[..., Any], str]] = {
    **dict.fromkeys(["log", "log2", "log10"], _NOT_POSITIVE),
    "log1p": (lambda x: x <= -1, _NOT_POSITIVE[1]),
    "sqrt": (lambda x: x < 0, "takes the root of a negative number"),
    **dict.fromkeys(
        ["sin", "cos"], (lambda x: (x > 1e308) | (x < -1e308), "takes an infinite angle")
    ),
    "/": (lambda _, y: y == 0, "divides by zero"),
    "^": (
        lambda x, y: ((x < 0) & (y % 1 != 0) & (y == y)) | ((x == 0) & (y < 0)),
        "takes a fractional power of a negative number, or a negative power of zero",
    ),
}
UNDEFINED_SUFFIX = "; filter or change those rows, or predict with undefined='null'"


class Backend(Protocol):
    """A backend does arithmetic on columns. A missing value is NaN or null, and propagates."""

    def number(self, value: float) -> Any: ...
    def call(self, function: str, *arguments: Any) -> Any: ...
    def where(self, condition: Any, then: Any, otherwise: Any) -> Any: ...
    def is_missing(self, cells: Any) -> Any: ...
    def refusing(self, is_bad: Any, cells: Any, message: str) -> Any: ...

    def shared(self, value: Any) -> Any:
        """Return the value in a form that is cheap to use many times."""
        return value


class Match(NamedTuple):
    column: str
    level: str

    @property
    def name(self) -> str:
        """Return its name among the numbers that an expression is computed from."""
        return f"{self.column}\0{self.level}"

    @property
    def levels(self) -> tuple[str, ...]:
        """Return the level, and for 1.1 also 1.10, so that a cell of 1.10 does not match 1.1."""
        is_fraction = re.fullmatch(r"-?\d*\.\d*[1-9]\d*", self.level)
        return (self.level, self.level + "0") if is_fraction else (self.level,)


@dataclass(frozen=True)
class Expression:
    """A node is an operation on its `arguments`, or a leaf with a `value`.

    A leaf is a "column", a "number", or a "match", which is 1 where a column has a given level.
    """

    kind: str
    arguments: tuple["Expression", ...] = ()
    value: Any = None

    def numbers(self) -> Iterator[str]:
        """Yield the columns that are read as numbers."""
        return self._values("column")

    def matches(self) -> Iterator[Match]:
        return self._values("match")

    def columns(self) -> list[str]:
        return [*self.numbers(), *(each.column for each in self.matches())]

    def required(self) -> Iterator["Expression"]:
        """Yield the parts that make the whole missing if they are."""
        if self.kind in ("column", "match", "&"):
            yield self
        else:
            yield from (part for argument in self.arguments for part in argument.required())

    def _values(self, kind: str) -> Iterator[Any]:
        if self.kind == kind:
            yield self.value
        for each in self.arguments:
            yield from each._values(kind)

    def compute(self, columns: Mapping[str, Any], backend: Backend, term: str) -> Any:
        if self.kind in ("column", "match"):
            return columns[self.value if self.kind == "column" else self.value.name]
        if self.kind == "number":
            return backend.number(self.value)
        values = [each.compute(columns, backend, term) for each in self.arguments]
        if self.kind in _DOMAINS and not self._is_whole_power:
            is_undefined, cause = _DOMAINS[self.kind]
            place, message = int(self.kind == "/"), f"the term {term} {cause}"
            values[place] = backend.refusing(is_undefined(*values), values[place], message)
        if self.kind in _OPERATORS:
            return _OPERATORS[self.kind](*values)
        if self.kind == "!":
            return backend.number(1.0) - values[0]
        if self.kind == "&":  # as in R and SQL, one false part decides, even if others are missing
            is_false = reduce(operator.or_, (value == 0 for value in values))
            return backend.where(is_false, backend.number(0.0), reduce(operator.mul, values))
        if self.kind == "asinh":  # Spark's loses its digits below zero
            size = backend.call("asinh", backend.call("abs", values[0]))
            return backend.where(values[0] < 0, size * -1.0, size)
        if self.kind in FUNCTIONS:
            return backend.call(self.kind, *values)
        left, right = values
        if self.kind == "^":
            result = backend.call("pow", left, right)
        elif self.kind in EXTREMES:
            result = backend.where(EXTREMES[self.kind](left, right), left, right)
        else:
            ends = backend.number(1.0), backend.number(0.0)
            result = backend.where(COMPARISONS[self.kind](left, right), *ends)
        missing = backend.is_missing(left) | backend.is_missing(right)
        return backend.where(missing, backend.number(np.nan), result)

    @property
    def _is_whole_power(self) -> bool:
        exponent = self.arguments[-1]
        return self.kind == "^" and exponent.kind == "number" and exponent.value in range(1000)


@dataclass
class InMemory(Backend):
    """This backend uses numpy. An undefined result is an error if `strict`, and else missing."""

    strict: bool = True

    def number(self, value: float) -> Any:
        return np.float64(value)

    def call(self, function: str, *arguments: Any) -> Any:
        return getattr(np, {"pow": "power", "asinh": "arcsinh"}.get(function, function))(*arguments)

    def where(self, condition: Any, then: Any, otherwise: Any) -> Any:
        return np.where(condition, then, otherwise)

    def is_missing(self, cells: Any) -> Any:
        return np.isnan(cells)

    def refusing(self, is_bad: Any, cells: Any, message: str) -> Any:
        if not np.any(is_bad):
            return cells
        if self.strict:
            value = np.broadcast_to(cells, np.shape(is_bad)).flat[np.argmax(is_bad)]
            raise InputError(f"{message}, at {value:g}{UNDEFINED_SUFFIX}")
        return np.where(is_bad, np.nan, cells)
