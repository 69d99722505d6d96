"""A DataFrame's rows are numbered, bundled and pickled on their way through `mapInArrow`."""

import inspect
import itertools
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._engines.base import Engine, Reader, packed
from sparkl1._engines.local import of_first_batches
from sparkl1._engines.sampling import ROW_BITS
from sparkl1._numeric import Array
from sparkl1._passes.block import first_row_number

_FIT_IN_A_DOUBLE = {
    "double": pa.float64(),
    "float": pa.float32(),
    "int": pa.int32(),
    "smallint": pa.int16(),
    "tinyint": pa.int8(),
    "boolean": pa.bool_(),
}


def numbered(frame: Any) -> Any:
    """Append a column of row ids, since not every worker has a `TaskContext`.

    `spark_partition_id` would not do: Spark evaluates it to 0 for a local table, then splits that.
    """
    return frame.selectExpr("*", "monotonically_increasing_id() as row_id")


class Partition:
    """This yields one task's batches of a `numbered` frame, without their row ids."""

    def __init__(self, batches: Iterable[pa.RecordBatch]) -> None:
        filled = filter(len, batches)
        first = list(itertools.islice(filled, 1))
        self.batches, self.is_empty, self.rows = itertools.chain(first, filled), not first, 0
        first_id: int = first[0].columns[-1][0].as_py() if first else 0
        self.number, offset = divmod(first_id, 1 << ROW_BITS)
        self.first_row = first_row_number(self.number) + offset

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        for batch in self.batches:
            self.rows += len(batch)
            yield pa.RecordBatch.from_arrays(batch.columns[:-1], batch.schema.names[:-1])


def arrow_type_of(sql_type: Any) -> pa.DataType:
    """Convert a Spark type to Arrow. Newer Spark needs a time zone, and older Spark takes none."""
    from pyspark.sql.pandas.types import to_arrow_type

    takes_zone = "timezone" in inspect.signature(to_arrow_type).parameters
    return to_arrow_type(sql_type, timezone="UTC") if takes_zone else to_arrow_type(sql_type)


def arrow_schema_of(fields: Iterable[Any]) -> pa.Schema:
    return pa.schema((each.name, arrow_type_of(each.dataType)) for each in fields)


def collected(frame: Any) -> list[pa.RecordBatch]:
    """Collect a DataFrame as Arrow batches. Spark 3.5 has `toArrow` only under private names."""
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow().to_batches()
    if hasattr(type(frame), "_collect_as_arrow"):
        return frame._collect_as_arrow()
    client = frame.sparkSession.client
    return client.to_table(frame._plan.to_proto(client))[0].to_batches()


def preview_by_limit(frame: Any, reader: Reader, rows: int) -> Engine:
    """Collect one row more than is wanted, which shows whether those are all."""
    return of_first_batches(collected(frame.limit(rows + 1)), reader, rows)


def pack(frame: Any, reader: Reader) -> Any:
    return numbered(frame).mapInArrow(partial(_pack_partition, reader), "block binary")


def bundle(frame: Any, reader: Reader) -> tuple[Any, Reader]:
    """Send the numbers as one array: `mapInArrow` has a cost for each column of each row."""
    kinds = {
        name: _FIT_IN_A_DOUBLE[kind] for name, kind in frame.dtypes if kind in _FIT_IN_A_DOUBLE
    }
    if len(kinds) < 2:
        return frame, reader
    doubles = ", ".join(f"double({name})" for name in kinds)
    others = [name for name in frame.columns if name not in kinds]
    bundled = frame.selectExpr(f"array({doubles}) as doubles", *others)
    return bundled, partial(_read_bundles, frame.columns, kinds, reader)


def _read_bundles(
    names: list[str],
    kinds: dict[str, pa.DataType],
    reader: Reader,
    first_row: int,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[Any]:
    def unbundled(batch: pa.RecordBatch) -> pa.RecordBatch:
        rows = batch.column(0).flatten().to_numpy(zero_copy_only=False).reshape(-1, len(kinds))
        found = dict(zip(kinds, map(_as_it_was, np.ascontiguousarray(rows.T), kinds.values())))
        arrays = [found[name] if name in found else batch.column(name) for name in names]
        return pa.RecordBatch.from_arrays(arrays, names)

    return reader(first_row, map(unbundled, batches))


def _as_it_was(cells: Array, kind: pa.DataType) -> pa.Array:
    """Give doubles their type back. A null has become NaN, which any reader takes as missing."""
    return pa.array(cells, from_pandas=not pa.types.is_floating(kind)).cast(kind, safe=False)


def _pack_partition(reader: Reader, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    partition = Partition(batches)
    for cell in packed(reader(partition.first_row, partition)):
        yield pa.RecordBatch.from_arrays([pa.array([cell], pa.binary())], ["block"])
