"""A prediction from a column of vectors as a native Spark expression, over the stored entries."""

from collections.abc import Sequence
from typing import Any

from pyspark.sql import functions as sql

from sparkl1._data.tables.vectors.frames import vector_parts
from sparkl1._results.spark_cells import array_literal, for_literals


def with_product(
    frame: Any, name: str, coefficients: Sequence[float], intercept: float, output: str
) -> Any:
    """The new column is null for a null vector. One of another length is an error."""
    size, indices, values = vector_parts(frame, name)
    known = array_literal(coefficients)
    dense = sql.zip_with(values, known, lambda value, coefficient: value * coefficient)
    sparse = sql.zip_with(values, indices, lambda value, index: value * sql.get(known, index))
    products = sql.when(indices.isNull(), dense).otherwise(sparse)
    total = sql.aggregate(products, sql.lit(intercept), lambda a, b: a + b)
    fits = sql.coalesce(size, sql.size(values)) == len(coefficients)
    error = sql.raise_error(f"the model needs {len(coefficients)} features in each row")
    prediction = sql.when(values.isNotNull(), sql.when(fits, total).otherwise(error))
    frame, spare = for_literals(frame)
    return frame.select("*", prediction.alias(output)).drop(spare)
