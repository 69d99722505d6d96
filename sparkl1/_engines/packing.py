"""Cross from the JVM to Python once: a DataFrame of rows becomes a DataFrame of packed blocks."""

import uuid
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._engines.base import Reader, packed


def pack(frame: Any, reader: Reader) -> Any:
    frame, reader = bundle(frame, reader)
    # Spark shares the caches of equal plans. The token keeps two fits from freeing each other's.
    return frame.mapInArrow(partial(_pack_partition, uuid.uuid4(), reader), "block binary")


def bundle(frame: Any, reader: Reader) -> tuple[Any, Reader]:
    """Send the doubles as one array column: `mapInArrow` has a cost for each column of each row."""
    doubles = [name for name, kind in frame.dtypes if kind == "double"]
    if len(doubles) < 2:
        return frame, reader
    others = [name for name in frame.columns if name not in doubles]
    bundled = frame.selectExpr(f"array({', '.join(doubles)}) as doubles", *others)
    return bundled, partial(_read_bundles, frame.columns, doubles, reader)


def _read_bundles(
    names: list[str],
    doubles: list[str],
    reader: Reader,
    partition: int,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[Any]:
    def unbundled(batch: pa.RecordBatch) -> pa.RecordBatch:
        rows = batch.column(0).flatten().to_numpy(zero_copy_only=False).reshape(-1, len(doubles))
        found = dict(zip(doubles, map(pa.array, np.ascontiguousarray(rows.T))))
        arrays = [found[name] if name in found else batch.column(name) for name in names]
        return pa.RecordBatch.from_arrays(arrays, names)

    return reader(partition, map(unbundled, batches))


def partition_number() -> int:
    from pyspark import TaskContext

    context = TaskContext.get()
    return context.partitionId() if context else 0


def _pack_partition(
    _token: object, reader: Reader, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for cell in packed(reader(partition_number(), batches)):
        yield pa.RecordBatch.from_arrays([pa.array([cell], pa.binary())], ["block"])
