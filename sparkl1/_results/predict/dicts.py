"""Predict for rows that are dicts, as a server gets them. Plain values need no Arrow."""

import math
import operator
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import Kind, Schema, as_numbers, find_column, kind_of
from sparkl1._data.design.formulas.arithmetic import FUNCTIONS, UNDEFINED_SUFFIX, InMemory
from sparkl1._data.design.formulas.formula import REFERENCE
from sparkl1._data.design.spellings import as_levels
from sparkl1._data.design.terms import Term
from sparkl1._data.fields import find_field
from sparkl1._data.files.column import ARROW_TYPES
from sparkl1._errors import InputError
from sparkl1._numeric import Array
from sparkl1._results.predict.levels import as_instant
from sparkl1._results.predict.linear import Linear, require_kind, unit_ratio
from sparkl1._results.predict.rules import UNSEEN_SUFFIX, Rules, unseen_prefix
from sparkl1._results.predict.unrolled import Crossing, Factor, RowBackend, Unrolled

Row = Mapping[str, Any]
_PLAIN_NUMBERS = {float, int, np.float64, np.float32, np.int64, np.int32}
_WORD = re.compile(r"(?!(?i:true|false)\Z)(?![-+.\d])[ -~]*[!-~]")
_FUNCTIONS: dict[str, Callable[..., float]] = {
    name: operator.abs if name == "abs" else getattr(math, name) for name in (*FUNCTIONS, "pow")
}


def as_rows(data: Any) -> Sequence[Row] | None:
    """Return the rows of a dict, a pandas Series or a list of dicts, and None for other data."""
    if (pandas := sys.modules.get("pandas")) and isinstance(data, pandas.Series):
        return [data.to_dict()]
    if isinstance(data, Mapping):
        return [data]
    are_rows = isinstance(data, (list, tuple)) and all(isinstance(row, Mapping) for row in data)
    return data if are_rows else None


def value_in(row: Row, linear: Linear, rules: Rules) -> float:
    return Unrolled.of(linear, rules).evaluate(_OnDict(row, rules))


def as_table(rows: Sequence[Row], used: Schema) -> pa.Table:
    columns = dict(used).items()
    return pa.table({k: _as_array([_get(row, k) for row in rows], k, kind) for k, kind in columns})


def with_absent_as_null(row: Row, used: Schema) -> Row:
    filled = {**row}
    for column, _ in used:
        try:
            _get(row, column)
        except InputError:
            filled[column] = None
    return filled


def _get(row: Row, column: str) -> Any:
    if column in row:
        return row[column]
    if found := find_field(column, _members(row), _members):
        return found[1]
    return list(row.values())[find_column(column, list(map(str, row)))]


def _members(value: Any) -> dict[str, Any]:
    value = value.asDict() if hasattr(value, "asDict") else value  # a Row of Spark's
    return {str(key): each for key, each in value.items()} if isinstance(value, Mapping) else {}


def as_time(value: Any, column: str) -> Any:
    """Parse ISO 8601, which is all that JSON has for a time. Other values stay as they are."""
    if not isinstance(value, str):
        return value
    try:
        return as_instant(value)
    except ValueError:
        raise InputError(f"{column!r} holds {value[:60]!r}, which is no ISO 8601 time") from None


def _as_array(values: list[Any], column: str, kind: Kind) -> pa.Array:
    """Convert values as a pandas column would be. If all are missing, they get the given kind."""
    if kind in ("date", "timestamp"):
        values = [as_time(each, column) for each in values]
    with suppress(pa.ArrowException, OverflowError):
        cells = pa.array(values, from_pandas=True)
        if cells.null_count == len(cells):
            return pa.nulls(len(cells), ARROW_TYPES[kind])
        if kind_of(cells.type) != "other":
            return cells
    raise InputError(
        f"{column!r} must be one number, boolean, date, time or text in each dict, all of one type"
    )


class _OnDict(RowBackend):
    """This backend computes with Python's floats, in which a missing value is NaN."""

    def __init__(self, row: Row, rules: Rules) -> None:
        super().__init__(rules)
        self.row = row

    def cell(self, term: Term, column: str) -> float:
        value = _get(self.row, column)
        if type(value) in _PLAIN_NUMBERS and term.kind == "number":
            return float(value)
        cells = _as_array([value], column, term.kind)
        require_kind(term, column, kind := kind_of(cells.type))
        return float(as_numbers(cells, column)[0]) * unit_ratio(kind, term.kind)

    def effect(self, factor: Factor, column: str) -> float:
        value, kind = _get(self.row, column), factor.term.kind
        if type(value) in (str, bool) or (type(value) is int and kind == "text"):
            text = value if type(value) is str else str(value).lower()
            if (effect := factor.by_text.get(text)) is not None:
                return effect
            if type(value) is str and _WORD.fullmatch(text):  # it has no other spelling
                return _unseen(factor, text)
        cells = _as_array([value], column, kind)
        require_kind(factor.term, column, kind_of(cells.type))
        (place,) = factor.levels.places(as_levels(cells), kind_of(cells.type) == "number")
        if place >= 0:
            return float(factor.by_place[int(place)])
        return _unseen(factor, as_levels(cells)[0].as_py()) if place < 0 else math.nan

    def crossed_effect(self, factor: Factor, crossing: Crossing, places: Sequence[float]) -> float:
        if any(map(math.isnan, places)):
            return math.nan
        text = ":".join(own[int(place)] for own, place in zip(crossing.spellings, places))
        if any(place == 0 and is_reduced for place, is_reduced in zip(places, crossing.is_reduced)):
            text = REFERENCE
        return factor.by_text[text] if text in factor.by_text else _unseen(factor, text)

    def picked(self, values: Array, place: float) -> float:
        return math.nan if math.isnan(place) else float(values[int(place)])

    def number(self, value: float) -> float:
        return value

    def call(self, function: str, *arguments: float) -> float:
        try:
            return _FUNCTIONS[function](*arguments)
        except OverflowError:
            with np.errstate(over="ignore"):
                return float(InMemory().call(function, *arguments))

    def where(self, condition: bool, then: float, otherwise: float) -> float:
        return then if condition else otherwise

    def is_missing(self, cells: float) -> bool:
        return math.isnan(cells)

    def refusing(self, is_bad: bool, cells: float, message: str) -> float:
        if is_bad and self.strict:
            raise InputError(f"{message}, at {cells:g}{UNDEFINED_SUFFIX}")
        return math.nan if is_bad else cells


def _unseen(factor: Factor, text: str) -> float:
    if factor.rules.unseen == "error":
        raise InputError(f"{unseen_prefix(factor.term.name)}{text}{UNSEEN_SUFFIX}")
    return factor.unseen_effect
