"""Look up each row's level effect on Spark, by a literal map or, for many, a broadcast join."""

import uuid
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyspark
from pyspark.sql import functions as sql
from pyspark.sql.types import ArrayType, DoubleType, StringType, StructField, StructType

from sparkl1._data.design.spellings import Spellings
from sparkl1._data.design.terms import Term
from sparkl1._data.tables.spark_frames import frame_schema
from sparkl1._results.predict.linear import Linear
from sparkl1._results.predict.spark_cells import level_number, level_text, unpadded, with_exploded

MAPPED_LEVELS = 100  # a map costs two literals a level, and Spark searches it from end to end
PACKED_LEVELS = 10_000  # in a row of the table of effects
Table = tuple[pa.Array, pa.Array]  # keys, and the value of each


@dataclass
class Lookup:
    frame: Any  # the rows that were given, with the `added` columns
    effects: dict[Any, dict[Term, Any]]  # for each output, a column for each factor
    added: list[str] = field(default_factory=list)

    def values(self, cells: Any, tables: Sequence[Table]) -> list[Any]:
        """Look the cells up in each table, and return a column each, null where no key matches."""
        if all(len(keys) <= MAPPED_LEVELS for keys, _ in tables):
            return [_mapped(cells, *each) for each in tables]
        # Names that no table has, so that the user's own columns need no renaming.
        key, level, *names = (f"lookup_{uuid.uuid4().hex}" for _ in range(2 + len(tables)))
        table = _as_frame(self.frame.sparkSession, _aligned(tables)).toDF(level, *names)
        # Spark drops a sort that it finds below a join, but does not look below this.
        keyed = with_exploded(self.frame, cells, key)
        self.frame = keyed.join(table.hint("broadcast"), sql.col(key) == sql.col(level), "left")
        self.added += [key, level, *names]
        return list(map(sql.col, names))

    def respelt(self, text: Any, spellings: Spellings, is_number: bool) -> Any:
        """Return the level that each text means, or else the text. Most need no lookup table."""
        keys, places = spellings.texts
        others = pc.not_equal(keys, levels := spellings.levels.take(places))
        (by_text,) = self.values(text, [(keys.filter(others), levels.filter(others))])
        keys, places = spellings.numbers(is_number)
        (by_number,) = self.values(level_number(text), [(keys, spellings.levels.take(places))])
        return sql.coalesce(by_text, by_number, text)


def look_up(frame: Any, outputs: Mapping[Any, Linear]) -> Lookup:
    """Find all factors' effects. Outputs share a column's lookups: one by text, one by number."""
    schema, types = frame_schema(frame), dict(frame.dtypes)
    users: dict[Any, dict[tuple[Any, Term], Table]] = defaultdict(dict)
    for output, linear in outputs.items():
        for term, (name, kind) in zip(linear.columns, linear.bind(schema)):
            if term.levels is None:
                continue
            spellings, effects = linear.spellings(term), linear.effects(term)
            ways = spellings.texts, spellings.numbers(kind == "number")
            for by_number, (keys, places) in enumerate(ways):
                if len(keys):
                    users[name, kind, by_number][output, term] = keys, pa.array(effects[places])
    lookup = Lookup(frame, {output: {} for output in outputs})
    for (name, kind, by_number), own in users.items():
        text = unpadded(frame, name, level_text(name, kind, types[name]))
        found = lookup.values(level_number(text) if by_number else text, list(own.values()))
        for (output, term), effect in zip(own, found):
            earlier = lookup.effects[output].setdefault(term, effect)
            if by_number:
                lookup.effects[output][term] = sql.coalesce(earlier, effect)
    return lookup


def _mapped(cells: Any, keys: pa.Array, values: pa.Array) -> Any:
    if not len(keys):
        return sql.lit(None)
    pairs = zip(keys.to_pylist(), values.to_pylist())
    return sql.try_element_at(sql.create_map(*(sql.lit(x) for pair in pairs for x in pair)), cells)


def _aligned(tables: Sequence[Table]) -> list[pa.Array]:
    """Return all the keys, then each table's values, which are null at the keys that it lacks."""
    first = tables[0][0]
    if all(keys.equals(first) for keys, _ in tables):  # as for the models of one fit
        return [first, *(values for _, values in tables)]
    every = pa.chunked_array([keys for keys, _ in tables]).unique()
    return [every, *(values.take(pc.index_in(every, value_set=keys)) for keys, values in tables)]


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
