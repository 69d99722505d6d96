"""Cross from the JVM to Python once: a DataFrame of rows becomes a DataFrame of packed blocks."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from sparkl1._engines.base import Reader, packed


def pack(frame: Any, reader: Reader) -> Any:
    return frame.mapInArrow(partial(_pack_partition, reader), "block binary")


def partition_number() -> int:
    from pyspark import TaskContext

    context = TaskContext.get()
    return context.partitionId() if context else 0


def _pack_partition(reader: Reader, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for cell in packed(reader(partition_number(), batches)):
        yield pa.RecordBatch.from_arrays([pa.array([cell], pa.binary())], ["block"])
