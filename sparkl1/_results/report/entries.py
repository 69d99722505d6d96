"""List the entries of a report: one for each coefficient, but only one for a large factor."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from sparkl1._data.design.formulas.formula import REFERENCE
from sparkl1._data.design.terms import Term
from sparkl1._numeric import Array
from sparkl1._results.record import Record
from sparkl1._results.report.table import statistics

LISTED_LEVELS = 30  # a factor with more would push the other terms off the screen

# A minus is a sign only where no word or number ends, so that 2024-03 is two numbers.
_NUMBER = re.compile(r"((?:(?<![\w.])-)?\d+(?:\.\d+)?(?:[eE][-+]?\d+\b)?|(?<!\w)-?inf\b)")


@dataclass(frozen=True)
class Coefficient:
    name: str
    value: float
    error: float  # NaN if unknown, as the next three are
    low: float
    high: float
    p_value: float
    excuse: str  # "aliased" or "absorbed", if the value is no estimate
    reference: str | None = None  # the level that it is measured from


@dataclass(frozen=True)
class Reference:
    name: str


@dataclass(frozen=True)
class FoldedFactor:
    name: str
    levels: int
    reference: str | None
    aliased: int
    effects: Array  # with the reference's 0, but without the aliased levels' arbitrary zeros

    def percentiles(self, *percents: float) -> Array:
        if not len(self.effects):
            return np.full(len(percents), np.nan)
        return np.percentile(self.effects, percents)


Entry = Coefficient | Reference | FoldedFactor


def entries(
    record: Record,
    most_listed: int = LISTED_LEVELS,
    level: float = 0.95,
    folded: Collection[str] = (),
) -> list[Entry]:
    """List the coefficients. Fold the factors named, and those of over `most_listed` levels."""
    aliased, (names, columns) = set(record._aliased), statistics(record, level)
    absorbed = set(record._absorbed)

    def coefficient(place: int, reference: str | None = None) -> Coefficient:
        value, error, low, high, p_value = (float(each[place]) for each in columns.values())
        name = names[place]
        excuse = "aliased" if name in aliased else "absorbed" * (name in absorbed)
        return Coefficient(name, value, error, low, high, p_value, excuse, reference)

    found: list[Entry] = [coefficient(0)] if record._has_intercept else []
    start = len(found)
    formula, known = record._formula, record.coefficients
    sloped = [(piece.name, formula.sloped[piece]) for piece in formula.slopes] if formula else []
    slopes = {own[0]: (name, own) for name, own in sloped if len(own) > most_listed}
    unlisted = {name for _, own in slopes.values() for name in own}
    for term in record._terms:
        if term.name in slopes:
            name, own = slopes[term.name]
            effects = np.array([known[each] for each in own if each not in aliased])
            found.append(FoldedFactor(name, len(own), None, len(own) - len(effects), effects))
        elif term.name in unlisted:
            pass
        elif term.levels is None:
            found.append(coefficient(start))
        elif len(term.levels) > most_listed or term.name in folded:
            found.append(_folded(term, term.effects(known), aliased))
        else:
            # A flag's reference needs no line, and that of an interaction is no level.
            is_named = term.has_reference and term.kind == "text" and term.levels[0] != REFERENCE
            reference, first = term.levels[0] if is_named else None, int(term.has_reference)
            for place in in_reading_order(term.levels, dict(record._orders).get(term.name, ())):
                if place >= first:
                    found.append(coefficient(start + place - first, reference))
                elif is_named:
                    found.append(Reference(f"{term.name}={reference}"))
        start += term.width
    return found


def _folded(term: Term, effects: Array, aliased: set[str]) -> FoldedFactor:
    dropped = np.zeros(len(effects), bool)
    if aliased:
        dropped[term.has_reference :] = [name in aliased for name in term.expanded()]
    reference = term.levels[0] if term.levels and term.has_reference else None
    return FoldedFactor(term.name, len(effects), reference, int(dropped.sum()), effects[~dropped])


def in_reading_order(levels: Sequence[str], declared: Sequence[str]) -> list[int]:
    """Return the levels' indices in declared order, or else in natural order: a5 before a20."""
    ranks = {level: rank for rank, level in enumerate(declared)}

    def key(place: int) -> tuple[int, list[float | str]]:
        parts = _NUMBER.split(levels[place])
        natural = [float(each) if k % 2 else each for k, each in enumerate(parts)]
        return ranks.get(levels[place], len(ranks)), natural

    return sorted(range(len(levels)), key=key)
