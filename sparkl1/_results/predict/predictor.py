"""Add prediction columns to a table of any kind, or to dicts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparkl1._data.columns import Schema
from sparkl1._data.design.blocks import joined
from sparkl1._data.files.options import ReadOptions, refuse_sheet_and_names
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._data.tables.whole import refuse_taken, with_scores
from sparkl1._numeric import Array
from sparkl1._results.predict.arrays import ROWS_PER_LEVEL
from sparkl1._results.predict.dicts import Row, as_rows
from sparkl1._results.predict.intervals import Margin
from sparkl1._results.predict.rules import LENIENT
from sparkl1._results.predict.scorers import LinearScorer, Scorer
from sparkl1._results.predict.sql_text import Sql, in_order


@dataclass(frozen=True)
class Predictor(Scorer):
    """A predictor names the models' outputs, sorts their quantiles, and may add intervals."""

    models: Scorer
    outputs: Sequence[str]
    rising: Sequence[Sequence[str]] = ()  # groups of outputs to sort within each row
    margins: Mapping[str, Margin] = field(default_factory=dict)  # by output: for all, or for none

    def stream(self, data: Any, spark: Any, options: ReadOptions) -> Any:
        """Return the data with predictions, or an iterator of batches for files read locally."""
        if (rows := as_rows(data)) is not None:
            refuse_sheet_and_names(options, "a dict")
            scored = self._with_predictions(rows)
            return scored if isinstance(data, (list, tuple)) else scored[0]
        rebatched = partial(joined, least=ROWS_PER_LEVEL * self.levels)
        return with_scores(data, self, self._columns, spark, options, rebatched)

    @property
    def used(self) -> Schema:
        return self.models.used

    @property
    def levels(self) -> int:
        return self.models.levels

    def in_memory(self, table: MemoryTable) -> list[Array]:
        return self._finished(lambda scorer: scorer.in_memory(table), Margin.in_memory, _in_order)

    def in_dicts(self, rows: Sequence[Row]) -> list[Array]:
        return self._finished(lambda scorer: scorer.in_dicts(rows), Margin.in_memory, _in_order)

    def expressions(self, lookup: Any) -> list[str]:
        from sparkl1._results.predict.spark.expressions import margin_expression

        def score(scorer: Scorer) -> list[Sql]:
            return [Sql(lookup.computed(value)) for value in scorer.expressions(lookup)]

        def order(values: list[Any]) -> list[str]:
            return list(map(lookup.computed, in_order(values, lookup.computed)))

        return list(map(str, self._finished(score, partial(margin_expression, lookup), order)))

    def on_spark(self, frame: Any, names: Sequence[str]) -> Any:
        from sparkl1._results.predict.spark.lookup import Lookup

        return (lookup := Lookup(frame)).result(names, self.expressions(lookup))

    def _finished(
        self,
        score: Callable[[Scorer], Sequence[Any]],
        half_width: Callable[[Margin, list[Any]], Any],
        order: Callable[[list[Any]], Sequence[Any]],
    ) -> list[Any]:
        """The ends of intervals are sorted as the quantiles are, which keeps their coverage."""
        found = dict(zip(self.outputs, score(self.models)))
        parts = iter(score(self._for_margins) if self.margins else ())
        for name, margin in self.margins.items():
            half = half_width(margin, [next(parts) for _ in margin.linears])
            found[f"{name}_low"], found[f"{name}_high"] = found[name] - half, found[name] + half
        for names in ([name + end for name in own] for own in self.rising for end in self._ends):
            found.update(zip(names, order([found[name] for name in names])))
        return [found[name] for name in self._columns]

    def _with_predictions(self, rows: Sequence[Row]) -> list[dict[str, Any]]:
        scored, names = [], self._columns
        for row, own in zip(rows, zip(*self.in_dicts(rows))):
            refuse_taken(names, list(map(str, row)))
            scored.append({**row, **{k: float(x) if x == x else None for k, x in zip(names, own)}})
        return scored

    @property
    def _ends(self) -> tuple[str, ...]:
        return ("", "_low", "_high") if self.margins else ("",)

    @cached_property
    def _columns(self) -> list[str]:
        return [name + end for name in self.outputs for end in self._ends]

    @cached_property
    def _for_margins(self) -> LinearScorer:
        """Score the margins' inputs. A row that gets a stand-in or a fallback has no interval."""
        linears = [linear for margin in self.margins.values() for linear in margin.linears]
        return LinearScorer(linears, LENIENT)


def _in_order(values: Sequence[Array]) -> Sequence[Array]:
    """Sort each row's values, leaving each NaN where it was. Most rows are in order already."""
    cells = np.array(values)
    rows = np.flatnonzero(~(cells[1:] >= cells[:-1]).all(axis=0))
    is_known = ~np.isnan(crossed := cells[:, rows])
    ordered = np.take_along_axis(np.sort(crossed, axis=0), np.cumsum(is_known, axis=0) - 1, axis=0)
    cells[:, rows] = np.where(is_known, ordered, np.nan)
    return list(cells)
