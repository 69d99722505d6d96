"""A Spark column of vectors or arrays as a source with one column per entry."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.ml.functions import vector_to_array
from pyspark.sql import functions as sql

from sparkl1._data.columns import Schema, find_column
from sparkl1._data.sources import Source, frame_engine
from sparkl1._data.spark_frames import column, frame_schema
from sparkl1._engines.base import Engine, Reader
from sparkl1._errors import InputError

_NUMBERS = ("tinyint", "smallint", "int", "bigint", "float", "double", "decimal")


def as_array(frame: Any, name: str) -> Any:
    name, sql_type = frame.dtypes[find_column(name, frame.columns)]
    if sql_type == "vector":
        return sql.when(column(name).isNotNull(), vector_to_array(column(name)))
    if not sql_type.startswith(tuple(f"array<{each}" for each in _NUMBERS)):
        raise InputError(f"column {name!r} must hold vectors or arrays of numbers, not {sql_type}")
    return column(name).cast("array<double>")


@dataclass(frozen=True)
class VectorSource(Source):
    """It serves one request only: all its `features`, then the other columns."""

    frame: Any
    features: list[str]
    schema: Schema

    @classmethod
    def of(cls, frame: Any, name: str, others: Sequence[str]) -> "VectorSource":
        known = frame_schema(frame)
        rest = [known[find_column(each, frame.columns)] for each in others]
        cells = [as_array(frame, name), *(column(each) for each, _ in rest)]
        frame = frame.select(*(each.alias(f"c{place}") for place, each in enumerate(cells)))
        first = frame.where("c0 is not null").selectExpr("size(c0)").first()
        if first is None:
            raise InputError("there are no rows to fit")
        features = [f"{name}[{place}]" for place in range(first[0])]
        return cls(frame, features, [*((each, "number") for each in features), *rest])

    def engine(self, columns: Sequence[str], reader: Reader, cache: bool) -> Engine:
        return frame_engine(self.frame, partial(_read, len(self.features), reader), cache)


def _read(
    size: int, reader: Reader, partition: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[Any]:
    return reader(partition, (_unfolded(size, batch) for batch in batches))


def _unfolded(size: int, batch: pa.RecordBatch) -> pa.RecordBatch:
    vectors = batch.column(0)
    if other := set(pc.list_value_length(vectors).unique().to_pylist()) - {size, None}:
        raise InputError(f"feature vectors differ in length: {size} and {other.pop()}")
    present = vectors.is_valid().to_numpy(zero_copy_only=False)
    entries = np.full((size, len(batch)), np.nan)
    entries[:, present] = (
        vectors.flatten().to_numpy(zero_copy_only=False).reshape(present.sum(), size).T
    )
    arrays = [*map(pa.array, entries), *batch.columns[1:]]
    return pa.RecordBatch.from_arrays(arrays, [str(place) for place in range(len(arrays))])
