"""Folders named `key=value` become columns, whose types follow these rules and not Spark's."""

import re
from collections.abc import Sequence
from contextlib import suppress
from urllib.parse import unquote

import pyarrow as pa

from sparkl1._data.files.column import ARROW_TYPES, Column
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.files.text.cells import MISSING, TextParser, guess_kind
from sparkl1._errors import InputError

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
Values = Sequence[str | None]

# The first of these that takes every value is the column's type, much as in Spark.
_NARROW_TYPES = {"number": (pa.int32(), pa.int64()), "timestamp": (pa.timestamp("us"),)}


def partition_values(relative: str) -> dict[str, str | None]:
    """Parse a path's `key=value` folders. Split before unquoting, as a value may hold a slash."""
    pairs = (folder.split("=", 1) for folder in relative.split("/")[:-1] if "=" in folder)
    return {unquote(key): None if text == NULL_PARTITION else unquote(text) for key, text in pairs}


def partition_column(name: str, values: Values) -> Column:
    """Infer a type that fits every value, else text. Words such as NA are null except in text."""
    distinct = sorted({value for value in values if value is not None})
    kind = guess_kind([value for value in distinct if value.lower() not in MISSING])
    if kind in ("date", "timestamp") and not all(map(_may_be_iso, distinct)):
        kind = "text"  # one folder cannot show the order of day and month
    if kind is None:
        return Column(name, "text" if distinct else "number", optional=True)
    for arrow_type in (*_NARROW_TYPES.get(kind, ()), ARROW_TYPES[kind]):
        with suppress(InputError):
            partition_cells(column := Column(name, kind, arrow_type, optional=True), distinct)
            return column
    return Column(name, "text", optional=True)


def partition_cells(column: Column, values: Values) -> pa.Array:
    text, wanted = pa.array(values, pa.string()), column.arrow_type
    if column.kind in ("text", "other"):
        return text.cast(wanted)
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return text.cast(wanted)
    cells: pa.Array = TextParser([column], ReadOptions(decimal="."))(len(text), [text]).arrays[0]
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return cells.cast(wanted)
    raise InputError(f"the partition values of {column.name!r} are not all of the type {wanted}")


def _may_be_iso(value: str) -> bool:
    return bool(re.match(r"\d{4}-\d\d-\d\d", value)) or value.lower() in MISSING


def is_lossless(column: Column, values: Values) -> bool:
    """Return whether the column's type preserves the values. Numbers lose 02134, 1.10 and NA."""
    distinct = sorted({value for value in values if value is not None})
    if column.kind != "number":
        return column.kind == "text" or not any(value.lower() in MISSING for value in distinct)
    numbers = partition_cells(column, distinct).to_pylist()
    return all(str(number) in (value, f"{value}.0") for value, number in zip(distinct, numbers))
