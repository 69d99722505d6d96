"""A `Lookup` adds helper columns to a DataFrame, such as each row's entry in a table of levels."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyspark
from pyspark.sql import functions as sql
from pyspark.sql.types import ArrayType, DoubleType, StringType, StructField, StructType

from sparkl1._data.design.spellings import Spellings
from sparkl1._results.predict.spark.cells import level_number

MAPPED_LEVELS = 100  # a map costs two literals a level, and Spark searches it from end to end
PACKED_LEVELS = 10_000  # in a row of the table of effects


@dataclass
class Lookup:
    frame: Any  # the rows that were given, with the `added` columns
    added: list[str] = field(default_factory=list)

    def columns(self, cells: Sequence[Any]) -> list[Any]:
        """Add expressions as columns, so that what uses them does not repeat them."""
        names = self.spare_names(len(cells))
        self.frame = self.frame.select("*", *(own.alias(name) for own, name in zip(cells, names)))
        return list(map(sql.col, names))

    def values(self, cells: Any, keys: pa.Array, tables: Sequence[pa.Array]) -> list[Any]:
        """Return a column of each table's value at the cell's key, or null if no key matches."""
        if len(keys) <= MAPPED_LEVELS:
            return [_mapped(cells, keys, each) for each in tables]
        level, *names = self.spare_names(1 + len(tables))
        table = _as_frame(self.frame.sparkSession, [keys, *tables]).toDF(level, *names)
        key = self._exploded(cells)  # Spark drops a sort below a join, but does not look below this
        self.frame = self.frame.join(table.hint("broadcast"), key == sql.col(level), "left")
        return list(map(sql.col, names))

    def respelt(self, text: Any, spellings: Spellings, is_number: bool) -> Any:
        """Return the level that each text means, or else the text. Most need no lookup table."""
        keys, places = spellings.texts
        others = pc.not_equal(keys, levels := spellings.levels.take(places))
        (by_text,) = self.values(text, keys.filter(others), [levels.filter(others)])
        keys, places = spellings.numbers(is_number)
        (by_number,) = self.values(level_number(text), keys, [spellings.levels.take(places)])
        return sql.coalesce(by_text, by_number, text)

    def prepare_for_literals(self) -> None:
        """Make array literals cheap.

        Spark computes a projection of a local table before it folds constants, and would then parse
        an array's string for each entry of each row.
        """
        self._exploded(sql.lit(0))

    def spare_names(self, count: int) -> list[str]:
        """Return names that no table has, for columns that `result` drops."""
        self.added += (names := [f"spare_{uuid.uuid4().hex}" for _ in range(count)])
        return names

    def result(self, names: Sequence[str], cells: Sequence[Any]) -> Any:
        """Return the rows that were given, with these columns."""
        named = (own.alias(name) for own, name in zip(cells, names))
        return self.frame.select("*", *named).drop(*self.added)

    def _exploded(self, cells: Any) -> Any:
        """Add a column by an explode. Spark pushes filters below it, but no other rewrites."""
        return self.columns([sql.explode(sql.array(cells))])[0]


def _mapped(cells: Any, keys: pa.Array, values: pa.Array) -> Any:
    if not len(keys):
        return sql.lit(None)
    pairs = zip(keys.to_pylist(), values.to_pylist())
    return sql.try_element_at(sql.create_map(*(sql.lit(x) for pair in pairs for x in pair)), cells)


def _as_frame(spark: Any, columns: Sequence[pa.Array]) -> Any:
    """Ship the columns to Spark in a few rows of arrays, which are unpacked at run time.

    Local rows are part of a plan, and each of Spark's rules walks over them.
    """
    names, count = [f"c{place}" for place in range(len(columns))], len(columns[0])
    offsets = pa.array([*range(0, count, PACKED_LEVELS), count], pa.int32())
    packed = pa.table([pa.ListArray.from_arrays(offsets, each) for each in columns], names)
    types = [StringType() if each.type == pa.string() else DoubleType() for each in columns]
    schema = StructType([StructField(name, ArrayType(each)) for name, each in zip(names, types)])
    if pyspark.__version__.startswith("3."):  # it takes no Arrow table
        import pandas as pd

        packed = pd.DataFrame(packed.to_pydict())
    return spark.createDataFrame(packed, schema).select(sql.inline(sql.arrays_zip(*names)))
