"""Evaluate linear functions on Spark, deriving their formulas' columns as native expressions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_, or_
from typing import Any

from pyspark.sql import functions as sql

from sparkl1._data.design.formulas.arithmetic import UNDEFINED_SUFFIX
from sparkl1._data.design.formulas.contrasts import Piece
from sparkl1._data.design.formulas.formula import REFERENCE, Formula
from sparkl1._results.predict.linear import Linear, formulas_of, input_probes
from sparkl1._results.predict.rules import Rules
from sparkl1._results.predict.spark_cells import for_literals, text_array_literal
from sparkl1._results.predict.spark_expressions import linear_expression
from sparkl1._results.predict.spark_lookup import look_up


def evaluated(
    frame: Any, linears: Mapping[Any, Linear], rules: Rules
) -> tuple[Any, dict[Any, Any], list[str]]:
    """Return the extended frame, an expression for each function, and the added columns' names."""
    linears, added = {key: each.under(rules) for key, each in linears.items()}, list[str]()
    for formula, sparse in formulas_of(linears.values()):
        if not formula.derived:
            continue
        inputs: dict[Any, Any] = {}
        for probes, own_rules in input_probes(formula, rules):
            frame, some, more = evaluated(frame, probes, own_rules)
            inputs, added = inputs | some, added + more
        # As columns of their own, so that no expression that uses them repeats them.
        names = {key: f"{formula.token}_input_{place}" for place, key in enumerate(inputs)}
        frame = frame.select("*", *(inputs[key].alias(name) for key, name in names.items()))
        if sparse or any(each.is_factor for each in formula.derived):
            frame, spare = for_literals(frame)
            added.append(spare)
        values = {key: sql.col(name) for key, name in names.items()}
        derived = _derived(formula, values, sparse, rules.undefined == "error")
        frame = frame.select("*", *(cells.alias(name) for name, cells in derived.items()))
        added += [*names.values(), *derived]
    lookup = look_up(frame, linears)
    effects = lookup.effects
    found = {k: linear_expression(each, frame, effects[k], rules) for k, each in linears.items()}
    return lookup.frame, found, added + lookup.added


def _derived(
    formula: Formula, values: Mapping[tuple[bool, str], Any], sparse: Sequence[Piece], strict: bool
) -> dict[str, Any]:
    columns = formula.products(values, _OnSpark(strict), sparse)
    for piece in (each for each in formula.derived if each.is_factor):
        places = [values[True, each.name] for each in piece.factors]
        columns[piece.name] = _crossed(formula, piece, places)
    return {formula.column_for(name): cells for name, cells in columns.items()}


def _crossed(formula: Formula, piece: Piece, places: Sequence[Any]) -> Any:
    """Build each row's level of an interaction on Spark, as `Formula.crossed` does in memory."""
    pairs = list(zip(piece.factors, places))
    parts = (sql.get(text_array_literal(formula.spellings(v)), own.cast("int")) for v, own in pairs)
    is_reference = reduce(or_, (own == 0 for v, own in pairs if v in piece.reduced), sql.lit(False))
    text = sql.when(is_reference, REFERENCE).otherwise(sql.concat_ws(":", *parts))
    return sql.when(reduce(and_, (own.isNotNull() for own in places)), text)


@dataclass(frozen=True)
class _OnSpark:
    strict: bool  # an undefined result is an error, and not null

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
