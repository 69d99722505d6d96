"""Groups that Spark saved must open without it, so the types of their keys are restored here."""

from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._data.files.columnar.spark_footers import FIRST_GREGORIAN_DAY, UTC_NAMES, SparkFooter

_KEY = b"org.apache.spark."


def as_spark_wrote(file: Any) -> pa.Table:
    table, footer, columns = file.read(), SparkFooter.of_parquet(file), []
    notes = file.metadata.metadata or {}
    for name, stored in zip(table.column_names, table.columns):
        cells, own = stored.combine_chunks(), footer.types.get(name, "")
        if own.startswith("interval"):
            cells = cells.cast(pa.duration("us"))
        elif own == "date" and _KEY + b"legacyDateTime" in notes:
            cells = _from_julian(cells, pa.int32(), 1)
        elif own == "timestamp":
            cells = cells.cast(pa.timestamp("us", "UTC"))
            if _KEY + (b"legacyDateTime" if stored.type.tz else b"legacyINT96") in notes:
                if notes.get(_KEY + b"timeZone", b"").decode() not in UTC_NAMES:
                    footer.checked(name, cells)
                cells = _from_julian(cells, pa.int64(), 86_400_000_000)
        columns.append(cells)
    return pa.table(columns, table.column_names)


def _from_julian(cells: pa.Array, integer: pa.DataType, ticks_a_day: int) -> pa.Array:
    """Move each early day to the Gregorian day with the year, month and day of its Julian date."""
    ticks = cells.cast(integer).fill_null(0).to_numpy().astype(np.int64)
    days = ticks // ticks_a_day
    years = (4 * (days + 719_470) + 3) // 1461  # from 1 March, so that a leap day ends its year
    ticks += np.where(days < FIRST_GREGORIAN_DAY, 2 - years // 100 + years // 400, 0) * ticks_a_day
    return pa.array(ticks, integer, mask=cells.is_null().to_numpy(False)).cast(cells.type)
