"""A `Lookup` adds helper columns to a DataFrame, such as each row's entry in a table of levels."""

import itertools
import uuid
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyspark
from pyspark.sql import functions as sql
from pyspark.sql.types import ArrayType, DoubleType, StringType, StructField, StructType

from sparkl1._numeric import Array
from sparkl1._results.predict.sql_text import Sql, literal, mapped
from sparkl1._results.predict.unrolled import total

MAPPED_LEVELS = 100  # a map costs two literals a level, and Spark searches it from end to end
PACKED_LEVELS = 10_000  # in a row of the table of effects
SUMMED_PARTS = 24  # a part takes up to about 300 bytes of a Java method


class Lookup:
    def __init__(self, frame: Any) -> None:
        self.given = self._frame = frame
        self.added: list[str] = []
        self.is_needed = "true"  # SQL for the rows in which an error is raised
        self._prefix, self._waiting = f"s{uuid.uuid4().hex[:12]}_", dict[str, Any]()
        self._has_barrier = False

    @property
    def frame(self) -> Any:
        """Return the rows that were given, with the `added` columns."""
        if self._waiting:
            named = (_as_column(cells).alias(name) for name, cells in self._waiting.items())
            self._frame, self._waiting = self._frame.select("*", *named), {}
        return self._frame

    def add(self, cells: Any) -> str:
        """Name some SQL or a Column, so that what uses it does not repeat it."""
        if not isinstance(cells, str) or any(name in cells for name in self._waiting):
            self._frame = self.frame
        (name,) = self.spare_names(1)
        self._waiting[name] = cells
        return name

    def computed(self, value: str) -> str:
        """Name a value, and have Spark compute it in a Java method of its own.

        The JVM never compiles a method of over 8,000 bytes, which then runs 30 times slower. Spark
        writes a whole stage as one method, except for what an expression holds twice.
        """
        return self.add(f"least({value}, {value})")

    def sum(self, parts: Sequence[Sql]) -> Sql:
        """Sum the parts, in `computed` runs if they are too many for one method."""
        if len(parts) <= SUMMED_PARTS:
            return total(parts)
        runs = (total(parts[k : k + SUMMED_PARTS]) for k in range(0, len(parts), SUMMED_PARTS))
        return self.sum([Sql(self.computed(str(run))) for run in runs])

    def join(self, table: Any, key: str, name: str) -> None:
        """Add the row of a table whose column `name` equals the key. The rows keep their order."""
        # Spark drops a sort below a join, but does not look below an explode.
        key = self._exploded(key)
        self._frame = self.frame.join(table, sql.col(key) == sql.col(name), "left")

    def values(self, key: str, keys: pa.Array, tables: Sequence[pa.Array]) -> list[str]:
        """Return each table's value at the row's key, or null if no key matches."""
        if len(keys) <= MAPPED_LEVELS:
            return [mapped(key, keys, map(literal, table.to_pylist())) for table in tables]
        level, *names = self.spare_names(1 + len(tables))
        table = _as_frame(self.given.sparkSession, [keys, *tables]).toDF(level, *names)
        self.join(table.hint("broadcast"), key, level)
        return names

    def array(self, values: Array | Sequence[str]) -> str:
        """Write an array as one text, which Spark parses at once and then folds into a constant."""
        if not self._has_barrier:  # or Spark would split it for each row of a local table
            self._exploded("0")
        texts = pc.cast(pa.array(values), pa.string()).to_pylist()
        used = set("".join(texts))
        mark = next(
            chr(code)
            for code in itertools.chain([44], itertools.count(0xE000))
            if chr(code) not in used
        )
        kind = "STRING" if isinstance(values[0], str) else "DOUBLE"
        return f"CAST(split({literal(mark.join(texts))}, {literal(mark)}) AS ARRAY<{kind}>)"

    def spare_names(self, count: int) -> list[str]:
        """Return names that no table has, for columns that `result` drops."""
        names = [f"{self._prefix}{len(self.added) + number}_" for number in range(count)]
        self.added += names
        return names

    def result(self, names: Sequence[str], cells: Sequence[Any]) -> Any:
        """Return the rows that were given, with these columns."""
        named = (_as_column(own).alias(name) for own, name in zip(cells, names))
        return self.frame.select("*", *named).drop(*self.added)

    def _exploded(self, cells: str) -> str:
        """Add a column by an explode. Spark pushes filters below it, but no other rewrites."""
        self._frame, self._has_barrier = self.frame, True
        name = self.add(f"explode(array({cells}))")
        self._frame = self.frame
        return name


def _as_column(cells: Any) -> Any:
    return sql.expr(cells) if isinstance(cells, str) else cells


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
