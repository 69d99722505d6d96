"""A Spark column of vectors or arrays becomes a source. Sparse vectors reach Python sparse."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import functions as sql

from sparkl1._data.columns import find_column
from sparkl1._data.tables.sources import frame_engine
from sparkl1._data.tables.spark_frames import column, frame_schema
from sparkl1._data.tables.vectors.source import VectorSource
from sparkl1._errors import InputError

_NUMBERS = ("tinyint", "smallint", "int", "bigint", "float", "double", "decimal")


def vector_parts(frame: Any, name: str) -> tuple[Any, Any, Any]:
    """Return the size, indices and values columns. Dense vectors and arrays have only values."""
    name, sql_type = frame.dtypes[find_column(name, frame.columns)]
    if sql_type == "vector":
        stored = sql.unwrap_udt(column(name))
        return stored["size"], stored["indices"], stored["values"]
    if not sql_type.startswith(tuple(f"array<{each}" for each in _NUMBERS)):
        raise InputError(f"column {name!r} must hold vectors or arrays of numbers, not {sql_type}")
    null = sql.lit(None)
    return null.cast("int"), null.cast("array<int>"), column(name).cast("array<double>")


def attribute_names(frame: Any, name: str, size: int) -> dict[int, str]:
    """Return the names that the column's ML attributes give to positions, if the sizes match."""
    group = frame.schema[find_column(name, frame.columns)].metadata.get("ml_attr", {})
    if group.get("num_attrs", size) != size:
        return {}
    attributes = (each for kind in group.get("attrs", {}).values() for each in kind)
    return {each["idx"]: str(each["name"]) for each in attributes if {"idx", "name"} <= set(each)}


def of_frame(
    frame: Any, name: str, others: Sequence[str], cluster: str | None, penalised: bool
) -> VectorSource:
    known = frame_schema(frame)
    rest = [known[find_column(each, frame.columns)] for each in filter(None, [*others, cluster])]
    sizes, indices, stored = vector_parts(frame, name)
    # In Spark 4, `mapInArrow` takes quadratic time over a run of null lists.
    indices = sql.coalesce(indices, sql.array().cast("array<int>"))
    cells = [sizes, indices, stored, *(column(each) for each, _ in rest)]
    frame = frame.select(*(each.alias(f"c{place}") for place, each in enumerate(cells)))
    first = frame.where("c2 is not null").selectExpr("coalesce(c0, size(c2))", "c2").first()
    if first is None:
        raise InputError("there are no rows to fit")
    size, values = first[0], np.array(first[1], float)
    zeros = size - np.count_nonzero(values[~np.isnan(values)])  # a NaN may stand for a zero
    return VectorSource.of(partial(frame_engine, frame), name, size, zeros, others, rest, penalised)
