"""These rules decide which text cells are missing, what kind a column is, and its values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import Kind, stray_words
from sparkl1._data.files.column import Cells, Column, Style, count
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.files.text.dates import ANY_DATE, ANY_TIME, date_style, parse_times
from sparkl1._data.files.text.numbers import (
    PLAIN,
    currencies,
    first_misfit,
    parse_numbers,
    plain_numbers,
    with_points,
)
from sparkl1._errors import InputError

# Among words these are missing as they are spelled, so Na is sodium. Elsewhere case is ignored.
MISSING = ("", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "NaN", "nan", "\\N")
MISSING_WORDS = tuple({word.lower() for word in MISSING})
# Three capitals are left out, since they are mostly codes of a fixed width, which NA cannot be.
_CODE = "^([A-Z]{2}|[A-Z]{4,5})$"
_SHAPES: dict[Kind, re.Pattern[str]] = {
    "boolean": re.compile("true|false", re.IGNORECASE),
    "date": re.compile(ANY_DATE),
    "timestamp": re.compile(ANY_TIME),
}


def as_text(cells: pa.Array) -> pa.Array:
    try:
        return cells.cast(pa.string())
    except pa.ArrowInvalid:
        return pa.array([cell and cell.decode() for cell in cells.to_pylist()])  # to name the byte


def tidy(cells: pa.Array, null_values: Sequence[str] | None = None) -> pa.Array:
    """Return raw cells as trimmed text, with null for the missing ones."""
    text = pc.utf8_trim_whitespace(as_text(cells))
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring(text, "\u00a0", " ")
    if count(pc.starts_with(text, '"')):  # quoted after a padded delimiter
        text = pc.replace_substring_regex(text, '^"(.*)"$', r"\1")
    if null_values is None:
        return _without(text, pc.is_in(pc.ascii_lower(text), value_set=pa.array(MISSING_WORDS)))
    return _without(text, pc.is_in(text, value_set=pa.array(null_values, pa.string())))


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
    kind = guess_kind(text.drop_null().to_pylist())
    if kind in ("date", "timestamp"):
        return Column(name, kind, style=date_style(text))
    signs = currencies(text) if kind == "number" else frozenset()
    return Column(name, kind, style=Style(currencies=signs, has_codes=_has_codes(text)))


@dataclass(frozen=True)
class TextParser:
    """This parses the columns of one file, batch by batch."""

    columns: Sequence[Column]
    options: ReadOptions
    marks: Sequence[str | None]  # each column's decimal mark, as far as it is known
    quotes_text: bool = False  # then a missing cell is null already, and the text NA is a word

    def __call__(self, rows: int, raw: Sequence[pa.Array | None]) -> Cells:
        """Parse the arrays of text or bytes. Other arrays have their type already."""
        arrays = [
            self._parse(cells, column, mark) if cells is not None and _is_raw(cells) else cells
            for cells, column, mark in zip(raw, self.columns, self.marks)
        ]
        return Cells(rows, arrays)

    def _parse(self, cells: pa.Array, column: Column, mark: str | None) -> pa.Array:
        words = self.options.get("null_values")
        if column.verbatim:  # beside our own points, the thousand 1.100 would pass for 1.1
            return with_points(as_text(cells)) if mark == "," else as_text(cells)
        if column.kind in ("text", "other"):
            return self._levels(cells, column) if words is None else tidy(cells, words)
        may_be_plain = column.kind == "number" and mark in (".", PLAIN) and words is None
        if may_be_plain and (numbers := plain_numbers(cells)) is not None:
            return numbers
        text = tidy(cells, None if words is None else [*words, ""])
        if column.kind in ("date", "timestamp"):
            return parse_times(text, column, self.options.get("date_order"))
        if column.kind != "boolean":
            # The code -999 may be written -999.0.
            codes = [float(word) for word in words or () if re.fullmatch(r"-?\d+(\.\d+)?", word)]
            numbers = parse_numbers(text, column, mark)
            return _without(numbers, pc.is_in(numbers, value_set=pa.array(codes, pa.float64())))
        if (value := first_misfit(text, "^(?i:true|false|0|1)$")) is not None:
            raise InputError(
                f"column {column.name!r} holds {value[:60]!r}, which is not true or false"
            )
        return text.cast(pa.bool_())

    def _levels(self, cells: pa.Array, column: Column) -> pa.Array:
        text = tidy(cells, [word for word in MISSING if word != "NA"])
        if self.quotes_text or not count(is_na := pc.equal(text, "NA").fill_null(False)):
            return text
        text = _without(text, is_na)
        signs = column.style.has_codes, _has_codes(text)
        if True in signs or False not in signs:
            raise InputError(
                f"column {column.name!r} holds NA alone or among other codes, so it may be one, as "
                "for Namibia, or be missing; set `null_values` (--null-values) to [''] to keep "
                "those rows, or to ['', 'NA'] to drop them"
            )
        return text


def _has_codes(text: pa.Array) -> bool | None:
    if not len(distinct := text.drop_null().unique()):
        return None
    return 2 * count(pc.match_substring_regex(distinct, _CODE)) >= len(distinct)


def _without(cells: pa.Array, is_missing: pa.Array) -> pa.Array:
    return pc.if_else(is_missing, None, cells) if count(is_missing) else cells


def _is_raw(cells: pa.Array) -> bool:
    return cells.type in (pa.string(), pa.binary())
