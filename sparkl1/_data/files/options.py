"""The options for reading files are declared and checked here, for every function that has them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict, cast

from sparkl1._errors import InputError

FORMATS = ("parquet", "orc", "feather", "csv", "json", "delta", "table")
DATE_ORDERS = ("dmy", "mdy", "ymd")


class ReadOptions(TypedDict, total=False):
    """See docs/files.md. None means the same as leaving an option out."""

    format: str | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    skip_rows: int | None
    date_order: str | None
    null_values: Sequence[str] | None
    sheet: str | None
    column_names: Sequence[str] | None


def reading_options(options: Mapping[str, Any]) -> ReadOptions:
    """Return the checked reading options among these, without those that are None."""
    given = {k: options[k] for k in ReadOptions.__annotations__ if options.get(k) is not None}
    for name, choices in {"format": FORMATS, "decimal": ".,", "date_order": DATE_ORDERS}.items():
        if given.get(name, choices[0]) not in tuple(choices):
            listed = ", ".join(map(repr, choices))
            raise InputError(f"{name} must be one of {listed}, not {given[name]!r}")
    if not re.fullmatch(r"[\t !#-/:-@\[-`{-~]", str(delimiter := given.get("delimiter", ","))):
        raise InputError(
            f"delimiter must be one punctuation mark, a space or a tab, not {delimiter!r}"
        )
    if not isinstance(skip := given.get("skip_rows", 0), int) or skip < 0:
        raise InputError(f"skip_rows must be a whole number of at least 0, not {skip!r}")
    try:
        "a".encode(given.get("encoding", "utf-8"))
    except (LookupError, TypeError):
        raise InputError(f"there is no encoding {given['encoding']!r}") from None
    if not isinstance(sheet := given.get("sheet", ""), str):
        raise InputError(f"sheet must be the name of a sheet, not {sheet!r}")
    for name in {"null_values", "column_names"} & set(given):
        is_list = isinstance(value := given[name], Iterable) and not isinstance(value, str)
        given[name] = tuple(value) if is_list else (value,)
        if not all(isinstance(each, str) for each in given[name]):
            raise InputError(f"{name} must be a list of texts, not {value!r}")
    return cast(ReadOptions, given)


def refuse_sheet_and_names(options: ReadOptions, what: str) -> None:
    """Refuse the options that would change the answer if they were ignored."""
    for name in ("sheet", "column_names"):
        if options.get(name) is not None:
            raise InputError(f"`{name}` is for CSV files and workbooks, not for {what}")
