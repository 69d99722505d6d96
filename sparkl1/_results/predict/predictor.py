"""Add prediction columns to a table of any kind, or to dicts."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from sparkl1._data.columns import Schema
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._data.tables.whole import Scorer, refuse_taken, with_scores
from sparkl1._numeric import Array
from sparkl1._results.predict.dicts import Row, as_rows, as_table, value_in
from sparkl1._results.predict.intervals import Margin
from sparkl1._results.predict.linear import Linear, enlarged, most_levels, values_in_memory
from sparkl1._results.predict.rules import Rules


class Models(Scorer, Protocol):
    """This scorer gives a prediction for each of some models, or for each quantile of groups."""

    @property
    def levels(self) -> int:
        """Count the levels of the largest factor, which are hashed anew for each batch."""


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

    def on_spark(self, frame: Any, names: Sequence[str]) -> Any:
        from sparkl1._results.predict.spark_formulas import evaluated

        frame, found, added = evaluated(frame, dict(zip(names, self.linears)), self.rules)
        return frame.select("*", *(found[name].alias(name) for name in names)).drop(*added)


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
            options.refuse_for("a dict")
            scored = self._with_predictions(rows)
            return scored[0] if isinstance(data, Mapping) else scored
        rebatched = partial(enlarged, levels=self.models.levels)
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

        from sparkl1._results.predict.spark_cells import for_literals
        from sparkl1._results.predict.spark_expressions import in_order, margin_expression

        if not (self.rising or self.margins):
            return self.models.on_spark(frame, names)
        frame = self.models.on_spark(frame, added := spare_names(len(self.outputs)))
        found, parts = dict(zip(self.outputs, map(sql.col, added))), []
        for group in self.rising:
            # As columns of their own, so that each prediction is computed once.
            plain, ordered = spare_names(2)
            frame = frame.withColumn(plain, sql.array(*(found[name] for name in group)))
            frame = frame.withColumn(ordered, in_order(sql.col(plain)))
            found |= {name: sql.col(ordered)[place] for place, name in enumerate(group)}
            added += [plain, ordered]
        if self.margins:
            parts = spare_names(len(self._for_margins.linears))
            frame, spare = for_literals(self._for_margins.on_spark(frame, parts))
            added += [*parts, spare]
        columns = self._with_intervals(found, list(map(sql.col, parts)), margin_expression)
        return frame.select("*", *(own.alias(k) for own, k in zip(columns, names))).drop(*added)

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


def spare_names(count: int) -> list[str]:
    """Return names that no table has."""
    return [f"spare_{uuid.uuid4().hex}" for _ in range(count)]


def _in_order(cells: Array) -> Array:
    """Sort each column, leaving each NaN where it was."""
    is_known = ~np.isnan(cells)
    ordered = np.take_along_axis(np.sort(cells, axis=0), np.cumsum(is_known, axis=0) - 1, axis=0)
    return np.where(is_known, ordered, np.nan)
