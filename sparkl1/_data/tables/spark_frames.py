"""These helpers describe and convert Spark DataFrames, and open catalog and Delta tables."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import DoubleType, StructField, StructType

from sparkl1._data.columns import FieldPath, Kind, Schema, listing
from sparkl1._data.fields import backticked
from sparkl1._data.files.listing.delta import DeltaSelection
from sparkl1._data.files.listing.logs import DELTA, Log
from sparkl1._data.files.listing.paths import Pattern, escaped
from sparkl1._data.files.listing.spark_stores import SPARK_ERRORS, cause, reporting
from sparkl1._data.files.listing.stores import Store
from sparkl1._data.files.widening import plain
from sparkl1._data.tables.sessions import is_connect
from sparkl1._engines.connect.shipping import ship
from sparkl1._engines.packing import arrow_schema_of, collected
from sparkl1._errors import InputError, warn
from sparkl1._numeric import Array

_KINDS: dict[str, Kind] = {
    **dict.fromkeys(["byte", "short", "integer", "long", "float", "double"], "number"),
    **dict.fromkeys(["decimal", "void", "daytimeinterval"], "number"),
    **dict.fromkeys(["string", "char", "varchar", "binary"], "text"),
    **dict.fromkeys(["timestamp", "timestamp_ntz"], "timestamp"),
    "boolean": "boolean",
    "date": "date",
}


# Arrow's types that Spark lacks.
_STAND_INS = {
    pa.null(): pa.string(),
    pa.float16(): pa.float32(),
    pa.date64(): pa.date32(),
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
}
LISTED_ROWS = 10_000  # a longer table travels to Spark as compressed batches of that size


def frame_schema(frame: Any) -> Schema:
    return [(field.name, spark_kind(field.dataType)) for field in frame.schema]


def spark_kind(data_type: Any) -> Kind:
    return _KINDS.get(data_type.typeName(), "other")


def spark_fields(data_type: Any) -> dict[str, Any]:
    """Return the type of each of a struct's fields. Other types have none."""
    is_struct = isinstance(data_type, StructType)
    return {field.name: field.dataType for field in data_type} if is_struct else {}


def with_fields(frame: Any, paths: Iterable[FieldPath]) -> Any:
    """Add fields of structs as columns, named by their paths with dots."""
    fields = [column(*path).alias(".".join(path)) for path in paths]
    return frame.select("*", *fields) if fields else frame


def select(frame: Any, columns: Sequence[str]) -> Any:
    """Select columns by position, so that no name is parsed as SQL or matched ignoring case."""
    names = frame.columns
    numbered = frame.toDF(*(f"c{place}" for place in range(len(names))))
    return numbered.select(*(f"c{names.index(name)}" for name in columns))


def column(*path: str) -> Any:
    return sql.col(backticked(path))


def exact_text(cells: Any, sql_type: str) -> Any:
    """Cast cells to text that compares character by character, whatever their collation."""
    return sql.collate(cells, "UTF8_BINARY") if "collate" in sql_type else cells.cast("string")


def point_out_collations(frame: Any, names: Sequence[str]) -> None:
    for name, sql_type in frame.dtypes:
        if name in names and "collate" in sql_type:
            own = select(frame, [name]).toDF("cell")
            spellings = sql.sort_array(sql.collect_set(exact_text(own["cell"], sql_type)))
            classes = own.groupBy("cell").agg(spellings.alias("alike"))
            for row in classes.where("size(alike) > 1").take(1):
                warn(
                    f"the collation of {name!r} holds {listing(row['alike'], 4)} equal, but here "
                    "they stay apart; give such values one spelling first, as with lower()"
                )


def spark_type(name: str, arrow_type: pa.DataType) -> Any:
    arrow_type = plain(arrow_type)
    try:
        return from_arrow_type(_STAND_INS.get(arrow_type, arrow_type), prefer_timestamp_ntz=True)
    except TypeError:
        raise InputError(
            f"column {name!r} has the type {arrow_type}, which Spark lacks; "
            "use spark=False, or --engine local"
        ) from None


def to_arrow(frame: Any) -> pa.Table:
    schema = arrow_schema_of(frame.schema)
    tables = [pa.table(each.columns, schema.names).cast(schema) for each in collected(frame)]
    return pa.concat_tables(tables or [schema.empty_table()])


def from_arrow(spark: Any, table: pa.Table) -> Any:
    """Make a DataFrame. Executors unpack a long table, since rows in a plan slow Spark's rules."""
    types = (spark_type(each.name, each.type) for each in table.schema)
    schema = StructType([StructField(f"c{place}", each) for place, each in enumerate(types)])
    own = table.rename_columns(schema.names).cast(arrow_schema_of(schema), safe=False)
    if len(own) <= LISTED_ROWS:
        rows = list(zip(*own.to_pydict().values()))
        return spark.createDataFrame(rows, schema).toDF(*table.column_names)

    def unpacked(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Unpack batches. A local function is pickled by value, so executors need no sparkl1."""
        for cell in (cell for batch in batches for cell in batch.column(0)):
            yield from pa.ipc.open_stream(cell.as_buffer())

    cells = [(_packed(own.slice(start, LISTED_ROWS)),) for start in range(0, len(own), LISTED_ROWS)]
    packed = spark.createDataFrame(cells, "cell binary")
    return packed.mapInArrow(unpacked, schema).toDF(*table.column_names)


def _packed(table: pa.Table) -> bytearray:
    options, sink = pa.ipc.IpcWriteOptions(compression="zstd"), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table.combine_chunks())
    return bytearray(sink.getvalue())


def in_python(frame: Any, function: Any, schema: Any) -> Any:
    """Run `mapInArrow`, first shipping this package to the executors under Spark Connect."""
    if is_connect(frame):
        ship(frame.sparkSession)
    return frame.mapInArrow(function, schema)


def with_computed(frame: Any, name: str, compute: Callable[[pa.RecordBatch], Array]) -> Any:
    """Add a double column that Python computes from each batch."""
    numbered = frame.toDF(*(f"c{place}" for place in range(len(frame.columns))))
    schema = StructType([*numbered.schema, StructField("computed", DoubleType())])
    extended = in_python(numbered, partial(_extend, frame.columns, compute), schema)
    return extended.toDF(*frame.columns, name)


def _extend(
    names: list[str], compute: Callable[[pa.RecordBatch], Array], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        values = compute(pa.RecordBatch.from_arrays(batch.columns, names))
        cells = pa.array(values, from_pandas=True)
        yield pa.RecordBatch.from_arrays([*batch.columns, cells], [*batch.schema.names, "computed"])


def has_table(spark: Any, name: str) -> bool:
    try:
        return spark.catalog.tableExists(name)
    except AnalysisException:
        return False


def read_table(spark: Any, name: str) -> Any:
    with reporting(name):
        (frame := spark.table(name)).schema  # noqa: B018  Connect analyses lazily
    return frame


def read_delta(spark: Any, store: Store, selection: DeltaSelection) -> Any:
    """Read one version of a table with the session's Delta Lake, or return None if it has none."""
    root = selection.log.root
    commits = store.files(Pattern(f"{root}/{DELTA.log}", ("[0-9]" * 20 + ".json",)))
    if not commits:
        raise InputError(f"the log of the Delta table {root} has no commits")
    version = max(int(file.path[-25:-5]) for file in commits)
    try:
        reader = spark.read.format("delta").option("versionAsOf", version)
        names = (frame := reader.load("file:" * store.is_local + root)).columns
    except SPARK_ERRORS as error:
        if "DATA_SOURCE_NOT_FOUND" in str(error):
            return None
        raise InputError(f"Spark cannot read {root}: {cause(error)}") from None
    if not all(selection.partitions):
        return frame
    selection.check(names)
    tests = ([column(k).eqNullSafe(own[k]) for k in own] for own in selection.partitions)
    chosen = reduce(operator.or_, (reduce(operator.and_, each) for each in tests))
    return frame.where(chosen).drop(*selection.fixed)


def read_sink(spark: Any, store: Store, log: Log) -> Any:
    if escaped(log.root) != log.root:
        raise InputError(f"Spark takes {log.root} for a glob, and would ignore its streaming log")
    with reporting(log.root):
        (frame := spark.read.parquet("file:" * store.is_local + log.root)).schema  # noqa: B018
    return frame
