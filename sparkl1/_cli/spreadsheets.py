"""Write tables for spreadsheets, in which no text may act as a formula."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Number
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import kind_of
from sparkl1._data.design.spellings import as_levels
from sparkl1._data.tables.sessions import is_spark_frame
from sparkl1._errors import InputError

_FORMULA = r"^(\s*[+=@＝＋－＠]|\s*-.*[^\d.]|[\t\r])"  # a negative number is harmless
SHEET_ROWS, SHEET_DIGITS = 1_048_575, 15


def without_formulas(table: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would compute. Quotes do not stop it."""
    if is_spark_frame(table):
        from pyspark.sql import functions as sql

        from sparkl1._data.tables.spark_frames import column, exact_text, frame_schema

        types = dict(table.dtypes)
        texts = {
            k: exact_text(column(k), types[k]) for k, own in frame_schema(table) if own == "text"
        }
        frame = table.withColumns({k: sql.regexp_replace(texts[k], _FORMULA, "'$1") for k in texts})
        return frame.toDF(*(re.sub(_FORMULA, r"'\1", name) for name in table.columns))
    guarded = [
        pc.replace_substring_regex(as_levels(cells), _FORMULA, r"'\1")
        if kind_of(cells.type) == "text"
        else cells
        for cells in table.columns
    ]
    return pa.table(guarded, [re.sub(_FORMULA, r"'\1", name) for name in table.column_names])


def write_workbook(names: Sequence[str], batches: Iterable[pa.RecordBatch], path: str) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    sheet, rows = (book := Workbook(write_only=True)).create_sheet("sparkl1"), 0

    def cell(value: Any) -> Any:
        is_time = isinstance(value, (dt.date, dt.timedelta)) and not getattr(value, "tzinfo", None)
        is_long = isinstance(value, (int, Decimal)) and _digits(value) > SHEET_DIGITS
        if value is None or is_time or (isinstance(value, Number) and not is_long):
            return value
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        own = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", text))
        own.data_type = "s"
        return own

    sheet.append(list(map(cell, names)))
    for batch in batches:
        if (rows := rows + len(batch)) > SHEET_ROWS:
            raise InputError(f"a sheet cannot hold over {SHEET_ROWS:,} rows; use .csv or .parquet")
        for row in zip(*(each.to_pylist() for each in batch.columns)):
            sheet.append(list(map(cell, row)))
    book.save(path)


def _digits(value: int | Decimal) -> int:
    """Count the digits that a cell must keep. The zeros that end an ID are among them."""
    whole, _, decimals = f"{Decimal(value).copy_abs():f}".partition(".")
    return len((whole + decimals.rstrip("0")).lstrip("0"))
