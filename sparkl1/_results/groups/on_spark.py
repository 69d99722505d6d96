"""The coefficients of groups as a Spark DataFrame."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from sparkl1._data.columns import Kind, find_column
from sparkl1._data.tables.spark_frames import column, frame_schema, in_python
from sparkl1._results.expressions import total
from sparkl1._results.groups.keys import BOOLEAN, LARGEST_WHOLE, WHOLE_NUMBER
from sparkl1._results.groups.layout import COEFFICIENTS, SHOWN, UNSEEN_GROUP, Layout
from sparkl1._results.linear import UNSEEN_ADVICE
from sparkl1._results.spark_cells import level_text
from sparkl1._results.spark_formulas import evaluated

FOR_PREDICTION = ("key", "quantile", "slot", "estimate")
TASK_ROWS, TASK_GROUPS = (100_000, 2_000_000), 1000  # the more rows only beyond `MANY_TASKS`
MANY_TASKS = 200


def fitted(
    frame: Any,
    by: Sequence[int],
    most_rows: int,
    fit_sorted: Callable[[Any], Iterator[pa.RecordBatch]],
    fit_large: Callable[[Any], pa.Table],
) -> Any:
    """One function gets a task's rows by their key, and the other a DataFrame of one group."""
    names = [frame.columns[place] for place in by]
    cells = [f"by{place}" for place in range(len(by))]
    keyed = frame.select(_key(_texts(frame, names)).alias("key"), "*")
    firsts = (sql.first(name).alias(cell) for name, cell in zip(names, cells))
    sizes = keyed.groupBy("key").agg(sql.count("*").alias("size"), *firsts)
    row_count, group_count, large = sizes.selectExpr(
        "coalesce(sum(size), 0)",
        "count(*)",
        f"sort_array(collect_list(if(size > {most_rows}, key, null)))",
    ).collect()[0]
    sizes = sizes.where(f"size > {most_rows}").drop("size")
    small = keyed.where(~sql.col("key").isin(large)) if large else keyed
    schema = StructType([*sizes.schema, *from_arrow_schema(COEFFICIENTS)])
    small = small.repartition(_tasks(row_count, group_count), "key").sortWithinPartitions("key")
    rows = in_python(small, fit_sorted, schema)
    if large:
        found = _fit_each(keyed.where(sql.col("key").isin(large)), large, fit_large)
        rows = rows.unionByName(sizes.join(as_frame(frame.sparkSession, found), "key"))
    return cached(rows)


def _tasks(rows: int, groups: int) -> int:
    """Spark does not merge the small partitions of a cached plan, and each has a fixed cost."""
    wanted = 1 + max(rows // TASK_ROWS[0], groups // TASK_GROUPS)
    return min(wanted, max(MANY_TASKS, rows // TASK_ROWS[1]))


def _fit_each(rows: Any, keys: Sequence[str], fit: Callable[[Any], pa.Table]) -> pa.Table:
    """Sorted in a cache, the rows of one group are found without reading the others'."""
    rows = cached(rows.sortWithinPartitions("key")) if len(keys) > 2 else rows
    try:
        tables = [fit(rows.where(sql.col("key") == key).drop("key")) for key in keys]
    finally:
        if len(keys) > 2:
            with suppress(PySparkException):
                rows.unpersist()
    keyed = (own.add_column(0, "key", pa.repeat(key, len(own))) for key, own in zip(keys, tables))
    return pa.concat_tables(keyed)


def cached(frame: Any) -> Any:
    try:
        return frame.persist(StorageLevel.DISK_ONLY)
    except PySparkException:  # serverless compute refuses
        return frame


def as_frame(spark: Any, table: pa.Table) -> Any:
    rows = list(zip(*table.to_pydict().values()))
    return spark.createDataFrame(rows, from_arrow_schema(table.schema))


def as_arrow(rows: Any) -> pa.Table:
    """What a prediction needs."""
    frame = rows.select(*FOR_PREDICTION).fillna({"slot": -1}).toPandas()
    frame.attrs = {}  # Connect puts metrics there, which Arrow warns that it cannot keep
    return pa.Table.from_pandas(frame, preserve_index=False)


def shown(layout: Layout, rows: Any) -> Any:
    listed = rows.where("term is not null or error is not null").select(*layout.cells, *SHOWN)
    return listed.toDF(*(each.name for each in layout.by), *SHOWN)


def troubles(rows: Any) -> dict[str, Any]:
    """As `in_memory.troubles`."""
    groups = rows.groupBy("key").agg(
        sql.min("certified").alias("certified"),
        *(sql.max(name).alias(name) for name in ("error", "warning", "dropped")),
    )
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


def predict(
    layout: Layout, rows: Any, frame: Any, strict: bool
) -> tuple[Any, list[Any], list[str]]:
    """The frame with more columns, an expression for each quantile, and those columns."""
    known, *maps = (f"groups_{uuid.uuid4().hex}" for _ in range(1 + len(layout.quantiles)))
    pairs = (
        sql.when(
            (sql.col("quantile") == each) & sql.col("slot").isNotNull(),
            sql.struct("slot", "estimate"),
        )
        for each in layout.quantiles
    )
    entries = (sql.map_from_entries(sql.collect_list(each)) for each in pairs)
    models = (
        rows.groupBy("key")
        .agg(*(e.alias(name) for e, name in zip(entries, maps)))
        .toDF(known, *maps)
    )
    names = [frame.columns[find_column(each.name, frame.columns)] for each in layout.by]
    texts = _texts(frame, names)
    frame, values, added = evaluated(frame, dict(enumerate(layout.probes)), strict)
    frame = frame.join(models, _key(texts) == sql.col(known), "left")
    labelled = (
        sql.concat(sql.lit(f"{name}="), sql.coalesce(text, sql.lit("null")))
        for name, text in zip(names, texts)
    )
    refusal = sql.raise_error(
        sql.concat(sql.lit(UNSEEN_GROUP), sql.concat_ws(", ", *labelled), sql.lit(UNSEEN_ADVICE))
    )

    def coefficient(own: Any, slot: Any) -> Any:
        found = sql.try_element_at(own, slot)
        if not strict:
            return found
        has_model = sql.col(known).isNull() | (sql.size(own) > 0)
        return sql.coalesce(found, sql.when(slot.isNotNull() & has_model, refusal))

    def prediction(own: Any) -> Any:
        parts = [coefficient(own, sql.lit(0))] * layout.intercept + [
            coefficient(own, values[k].cast("int"))
            if term.levels
            else values[k] * coefficient(own, sql.lit(start))
            for k, (term, start) in enumerate(zip(layout.terms, layout.starts))
        ]
        return sql.nanvl(total(parts), sql.lit(None).cast("double"))

    return frame, [prediction(sql.col(name)) for name in maps], [*added, known, *maps]


def _texts(frame: Any, names: Sequence[str]) -> list[Any]:
    kinds, types = dict(frame_schema(frame)), dict(frame.dtypes)
    return [_key_text(name, kinds[name], types[name]) for name in names]


def _key_text(name: str, kind: Kind, sql_type: str) -> Any:
    """As `keys.key_text`."""
    cells = column(name)
    if sql_type.endswith("int"):
        return cells.cast("string")
    if sql_type not in ("float", "double"):
        text = cells.cast("string") if kind == "number" else level_text(name, kind, sql_type)
        text = sql.regexp_replace(text, WHOLE_NUMBER, "$1")
        return sql.when(text.rlike(BOOLEAN), sql.lower(text)).otherwise(text)
    is_whole = (sql.abs(cells) < LARGEST_WHOLE) & (cells % 1 == 0)
    return sql.when(is_whole, cells.cast("long").cast("string")).otherwise(
        level_text(name, kind, sql_type)
    )


def _key(texts: Sequence[Any]) -> Any:
    counted = (sql.concat(sql.length(each).cast("string"), sql.lit(":"), each) for each in texts)
    return sql.concat_ws(",", *(sql.coalesce(each, sql.lit("null")) for each in counted))
