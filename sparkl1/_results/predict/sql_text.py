"""Write a prediction as one Spark SQL expression, in which no name or level can act as code."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from sparkl1._data.columns import FieldPath, folded
from sparkl1._data.design.formulas.arithmetic import UNDEFINED_SUFFIX
from sparkl1._data.design.formulas.formula import REFERENCE
from sparkl1._data.design.terms import Term
from sparkl1._data.fields import backticked
from sparkl1._data.numerals import PRINTED
from sparkl1._errors import InputError
from sparkl1._numeric import Array
from sparkl1._results.predict.linear import Linear
from sparkl1._results.predict.rules import UNSEEN_SUFFIX, Rules, unseen_prefix
from sparkl1._results.predict.unrolled import Crossing, Factor, RowBackend, Unrolled

# Spark searches a literal map from end to end for each row, and parses a megabyte in seconds.
MOST_COEFFICIENTS, MOST_CHARACTERS = 10_000, 1_000_000
_NEEDS_NO_ESCAPE = re.compile(r"[^'\\${}]*")
_TIME = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d+)?)?")
_NUMERIC_TYPE = "^(tinyint|smallint|int|bigint|float|double|decimal)"
_EPOCH = "TIMESTAMP_NTZ'1970-01-01 00:00:00'"


def as_sql(linear: Linear, rules: Rules, fields: Iterable[FieldPath]) -> str:
    if (count := len(linear.coefficients)) > MOST_COEFFICIENTS:
        raise _too_large(f"has {count:,} coefficients, and the limit is {MOST_COEFFICIENTS:,}")
    backend = _InSql({folded(".".join(path)): path for path in fields}, rules)
    return f"nanvl({Unrolled.of(linear, rules).evaluate(backend)}, NULL)"


def identifier(*path: str) -> str:
    """Quote a name. Spark would replace `${...}` by a setting, even between backticks."""
    quoted = backticked(path)
    return quoted if quoted.isprintable() and "${" not in quoted else f"IDENTIFIER({_text(quoted)})"


def _too_large(cause: str) -> InputError:
    return InputError(f"the model is too large for one SQL expression: it {cause}; use `predict`")


def _operator(mark: str, is_reflected: bool = False) -> Callable[["Sql", Any], "Sql"]:
    def apply(self: "Sql", other: Any) -> "Sql":
        other = other if isinstance(other, Sql) else _number(other)
        return Sql(f"({other} {mark} {self})" if is_reflected else f"({self} {mark} {other})")

    return apply


class Sql:
    """This is the text of a SQL expression. Python's operators combine it with others."""

    def __init__(self, text: str) -> None:
        if len(text) > MOST_CHARACTERS:
            raise _too_large(f"takes more than {MOST_CHARACTERS:,} characters")
        self.text = text

    def __str__(self) -> str:
        return self.text

    __add__, __sub__, __mul__, __truediv__, __mod__ = map(_operator, "+-*/%")
    __radd__, __rsub__, __rmul__ = (_operator(mark, is_reflected=True) for mark in "+-*")
    __lt__, __le__, __gt__, __ge__ = map(_operator, ["<", "<=", ">", ">="])
    __eq__, __ne__, __and__, __or__ = map(_operator, ["=", "!=", "AND", "OR"])  # type: ignore[assignment]


def _number(value: float) -> Sql:
    return Sql("CAST(NULL AS DOUBLE)" if math.isnan(value) else f"{float(value)!r}D")


def _text(text: str) -> str:
    """Write text plainly, or else by its bytes, since Spark's settings change what escapes mean."""
    is_plain = text.isprintable() and _NEEDS_NO_ESCAPE.fullmatch(text)
    return f"'{text}'" if is_plain else f"CAST(X'{text.encode().hex()}' AS STRING)"


def _looked_up(pairs: Iterable[tuple[object, float]], key: str) -> list[str]:
    listed = ", ".join(f"{own}, {_number(effect)}" for own, effect in pairs)
    return [f"try_element_at(map({listed}), {key})"] * bool(listed)


def _refusal(before: str, value: str, after: str) -> str:
    return f"raise_error(concat({_text(before)}, {value}, {_text(after)}))"


class _InSql(RowBackend):
    """This backend knows no column's type, so its SQL takes each type that `predict` would."""

    def __init__(self, fields: dict[str, FieldPath], rules: Rules) -> None:
        super().__init__(rules)
        self.fields = fields

    def cell(self, term: Term, column: str) -> Sql:
        name = self._name(column)
        if term.kind == "number":
            return Sql(f"nanvl(CAST({name} AS DOUBLE), NULL)")
        seconds = f"CAST(CAST({_in_utc(name)} - {_EPOCH} AS DECIMAL(19, 6)) AS DOUBLE)"
        return Sql(f"({seconds} / 86400D)" if term.kind == "date" else seconds)

    def effect(self, factor: Factor, column: str) -> Sql:
        name, by_text = self._name(column), factor.by_text
        text = f"CAST({name} AS STRING)"
        if all(map(_TIME.fullmatch, factor.term.levels or ())):
            by_text = {k.rstrip("0"): x for k, x in by_text.items() if "." in k} | by_text
            time = f"regexp_replace(CAST({_in_utc(name)} AS STRING), ' 00:00:00$', '')"
            text = f"if(typeof({name}) = 'string', {text}, {time})"
        exact = f"CAST(CAST({text} AS BINARY) AS STRING)"  # without the column's collation
        found = _looked_up(((_text(k), x) for k, x in by_text.items()), exact)
        is_number = f"typeof({name}) RLIKE '{_NUMERIC_TYPE}'"
        plain, padded = (_by_number(factor, each, text) for each in (False, True))
        if padded != plain:
            plain = [f"if({is_number}, {(padded or ['NULL'])[0]}, {(plain or ['NULL'])[0]})"]
        is_there = f"{text} IS NOT NULL AND NOT ({is_number} AND {text} = 'NaN')"
        refusal = _refusal("to_sql cannot read the ", f"typeof({name})", f" in {column!r}")
        found = [f"if(typeof({name}) LIKE 'interval%', {refusal}, NULL)", *found, *plain]
        return self._or_unseen(factor, found, text, is_there)

    def crossed_effect(self, factor: Factor, crossing: Crossing, places: Sequence[Sql]) -> Sql:
        parts = (_picked(map(_text, own), place) for own, place in zip(crossing.spellings, places))
        text = f"""concat({", ':', ".join(parts)})"""
        firsts = [f"{place} = 0" for place, own in zip(places, crossing.is_reduced) if own]
        is_there = " AND ".join(f"{place} IS NOT NULL" for place in places)
        if firsts:
            text = f"if({is_there} AND ({' OR '.join(firsts)}), {_text(REFERENCE)}, {text})"
        found = _looked_up(((_text(k), x) for k, x in factor.by_text.items()), text)
        return self._or_unseen(factor, found, text, is_there)

    def picked(self, values: Array, place: Sql, times: Sql) -> Sql:
        return times * Sql(_picked(map(_number, values), place))

    def number(self, value: float) -> Sql:
        return _number(value)

    def call(self, function: str, *arguments: Sql) -> Sql:
        return Sql(f"{function}({', '.join(map(str, arguments))})")

    def where(self, condition: Sql, then: Any, otherwise: Any) -> Sql:
        return Sql(f"if({condition}, {then}, {otherwise})")

    def is_missing(self, cells: Sql) -> Sql:
        return Sql(f"isnull({cells})")

    def refusing(self, is_bad: Sql, cells: Sql, message: str) -> Sql:
        refusal = _refusal(f"{message}, at ", f"CAST({cells} AS STRING)", UNDEFINED_SUFFIX)
        return self.where(is_bad, refusal if self.strict else "NULL", cells)

    def _name(self, column: str) -> str:
        return identifier(*self.fields.get(folded(column), [column]))

    def _or_unseen(self, factor: Factor, found: list[str], text: str, is_there: str) -> Sql:
        if factor.rules.unseen != "null":
            refusal = _refusal(unseen_prefix(factor.term.name), text, UNSEEN_SUFFIX)
            other = _number(factor.unseen_effect) if factor.rules.substitutes else refusal
            found = [*found, f"if({is_there}, {other}, NULL)"]
        return Sql(f"coalesce({', '.join(found)})")


def _by_number(factor: Factor, is_number: bool, text: str) -> list[str]:
    """Look up a level by its value, so that 3.0 is the level 3."""
    numbers, places = factor.spellings.numbers(is_number)
    number = f"(CAST(if({text} RLIKE {_text(PRINTED)}, {text}, NULL) AS DOUBLE) + 0D)"
    return _looked_up(zip(map(_number, numbers.to_pylist()), factor.by_place[places]), number)


def _picked(values: Iterable[object], place: Sql) -> str:
    return f"get(array({', '.join(map(str, values))}), CAST({place} AS INT))"


def _in_utc(name: str) -> str:
    """Convert a date or a time to a time with no zone. A cast would apply the session's zone."""
    instant = f"{_EPOCH} + INTERVAL '0.000001' SECOND * unix_micros(CAST({name} AS TIMESTAMP))"
    return f"if(typeof({name}) = 'timestamp', {instant}, CAST({name} AS TIMESTAMP_NTZ))"
