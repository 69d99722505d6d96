"""Designs too large for the driver are refused as soon as their levels are known."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

from sparkl1._data.columns import MAX_COLUMNS
from sparkl1._data.design.terms import MAX_SPARSE, SparseTerm, Term
from sparkl1._errors import InputError
from sparkl1._linalg.normal import two_way


@dataclass(frozen=True)
class Shape:
    """A shape tells how the normal equations will divide a design's columns."""

    dense: int  # the number of dense columns, including the labels
    factors: Sequence[Term]  # with a column for each level
    sparse: Sequence[SparseTerm]

    @property
    def factored(self) -> tuple[int, int]:
        """Count the dense columns and the levels in the driver's dense factorisation."""
        others = self._others(with_sparse=True)
        always_iterative = self._second_factor(others, rows=sys.maxsize)
        return self.dense, sum(each.width for each in others) - always_iterative

    def is_beyond_a_sandwich(self, intercept: bool) -> bool:
        """Tell whether too many columns are left if only the largest factor is eliminated."""
        largest = sorted(self.factors, key=lambda term: -term.width)[:1]
        return self._count(self._without(largest), intercept) > MAX_COLUMNS

    def check(self, intercept: bool, penalised: bool) -> None:
        if (sparse := sum(each.width for each in self.sparse)) > MAX_SPARSE:
            raise InputError(f"{sparse:,} sparse columns are in use; the limit is {MAX_SPARSE:,}")
        others = self._others(with_sparse=not penalised)
        count = self._count(others, intercept)
        if count <= MAX_COLUMNS or self._second_factor(others):
            return
        largest = sorted(others, key=lambda term: -term.width)[:3]
        named = ", ".join(f"{term.name!r} has {term.width:,}" for term in largest)
        if any(isinstance(each, SparseTerm) for each in largest[:1]):
            advice = f"With the lasso (alpha), up to {MAX_SPARSE:,} sparse columns are allowed"
        else:
            advice = (
                "A second factor may be larger only if the first has no slopes, and there are at "
                f"most {two_way.MOST_BORDER} other features and levels"
            )
        raise InputError(
            f"{count:,} features with dummies beside the largest factor and its slopes; the limit "
            f"is {MAX_COLUMNS:,}" + (f" ({named}). {advice}" if named else "")
        )

    def _count(self, others: Sequence[Term], intercept: bool) -> int:
        """Count the features among the dense columns and these terms, less one level a factor."""
        levels = sum(each.width - (each.levels is not None) for each in others)
        return self.dense - intercept - 1 + levels

    def _others(self, with_sparse: bool) -> list[Term]:
        """Return the terms outside the pivot, which is the factor with most levels and slopes."""
        slopes = [each for each in self.sparse if each.columns.factor is not None]
        names = [each.name for each in self.factors] + [each.columns.factor for each in slopes]
        families = (
            [each for each in self.factors if each.name == name]
            + [each for each in slopes if each.columns.factor in (name, "")]
            for name in names
        )
        pivot = max(families, key=lambda terms: sum(each.width for each in terms), default=[])
        return self._without(pivot if with_sparse else [*pivot, *self.sparse])

    def _without(self, terms: Sequence[Term]) -> list[Term]:
        names = {each.name for each in terms}
        return [each for each in (*self.factors, *self.sparse) if each.name not in names]

    def _second_factor(self, others: Sequence[Term], rows: int = 0) -> int:
        """Return the levels of a second factor that is solved iteratively, or 0."""
        pivot = self._without(self._others(with_sparse=True))
        levels = max((each.width for each in others if each.levels), default=0)
        border = self.dense - 1 + sum(each.width for each in others) - levels
        is_plain = not any(isinstance(each, SparseTerm) for each in pivot)
        return levels if is_plain and two_way.suits(levels, border, rows) else 0
