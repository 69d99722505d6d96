"""This module adds columns to the user's whole table, of whatever kind it is."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

import pyarrow as pa

from sparkl1._data.columns import Schema
from sparkl1._data.files.options import ReadOptions, refuse_sheet_and_names
from sparkl1._data.tables.kinds import is_in_memory, like, materialised, with_columns
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._data.tables.opening import open_source
from sparkl1._data.tables.sessions import is_pandas_on_spark, is_spark_frame
from sparkl1._errors import InputError
from sparkl1._numeric import Array

Batches = Iterable[pa.RecordBatch]


class Scorer(Protocol):
    """A scorer computes columns of numbers from a table's, in memory and on Spark."""

    @property
    def used(self) -> Schema:
        """Return the columns that it reads. Those of text files are parsed to these kinds."""

    def in_memory(self, table: MemoryTable) -> Sequence[Array]: ...
    def on_spark(self, frame: Any, names: Sequence[str]) -> Any:
        """Return the frame with its columns added, under these names."""


def with_scores(
    data: Any,
    scorer: Scorer,
    names: Sequence[str],
    spark: Any,
    options: ReadOptions,
    rebatched: Callable[[Batches], Batches] = iter,
) -> Any:
    """Add the scorer's columns. Files give a DataFrame, or without a session Arrow batches."""
    used = [name for name, _ in scorer.used]

    def scores(rows: Any) -> dict[str, Array]:
        table = MemoryTable(rows, used, with_others=False)
        refuse_taken(names, [name for name, _ in table.schema])
        return dict(zip(names, scorer.in_memory(table)))

    if is_in_memory(data):
        refuse_sheet_and_names(options, "a table in memory or on Spark")
        return like(data, with_columns(rows := materialised(data), scores(rows)))
    if is_pandas_on_spark(data):
        from sparkl1._data.tables.pandas_on_spark import from_spark, to_spark

        frame = with_scores(to_spark(data, with_index=True), scorer, names, spark, options)
        return from_spark(frame, like=data)
    source = open_source(data, spark, options, used, whole=True, used=used)
    table, fields = source.whole(scorer.used), list(map(".".join, source.traits.fields))
    if is_spark_frame(table):
        refuse_taken(names, table.columns)
        return scorer.on_spark(table, names).drop(*fields)
    own = [name for name, _ in source.schema if name not in fields]
    return (with_columns(each.select(own), scores(each)) for each in rebatched(table))


def gathered(result: Any) -> Any:
    """Collect an iterator of batches into one Arrow table, and return any table unchanged."""
    if not isinstance(result, Iterator) or isinstance(result, pa.RecordBatchReader):
        return result
    if not (tables := [pa.Table.from_batches([batch]) for batch in result]):
        raise InputError("there are no rows in the input")
    return pa.concat_tables(tables, promote_options="permissive")


def refuse_taken(names: Sequence[str], present: Sequence[str]) -> None:
    taken = {name.casefold() for name in present}
    for name in names:
        if name.casefold() in taken:
            raise InputError(
                f"the data already has a column {name!r}; choose another with `column`"
            )
