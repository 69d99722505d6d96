"""Fit groups on Spark by a shuffle, and keep their coefficients."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from sparkl1._data.files.listing.spark_stores import SPARK_ERRORS, HadoopStore
from sparkl1._data.tables.sessions import is_connect
from sparkl1._data.tables.spark_frames import (
    column,
    exact_text,
    from_arrow,
    in_python,
    to_arrow,
)
from sparkl1._errors import warn
from sparkl1._groups.keys import respellings
from sparkl1._groups.layout import MOST_ON_DRIVER, WEIGHT, GroupLayout
from sparkl1._groups.spark.keys import joined_key, key_texts
from sparkl1._results.predict.spark.lookup import Lookup

FOR_PREDICTION = ("key", "quantile", "slot", "estimate", WEIGHT)
# A task gets the smaller count of rows. Rather than exceed `MANY_TASKS`, it gets up to the larger.
TASK_ROWS, TASK_GROUPS = (100_000, 2_000_000), 1000
MANY_TASKS = 200


def unified(frame: Any, texts: Mapping[int, str]) -> Any:
    """Give each group one spelling, except in a column with too many values for the driver."""
    for place, name in texts.items():
        own, sql_type = frame.dtypes[place]
        text = exact_text(column(own), sql_type)
        distinct = to_arrow(frame.select(text).distinct().limit(MOST_ON_DRIVER + 1))
        if len(distinct) > MOST_ON_DRIVER:
            old = new = pa.array([], pa.string())
        else:
            old, new = respellings(name, distinct[0].combine_chunks())
        if len(old) or "collate" in sql_type:
            lookup = Lookup(frame)
            (known,) = lookup.values(text := lookup.add(text), old, [new])
            found = sql.expr(f"coalesce({known}, {text})")
            frame = lookup.frame.withColumn(own, found).drop(*lookup.added)
    return frame


def fitted(
    frame: Any,
    by: Sequence[int],
    most_rows: int,
    coefficients: pa.Schema,
    fit_sorted: Callable[[Any], Iterator[pa.RecordBatch]],
    fit_large: Callable[[Any], pa.Table],
) -> Any:
    """Fit all groups. `fit_sorted` gets a task's sorted rows, and `fit_large` one large group."""
    names = [frame.columns[place] for place in by]
    cells = [f"by{place}" for place in range(len(by))]
    keyed = frame.select(joined_key(key_texts(frame, names)).alias("key"), "*")
    firsts = (sql.first(name).alias(cell) for name, cell in zip(names, cells))
    sizes = keyed.groupBy("key").agg(sql.count("*").alias("size"), *firsts)
    row_count, group_count, large = sizes.selectExpr(
        "coalesce(sum(size), 0)",
        "count(*)",
        f"sort_array(collect_list(if(size > {most_rows}, key, null)))",
    ).collect()[0]
    sizes = sizes.where(f"size > {most_rows}").drop("size")
    small = keyed.where(~sql.col("key").isin(large)) if large else keyed
    schema = StructType([*sizes.schema, *from_arrow_schema(coefficients)])
    small = small.repartition(_tasks(row_count, group_count), "key").sortWithinPartitions("key")
    rows = in_python(small, fit_sorted, schema)
    if large:
        found = _fit_each(keyed.where(sql.col("key").isin(large)), large, fit_large)
        rows = rows.unionByName(sizes.join(from_arrow(frame.sparkSession, found), "key"))
    return kept(rows)


def kept(rows: Any) -> Any:
    """Collect or checkpoint the coefficients. A cached plan could recompute from other data."""
    with cached(rows):
        if len(table := to_arrow(rows.limit(MOST_ON_DRIVER + 1))) <= MOST_ON_DRIVER:
            return table
        if not is_connect(rows) and rows.sparkSession.sparkContext.getCheckpointDir():
            return rows.checkpoint()
        try:
            rows, outcome = rows.localCheckpoint(), "are lost with any executor that holds them"
        except PySparkException:
            outcome = "are computed again from their source at each use, so they change with it"
    warn(
        f"the groups have more than {MOST_ON_DRIVER:,} coefficients, too many for the driver, and "
        f"{outcome}; keep them saved, or set a checkpoint directory"
    )
    return rows


def free(rows: Any) -> None:
    """Free what `kept` stored. A Connect server does so itself, once no DataFrame refers to it."""
    if is_connect(rows):
        return
    stored = rows._jdf.queryExecution().logical().rdd()
    stored.unpersist(False)
    if (folder := stored.getCheckpointFile()).isDefined():
        HadoopStore(rows.sparkSession).delete(folder.get())


def _tasks(rows: int, groups: int) -> int:
    """Choose a task count. Each has a fixed cost, and Spark merges none in a cached plan."""
    wanted = 1 + max(rows // TASK_ROWS[0], groups // TASK_GROUPS)
    return min(wanted, max(MANY_TASKS, rows // TASK_ROWS[1]))


def _fit_each(rows: Any, keys: Sequence[str], fit: Callable[[Any], pa.Table]) -> pa.Table:
    """Fit large groups in turn. A sorted cache lets each be read without the others' rows."""
    with cached(rows.sortWithinPartitions("key")) if len(keys) > 2 else nullcontext(rows) as rows:
        tables = [fit(rows.where(sql.col("key") == key).drop("key")) for key in keys]
    keyed = (own.add_column(0, "key", pa.repeat(key, len(own))) for key, own in zip(keys, tables))
    return pa.concat_tables(keyed)


@contextmanager
def cached(frame: Any) -> Iterator[Any]:
    with suppress(PySparkException):  # serverless compute refuses
        frame.persist(StorageLevel.DISK_ONLY)
    try:
        yield frame
    finally:
        with suppress(*SPARK_ERRORS):
            frame.unpersist()


def as_arrow(rows: Any) -> pa.Table:
    """Collect the columns that prediction needs into an Arrow table."""
    return to_arrow(rows.select([name for name in FOR_PREDICTION if name in rows.columns]))


def of_group(rows: Any, key: str) -> pa.Table:
    return to_arrow(rows.where(sql.col("key") == key))


def shown(layout: GroupLayout, rows: Any) -> Any:
    listed = rows.where("term is not null or error is not null").select(
        *layout.cells, *layout.shown
    )
    return listed.toDF(*(each.name for each in layout.by), *layout.shown)


def troubles(rows: Any) -> dict[str, Any]:
    """Compute on Spark the counts and examples that `in_memory.troubles` returns."""
    worst = (sql.max(name).alias(name) for name in ("error", "warning", "dropped"))
    groups = rows.groupBy("key").agg(sql.min("certified").alias("certified"), *worst)
    found = groups.selectExpr(
        "count(*) as groups",
        "count_if(not certified and error is null) as unproven",
        "coalesce(sum(dropped), 0) as dropped",
        *(f"count({name}) as {name}s" for name in ("error", "warning")),
        *(
            f"min(if({name} is null, null, array(key, {name}))) as {name}"
            for name in ("error", "warning")
        ),
    )
    return found.collect()[0].asDict()
