"""Define linear functions of a table's features. `unrolled.py` evaluates them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparkl1._data.columns import Kind, Schema
from sparkl1._data.design.formulas.formula import Formula
from sparkl1._data.design.terms import Term
from sparkl1._errors import InputError
from sparkl1._linalg.unidentified import typical
from sparkl1._results.predict.rules import UNIDENTIFIED_ADVICE, Rules

_SECONDS: dict[Kind, int] = {"date": 86_400}
_STAND_INS: dict[Kind, Sequence[Kind]] = {
    "text": ("number", "boolean", "date", "timestamp"),
    "boolean": ("text",),
    "date": ("timestamp",),
    "timestamp": ("date",),
    "number": (),
}


@dataclass(frozen=True)
class Linear:
    terms: Sequence[Term]
    coefficients: Mapping[str, float]
    intercept: float
    formula: Formula | None = None  # the terms are its columns
    has_slopes: bool = False  # the formula's `sloped` pieces are derived as entries, not as columns
    # Weights by name, and by None for the constant: see `_linalg/unidentified.py`.
    unidentified: Mapping[str | None, float] | None = None

    @cached_property
    def unrolled(self) -> dict[Rules, Any]:
        """Cache the `Unrolled` form for each `Rules`, since a million levels take long."""
        return {}

    def under(self, rules: Rules) -> "Linear":
        """Return the function to evaluate under these rules."""
        if rules.substitutes and self.formula and self.formula.is_coded_by_order:
            raise InputError(
                f"unseen={rules.unseen!r} would rest on the order of the interactions, which share "
                f"a factor that is no term of its own{UNIDENTIFIED_ADVICE}"
            )
        interacts = self.formula and any(each.factors for each in self.formula.derived)
        return self._with_spare_levels if rules.unseen == "median" and interacts else self

    @cached_property
    def _with_spare_levels(self) -> "Linear":
        """Give each factor of an interaction a spare level, which has its median slopes."""
        assert self.formula
        old, new = self.formula, replace(self.formula, has_spare_level=True)
        coefficients, terms = dict(self.coefficients), list(self.terms)
        weights = dict(self.unidentified or {})
        for piece, known in old.sloped.items():
            pairs = [(coefficients[name], weights.get(name, 0.0)) for name in known]
            both = np.reshape(np.transpose(pairs), (2, *old.shape(piece)))
            for axis, variable in enumerate(piece.variables):
                if variable in piece.factors:
                    slopes, own = np.insert(both, [0] * (variable in piece.reduced), 0.0, 1 + axis)
                    both = np.append(both, np.array(typical(slopes, own, axis)), 1 + axis)
            names = new.names(piece)
            terms += [Term(name, "number") for name in names if name not in coefficients]
            coefficients.update(zip(names, both[0].ravel().tolist()))
            weights.update((name, x) for name, x in zip(names, both[1].ravel().tolist()) if x)
        return Linear(terms, coefficients, self.intercept, new, self.has_slopes, weights)

    @cached_property
    def check(self) -> "Linear | None":
        """Return the function that is 0 in the rows that the fit identifies, if not all are."""
        if not (weights := self.unidentified):
            return None
        terms = [term for term in self.terms if any(name in weights for name in term.expanded())]
        coefficients = {name: weights.get(name, 0.0) for term in terms for name in term.expanded()}
        return Linear(terms, coefficients, weights.get(None, 0.0), self.formula, self.has_slopes)

    @property
    def used(self) -> Schema:
        """Return the columns read, in the formula's order. Of one's two kinds, text comes first."""
        if self.formula is None:
            return [(term.name, term.kind) for term in self.terms]
        own, inputs = self.formula.passed_on, self.formula.inputs.values()
        used = [(own[term.name], term.kind) for term in self.terms if term.name in own]
        used += [(term.name, term.kind) for term in inputs]
        used += [(each.column, "text") for each in self.formula.matches]
        written = dict.fromkeys([*dict(self.formula.columns).values(), *self.formula.dot])
        places = {name: place for place, name in enumerate(written)}
        return sorted(used, key=lambda column: (places.get(column[0], 0), column[1] != "text"))


def require_kind(term: Term, column: str, kind: Kind) -> None:
    if kind != term.kind and kind not in _STAND_INS[term.kind]:
        raise InputError(f"column {column!r} is {kind} here, but was {term.kind} in the fit")


def unit_ratio(given: Kind, fitted: Kind) -> float:
    """Return how many units of the fit make one of those given: days for dates, else seconds."""
    return _SECONDS.get(given, 1) / _SECONDS.get(fitted, 1)


def with_offsets(linear: Linear) -> Linear:
    """Add the offsets of its formula, which are terms with the coefficient 1."""
    if not (names := [each.name for each in linear.formula.offsets] if linear.formula else []):
        return linear
    terms = [*linear.terms, *(Term(name, "number") for name in names)]
    return replace(
        linear, terms=terms, coefficients={**linear.coefficients, **dict.fromkeys(names, 1.0)}
    )
