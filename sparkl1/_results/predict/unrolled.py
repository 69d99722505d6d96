"""Evaluate a linear function for one row, by a backend that computes numbers or writes SQL."""

from collections.abc import Sequence
from typing import Any, Protocol

from sparkl1._data.design.formulas.arithmetic import Backend
from sparkl1._data.design.formulas.contrasts import Piece
from sparkl1._data.design.terms import Term
from sparkl1._results.predict.linear import Linear, input_probes, is_sloped, total
from sparkl1._results.predict.rules import Rules


class Factor:
    """This holds what a backend needs to find the effect of a factor's level."""

    def __init__(self, linear: Linear, term: Term, rules: Rules) -> None:
        self.term, self.rules, self.spellings = term, rules, linear.spellings(term)
        self.by_place, (texts, places) = linear.effects(term), self.spellings.texts
        self.by_text = dict(zip(texts.to_pylist(), self.by_place[places].tolist()))
        self.unseen_effect = linear.unseen_effect(term, rules)


class Crossing:
    """This spells the levels of an interaction of factors, from the indices of theirs."""

    def __init__(self, linear: Linear, piece: Piece) -> None:
        assert linear.formula
        self.keys = [(True, each.name) for each in piece.factors]
        self.spellings = list(map(linear.formula.spellings, piece.factors))
        self.is_reduced = [each in piece.reduced for each in piece.factors]


class RowBackend(Backend, Protocol):
    def cell(self, term: Term, column: str) -> Any:
        """Return the column's number, in the unit that the term had in the fit."""

    def effect(self, factor: Factor, column: str) -> Any: ...
    def crossed_effect(self, factor: Factor, crossing: Crossing, places: Sequence[Any]) -> Any: ...
    def pick(self, values: Sequence[float], place: Any) -> Any: ...


class Unrolled:
    """This is a linear function prepared for single rows: what all rows share is computed once."""

    def __init__(self, linear: Linear, rules: Rules) -> None:
        linear = linear.under(rules)
        self.intercept, self.formula = linear.intercept, (formula := linear.formula)
        derived, known = formula.derived if formula else [], linear.coefficients
        probes = input_probes(formula, rules) if formula else []
        self.inputs = {
            key: Unrolled(each, own) for some, own in probes for key, each in some.items()
        }
        self.sloped = [each for each in derived if is_sloped(each)]
        # Each has a factor's slopes, and the derived columns that hold a row's index and value.
        self.slopes: list[tuple[list[float], str, str]] = []
        self.products: list[tuple[float, str]] = []
        crossings = {}
        for piece in derived:
            assert formula
            names = formula.names(piece)
            if piece.is_factor:
                crossings[piece.name] = Crossing(linear, piece)
            elif not piece.factors:
                self.products += [(known[name], name) for name in names]
            elif slopes := [known[name] for name in names]:
                self.slopes += [(slopes, *each) for each in formula.entries(piece)]
            else:  # a factor of one level has no slope beside its reference's
                self.sloped.remove(piece)
        columns = formula.passed_on if formula else {t.name: t.name for t in linear.terms}
        plain = [(term, columns[term.name]) for term in linear.terms if term.name in columns]
        self.numbers = [(known[t.name], t, column) for t, column in plain if t.levels is None]
        self.factors = [(Factor(linear, t, rules), column) for t, column in plain if t.levels]
        crossed = (term for term in linear.terms if term.name in crossings)
        self.crossed = [(Factor(linear, term, rules), crossings[term.name]) for term in crossed]

    def evaluate(self, row: RowBackend) -> Any:
        parts = [row.cell(term, column) * slope for slope, term, column in self.numbers]
        parts += [row.effect(factor, column) for factor, column in self.factors]
        if self.formula and self.inputs:
            inputs = {key: each.evaluate(row) for key, each in self.inputs.items()}
            derived = self.formula.products(inputs, row, self.sloped)
            parts += [derived[name] * slope for slope, name in self.products]
            parts += [derived[x] * row.pick(own, derived[place]) for own, place, x in self.slopes]
            for factor, crossing in self.crossed:
                places = [inputs[key] for key in crossing.keys]
                parts.append(row.crossed_effect(factor, crossing, places))
        return total([row.number(self.intercept), *parts] if self.intercept or not parts else parts)
