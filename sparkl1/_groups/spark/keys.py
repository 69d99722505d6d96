"""Compute group keys on Spark, by the rules that `keys.py` has for Arrow columns."""

from collections.abc import Sequence
from typing import Any

import pyarrow.compute as pc
from pyspark.sql import functions as sql

from sparkl1._data.columns import Kind
from sparkl1._data.design.spellings import LARGEST_WHOLE, Spellings
from sparkl1._data.numerals import WHOLE_WITH_POINT
from sparkl1._data.tables.spark_frames import column, exact_text, frame_schema
from sparkl1._results.predict.spark.lookup import Lookup
from sparkl1._results.predict.sql_text import as_number, identifier
from sparkl1._results.predict.sql_text import seconds as as_seconds

DAY = 86_400


def key_texts(frame: Any, names: Sequence[str]) -> list[Any]:
    kinds, types = dict(frame_schema(frame)), dict(frame.dtypes)
    return [_key_text(name, kinds[name], types[name]) for name in names]


def joined_key(texts: Sequence[Any]) -> Any:
    counted = (sql.concat(sql.length(each).cast("string"), sql.lit(":"), each) for each in texts)
    return sql.concat_ws(",", *(sql.coalesce(each, sql.lit("null")) for each in counted))


def matched_texts(
    lookup: Lookup, names: Sequence[str], known: Sequence[Spellings | None]
) -> list[str]:
    """Add each column's key text, in a known group's spelling where there is one."""
    frame, found = lookup.given, []
    for name, text, spellings in zip(names, key_texts(frame, names), known):
        own = lookup.add(_unpadded(frame, name, text) if spellings else text)
        if spellings:  # a key in its usual spelling needs no table
            (keys, places), levels = spellings.texts, spellings.levels
            others = pc.not_equal(keys, levels.take(places))
            by_text = lookup.values(own, keys.filter(others), [levels.take(places).filter(others)])
            keys, places = spellings.numbers(dict(frame_schema(frame))[name] == "number")
            by_number = lookup.values(as_number(own), keys, [levels.take(places)])
            own = lookup.add(f"coalesce({by_text[0]}, {by_number[0]}, {own})")
        found.append(own)
    return found


def _key_text(name: str, kind: Kind, sql_type: str) -> Any:
    """Spell a Spark column for a group key, by the rules of `keys.key_text`."""
    cells = column(name)
    if sql_type.endswith("int"):
        return cells.cast("string")
    if sql_type.startswith("interval"):
        cells = cells.cast("interval second").cast("decimal(19, 6)").cast("double")
    elif sql_type not in ("float", "double"):
        text = _time_text(name) if kind == "timestamp" else exact_text(cells, sql_type)
        # A regular expression is slow, so plain tests spare most rows.
        has_point, is_short = text.contains(".0"), sql.octet_length(text) <= len("false")
        return (
            sql.when(has_point, sql.regexp_replace(text, WHOLE_WITH_POINT, "$1"))
            .when(is_short & sql.lower(text).isin("true", "false"), sql.lower(text))
            .otherwise(text)
        )
    is_whole = (sql.abs(cells) < LARGEST_WHOLE) & (cells % 1 == 0)
    return sql.when(is_whole, cells.cast("long").cast("string")).otherwise(_number_text(cells))


def _time_text(name: str) -> Any:
    seconds = sql.expr(as_seconds(identifier(name)))
    day = sql.date_from_unix_date(sql.floor(seconds / DAY).cast("int")).cast("string")
    hours = sql.floor(sql.pmod(seconds, DAY) / 3600)
    minutes = sql.floor(sql.pmod(seconds, 3600) / 60)
    clock = sql.format_string(" %02d:%02d:%09.6f", hours, minutes, sql.pmod(seconds, 60))
    return sql.concat(day, sql.regexp_replace(clock, r"( 00:00:00)?\.0+$", ""))


def _number_text(cells: Any) -> Any:
    """Spell numbers as Arrow did when it named the levels: 3, where Spark prints 3.0."""
    return sql.when(~sql.isnan(cells), sql.regexp_replace(cells.cast("string"), r"\.0$", ""))


def _unpadded(frame: Any, name: str, text: Any) -> Any:
    """Strip the spaces that pad the text if its column is a CHAR(n)."""
    field = frame.schema[frame.columns.index(name)]
    own = field.metadata.get("__CHAR_VARCHAR_TYPE_STRING", field.dataType.simpleString())
    return sql.rtrim(text) if own.startswith("char(") else text
