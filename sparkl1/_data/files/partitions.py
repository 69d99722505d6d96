"""Folders named `key=value` become columns, of the first type that takes all their values."""

import re
from collections.abc import Sequence
from contextlib import suppress
from urllib.parse import unquote

import pyarrow as pa

from sparkl1._data.columns import kind_of
from sparkl1._data.files.column import Column
from sparkl1._data.files.text.cells import MISSING_WORDS
from sparkl1._errors import InputError

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
Values = Sequence[str | None]
# Arrow's casts take more than is meant, such as 0x1F, or 20 digits that a double would round.
_TYPES = {
    r"-?\d{1,19}": (pa.int32(), pa.int64()),
    r"(?!-?\d{16,}$)-?[\d.]+([eE][-+]?\d+)?": (pa.float64(),),
    "(?i:true|false)": (pa.bool_(),),
    r"\d{4}-.*": (pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")),
}


def partition_values(relative: str) -> dict[str, str | None]:
    """Parse a path's `key=value` folders. Split before unquoting, as a value may hold a slash."""
    pairs = (folder.split("=", 1) for folder in relative.split("/")[:-1] if "=" in folder)
    return {unquote(key): None if text == NULL_PARTITION else unquote(text) for key, text in pairs}


def partition_column(name: str, values: Values, is_passed_on: bool) -> Column:
    """Type a partition so that its folders stay distinct, unlike 2E1 and 20 as numbers.

    One that is only passed on must keep its values whole, as a number would not 02134 or NA.
    """
    distinct = sorted({value for value in values if value is not None})
    present = [value for value in distinct if value.lower() not in MISSING_WORDS]
    for shape, types in _TYPES.items() if present or not distinct else ():
        for own in types if all(re.fullmatch(shape, value) for value in present) else ():
            with suppress(pa.ArrowInvalid):
                cells = pa.array(present, pa.string()).cast(own).to_pylist()
                is_exact = (str(x) in (text, f"{text}.0") for x, text in zip(cells, present))
                is_whole = present == distinct and (kind_of(own) != "number" or all(is_exact))
                if len(set(cells)) == len(cells) and (is_whole or not is_passed_on):
                    return Column(name, kind_of(own), own, optional=True)
    return Column(name, "text", optional=True)


def partition_cell(column: Column, value: str | None) -> pa.Scalar:
    """Words such as NA are null, except in text. A time with no zone is taken as UTC."""
    is_missing = column.kind != "text" and (value or "").lower() in MISSING_WORDS
    text, wanted = pa.scalar(None if is_missing else value, pa.string()), column.arrow_type
    for step in (wanted, pa.timestamp("us"))[: 1 + (column.kind == "timestamp")]:
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return text.cast(step).cast(wanted)
    raise InputError(f"the partition {column.name!r} holds {value!r}, which is no {wanted}")
