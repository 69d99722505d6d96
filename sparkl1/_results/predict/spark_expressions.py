"""Build predictions as native Spark expressions, so that no Python runs on the executors."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyspark.sql import functions as sql

from sparkl1._data.design.terms import Term
from sparkl1._data.tables.spark_frames import frame_schema
from sparkl1._data.tables.vectors.frames import vector_parts
from sparkl1._results.predict.intervals import CONSTANT, ZERO, Margin
from sparkl1._results.predict.linear import Linear, total
from sparkl1._results.predict.rules import UNSEEN_SUFFIX, Rules, unseen_prefix
from sparkl1._results.predict.spark_cells import array_literal, as_number, for_literals, level_text


def linear_expression(linear: Linear, frame: Any, effects: Mapping[Term, Any], rules: Rules) -> Any:
    """Build the prediction. `effects` has a column for each factor, null if no level matches."""
    parts = [sql.lit(linear.intercept)]
    types = dict(frame.dtypes)
    for slopes in linear.slopes:
        known = array_literal(slopes.coefficients.tolist())
        for place, value in (map(sql.col, each) for each in slopes.entries):
            product = value * sql.get(known, place.cast("int"))
            parts.append(sql.when(value == 0, 0.0).otherwise(product))
    for term, (name, kind) in zip(linear.columns, linear.bind(frame_schema(frame))):
        if term.levels is None:
            parts.append(as_number(name, types[name]) * linear.slope(term, kind))
        elif rules.unseen == "null":
            parts.append(effects[term])
        else:
            text = level_text(name, kind, types[name])
            effect = sql.coalesce(effects[term], _for_unseen(linear, term, text, rules))
            parts.append(sql.when(text.isNotNull(), effect))
    return sql.nanvl(total(parts), sql.lit(None).cast("double"))


def margin_expression(margin: Margin, values: Sequence[Any]) -> Any:
    """Build `Margin.in_memory` on Spark. Each term appears once, whatever the covariance's size."""
    return sql.nanvl(sql.sqrt(margin.variance(values, _square)), sql.lit(None).cast("double"))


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


def _for_unseen(linear: Linear, term: Term, text: Any, rules: Rules) -> Any:
    if rules.substitutes:
        return sql.lit(linear.unseen_effect(term, rules))
    message = sql.concat(sql.lit(unseen_prefix(term.name)), text, sql.lit(UNSEEN_SUFFIX))
    return sql.raise_error(message)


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
    frame, spare = for_literals(frame)
    return frame.select("*", prediction.alias(output)).drop(spare)
