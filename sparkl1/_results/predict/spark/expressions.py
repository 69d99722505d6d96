"""Build intervals, sorted quantiles and the product with a vector as native Spark expressions."""

from collections.abc import Sequence
from typing import Any

from pyspark.sql import functions as sql

from sparkl1._data.tables.vectors.frames import vector_parts
from sparkl1._results.predict.intervals import CONSTANT, ZERO, Margin
from sparkl1._results.predict.spark.cells import array_literal, without_nan
from sparkl1._results.predict.spark.lookup import Lookup


def margin_expression(margin: Margin, values: Sequence[Any]) -> Any:
    """Build `Margin.in_memory` on Spark. Each term appears once, whatever the covariance's size."""
    return without_nan(sql.sqrt(margin.variance(values, _square)))


def _square(margin: Margin, values: Sequence[Any]) -> Any:
    root, width = array_literal(margin.root.ravel().tolist()), margin.root.shape[1]
    pairs = [(sql.lit(1.0), sql.lit(CONSTANT))]
    for times, row in margin.entries(values):
        row = sql.lit(row) if isinstance(row, int) else sql.coalesce(row.cast("int"), sql.lit(ZERO))
        pairs.append((sql.lit(1.0) if times is None else times, row))
    entries = sql.array(*(sql.struct(a.alias("times"), b.alias("row")) for a, b in pairs))

    def add(before: Any, entry: Any) -> Any:
        row = sql.slice(root, entry["row"] * width + 1, width)
        return sql.zip_with(before, row, lambda sofar, cell: sofar + entry["times"] * cell)

    def square(vector: Any) -> Any:
        return sql.aggregate(vector, sql.lit(0.0), lambda sofar, cell: sofar + cell * cell)

    return sql.aggregate(entries, array_literal([0.0] * width), add, square)


def in_order(cells: Any) -> Any:
    """Sort an array column, leaving each null where it was."""

    def rank(place: Any) -> Any:
        return sql.size(sql.filter(sql.slice(cells, 1, place), lambda each: each.isNotNull()))

    ordered = sql.array_sort(cells)
    spread = sql.transform(cells, lambda x, k: sql.when(x.isNotNull(), sql.get(ordered, rank(k))))
    return sql.when(sql.exists(cells, lambda each: each.isNull()), spread).otherwise(ordered)


def with_product(
    frame: Any, name: str, coefficients: Sequence[float], intercept: float, output: str
) -> Any:
    """Add the prediction from a vector column. Null gives null, and a wrong length is an error."""
    size, indices, values = vector_parts(frame, name)
    known = array_literal(coefficients)
    dense = sql.zip_with(values, known, lambda value, coefficient: value * coefficient)
    sparse = sql.zip_with(values, indices, lambda value, index: value * sql.get(known, index))
    products = sql.when(indices.isNull(), dense).otherwise(sparse)
    summed = sql.aggregate(products, sql.lit(intercept), lambda a, b: a + b)
    fits = sql.coalesce(size, sql.size(values)) == len(coefficients)
    error = sql.raise_error(f"the model needs {len(coefficients)} features in each row")
    prediction = sql.when(values.isNotNull(), sql.when(fits, summed).otherwise(error))
    (lookup := Lookup(frame)).prepare_for_literals()
    return lookup.result([output], [prediction])
