"""Evaluate a linear function, by a backend for arrays, for one dict or for Spark SQL."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparkl1._data.columns import Kind, Schema, find_column, listing
from sparkl1._data.design.formulas import bases
from sparkl1._data.design.formulas.arithmetic import Backend
from sparkl1._data.design.formulas.contrasts import Piece
from sparkl1._data.design.formulas.formula import Formula
from sparkl1._data.design.terms import Term
from sparkl1._errors import InputError
from sparkl1._linalg.unidentified import BROKEN, typical
from sparkl1._numeric import Array
from sparkl1._results.predict.levels import Levels
from sparkl1._results.predict.linear import Linear, require_kind
from sparkl1._results.predict.rules import UNIDENTIFIED, UNIDENTIFIED_ADVICE, Rules


@dataclass(eq=False)
class Factor:
    """This gives a value to each of a term's levels. `typical` is what "median" gives a new one."""

    term: Term
    by_place: Array
    rules: Rules
    typical: float
    is_lenient: bool = True

    @cached_property
    def unseen_effect(self) -> float:
        """Return the value of a level that the fit did not see, or NaN if it is given none."""
        if self.rules.unseen == "median":
            return self.typical
        return 0.0 if self.rules.unseen == "reference" else np.nan

    @cached_property
    def levels(self) -> Levels:
        return Levels(self.term.levels or (), self.is_lenient)

    @cached_property
    def by_text(self) -> dict[str, float]:
        texts, places = self.levels.texts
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
        self.strict, self.derived = rules.undefined == "error", dict[Hashable, Any]()

    def cell(self, term: Term, column: str) -> Any:
        """Return the column's number, in the unit that the term had in the fit."""
        raise NotImplementedError

    def effect(self, factor: Factor, column: str) -> Any:
        raise NotImplementedError

    def crossed_effect(self, factor: Factor, crossing: Crossing, places: Sequence[Any]) -> Any:
        raise NotImplementedError

    def picked(self, values: Array, place: Any) -> Any:
        """Return values[place]. If the place is missing, any value will do."""
        raise NotImplementedError

    def failing(self, is_bad: Any, cells: Any, message: str) -> Any:
        """Return the cells, or raise the error if one is bad."""
        if np.any(is_bad):
            raise InputError(message)
        return cells

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self.derived:
            self.derived[key] = self.shared(compute())
        return self.derived[key]

    def sum(self, parts: Iterable[Any]) -> Any:
        return total(list(parts))


class Unrolled:
    """This is a linear function prepared for evaluation: what all rows share is computed once."""

    def __init__(self, linear: Linear, rules: Rules, is_check: bool = False) -> None:
        self.linear, self.rules, self.is_check = linear, rules, is_check
        formula, known = linear.formula, linear.coefficients
        self.sloped = formula.sloped if formula and linear.has_slopes else {}
        # Each has a table, and the derived columns that hold a row's place in it and its value.
        self.slopes: list[tuple[Array, str, str]] = []
        self.curves: list[tuple[Array, str, str]] = []
        in_tables = set[str]()
        for piece in (*self.sloped, *formula.curves) if formula else ():
            assert formula
            if not known.keys().isdisjoint(names := formula.names(piece)):
                values = np.array([known.get(name, 0.0) for name in names])
                in_tables.update(names)
                if piece in formula.curves:
                    table = bases.combined(formula.curves[piece], values)
                    self.curves.append((table, *formula.entries(piece)[0]))
                else:
                    self.slopes += [(values, *entry) for entry in formula.entries(piece)]
        # Each term has its column, or None if it is derived, and its slope or its levels' effects.
        columns = formula.passed_on if formula else {term.name: term.name for term in linear.terms}
        others = (term for term in linear.terms if term.name not in in_tables)
        self.terms = [(term, columns.get(term.name), self._of(term)) for term in others]
        self.inputs = dict(_inputs(formula, rules)) if formula else {}
        factors = {term.name for term in linear.terms if term.levels}
        crossed = [piece for piece in formula.derived if piece.name in factors] if formula else []
        self.crossings = {piece.name: Crossing(formula, piece) for piece in crossed if formula}
        self.check = linear.check and Unrolled(linear.check, rules, is_check=True)

    @classmethod
    def of(cls, linear: Linear, rules: Rules) -> "Unrolled":
        if rules not in linear.unrolled:
            linear.unrolled[rules] = cls(linear.under(rules), rules)
        return linear.unrolled[rules]

    @property
    def factors(self) -> list[Factor]:
        own = [factor for term, _, factor in self.terms if term.levels]
        return own + self.check.factors if self.check else own

    def evaluate(self, row: RowBackend) -> Any:
        value = row.sum(self._parts(row, self._derived(row)))
        if not (check := self.check):
            return value
        value, miss = row.shared(value), row.once(check.token, lambda: check.evaluate(row))
        is_unidentified = row.call("abs", miss + value * 0.0) > BROKEN  # unless a cell is missing
        if self.rules.unseen == "null":
            return row.where(is_unidentified, row.number(np.nan), value)
        return row.failing(is_unidentified, value, check.complaint)

    @cached_property
    def token(self) -> int:
        """Hash the function once. The quantiles of one fit have the same check."""
        linear = self.linear
        return hash(
            (*linear.terms, *linear.coefficients.values(), linear.intercept, linear.formula)
        )

    @cached_property
    def complaint(self) -> str:
        names = listing((term.name for term in self.linear.terms), 6)
        return f"{UNIDENTIFIED}{names}, since it never saw one like it{UNIDENTIFIED_ADVICE}"

    def _of(self, term: Term) -> Any:
        if term.levels is None:
            return self.linear.coefficients[term.name]
        if self.rules.unseen == "reference" and not term.has_reference:
            raise InputError(f"the factor {term.name!r} has no reference; use unseen='median'")
        effects, stand_in = term.effects(self.linear.coefficients), np.nan
        if self.rules.unseen == "median":
            known: Any = defaultdict(float, self.linear.unidentified or {})
            weights = effects if self.is_check else term.effects(known)
            stand_in = typical(effects, weights)[0].item()
        return Factor(term, effects, self.rules, stand_in)

    def _derived(self, row: RowBackend) -> Mapping[Any, Any]:
        """Return the formula's inputs by their keys, and its derived columns by their names."""
        if not (formula := self.linear.formula) or not formula.derived:
            return {}
        if (key := (formula.token, bool(self.sloped))) not in row.derived:
            found = {
                name: row.effect(factor, term.name) if factor else row.cell(term, term.name)
                for name, (term, factor) in self.inputs.items()
            }
            inputs = {name: row.shared(cells) for name, cells in found.items()}
            products = formula.products(inputs, row, self.sloped, formula.curves)
            row.derived[key] = inputs | {name: row.shared(x) for name, x in products.items()}
        return row.derived[key]

    def _parts(self, row: RowBackend, derived: Mapping[Any, Any]) -> Iterator[Any]:
        if self.linear.intercept or not (self.terms or self.slopes or self.curves):
            yield row.number(self.linear.intercept)
        for slopes, place, value in self.slopes:
            product = row.picked(slopes, derived[place]) * derived[value]
            yield row.where(derived[value] == 0, row.number(0), product)  # even if it is unknown
        for table, place, value in self.curves:
            yield bases.horner([row.picked(own, derived[place]) for own in table], derived[value])
        for term, column, own in self.terms:
            if term.levels is None:
                cell = derived[term.name] if column is None else row.cell(term, column)
                yield cell * own if own == own else row.where(cell == 0, cell, row.number(own))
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
        yield (
            (False, match.name),
            (term, Factor(term, np.array([1.0, 0.0]), Rules("median"), 0.0, False)),
        )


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
