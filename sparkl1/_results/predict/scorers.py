"""A scorer gives a column of predictions for each of some models, or each quantile of groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkl1._data.columns import Schema
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._numeric import Array, Indices
from sparkl1._results.predict.arrays import most_levels, values_in_memory
from sparkl1._results.predict.dicts import Row, as_table, value_in, with_absent_as_null
from sparkl1._results.predict.linear import Linear
from sparkl1._results.predict.rules import Rules


class Scorer:
    @property
    def used(self) -> Schema:
        raise NotImplementedError

    @property
    def levels(self) -> int:
        """Count the levels of the largest factor, which are hashed anew for each batch."""
        raise NotImplementedError

    def in_memory(self, table: MemoryTable) -> list[Array]:
        raise NotImplementedError

    def in_dicts(self, rows: Sequence[Row]) -> list[Array]:
        return self.in_memory(MemoryTable(as_table(rows, self.used)))

    def expressions(self, lookup: Any) -> list[str]:
        """Return the predictions as SQL over the frame of a `Lookup`."""
        raise NotImplementedError


@dataclass(frozen=True)
class LinearScorer(Scorer):
    linears: Sequence[Linear]
    rules: Rules

    @property
    def used(self) -> Schema:
        return [column for linear in self.linears for column in linear.used]

    @property
    def levels(self) -> int:
        return most_levels(self.linears)

    def in_memory(self, table: MemoryTable) -> list[Array]:
        return values_in_memory(self.linears, table, self.rules)

    def in_dicts(self, rows: Sequence[Row]) -> list[Array]:
        values = ([value_in(row, linear, self.rules) for row in rows] for linear in self.linears)
        return list(map(np.array, values))

    def expressions(self, lookup: Any) -> list[str]:
        from sparkl1._results.predict.spark.backend import evaluated

        return evaluated(lookup, self.linears, self.rules)


@dataclass(frozen=True)
class WithFallback(Scorer):
    """The `fallback` predicts where the `first` gives null, and can fail only in those rows."""

    first: Scorer
    fallback: Scorer

    @property
    def used(self) -> Schema:
        return [*self.first.used, *self.fallback.used]

    @property
    def levels(self) -> int:
        return max(self.first.levels, self.fallback.levels)

    def in_memory(self, table: MemoryTable) -> list[Array]:
        found = self.first.in_memory(table)
        return _filled(found, lambda gaps: self.fallback.in_memory(table.taken(gaps)))

    def in_dicts(self, rows: Sequence[Row]) -> list[Array]:
        found = self.first.in_dicts([with_absent_as_null(row, self.first.used) for row in rows])
        return _filled(found, lambda gaps: self.fallback.in_dicts([rows[gap] for gap in gaps]))

    def expressions(self, lookup: Any) -> list[str]:
        found = list(map(lookup.add, self.first.expressions(lookup)))
        lookup.is_needed = lookup.add(f"isnull({' + '.join(found)})")
        spare, lookup.is_needed = self.fallback.expressions(lookup), "true"
        return [f"coalesce({value}, {other})" for value, other in zip(found, spare)]


def _filled(found: list[Array], score: Callable[[Indices], list[Array]]) -> list[Array]:
    gaps = np.flatnonzero(np.isnan(found).any(axis=0))
    for values, spare in zip(found, score(gaps)):
        values[gaps] = np.where(np.isnan(values[gaps]), spare, values[gaps])
    return found
