"""Compute expressions in columns, with the same code for numpy arrays and Spark columns."""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sparkl1._errors import InputError

FUNCTIONS = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs")
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_NOT_POSITIVE = (lambda x: x <= 0, "takes the logarithm of a number that is not positive")
# Where each operation is undefined, by its arguments.
_DOMAINS: dict[str, tuple[Callable[..., Any], str]] = {
    **dict.fromkeys(["log", "log2", "log10"], _NOT_POSITIVE),
    "log1p": (lambda x: x <= -1, _NOT_POSITIVE[1]),
    "sqrt": (lambda x: x < 0, "takes the root of a negative number"),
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


@dataclass(frozen=True)
class Expression:
    """A node is a "column" or "number" with a `value`, or an operation on its `arguments`."""

    kind: str
    arguments: tuple["Expression", ...] = ()
    value: Any = None

    def columns(self) -> Iterator[str]:
        if self.kind == "column":
            yield self.value
        for each in self.arguments:
            yield from each.columns()

    def compute(self, columns: Mapping[str, Any], backend: Backend, term: str) -> Any:
        if self.kind == "column":
            return columns[self.value]
        if self.kind == "number":
            return backend.number(self.value)
        values = [each.compute(columns, backend, term) for each in self.arguments]
        if self.kind in _DOMAINS and not self._is_whole_power:
            is_undefined, cause = _DOMAINS[self.kind]
            place, message = int(self.kind == "/"), f"the term {term} {cause}"
            values[place] = backend.refusing(is_undefined(*values), values[place], message)
        if self.kind in _OPERATORS:
            return _OPERATORS[self.kind](*values)
        if self.kind in FUNCTIONS:
            return backend.call(self.kind, *values)
        left, right = values
        if self.kind == "^":
            result = backend.call("pow", left, right)
        else:
            ends = backend.number(1.0), backend.number(0.0)
            result = backend.where(COMPARISONS[self.kind](left, right), *ends)
        missing = backend.is_missing(left) | backend.is_missing(right)
        return backend.where(missing, backend.number(np.nan), result)

    @property
    def _is_whole_power(self) -> bool:
        exponent = self.arguments[-1]
        return self.kind == "^" and exponent.kind == "number" and exponent.value in range(1000)


@dataclass(frozen=True)
class InMemory:
    """This backend uses numpy. An undefined result is an error if `strict`, and else missing."""

    strict: bool = True

    def number(self, value: float) -> Any:
        return np.float64(value)

    def call(self, function: str, *arguments: Any) -> Any:
        return getattr(np, "power" if function == "pow" else function)(*arguments)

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
