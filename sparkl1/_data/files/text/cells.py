"""These rules decide which text cells are missing, what kind a column is, and its values."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import Kind, stray_words
from sparkl1._data.files.column import Cells, Column, count
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.files.text.dates import ANY_DATE, ANY_TIME, date_style, parse_times
from sparkl1._data.files.text.numbers import NumberParser, currencies, first_misfit
from sparkl1._errors import InputError

MISSING = ("", "na", "n/a", "null", "nan", "#n/a", "\\n")
_SHAPES: dict[Kind, re.Pattern[str]] = {
    "boolean": re.compile("true|false", re.IGNORECASE),
    "date": re.compile(ANY_DATE),
    "timestamp": re.compile(ANY_TIME),
}


def decoded(raw: bytes) -> str:
    """Decode bytes as UTF-8, or as Windows-1252 if that fails."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def as_text(cells: pa.Array) -> tuple[pa.Array, bool]:
    """Return raw cells as untrimmed text, and whether they were all valid UTF-8."""
    try:
        return cells.cast(pa.string()), True
    except pa.ArrowInvalid:
        coded = cells.dictionary_encode()
        distinct = pa.array(map(decoded, coded.dictionary.to_pylist()), pa.string())
        return distinct.take(coded.indices), False


def tidy(cells: pa.Array, null_values: Sequence[str] | None) -> pa.Array:
    """Return raw cells as trimmed text, with null for the missing ones."""
    text = pc.utf8_trim_whitespace(as_text(cells)[0])
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring(text, "\u00a0", " ")
    if count(pc.starts_with(text, '"')):  # quoted after a padded delimiter
        text = pc.replace_substring_regex(text, '^"(.*)"$', r"\1")
    if null_values is None:
        missing = pc.is_in(pc.ascii_lower(text), value_set=pa.array(MISSING))
    else:
        missing = pc.is_in(text, value_set=pa.array(null_values, pa.string()))
    return pc.if_else(missing, None, text) if count(missing) else text


def guess_kind(cells: Sequence[str]) -> Kind | None:
    """Guess a kind from non-missing cells. A few misfits do not change it, but fail later."""
    if not (cells := [cell for cell in cells if cell]):
        return None
    for kind, shape in _SHAPES.items():
        fitting = sum(map(bool, map(shape.fullmatch, cells)))
        if fitting == len(cells) or (kind != "date" and 2 * fitting > len(cells)):
            return kind
    return "text" if stray_words(cells) is None else "number"


def guess_column(name: str, text: pa.Array) -> Column:
    """Guess a column's kind and style from a sample of cells that `tidy` has cleaned."""
    column = Column(name, guess_kind(text.drop_null().to_pylist()))
    if column.kind in ("date", "timestamp"):
        return replace(column, style=date_style(text))
    signs = currencies(text) if column.kind == "number" else frozenset()
    return replace(column, style=replace(column.style, currencies=signs))


class TextParser:
    """This parses columns of one file in batches. `likely` is the file's probable decimal mark."""

    def __init__(
        self,
        columns: Sequence[Column],
        options: ReadOptions,
        likely: str | None = None,
        is_guessed: bool = False,
    ) -> None:
        self.columns, self.options, self.is_guessed = columns, options, is_guessed
        self.numbers = [NumberParser(column, options.decimal, likely) for column in columns]

    def __call__(self, rows: int, raw: Sequence[pa.Array | None]) -> Cells:
        """Parse the arrays of text or bytes. Other arrays have their type already."""
        arrays = [
            self._parse(place, cells) if cells is not None and _is_raw(cells) else cells
            for place, cells in enumerate(raw)
        ]
        guessed = [
            column.name
            for column, cells in zip(self.columns, raw)
            if column.kind == "text" and self._rests_on_a_guess(cells)
        ]
        return Cells(rows, arrays, guessed)

    def would_settle_a_mark(self, raw: Sequence[pa.Array | None]) -> bool:
        """Return whether these cells would fix a decimal mark for the rest of the file."""
        return any(
            count(pc.match_substring(cells, mark))
            for column, parser, cells in zip(self.columns, self.numbers, raw)
            if column.kind == "number" and not column.verbatim
            if parser.decimal is None and cells is not None
            for mark in ".,"
        )

    def _parse(self, place: int, cells: pa.Array) -> pa.Array:
        column, words = self.columns[place], self.options.null_values
        if column.verbatim:
            return as_text(cells)[0]
        if column.kind in ("text", "other"):
            return tidy(cells, words)
        may_be_plain = column.kind == "number" and not any(map(_has_digit, words or ()))
        if may_be_plain and (numbers := self.numbers[place].if_plain(cells)) is not None:
            return numbers
        text = tidy(cells, None if words is None else [*words, ""])
        if column.kind in ("date", "timestamp"):
            return parse_times(text, column, self.options.date_order)
        if column.kind != "boolean":
            return _without(self.numbers[place](text), words or ())
        if (value := first_misfit(text, "^(?i:true|false|0|1)$")) is not None:
            raise InputError(
                f"column {column.name!r} holds {value[:60]!r}, which is not true or false"
            )
        return text.cast(pa.bool_())

    def _rests_on_a_guess(self, cells: pa.Array | None) -> bool:
        if cells is None or not _is_raw(cells):
            return False
        text, is_utf8 = as_text(cells)
        return not is_utf8 or (self.is_guessed and count(pc.invert(pc.string_is_ascii(text))) > 0)


def _without(numbers: pa.Array, null_values: Sequence[str]) -> pa.Array:
    """Replace numeric missing-value codes with null, since -999 may be written -999.0."""
    codes = [float(word) for word in null_values if re.fullmatch(r"-?\d+(\.\d+)?", word)]
    if not codes:
        return numbers
    return pc.if_else(pc.is_in(numbers, value_set=pa.array(codes)), None, numbers)


def _is_raw(cells: pa.Array) -> bool:
    return cells.type in (pa.string(), pa.binary())


def _has_digit(word: str) -> bool:
    return any(map(str.isdigit, word)) or "inf" in word.lower()
