"""Evaluate linear functions as native Spark expressions, so that no Python runs on executors."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from operator import and_, or_
from typing import Any

import pyarrow as pa
from pyspark.sql import functions as sql

from sparkl1._data.design.formulas.arithmetic import UNDEFINED_SUFFIX
from sparkl1._data.design.formulas.formula import REFERENCE
from sparkl1._data.design.terms import Term
from sparkl1._data.tables.spark_frames import frame_schema
from sparkl1._numeric import Array
from sparkl1._results.predict.linear import Linear, unit_ratio
from sparkl1._results.predict.rules import UNSEEN_SUFFIX, Rules, unseen_prefix
from sparkl1._results.predict.spark.cells import (
    array_literal,
    as_number,
    level_number,
    level_text,
    text_array_literal,
    unpadded,
    without_nan,
)
from sparkl1._results.predict.spark.lookup import Lookup
from sparkl1._results.predict.unrolled import Crossing, Factor, RowBackend, Unrolled, bound_columns


def evaluated(lookup: Lookup, linears: Sequence[Linear], rules: Rules) -> list[Any]:
    """Return an expression for each function, over the lookup's frame, which gains columns."""
    functions = [Unrolled.of(each, rules) for each in linears]
    rows = _OnSpark(lookup, functions, rules)
    return [without_nan(each.evaluate(rows)) for each in functions]


class _OnSpark(RowBackend):
    def __init__(self, lookup: Lookup, functions: Sequence[Unrolled], rules: Rules) -> None:
        super().__init__(rules)
        self.lookup, self.types = lookup, dict(lookup.frame.dtypes)
        self.bound, self.given = bound_columns(functions, frame_schema(lookup.frame)), lookup.frame
        self.found: dict[Factor, Any] = {}
        self.alike: dict[Term, list[Factor]] = defaultdict(list)  # they share their joins
        for term, _, own in (each for function in functions for each in function.terms):
            self.alike[term] += [own] if term.levels else []
        if any(each.slopes or each.crossings for each in functions):
            lookup.prepare_for_literals()

    def cell(self, term: Term, column: str) -> Any:
        name, kind = self.bound[column]
        numbers = as_number(name, self.types[name])
        return numbers if kind == term.kind else numbers * unit_ratio(kind, term.kind)

    def effect(self, factor: Factor, column: str) -> Any:
        name, kind = self.bound[column]
        text = unpadded(self.given, name, level_text(name, kind, self.types[name]))
        return self._looked_up(factor, text, kind == "number")

    def crossed_effect(self, factor: Factor, crossing: Crossing, places: Sequence[Any]) -> Any:
        parts = map(
            sql.get, map(text_array_literal, crossing.spellings), (k.cast("int") for k in places)
        )
        firsts = (place == 0 for place, own in zip(places, crossing.is_reduced) if own)
        is_reference = reduce(or_, firsts, sql.lit(False))
        text = sql.when(is_reference, REFERENCE).otherwise(sql.concat_ws(":", *parts))
        is_known = reduce(and_, (place.isNotNull() for place in places))
        return self._looked_up(factor, sql.when(is_known, text), False)

    def picked(self, values: Array, place: Any, times: Any) -> Any:
        product = times * sql.get(array_literal(values.tolist()), place.cast("int"))
        return sql.when(times == 0, 0.0).otherwise(product)

    def shared(self, values: dict[Any, Any]) -> dict[Any, Any]:
        return dict(zip(values, self.lookup.columns(list(map(without_nan, values.values())))))

    def number(self, value: float) -> Any:
        return sql.lit(None if math.isnan(value) else value).cast("double")

    def call(self, function: str, *arguments: Any) -> Any:
        return getattr(sql, function)(*arguments)

    def where(self, condition: Any, then: Any, otherwise: Any) -> Any:
        return sql.when(condition, then).otherwise(otherwise)

    def is_missing(self, cells: Any) -> Any:
        return cells.isNull()

    def refusing(self, is_bad: Any, cells: Any, message: str) -> Any:
        parts = sql.lit(f"{message}, at "), cells.cast("string"), sql.lit(UNDEFINED_SUFFIX)
        text = sql.concat(*parts)
        return sql.when(is_bad, sql.raise_error(text) if self.strict else None).otherwise(cells)

    def _looked_up(self, factor: Factor, text: Any, is_number: bool) -> Any:
        """Look up a level by its text, and failing that by its number."""
        if factor not in self.found:
            alike = self.alike[factor.term] if factor in self.alike[factor.term] else [factor]
            ways = factor.spellings.texts, factor.spellings.numbers(is_number)
            found = [
                self.lookup.values(cells, keys, [pa.array(own.by_place[places]) for own in alike])
                for cells, (keys, places) in zip((text, level_number(text)), ways)
                if len(keys)
            ]
            self.found |= {own: sql.coalesce(*effects) for own, *effects in zip(alike, *found)}
        if factor.rules.unseen == "null":
            return self.found[factor]
        message = sql.concat(sql.lit(unseen_prefix(factor.term.name)), text, sql.lit(UNSEEN_SUFFIX))
        other = (
            sql.lit(factor.unseen_effect) if factor.rules.substitutes else sql.raise_error(message)
        )
        return sql.when(text.isNotNull(), sql.coalesce(self.found[factor], other))
