"""Add prediction columns to a table of any kind."""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparkl1._data.columns import Schema
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.kinds import like, with_columns
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._data.tables.sessions import is_spark_frame
from sparkl1._data.tables.whole import as_given, load_table, refuse_taken
from sparkl1._numeric import Array
from sparkl1._results.predict.intervals import Margin
from sparkl1._results.predict.linear import Linear, enlarged, most_levels, values_in_memory


@dataclass(frozen=True)
class Predictor:
    outputs: Mapping[str, Linear]
    strict: bool = True  # an unseen level is an error
    rising: Sequence[Sequence[str]] = ()  # groups of outputs to sort within each row
    margins: Mapping[str, Margin] = field(default_factory=dict)  # for outputs with an interval

    def stream(self, data: Any, spark: Any, options: ReadOptions) -> Any:
        """Return the table with predictions, or an iterator of batches for files read locally."""
        table = load_table(data, self._used, spark, options)
        if is_spark_frame(table):
            return as_given(data, self._on_spark(table))
        if isinstance(table, Iterator):
            return map(self._in_memory, enlarged(table, most_levels(self.outputs.values())))
        return like(data, self._in_memory(table))

    @property
    def _used(self) -> Schema:
        return [column for each in self.outputs.values() for column in each.used]

    @property
    def _columns(self) -> list[str]:
        ends = ("", "_low", "_high") if self.margins else ("",)
        return [name + end for name in self.outputs for end in ends]

    @property
    def _linears(self) -> dict[Any, Linear]:
        """Return the outputs keyed by name, and their margins' inputs keyed by (name, index)."""
        margins = self.margins.items()
        needed = {(name, k): each for name, own in margins for k, each in enumerate(own.linears)}
        return {**self.outputs, **needed}

    def _in_memory(self, data: Any) -> Any:
        table, linears = MemoryTable(data, (name for name, _ in self._used)), self._linears
        refuse_taken(self._columns, [name for name, _ in table.schema])
        values = values_in_memory(list(linears.values()), table, self.strict)
        found = dict(zip(linears, values))
        for names in self.rising:
            found.update(zip(names, _in_order(np.array([found[name] for name in names]))))
        return with_columns(data, self._with_intervals(found, Margin.in_memory))

    def _on_spark(self, frame: Any) -> Any:
        from pyspark.sql import functions as sql

        from sparkl1._results.predict.spark_cells import for_literals
        from sparkl1._results.predict.spark_expressions import in_order, margin_expression
        from sparkl1._results.predict.spark_formulas import evaluated

        refuse_taken(self._columns, frame.columns)
        frame, found, added = evaluated(frame, self._linears, self.strict)
        for names in self.rising:
            # As columns of their own, so that each prediction is computed once.
            plain, ordered = (f"rising_{uuid.uuid4().hex}" for _ in range(2))
            frame = frame.withColumn(plain, sql.array(*(found[name] for name in names)))
            frame = frame.withColumn(ordered, in_order(sql.col(plain)))
            found |= {name: sql.col(ordered)[place] for place, name in enumerate(names)}
            added += [plain, ordered]
        if self.margins:
            frame, spare = for_literals(frame)
            added.append(spare)
        columns = self._with_intervals(found, margin_expression)
        scored = frame.select("*", *(cells.alias(name) for name, cells in columns.items()))
        return scored.drop(*added) if added else scored

    def _with_intervals(
        self, found: dict[Any, Any], compute: Callable[[Margin, list[Any]], Any]
    ) -> dict[str, Any]:
        for name, margin in self.margins.items():
            half = compute(margin, [found[name, place] for place in range(len(margin.linears))])
            found[f"{name}_low"], found[f"{name}_high"] = found[name] - half, found[name] + half
        return {name: found[name] for name in self._columns}


def _in_order(cells: Array) -> Array:
    """Sort each column, leaving each NaN where it was."""
    is_known = ~np.isnan(cells)
    ordered = np.take_along_axis(np.sort(cells, axis=0), np.cumsum(is_known, axis=0) - 1, axis=0)
    return np.where(is_known, ordered, np.nan)
