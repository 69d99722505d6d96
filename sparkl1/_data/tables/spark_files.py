"""Listed files become a DataFrame: by Spark's reader, or where that would err, by pyarrow's."""

import pickle
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql.types import StructField, StructType

from sparkl1._data.columns import folded, repeated
from sparkl1._data.files.column import ARROW_TYPES, VERBATIM, Column
from sparkl1._data.files.columnar.formats import Orc, Parquet
from sparkl1._data.files.columnar.spark_footers import UTC_NAMES
from sparkl1._data.files.file import File
from sparkl1._data.files.fileset import FileSet, FileShard, Format, describe
from sparkl1._data.files.listing.spark_stores import SPARK_ERRORS, SparkStore, load
from sparkl1._data.files.listing.stores import Store
from sparkl1._data.tables.spark_frames import in_python, spark_type, with_fields
from sparkl1._engines.packing import arrow_schema_of
from sparkl1._errors import DataChangedError, Sparkl1Error

FOOTER_BYTES = 4 << 20
LARGEST_PEEKED = 256 << 20  # an executor reads all of a file to give us its end
_READERS = {Parquet: "parquet", Orc: "orc"}
_TIME_SETTINGS = ("datetimeRebaseModeInRead", "int96RebaseModeInRead", "int96TimestampConversion")
_ESCAPED_UTF8 = re.compile("%[89A-F]", re.IGNORECASE)  # Spark takes each byte for a character


def scanned(spark: Any, table: FileSet, scheme: str = "") -> Any:
    """Return Spark's own DataFrame of the files, or None if it fails on them or would misread."""
    name, paths = _READERS.get(type(table.form)), [scheme + file.path for file in table.files]
    # Spark leaves out the files that lack a partition.
    is_even = all(list(file.partition) == table.keys for file in table.files)
    is_escaped = table.keys and any(map(_ESCAPED_UTF8.search, paths))
    if not name or table.is_declared or not is_even or is_escaped:
        return None
    keys = [_field(each.name, each) for each in table.columns if each.name in table.keys]
    options = {"basePath": scheme + table.base} if keys else {"recursiveFileLookup": True}
    with suppress(*SPARK_ERRORS):
        merging = spark.read.format(name).options(mergeSchema=True, recursiveFileLookup=True)
        stored = [each for each in load(merging, paths).schema if each.name not in table.keys]
        reader = spark.read.format(name).options(**options).schema(StructType(stored + keys))
        frame = load(reader, paths)
        is_whole = len(frame.inputFiles()) == len(paths)  # it skips a hidden file, even if named
        if is_whole and not repeated(map(folded, frame.columns)) and not _misreads(frame, table):
            return frame
    return None


def _misreads(frame: Any, table: FileSet) -> bool:
    """Spark takes other writers' durations and nanoseconds for integers, and shifts ORC times."""
    types = dict(with_fields(frame, table.traits.fields).dtypes)
    wrong = ("bigint", "timestamp") if isinstance(table.form, Orc) else ("bigint",)
    times = (
        k for k in table.columns if k.kind == "timestamp" or pa.types.is_duration(k.arrow_type)
    )
    return any(types.get(each.name) in wrong and not each.needs_spark for each in times)


def one_footer(store: Store, form: Format, files: Sequence[File]) -> Sequence[Column]:
    """Return the columns of the smallest remote file, with what Spark does not tell of them."""
    file = min(files, key=lambda each: each.size)
    if type(form) in _READERS and file.size <= LARGEST_PEEKED:
        (tail,) = store.parts([file], max(0, file.size - FOOTER_BYTES), FOOTER_BYTES)
        with suppress(pa.ArrowException, OSError):
            return form.describe(replace(file, content=tail))
    return []


def in_session(spark: Any, table: FileSet) -> FileSet:
    """Mark the dates and times whose meaning depends on the session's settings."""
    if not any(each.kind in ("date", "timestamp") for each in table.columns):
        return table
    settings = (spark.conf.get(f"spark.sql.parquet.{key}", None) for key in _TIME_SETTINGS)
    rebases = any(str(each).lower() in ("legacy", "true") for each in settings)
    has_zone = spark.conf.get("spark.sql.session.timeZone") not in UTC_NAMES

    def marked(own: Column) -> Column:
        if own.name not in table.keys:
            is_rebased = rebases and own.kind in ("date", "timestamp") and own.type is not None
            return replace(own, needs_spark=own.needs_spark or is_rebased)
        if own.kind != "timestamp" or (table.is_declared and not own.arrow_type.tz):
            return own
        return replace(own, type=ARROW_TYPES["timestamp"], needs_spark=has_zone)

    return replace(table, columns=list(map(marked, table.columns)))


def describe_fetched(spark: Any, form: Format, files: Sequence[File]) -> list[Sequence[Column]]:
    """Run `describe` on the executors, with the bytes that Spark fetches."""
    describing = partial(_describe, form, files)
    rows = in_python(SparkStore(spark).contents(files), describing, "path string, found binary")
    found = {path: pickle.loads(cell) for path, cell in rows.collect()}
    described = [found[file.path] for file in files]
    if error := next((each for each in described if isinstance(each, Sparkl1Error)), None):
        raise error
    return described


def parse_fetched(
    table: FileSet, names: Sequence[str], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Parse batches of `SparkStore.contents` into batches of the named columns."""
    for file in _fetched(table.files, batches):
        yield from table.shard([file]).batches(names)


def parsed_frame(spark: Any, table: FileSet, is_local: bool) -> Any:
    """Return a DataFrame of every column, parsed by our reader on the executors."""
    names = [each.name for each in table.columns]
    if is_local:
        shards = table.shards(spark.sparkContext.defaultParallelism)
        tasks = spark.range(0, len(shards), 1, max(1, len(shards)))
        parse = partial(_parse_shards, shards, names)
    else:
        tasks, parse = SparkStore(spark).contents(table.files), partial(parse_fetched, table, names)
    fields = [_field(f"c{place}", each) for place, each in enumerate(table.columns)]
    schema = arrow_schema_of(fields)
    return in_python(tasks, partial(_cast, schema, parse), StructType(fields)).toDF(*names)


def _field(name: str, own: Column) -> StructField:
    notes = {VERBATIM.decode(): ""} if own.verbatim and not own.type else {}
    return StructField(name, spark_type(own.name, own.arrow_type), True, notes)


def _fetched(files: Sequence[File], batches: Iterable[pa.RecordBatch]) -> Iterator[File]:
    by_path = {file.path: file for file in files}
    for batch in batches:
        for path, content in zip(*batch.columns):
            file = replace(by_path[path.as_py()], content=content.as_buffer())
            if len(file.content) != file.size:
                raise DataChangedError(f"the data changed: {file.path} was written to")
            yield file


def _describe(
    form: Format, files: Sequence[File], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for file in _fetched(files, batches):
        try:
            found: object = next(describe(form, [file]))
        except Sparkl1Error as error:
            found = error
        yield pa.RecordBatch.from_pylist([{"path": file.path, "found": pickle.dumps(found)}])


def _parse_shards(
    shards: Sequence[FileShard], names: Sequence[str], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for number in (number for batch in batches for number in batch.column(0).to_pylist()):
        yield from shards[number].batches(names)


def _cast(schema: pa.Schema, parse: Any, tasks: Any) -> Iterator[pa.RecordBatch]:
    """Cast parsed batches to the schema, dropping nanoseconds, which Spark's times lack."""
    for batch in parse(tasks):
        arrays = [cells.cast(each, safe=False) for cells, each in zip(batch.columns, schema.types)]
        yield pa.RecordBatch.from_arrays(arrays, schema=schema)
