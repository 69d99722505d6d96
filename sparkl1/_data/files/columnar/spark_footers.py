"""Spark records its own types and the calendar of its dates in a file's footer."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._errors import InputError
from sparkl1._numeric import Indices

_KEY = b"org.apache.spark."
_ORC_TYPE = b"spark.sql.catalyst.type"
UTC_NAMES = ("UTC", "Etc/UTC", "GMT", "Z", "+00:00")
FIRST_GREGORIAN_DAY = -141_427  # 1582-10-15
FIRST_STANDARD_DAY = -25_567  # 1900-01-01; Spark shifts earlier times by tables of its own
DAY_MICROS = 86_400_000_000
# An interval of months has no length in seconds. As a struct, it is refused as a feature.
MONTHS = pa.struct([("months", pa.int32())])


@dataclass(frozen=True)
class SparkFooter:
    """This applies Spark's footer metadata to cells. It leaves other writers' files unchanged."""

    types: Mapping[str, str] = field(default_factory=dict)  # as Spark names them
    is_julian: bool = False  # before 1582, as Spark 2 and its LEGACY mode write
    has_julian_int96: bool = False
    is_utc: bool = False  # the writer's time zone

    @classmethod
    def of_parquet(cls, notes: Mapping[bytes, bytes]) -> "SparkFooter":
        types = {}
        with suppress(KeyError, TypeError, ValueError):
            fields = json.loads(notes[_KEY + b"sql.parquet.row.metadata"])["fields"]
            types = {each["name"]: each["type"] for each in fields if isinstance(each["type"], str)}
        # Before 2.4 Spark noted no version.
        version = notes.get(_KEY + b"version", b"2" if types else b"3.1")
        return cls(
            types,
            version < b"3.0" or _KEY + b"legacyDateTime" in notes,
            version < b"3.1" or _KEY + b"legacyINT96" in notes,
            notes.get(_KEY + b"timeZone", b"").decode() in UTC_NAMES,
        )

    @classmethod
    def of_orc(cls, schema: pa.Schema) -> "SparkFooter":
        notes = ((each.name, (each.metadata or {}).get(_ORC_TYPE)) for each in schema)
        types = {name: own.decode() for name, own in notes if own}
        return cls(types, bool(types) or _KEY + b"version" in (schema.metadata or {}))

    def type_of(self, name: str, stored: pa.DataType) -> pa.DataType:
        own = self.types.get(name, "")
        if own.startswith("interval") and pa.types.is_integer(stored):
            return MONTHS if own.endswith(("year", "month")) else pa.duration("us")
        return pa.timestamp("us") if own == "timestamp_ntz" and stored == pa.int64() else stored

    def cells(self, name: str, stored: pa.Array, is_int96: bool = False) -> pa.Array:
        """Convert stored cells to the values that Spark would read."""
        if (wanted := self.type_of(name, stored.type)) == MONTHS:
            return pa.StructArray.from_arrays([stored], fields=list(MONTHS), mask=stored.is_null())
        if wanted != stored.type:
            return stored.cast(wanted)
        if stored.type == pa.date32() and self.is_julian:
            return _from_julian(stored, pa.int32(), 1)
        is_julian = self.has_julian_int96 if is_int96 else self.is_julian
        is_instant = pa.types.is_timestamp(wanted) and self.types.get(name) != "timestamp_ntz"
        if not (is_julian and is_instant):
            return stored
        times = stored.cast(pa.timestamp("us", wanted.tz), safe=False)
        if (pc.min(times.cast(pa.int64())).as_py() or 0) >= FIRST_STANDARD_DAY * DAY_MICROS:
            return stored
        if not self.is_utc:
            raise InputError(
                f"column {name!r} has times before 1900 in Spark's old calendar, which only Spark "
                "can read; pass `spark`, or --engine spark"
            )
        return _from_julian(times, pa.int64(), DAY_MICROS).cast(wanted)

    def needs_spark(self, stored: pa.DataType, is_int96: bool = False) -> bool:
        """Return whether `cells` may reject such a column, because only Spark can rebase it."""
        is_julian = self.has_julian_int96 if is_int96 else self.is_julian
        return pa.types.is_timestamp(stored) and is_julian and not self.is_utc


def _from_julian(cells: pa.Array, integer: pa.DataType, ticks_a_day: int) -> pa.Array:
    ticks = cells.cast(integer).fill_null(0).to_numpy().astype(np.int64)
    days = ticks // ticks_a_day
    if not (is_old := days < FIRST_GREGORIAN_DAY).any():
        return cells
    ticks += np.where(is_old, _same_date(days) - days, 0) * ticks_a_day
    return pa.array(ticks, integer, mask=cells.is_null().to_numpy(False)).cast(cells.type)


def _same_date(days: Indices) -> Indices:
    """Map each day to the Gregorian day with the year, month and day of its Julian date."""
    since = days + 719_470  # 1 March of the year 0, so that a leap day ends its year
    years = (4 * since + 3) // 1461
    return days + 2 - years // 100 + years // 400
