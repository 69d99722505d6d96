"""This module loads whole tables, for results that add a column to the user's data."""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from sparkl1._data.columns import Schema
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.kinds import is_in_memory, materialised
from sparkl1._data.tables.opening import open_source
from sparkl1._data.tables.sessions import is_pandas_on_spark
from sparkl1._errors import InputError


def load_table(data: Any, used: Schema, spark: Any, options: ReadOptions) -> Any:
    """Load a path as a Spark DataFrame, or as Arrow batches without a session. Pass a table on.

    In text files, the `used` columns are parsed to their kinds, and the others stay as written.
    """
    if is_in_memory(data) or is_pandas_on_spark(data):
        options.refuse_for("a table in memory or on Spark")
        if is_in_memory(data):
            return materialised(data)
        from sparkl1._data.tables.pandas_on_spark import to_spark

        return to_spark(data, with_index=True)
    source = open_source(data, spark, options, [name for name, _ in used], whole=True)
    return source.whole(used)


def as_given(data: Any, frame: Any) -> Any:
    """Convert a result derived from `load_table` back to pandas on Spark, if `data` is that."""
    if not is_pandas_on_spark(data):
        return frame
    from sparkl1._data.tables.pandas_on_spark import from_spark

    return from_spark(frame, like=data)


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
