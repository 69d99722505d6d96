"""These helpers accept in-memory tables of any library, and return results of the same type."""

import sys
from typing import Any

import pyarrow as pa

from sparkl1._data.tables.sessions import is_pandas_on_spark, is_spark_frame
from sparkl1._numeric import Array

PANDAS_ON_SPARK = "pandas on Spark"  # an empty frame of that kind would hold on to its session


def is_pandas(data: Any) -> bool:
    return isinstance(data, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def is_polars(data: Any) -> bool:
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(data, (polars.DataFrame, polars.LazyFrame))


def is_in_memory(data: Any) -> bool:
    known = is_pandas(data) or is_polars(data) or isinstance(data, (pa.Table, pa.RecordBatch))
    is_on_spark = is_spark_frame(data) or is_pandas_on_spark(data)
    return known or (not is_on_spark and hasattr(data, "__arrow_c_stream__"))


def materialised(data: Any) -> Any:
    """Return a table that can be read repeatedly, by running a stream or a lazy query once."""
    if is_polars(data):
        return data.lazy().collect()
    if is_pandas(data) or isinstance(data, (pa.Table, pa.RecordBatch)):
        return data
    return pa.table(data)


def with_columns(table: Any, columns: dict[str, Array]) -> Any:
    """Add columns to a `materialised` table. NaN becomes null, except in pandas."""
    if is_pandas(table):
        pandas = sys.modules["pandas"]  # one column after another would fragment the frame
        joined = pandas.concat([table, pandas.DataFrame(columns, table.index)], axis=1)
        return joined.__finalize__(table).rename_axis(columns=table.columns.name)
    if is_polars(table):
        series = sys.modules["polars"].Series
        return table.with_columns(series(*each, nan_to_null=True) for each in columns.items())
    arrays = [*table.columns, *(pa.array(cells, from_pandas=True) for cells in columns.values())]
    fields = [*table.schema, *(pa.field(name, pa.float64()) for name in columns)]
    return type(table).from_arrays(arrays, schema=pa.schema(fields, table.schema.metadata))


def emptied(data: Any) -> Any:
    """Return a small stand-in for `data` in `like`, or None unless it is pandas or Polars."""
    if is_pandas_on_spark(data):
        return PANDAS_ON_SPARK
    return type(data)() if is_polars(data) else data.iloc[:0].copy() if is_pandas(data) else None


def like(data: Any, table: Any) -> Any:
    """Convert a table to the type of `data`. It stays Arrow for a path or an unsupported type."""
    if is_polars(data):
        frame = table if is_polars(table) else sys.modules["polars"].from_arrow(table)
        return frame if isinstance(data, type(frame)) else frame.lazy()
    if not isinstance(table, pa.Table):
        return table
    if is_pandas(data):
        return table.to_pandas()
    if isinstance(data, pa.RecordBatchReader):
        return table.to_reader()
    if is_pandas_on_spark(data):
        return like(data.to_spark(), table).pandas_api()
    if is_spark_frame(data):
        from sparkl1._data.tables.spark_frames import from_arrow

        return from_arrow(data.sparkSession, table)
    return getattr(type(data), "from_arrow", lambda own: own)(table)
