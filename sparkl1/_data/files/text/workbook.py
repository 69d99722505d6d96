"""An .xlsx sheet is converted to CSV, so that the same rules find its header and column kinds."""

import codecs
import csv
import datetime as dt
import io
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from sparkl1._data.columns import folded, listing
from sparkl1._data.files.file import File
from sparkl1._errors import InputError


def sheet_text(file: File, name: str | None) -> bytes:
    """Return the named sheet as CSV, or the first visible sheet if none is named."""
    with file.open() as stream:
        return _as_csv(stream.read(), name)[0]


def refuse_first_sheet(file: File, text: str, expected: Sequence[str]) -> None:
    """Name the other sheets if the text of the first lacks a table, or an expected column."""
    with file.open() as stream:
        sheets = _as_csv(stream.read(), None)[1]
    cells = {folded(cell) for row in csv.reader(io.StringIO(text)) for cell in row}
    if sheets[1:] and (
        (lacks := [k for k in expected if folded(k) not in cells]) or not any(cells)
    ):
        raise InputError(
            f"the first sheet lacks {listing(lacks) or 'a table'}; if another has the columns, "
            f"choose among {listing(sheets)} with `sheet` (--sheet)"
        )


@lru_cache(maxsize=1)  # a file is opened several times over
def _as_csv(content: bytes, name: str | None) -> tuple[bytes, list[str]]:
    try:
        import openpyxl
    except ImportError:
        raise InputError("it is a workbook: install sparkl1 with the extra `excel`") from None
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            visible = [each.title for each in book.worksheets if each.sheet_state == "visible"]
            sheet = book[visible[0] if name is None else _title(name, book.sheetnames)]
            sheet.reset_dimensions()  # some writers get them wrong
            rows = list(sheet.values)
    except InputError:
        raise
    except Exception as error:  # the library has no base class for its errors
        raise InputError(f"the workbook is damaged: {error}") from None
    width, text = max(map(len, rows), default=0), io.StringIO()
    timed = {k for row in rows for k, cell in enumerate(row) if _has_time(cell)}
    cells = ([_cell(cell, k in timed) for k, cell in enumerate(row)] for row in rows)
    csv.writer(text).writerows(row + [None] * (width - len(row)) for row in cells)
    return codecs.BOM_UTF8 + text.getvalue().encode(), visible


def _title(name: str, titles: list[str]) -> str:
    alike = (each for each in titles if folded(each) == folded(name))
    if (title := name if name in titles else next(alike, None)) is None:
        raise InputError(f"there is no sheet {name!r}; the sheets are {listing(titles)}")
    return title


def _has_time(value: Any) -> bool:
    return isinstance(value, dt.datetime) and value.time() != dt.time()


def _cell(value: Any, has_times: bool) -> Any:
    """Convert a cell for CSV. A workbook stores a date as a timestamp at midnight."""
    if isinstance(value, dt.datetime) and not has_times:
        return value.date()
    return value.total_seconds() if isinstance(value, dt.timedelta) else value
