"""Convert Spark columns to numbers or to level keys, by the same rules as for Arrow columns."""

import itertools
from collections.abc import Sequence
from typing import Any

from pyspark.sql import functions as sql

from sparkl1._data.columns import Kind
from sparkl1._data.numerals import PRINTED
from sparkl1._data.tables.spark_frames import column, exact_text

DAY = 86_400


def as_number(name: str, sql_type: str) -> Any:
    cells = column(name)
    if sql_type == "date":
        return sql.unix_date(cells).cast("double")
    if sql_type == "timestamp_ntz":  # by its fields: a cast would apply the session's time zone
        minutes = sql.unix_date(cells.cast("date")).cast("double") * 1440
        minutes += sql.hour(cells) * 60 + sql.minute(cells)
        return minutes * 60 + sql.date_part(sql.lit("SECONDS"), cells).cast("double")
    if sql_type.startswith("interval"):
        return cells.cast("interval second").cast("decimal(19, 6)").cast("double")
    return sql.unix_micros(cells) / 1e6 if sql_type == "timestamp" else cells.cast("double")


def level_text(name: str, kind: Kind, sql_type: str) -> Any:
    cells = column(name)
    if kind == "timestamp":
        seconds = as_number(name, sql_type)
        day = sql.date_from_unix_date(sql.floor(seconds / DAY).cast("int")).cast("string")
        hours = sql.floor(sql.pmod(seconds, DAY) / 3600)
        minutes = sql.floor(sql.pmod(seconds, 3600) / 60)
        clock = sql.format_string(" %02d:%02d:%09.6f", hours, minutes, sql.pmod(seconds, 60))
        return sql.concat(day, sql.regexp_replace(clock, r"( 00:00:00)?\.0+$", ""))
    if kind == "number" and sql_type.startswith("interval"):  # Arrow prints the microseconds
        micros = cells.cast("interval second").cast("decimal(19, 6)") * 1_000_000
        return micros.cast("long").cast("string")
    return number_text(cells) if kind == "number" else exact_text(cells, sql_type)


def number_text(cells: Any) -> Any:
    """Spell numbers as Arrow did when it named the levels: 3, where Spark prints 3.0."""
    return sql.when(~sql.isnan(cells), sql.regexp_replace(cells.cast("string"), r"\.0$", ""))


def unpadded(frame: Any, name: str, text: Any) -> Any:
    """Strip the spaces that pad the text if its column is a CHAR(n)."""
    field = frame.schema[frame.columns.index(name)]
    own = field.metadata.get("__CHAR_VARCHAR_TYPE_STRING", field.dataType.simpleString())
    return sql.rtrim(text) if own.startswith("char(") else text


def level_number(text: Any) -> Any:
    return sql.when(text.rlike(PRINTED), text).cast("double") + 0.0  # no negative zero


def without_nan(cells: Any) -> Any:
    return sql.nanvl(cells, sql.lit(None).cast("double"))


def array_literal(numbers: Sequence[float]) -> Any:
    """Build an array from one string, which Spark folds. `lit` makes a call for each number."""
    cells = sql.split(sql.lit(",".join(map(repr, numbers))), ",") if numbers else sql.array()
    return cells.cast("array<double>")


def text_array_literal(texts: Sequence[str]) -> Any:
    """Build an array of texts from one string, split at a character that none of them holds."""
    used = set("".join(texts))
    separator = next(chr(code) for code in itertools.count(0xE000) if chr(code) not in used)
    return sql.split(sql.lit(separator.join(texts)), separator)
