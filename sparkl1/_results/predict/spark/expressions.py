"""Write intervals, and the product with a vector, for Spark."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sparkl1._data.tables.vectors.frames import vector_parts
from sparkl1._results.predict.intervals import CONSTANT, ZERO, Margin
from sparkl1._results.predict.spark.lookup import Lookup
from sparkl1._results.predict.sql_text import Sql, literal


def margin_expression(lookup: Lookup, margin: Margin, values: Sequence[Sql]) -> Sql:
    """Write `Margin.in_memory`. Each term appears once, whatever the covariance's size."""
    variances = ", ".join(map(str, margin.variances(values, partial(_square, lookup))))
    return Sql(lookup.add(f"nanvl(sqrt(array_max(array({variances}))), NULL)"))


def _square(lookup: Lookup, margin: Margin, values: Sequence[Sql]) -> Sql:
    root, width = lookup.array(margin.root.ravel()), margin.root.shape[1]
    entries = (
        f"named_struct('times', {times or '1D'}, 'start', coalesce(int({row}), {ZERO}) * {width})"
        for times, row in [(None, CONSTANT), *margin.entries(values)]
    )
    row = f"slice({root}, entry.start + 1, {width})"
    square = (
        f"aggregate(array({', '.join(entries)}), array_repeat(0D, {width}), "
        f"(sums, entry) -> zip_with(sums, {row}, (sofar, cell) -> sofar + entry.times * cell), "
        "sums -> aggregate(sums, 0D, (sofar, cell) -> sofar + cell * cell))"
    )
    return Sql(lookup.add(square))


def with_product(
    frame: Any, name: str, coefficients: Sequence[float], intercept: float, output: str
) -> Any:
    """Add the prediction from a vector column. Null gives null, and a wrong length is an error."""
    lookup, count = Lookup(frame), len(coefficients)
    size, indices, values = map(lookup.add, vector_parts(frame, name))
    known = (
        lookup.array(np.array(coefficients, float)) if count else "CAST(array() AS ARRAY<DOUBLE>)"
    )
    dense = f"zip_with({values}, {known}, (cell, slope) -> cell * slope)"
    sparse = f"zip_with({values}, {indices}, (cell, place) -> cell * get({known}, place))"
    products = f"if({indices} IS NULL, {dense}, {sparse})"
    summed = f"aggregate({products}, {literal(intercept)}, (sofar, part) -> sofar + part)"
    error = f"raise_error('the model needs {count} features in each row')"
    checked = f"if(coalesce({size}, size({values})) = {count}, {summed}, {error})"
    return lookup.result([output], [f"if({values} IS NULL, NULL, {checked})"])
