"""Add prediction columns to a table of any kind, or to dicts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from sparkl1._data.columns import Schema
from sparkl1._data.design.blocks import joined
from sparkl1._data.files.options import ReadOptions, refuse_sheet_and_names
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._data.tables.whole import refuse_taken, with_scores
from sparkl1._numeric import Array
from sparkl1._results.predict.arrays import ROWS_PER_LEVEL, most_levels, values_in_memory
from sparkl1._results.predict.dicts import Row, as_rows, as_table, value_in
from sparkl1._results.predict.intervals import Margin
from sparkl1._results.predict.linear import Linear
from sparkl1._results.predict.rules import Rules


class Models(Protocol):
    """This scorer gives a prediction for each of some models, or for each quantile of groups."""

    @property
    def used(self) -> Schema: ...
    @property
    def levels(self) -> int:
        """Count the levels of the largest factor, which are hashed anew for each batch."""

    def in_memory(self, table: MemoryTable) -> Sequence[Array]: ...
    def expressions(self, lookup: Any) -> list[Any]:
        """Return the predictions as Spark expressions over the frame of a `Lookup`."""


@dataclass(frozen=True)
class LinearScorer:
    linears: Sequence[Linear]
    rules: Rules

    @property
    def used(self) -> Schema:
        return [column for each in self.linears for column in each.used]

    @property
    def levels(self) -> int:
        return most_levels(self.linears)

    def in_memory(self, table: MemoryTable) -> list[Array]:
        return values_in_memory(self.linears, table, self.rules)

    def expressions(self, lookup: Any) -> list[Any]:
        from sparkl1._results.predict.spark.backend import evaluated

        return evaluated(lookup, self.linears, self.rules)


@dataclass(frozen=True)
class Predictor:
    """A predictor names the models' outputs, and may sort them or give each an interval."""

    models: Models
    outputs: Sequence[str]
    rising: Sequence[Sequence[str]] = ()  # groups of outputs to sort within each row
    margins: Mapping[str, Margin] = field(default_factory=dict)  # by output: for all, or for none

    def stream(self, data: Any, spark: Any, options: ReadOptions) -> Any:
        """Return the data with predictions, or an iterator of batches for files read locally."""
        if (rows := as_rows(data)) is not None:
            refuse_sheet_and_names(options, "a dict")
            scored = self._with_predictions(rows)
            return scored[0] if isinstance(data, Mapping) else scored
        rebatched = partial(joined, least=ROWS_PER_LEVEL * self.models.levels)
        return with_scores(data, self, self._columns, spark, options, rebatched)

    @property
    def used(self) -> Schema:
        return self.models.used

    def in_memory(self, table: MemoryTable) -> list[Array]:
        found = self._sorted(self.models.in_memory(table))
        parts = self._for_margins.in_memory(table) if self.margins else []
        return self._with_intervals(found, parts, Margin.in_memory)

    def on_spark(self, frame: Any, names: Sequence[str]) -> Any:
        from pyspark.sql import functions as sql

        from sparkl1._results.predict.spark.expressions import in_order, margin_expression
        from sparkl1._results.predict.spark.lookup import Lookup

        values, parts = self.models.expressions(lookup := Lookup(frame)), []
        found = dict(
            zip(self.outputs, lookup.columns(values) if self.rising or self.margins else values)
        )
        for group in self.rising:
            (plain,) = lookup.columns([sql.array(*(found[name] for name in group))])
            (ordered,) = lookup.columns([in_order(plain)])
            found |= {name: ordered[place] for place, name in enumerate(group)}
        if self.margins:
            parts = lookup.columns(self._for_margins.expressions(lookup))
            lookup.prepare_for_literals()
        return lookup.result(names, self._with_intervals(found, parts, margin_expression))

    def _with_predictions(self, rows: Sequence[Row]) -> list[dict[str, Any]]:
        models, names = self.models, self._columns
        if isinstance(models, LinearScorer) and not self.margins:  # Arrow would take far longer
            values = [[value_in(row, own, models.rules) for row in rows] for own in models.linears]
            columns = list(self._sorted(values).values())
        else:
            columns = self.in_memory(MemoryTable(as_table(rows, self.used)))
        scored = []
        for row, own in zip(rows, zip(*columns)):
            refuse_taken(names, list(map(str, row)))
            scored.append({**row, **{k: float(x) if x == x else None for k, x in zip(names, own)}})
        return scored

    @cached_property
    def _columns(self) -> list[str]:
        ends = ("", "_low", "_high") if self.margins else ("",)
        return [name + end for name in self.outputs for end in ends]

    @cached_property
    def _for_margins(self) -> LinearScorer:
        """Score the margins' inputs. A level whose effect is a guess has no interval."""
        assert isinstance(self.models, LinearScorer)
        linears = [each for margin in self.margins.values() for each in margin.linears]
        return LinearScorer(linears, replace(self.models.rules, unseen="null"))

    def _sorted(self, values: Sequence[Any]) -> dict[str, Any]:
        found = dict(zip(self.outputs, values))
        for names in self.rising:
            found.update(zip(names, _in_order(np.array([found[name] for name in names]))))
        return found

    def _with_intervals(
        self, found: dict[str, Any], parts: list[Any], compute: Callable[[Margin, list[Any]], Any]
    ) -> list[Any]:
        rest = iter(parts)
        for name, margin in self.margins.items():
            half = compute(margin, [next(rest) for _ in margin.linears])
            found[f"{name}_low"], found[f"{name}_high"] = found[name] - half, found[name] + half
        return [found[name] for name in self._columns]


def _in_order(cells: Array) -> Array:
    """Sort each column, leaving each NaN where it was."""
    is_known = ~np.isnan(cells)
    ordered = np.take_along_axis(np.sort(cells, axis=0), np.cumsum(is_known, axis=0) - 1, axis=0)
    return np.where(is_known, ordered, np.nan)
