"""Encode the table of coefficients as one file, in which no name acts as a spreadsheet formula."""

import io
import os
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.tables.sessions import is_spark_frame
from sparkl1._errors import InputError
from sparkl1._results.model import Model, is_path

_FORMULA = r"^(\s*[+=@＝＋－＠]|\s*-.*[^\d.]|[\t\r])"  # a negative number is harmless
SHEET_ROWS = 1_048_575


def table_of(models: Sequence[Model], level: float) -> pa.Table:
    tables, has_alphas = [], is_path(models)
    for model in models:
        table = model.table(level)
        loss = {"quantile": model.quantile} if model.p is None else {"p": model.p}
        loss = {"alpha": model.alpha} | loss if has_alphas else loss
        for name, value in (loss | {"label": model.label}).items():
            table = table.add_column(0, name, pa.repeat(value, len(table)))
        tables.append(table)
    return pa.concat_tables(tables, promote_options="default")


def encoder_for(path: str, flag: str) -> Callable[[pa.Table], bytes]:
    suffix = os.path.splitext(path)[1].lower()
    if suffix == ".xlsx" and not find_spec("openpyxl"):
        raise InputError("a workbook needs openpyxl: install sparkl1 with the extra `excel`")
    encoders: dict[str, Callable[[pa.Table], bytes]] = {
        ".csv": partial(_delimited, ","),
        ".tsv": partial(_delimited, "\t"),
        ".xlsx": _workbook,
        ".parquet": _parquet,
    }
    if suffix not in encoders:
        raise InputError(f"{flag} needs a name that ends in {', '.join(encoders)}, not {path}")
    return encoders[suffix]


def as_text(table: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would compute. Quotes do not stop it."""
    if is_spark_frame(table):
        from pyspark.sql import functions as sql

        from sparkl1._data.tables.spark_frames import column

        texts = (name for name, kind in table.dtypes if kind == "string")
        return table.withColumns({k: sql.regexp_replace(column(k), _FORMULA, "'$1") for k in texts})
    guarded = [
        pc.replace_substring_regex(cells, _FORMULA, r"'\1") if cells.type == pa.string() else cells
        for cells in table.columns
    ]
    return pa.table(guarded, table.column_names)


def _delimited(delimiter: str, table: pa.Table) -> bytes:
    from pyarrow import csv

    options = csv.WriteOptions(delimiter=delimiter)
    csv.write_csv(as_text(table), file := io.BytesIO(), options)
    return file.getvalue()


def _parquet(table: pa.Table) -> bytes:
    from pyarrow import parquet

    parquet.write_table(table, file := io.BytesIO())
    return file.getvalue()


def _workbook(table: pa.Table) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(table) > SHEET_ROWS:
        raise InputError(f"a sheet cannot hold {len(table):,} rows; use .csv or .parquet")
    sheet = (book := Workbook(write_only=True)).create_sheet("coefficients")

    def text_cell(value: str) -> object:
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        cell.data_type = "s"
        return cell

    for row in [table.column_names, *zip(*table.to_pydict().values())]:
        sheet.append([text_cell(each) if isinstance(each, str) else each for each in row])
    book.save(file := io.BytesIO())
    return file.getvalue()
