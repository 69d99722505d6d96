"""Write a prediction as Spark SQL, in which no name or level can act as code.

This text is all that Spark ever evaluates. `spark/backend.py` only names its repeated parts, and
joins the tables that are too long to write out.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import FieldPath, folded
from sparkl1._data.design.formulas.arithmetic import UNDEFINED_SUFFIX
from sparkl1._data.design.formulas.formula import REFERENCE
from sparkl1._data.design.terms import Term
from sparkl1._data.fields import backticked
from sparkl1._data.numerals import PRINTED
from sparkl1._errors import InputError
from sparkl1._numeric import Array, Indices
from sparkl1._results.predict.levels import ISO_TIME, ISO_ZONE, Levels
from sparkl1._results.predict.linear import Linear
from sparkl1._results.predict.rules import UNSEEN_SUFFIX, Rules, unseen_prefix
from sparkl1._results.predict.unrolled import Crossing, Factor, RowBackend, Unrolled

# Spark searches a literal map from end to end for each row, and parses a megabyte in seconds.
MOST_COEFFICIENTS, MOST_CHARACTERS = 10_000, 1_000_000
_NEEDS_NO_ESCAPE = re.compile(r"[^'\\${}]*")
_NUMERIC_TYPE = "^(tinyint|smallint|int|bigint|float|double|decimal)"
_NAN = "CAST('NaN' AS DOUBLE)"


def as_sql(linear: Linear, rules: Rules, fields: Iterable[FieldPath]) -> str:
    if (count := len(linear.coefficients)) > MOST_COEFFICIENTS:
        raise _too_large(f"has {count:,} coefficients, and the limit is {MOST_COEFFICIENTS:,}")
    backend = InSql(rules, fields)
    return _limited(f"nanvl({Unrolled.of(linear, rules).evaluate(backend)}, NULL)")


def in_order(values: Sequence[str], named: Callable[[str], str]) -> list[str]:
    """Sort values, leaving each null where it was. Most rows are in order, and build no array."""
    is_sorted = " AND ".join(f"{low} <= {high}" for low, high in itertools.pairwise(values))
    filled = ", ".join(f"coalesce({value}, {_NAN})" for value in values)
    plain = named(f"if({is_sorted or 'true'}, NULL, array({filled}))")
    ordered = named(f"sort_array({plain})")
    ranks = (f"size(array_remove(slice({plain}, 1, {k}), {_NAN}))" for k in range(len(values)))
    return [
        f"if(isnull({plain}) OR isnull({value}), {value}, get({ordered}, {rank}))"
        for value, rank in zip(values, ranks)
    ]


def sorted_texts(values: Sequence[str]) -> list[str]:
    """Sort expressions that cannot share a column. A lambda names the array of them all."""
    found = in_order([f"quantiles[{place}]" for place in range(len(values))], str)
    every = f"array(array({', '.join(values)}))"
    return [_limited(f"transform({every}, quantiles -> {own})[0]") for own in found]


def identifier(*path: str) -> str:
    """Quote a name. Spark would replace `${...}` by a setting, even between backticks."""
    quoted = backticked(path)
    is_plain = quoted.isprintable() and "${" not in quoted
    return quoted if is_plain else f"IDENTIFIER({literal(quoted)})"


def literal(value: str | float) -> str:
    """Write text plainly, or else by its bytes, since Spark's settings change what escapes mean."""
    if not isinstance(value, str):
        return "CAST(NULL AS DOUBLE)" if math.isnan(value) else f"{float(value)!r}D"
    is_plain = value.isprintable() and _NEEDS_NO_ESCAPE.fullmatch(value)
    return f"'{value}'" if is_plain else f"CAST(X'{value.encode().hex()}' AS STRING)"


def mapped(key: str, keys: pa.Array, values: Iterable[str]) -> str:
    pairs = (f"{literal(known)}, {value}" for known, value in zip(keys.to_pylist(), values))
    return f"try_element_at(map({', '.join(pairs)}), {key})" if len(keys) else "NULL"


def as_number(text: str, is_number: str = "false") -> str:
    """Parse a level, so that 3.0 can find the level 3. There is no negative zero."""
    return (
        f"(CAST(if({is_number} OR {text} RLIKE {literal(PRINTED)}, {text}, NULL) AS DOUBLE) + 0D)"
    )


def seconds(name: str) -> str:
    """Count from 1970 to a date or a time. A cast of one with no zone would apply the session's."""
    since = f"CAST({name} AS TIMESTAMP_NTZ) - TIMESTAMP_NTZ'1970-01-01 00:00:00'"
    return (
        f"CASE typeof({name}) WHEN 'timestamp' THEN unix_micros(CAST({name} AS TIMESTAMP)) / 1e6D "
        f"WHEN 'date' THEN unix_date(CAST({name} AS DATE)) * 86400D "
        f"ELSE CAST(CAST({since} AS DECIMAL(19, 6)) AS DOUBLE) END"
    )


def _limited(text: str) -> str:
    if len(text) > MOST_CHARACTERS:
        raise _too_large(f"takes more than {MOST_CHARACTERS:,} characters")
    return text


def _too_large(cause: str) -> InputError:
    return InputError(f"the model is too large for one SQL expression: it {cause}; use `predict`")


def _operator(mark: str, is_reflected: bool = False) -> Callable[["Sql", Any], "Sql"]:
    def apply(self: "Sql", other: Any) -> "Sql":
        other = other if isinstance(other, Sql) else literal(other)
        return Sql(f"({other} {mark} {self})" if is_reflected else f"({self} {mark} {other})")

    return apply


class Sql:
    """This is the text of a SQL expression. Python's operators combine it with others."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __str__(self) -> str:
        return self.text

    __add__, __sub__, __mul__, __truediv__, __mod__ = map(_operator, "+-*/%")
    __radd__, __rsub__, __rmul__ = (_operator(mark, is_reflected=True) for mark in "+-*")
    __lt__, __le__, __gt__, __ge__ = map(_operator, ["<", "<=", ">", ">="])
    __eq__, __ne__, __and__, __or__ = map(_operator, ["=", "!=", "AND", "OR"])  # type: ignore[assignment]


class Way(NamedTuple):
    """A row has the level at one of the `places` if its `key` equals the same one of the `keys`."""

    key: str
    keys: pa.Array
    places: Indices


class Cell(NamedTuple):
    """This is a row's level: its text, whether it has one, and the ways to find it, in order."""

    text: str
    is_there: str
    ways: Callable[[], Iterable[Way]]


class InSql(RowBackend):
    """This backend knows no column's type. Spark folds its tests of types into constants."""

    def __init__(self, rules: Rules, fields: Iterable[FieldPath] = ()) -> None:
        super().__init__(rules)
        self.fields = {folded(".".join(path)): path for path in fields}

    def cell(self, term: Term, column: str) -> Sql:
        name = self.name(column, is_level=False)
        if term.kind not in ("date", "timestamp"):
            return Sql(f"nanvl(CAST({name} AS DOUBLE), NULL)")
        return Sql(f"({seconds(name)} / 86400D)" if term.kind == "date" else seconds(name))

    def effect(self, factor: Factor, column: str) -> Sql:
        name = self.name(column, is_level=True)
        text, is_number = f"CAST({name} AS STRING)", f"typeof({name}) RLIKE '{_NUMERIC_TYPE}'"
        unread = self.raising(literal(f"to_sql cannot read the duration in {column!r}"))
        is_there = f"{name} IS NOT NULL AND NOT ({is_number} AND {text} = 'NaN')"
        is_there = f"if(typeof({name}) LIKE 'interval%', {unread}, {is_there})"
        return self.looked_up(factor, Cell(text, is_there, lambda: _ways(factor.levels, name)))

    def crossed_effect(self, factor: Factor, crossing: Crossing, places: Sequence[Sql]) -> Sql:
        parts = map(str, map(self.picked, crossing.spellings, places))
        text = f"""concat({", ':', ".join(parts)})"""
        firsts = [f"{place} = 0" for place, own in zip(places, crossing.is_reduced) if own]
        is_there = " AND ".join(f"{place} IS NOT NULL" for place in places)
        if firsts:
            text = f"if({is_there} AND ({' OR '.join(firsts)}), {literal(REFERENCE)}, {text})"
        return self.looked_up(
            factor, Cell(text, is_there, lambda: [Way(text, *factor.levels.texts)])
        )

    def looked_up(self, factor: Factor, cell: Cell) -> Sql:
        """Find the level's place, which all models share, and then this model's effect."""

        def place() -> Sql:
            found = [mapped(way.key, way.keys, map(str, way.places)) for way in cell.ways()]
            return self.or_unseen(factor, cell, found, str(len(factor.by_place)))

        key = factor.term, factor.rules.unseen, cell.text
        return self.picked(np.append(factor.by_place, factor.unseen_effect), self.once(key, place))

    def or_unseen(self, factor: Factor, cell: Cell, found: Sequence[str], stand_in: str) -> Sql:
        if factor.rules.unseen == "null":
            stand_in = "NULL"
        elif factor.rules.unseen == "error":
            prefix = literal(unseen_prefix(factor.term.name))
            stand_in = self.raising(prefix, cell.text, literal(UNSEEN_SUFFIX))
        return Sql(f"coalesce({', '.join(found)}, if({cell.is_there}, {stand_in}, NULL))")

    def picked(self, values: Array | Sequence[str], place: Sql) -> Sql:
        return Sql(f"get(array({', '.join(map(literal, values))}), CAST({place} AS INT))")

    def number(self, value: float) -> Sql:
        return Sql(literal(value))

    def call(self, function: str, *arguments: Sql) -> Sql:
        return Sql(f"{function}({', '.join(map(str, arguments))})")

    def where(self, condition: Sql, then: Any, otherwise: Any) -> Sql:
        return Sql(_limited(f"if({condition}, {then}, {otherwise})"))

    def is_missing(self, cells: Sql) -> Sql:
        return Sql(f"isnull({cells})")

    def refusing(self, is_bad: Sql, cells: Sql, message: str) -> Sql:
        parts = literal(f"{message}, at "), f"CAST({cells} AS STRING)", literal(UNDEFINED_SUFFIX)
        return self.where(is_bad, self.raising(*parts) if self.strict else "NULL", cells)

    def failing(self, is_bad: Sql, cells: Sql, message: str) -> Sql:
        return self.where(is_bad, self.raising(literal(message)), cells)

    def raising(self, *texts: str) -> str:
        return f"raise_error(concat({', '.join(texts)}))"

    def name(self, column: str, is_level: bool) -> str:
        return identifier(*self.fields.get(folded(column), [column]))


def _ways(levels: Levels, name: str) -> Iterator[Way]:
    """Write `Levels.places` in SQL."""
    is_number = f"typeof({name}) RLIKE '{_NUMERIC_TYPE}'"
    # The text of an instant is in the session's zone, and bytes have no collation.
    text = f"if(typeof({name}) = 'timestamp', NULL, CAST({name} AS STRING))"
    text = f"CAST(CAST({text} AS BINARY) AS STRING)"
    bare, (keys, places) = f"rtrim({text})" if levels.is_lenient else text, levels.texts
    is_padded = pc.ends_with(keys, " ").to_numpy(False)
    ways = [
        Way(key, keys.filter(pa.array(own)), places[own])
        for key, own in [(text, is_padded), (bare, ~is_padded)]
    ]
    number, plain, padded = as_number(bare, is_number), levels.numbers(False), levels.numbers(True)
    if plain[0] == padded[0]:
        ways.append(Way(number, *plain))
    else:
        ways.append(Way(f"if({is_number}, NULL, {number})", *plain))
        ways.append(Way(f"if({is_number}, {number}, NULL)", *padded))
    zoned, bald = (
        seconds(f"try_cast({bare} AS {kind})") for kind in ("TIMESTAMP", "TIMESTAMP_NTZ")
    )
    parsed = f"if({bare} RLIKE {literal(f':.*{ISO_ZONE}$')}, {zoned}, {bald})"
    parsed = f"if({bare} RLIKE {literal(ISO_TIME)}, {parsed}, NULL)"
    ways.append(
        Way(f"if(typeof({name}) LIKE 'timestamp%', {seconds(name)}, {parsed})", *levels.times)
    )
    return (way for way in ways if len(way.keys))
