"""This module converts pandas-on-Spark frames, whose categories are codes, to Spark and back."""

from typing import Any

import pandas as pd
import pyarrow as pa
import pyspark
from pyspark.sql import functions as sql

from sparkl1._data.tables.sessions import is_connect
from sparkl1._data.tables.spark_frames import column


def to_spark(data: Any, with_index: bool = False) -> Any:
    """Convert to a Spark DataFrame. Categories become text, so that numeric ones stay levels."""
    frame = data.to_spark(_index_columns(data) if with_index else None)
    for name, dtype in _categorical(data).items():
        code = column(name).cast("int")
        frame = frame.withColumn(name, sql.get(sql.array(*_texts(dtype)), code).cast("string"))
    return frame


def from_spark(frame: Any, like: Any) -> Any:
    """Convert a result of `to_spark` back, restoring the index and the categories of `like`."""
    categorical = _categorical(like)
    for name, dtype in categorical.items():
        pairs = zip(_texts(dtype), map(sql.lit, dtype.categories.tolist()))
        values = sql.create_map(*(each for pair in pairs for each in pair))
        frame = frame.withColumn(name, sql.try_element_at(values, column(name)))
    scored = frame.pandas_api(_index_columns(like))
    scored.index.names = like.index.names
    lacks_categories = is_connect(frame) and pyspark.__version__.startswith("3.")
    return scored.astype(categorical) if categorical and not lacks_categories else scored


def _categorical(data: Any) -> dict[str, Any]:
    dtypes = zip(data.to_spark().columns, data.dtypes)
    return {name: dtype for name, dtype in dtypes if isinstance(dtype, pd.CategoricalDtype)}


def _texts(dtype: Any) -> list[Any]:
    """Return the categories as Spark literals, spelled as the levels of a pandas column are."""
    values = dtype.categories
    is_plain = values.dtype.kind in "biuf"
    texts = pa.array(values).cast(pa.string()).to_pylist() if is_plain else values.astype(str)
    return [sql.lit(each) for each in texts]


def _index_columns(data: Any) -> list[str]:
    return [f"sparkl1_index_{level}" for level in range(data.index.nlevels)]
