"""A footer shows which columns Spark stored in its own way, and only Spark reads truly."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from sparkl1._data.columns import Kind, as_numbers
from sparkl1._data.files.column import Column
from sparkl1._errors import InputError

_KEY = b"org.apache.spark."
_ORC_TYPE = b"spark.sql.catalyst.type"
UTC_NAMES = ("UTC", "Etc/UTC", "GMT", "Etc/GMT", "Z", "+00:00")
_KINDS: dict[str, Kind] = {"timestamp_ntz": "timestamp", "year": "other", "month": "other"}
# Before these, the calendar of Spark 2, of LEGACY mode and of ORC differs from Arrow's.
FIRST_GREGORIAN_DAY = -141_427  # 1582-10-15
FIRST_STANDARD_SECOND = -25_567 * 86_400  # 1900-01-01


@dataclass(frozen=True)
class SparkFooter:
    types: Mapping[str, str]  # as Spark names them; other writers give none
    has_old_calendar: bool

    @classmethod
    def of_parquet(cls, file: Any) -> "SparkFooter":
        types, notes = {}, file.metadata.metadata or {}
        with suppress(KeyError, TypeError, ValueError):
            fields = json.loads(notes[_KEY + b"sql.parquet.row.metadata"])["fields"]
            types = {each["name"]: str(each["type"]) for each in fields}
        # Before 2.4 Spark noted no version.
        version = notes.get(_KEY + b"version", b"2" if types else b"3.1")
        is_legacy = {_KEY + b"legacyDateTime", _KEY + b"legacyINT96"} & set(notes)
        return cls(types, version < b"3.1" or bool(is_legacy))

    @classmethod
    def of_orc(cls, schema: pa.Schema) -> "SparkFooter":
        notes = ((each.name, (each.metadata or {}).get(_ORC_TYPE)) for each in schema)
        types = {name: own.decode() for name, own in notes if own}
        return cls(types, bool(types) or _KEY + b"version" in (schema.metadata or {}))

    def marked(self, column: Column) -> Column:
        if not self._needs_spark(column.name, column.arrow_type):
            return column
        last_word = self.types.get(column.name, "").rpartition(" ")[2]
        return replace(column, kind=_KINDS.get(last_word, column.kind), needs_spark=True)

    def _needs_spark(self, name: str, stored: pa.DataType) -> bool:
        """Tell whether `checked` may refuse such a column."""
        is_time = pa.types.is_date(stored) or pa.types.is_timestamp(stored)
        if self.types.get(name, "").startswith(("interval", "timestamp_ntz")):
            return pa.types.is_integer(stored)
        return is_time and self.has_old_calendar

    def checked(self, name: str, cells: pa.Array) -> pa.Array:
        if not self._needs_spark(name, cells.type):
            return cells
        cause = f"has Spark's type {self.types.get(name)}"
        if not pa.types.is_integer(cells.type):
            first = FIRST_GREGORIAN_DAY if pa.types.is_date(cells.type) else FIRST_STANDARD_SECOND
            if not (as_numbers(cells, name) < first).any():
                return cells
            cause = "has early dates in Spark's old calendar"
        raise InputError(
            f"column {name!r} {cause}, which only Spark reads truly; pass `spark` (--engine "
            "spark), or the DataFrame of spark.read.parquet(path) or spark.read.orc(path)"
        )
