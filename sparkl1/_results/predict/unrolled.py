"""Evaluate a linear function, by a backend for arrays, for one dict, for Spark or for SQL text."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparkl1._data.columns import Kind, Schema, find_column
from sparkl1._data.design.formulas.arithmetic import Backend
from sparkl1._data.design.formulas.contrasts import Piece
from sparkl1._data.design.formulas.formula import Formula
from sparkl1._data.design.spellings import Spellings
from sparkl1._data.design.terms import Term
from sparkl1._errors import InputError
from sparkl1._numeric import Array
from sparkl1._results.predict.linear import Linear, require_kind
from sparkl1._results.predict.rules import Rules


@dataclass(eq=False)
class Factor:
    """This gives a value to each of a term's levels. `median` is that of a typical level."""

    term: Term
    by_place: Array
    rules: Rules
    median: float | None = None

    @cached_property
    def unseen_effect(self) -> float:
        """Return the value of a level that the fit did not see, or NaN if it is given none."""
        if self.rules.unseen == "median":
            return float(np.median(self.by_place)) if self.median is None else self.median
        return 0.0 if self.rules.unseen == "reference" else np.nan

    @cached_property
    def spellings(self) -> Spellings:
        return Spellings(self.term.levels or ())

    @cached_property
    def by_text(self) -> dict[str, float]:
        texts, places = self.spellings.texts
        return dict(zip(texts.to_pylist(), self.by_place[places].tolist()))


class Crossing:
    """This spells the levels of an interaction of factors, from the indices of theirs."""

    def __init__(self, formula: Formula, piece: Piece) -> None:
        self.formula, self.piece = formula, piece
        self.spellings = list(map(formula.spellings, piece.factors))
        self.is_reduced = [each in piece.reduced for each in piece.factors]


class RowBackend(Backend):
    """A backend finds a row's values. Functions that it evaluates share their derived columns."""

    def __init__(self, rules: Rules) -> None:
        self.strict, self.derived = rules.undefined == "error", dict[Any, dict[Any, Any]]()

    def cell(self, term: Term, column: str) -> Any:
        """Return the column's number, in the unit that the term had in the fit."""
        raise NotImplementedError

    def effect(self, factor: Factor, column: str) -> Any:
        raise NotImplementedError

    def crossed_effect(self, factor: Factor, crossing: Crossing, places: Sequence[Any]) -> Any:
        raise NotImplementedError

    def picked(self, values: Array, place: Any, times: Any) -> Any:
        """Return values[place]·times."""
        raise NotImplementedError

    def shared(self, values: dict[Any, Any]) -> dict[Any, Any]:
        """Return the values in a form that is cheap to use many times."""
        return values

    def sum(self, parts: Iterable[Any]) -> Any:
        return total(list(parts))


class Unrolled:
    """This is a linear function prepared for evaluation: what all rows share is computed once."""

    def __init__(self, linear: Linear, rules: Rules) -> None:
        self.linear = linear = linear.under(rules)
        formula, known = linear.formula, linear.coefficients
        self.sloped = formula.sloped if formula and linear.has_slopes else {}
        # Each has a factor's slopes, and the derived columns that hold a row's index and value.
        self.slopes: list[tuple[Array, str, str]] = []
        as_entries = set[str]()
        for piece, names in self.sloped.items():
            if formula and names and names[0] in known:
                slopes, as_entries = np.array([known[k] for k in names]), as_entries.union(names)
                self.slopes += [(slopes, *each) for each in formula.entries(piece)]
        # Each term has its column, or None if it is derived, and its slope or its levels' effects.
        columns = formula.passed_on if formula else {term.name: term.name for term in linear.terms}
        others = (term for term in linear.terms if term.name not in as_entries)
        self.terms = [(term, columns.get(term.name), self._of(term, rules)) for term in others]
        self.inputs = dict(_inputs(formula, rules)) if formula else {}
        factors = {term.name for term in linear.terms if term.levels}
        crossed = [piece for piece in formula.derived if piece.name in factors] if formula else []
        self.crossings = {piece.name: Crossing(formula, piece) for piece in crossed if formula}

    @classmethod
    def of(cls, linear: Linear, rules: Rules) -> "Unrolled":
        if rules not in linear.unrolled:
            linear.unrolled[rules] = cls(linear, rules)
        return linear.unrolled[rules]

    def evaluate(self, row: RowBackend) -> Any:
        return row.sum(self._parts(row, self._derived(row)))

    def _of(self, term: Term, rules: Rules) -> Any:
        if term.levels is None:
            return self.linear.coefficients[term.name]
        if rules.unseen == "reference" and not term.has_reference:
            raise InputError(f"the factor {term.name!r} has no reference; use unseen='median'")
        return Factor(term, term.effects(self.linear.coefficients), rules)

    def _derived(self, row: RowBackend) -> Mapping[Any, Any]:
        """Return the formula's inputs by their keys, and its derived columns by their names."""
        if not (formula := self.linear.formula) or not formula.derived:
            return {}
        if (key := (formula.token, bool(self.sloped))) not in row.derived:
            inputs = row.shared(
                {
                    name: row.effect(factor, term.name) if factor else row.cell(term, term.name)
                    for name, (term, factor) in self.inputs.items()
                }
            )
            row.derived[key] = inputs | row.shared(formula.products(inputs, row, self.sloped))
        return row.derived[key]

    def _parts(self, row: RowBackend, derived: Mapping[Any, Any]) -> Iterator[Any]:
        if self.linear.intercept or not (self.terms or self.slopes):
            yield row.number(self.linear.intercept)
        for slopes, place, value in self.slopes:
            yield row.picked(slopes, derived[place], derived[value])
        for term, column, own in self.terms:
            if term.levels is None:
                yield (derived[term.name] if column is None else row.cell(term, column)) * own
            elif column is not None:
                yield row.effect(own, column)
            else:
                crossing = self.crossings[term.name]
                places = [derived[True, each.name] for each in crossing.piece.factors]
                yield row.crossed_effect(own, crossing, places)


def _inputs(formula: Formula, rules: Rules) -> Iterator[tuple[Any, tuple[Term, Factor | None]]]:
    """Yield the inputs of the derived columns: numbers, indices of levels, and comparisons.

    Under `unseen="median"` a new level gets the index after the last. It equals no text.
    """
    for key, term in formula.inputs.items():
        count = len(term.levels or ())
        yield (
            key,
            (term, Factor(term, np.arange(count, dtype=float), rules, count) if count else None),
        )
    for match in formula.matches:
        term = Term(match.column, "text", match.levels, has_reference=False)
        yield (False, match.name), (term, Factor(term, np.array([1.0, 0.0]), Rules("median"), 0.0))


def bound_columns(functions: Iterable[Unrolled], schema: Schema) -> dict[str, tuple[str, Kind]]:
    """Find the columns that are read. Refuse a kind that would be misread."""
    names, found = [name for name, _ in schema], {}
    for each in functions:
        read = [(term, term.name) for term, _ in each.inputs.values()]
        for term, column in read + [
            (term, column) for term, column, _ in each.terms if column is not None
        ]:
            if column not in found:
                found[column] = schema[find_column(column, names)]
            require_kind(term, *found[column])
    return found


def total(parts: Sequence[Any]) -> Any:
    """Sum the parts as a balanced tree, since a chain of a thousand overflows Spark's stack."""
    middle = len(parts) // 2
    return total(parts[:middle]) + total(parts[middle:]) if middle else parts[0]
