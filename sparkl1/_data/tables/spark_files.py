"""Files become a DataFrame through Spark's reader if it agrees with ours, and else through ours."""

import pickle
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import functions as sql
from pyspark.sql.types import StructField, StructType

from sparkl1._data.columns import folded, repeated
from sparkl1._data.files.column import ARROW_TYPES, VERBATIM, Column
from sparkl1._data.files.columnar.formats import Orc, Parquet
from sparkl1._data.files.columnar.spark_footers import UTC_NAMES
from sparkl1._data.files.file import File
from sparkl1._data.files.fileset import FileSet, FileShard, Format, describe
from sparkl1._data.files.listing.patterns import split_root
from sparkl1._data.files.listing.spark_stores import SPARK_ERRORS, SparkStore, load
from sparkl1._data.files.partitions import partition_cells
from sparkl1._data.tables.sessions import is_connect
from sparkl1._data.tables.spark_frames import (
    column,
    in_python,
    spark_fields,
    spark_kind,
    spark_type,
    with_fields,
)
from sparkl1._engines.packing import arrow_schema_of
from sparkl1._errors import DataChangedError, Sparkl1Error, warn

FOOTER_BYTES = 4 << 20
LARGEST_PEEKED = 256 << 20  # an executor reads all of a file to give us its end
_READERS = {Parquet: "parquet", Orc: "orc"}
_TIME_SETTINGS = ("datetimeRebaseModeInRead", "int96RebaseModeInRead", "int96TimestampConversion")


@dataclass(frozen=True)
class Scan:
    """A scan is Spark's own DataFrame of some files, without their partition columns."""

    frame: Any
    files: Sequence[File]  # as Spark lists them

    @classmethod
    def of(cls, spark: Any, form: Format, files: Sequence[File]) -> "Scan | None":
        """Scan the files, or return None if Spark has no trusted reader or no common schema."""
        if (name := _READERS.get(type(form))) is None:
            return None
        paths = [file.path for file in files]

        def reader() -> Any:
            return spark.read.format(name).option("recursiveFileLookup", "true")

        try:
            frame = load(reader().option("mergeSchema", "true"), paths)
            if is_connect(spark):  # it would merge again for each query
                frame = load(reader().schema(frame.schema), paths)
            names = frame.columns
        except SPARK_ERRORS:
            return None
        return None if repeated([*map(folded, names), "_metadata"]) else cls(frame, files)

    def columns(self, form: Format) -> list[Column]:
        """Return the columns, with pandas' index, categories and time types from one footer."""
        return _columns(self.frame.schema, {each.name: each for each in self._footer(form)})

    def _footer(self, form: Format) -> Sequence[Column]:
        file = min(self.files, key=lambda each: each.size)
        if file.size <= LARGEST_PEEKED:
            tail = SparkStore(self.frame.sparkSession).part(file, max(0, file.size - FOOTER_BYTES))
            with suppress(pa.ArrowException, OSError):
                return form.describe(replace(file, content=tail))
        return []

    def agrees(self, table: FileSet, names: Iterable[str]) -> bool:
        """Return whether Spark reads these columns as our reader does.

        Spark reads other writers' durations, and optionally their nanosecond times, as integers.
        It reads their ORC times in the JVM's time zone.
        """
        types, used = dict(with_fields(self.frame, table.traits.fields).dtypes), set(names)
        for each in (each for each in table.columns if each.name in used and not each.needs_spark):
            if _is_time(each) and types.get(each.name) == "bigint":
                return False
            if isinstance(table.form, Orc) and types.get(each.name) == "timestamp":
                return False
        if table.keys and not self._knows_its_files():
            return False
        both = used & set(types) & set(table.keys)
        return all(key in file.partition for key in both for file in table.files)

    def _knows_its_files(self) -> bool:
        """Return whether the scan has a `_metadata` column, which DataSource V2 lacks."""
        try:
            return bool(self.frame.select("_metadata").columns)
        except SPARK_ERRORS:
            return False

    def with_partitions(self, table: FileSet, names: Iterable[str]) -> Any:
        """Return a DataFrame of the stored columns, the named partitions, and the fields."""
        return with_fields(self._with_keys(table, names), table.traits.fields)

    def _with_keys(self, table: FileSet, names: Iterable[str]) -> Any:
        keys = [each for each in table.columns if each.name in set(names) & set(table.keys)]
        if not keys:
            return self.frame
        own, known, *added = (f"folder_{uuid.uuid4().hex}" for _ in range(2 + len(keys)))
        texts = [partition_cells(key, table.values(key.name)).cast(pa.string()) for key in keys]
        rows = list(zip((file.address for file in self.files), *(t.to_pylist() for t in texts)))
        fields = ", ".join(f"{name} string" for name in (known, *added))
        typed = (sql.col(name).cast(_spark_type(key)).alias(name) for name, key in zip(added, keys))
        values = self.frame.sparkSession.createDataFrame(rows, fields).select(known, *typed)
        joined = self.frame.select("*", sql.col("_metadata.file_path").alias(own)).join(
            values.hint("broadcast"), sql.col(own) == sql.col(known), "left"
        )
        stray = sql.raise_error(sql.concat(sql.lit("this file was not listed: "), sql.col(own)))
        cells = {name: column(name) for name in self.frame.columns} | {
            key.name: sql.when(sql.col(known).isNull(), stray).otherwise(sql.col(name))
            for name, key in zip(added, keys)
        }
        return joined.select(*(each.alias(name) for name, each in cells.items()))


def _columns(struct: Any, noted: Mapping[str, Column]) -> list[Column]:
    columns = []
    for name, data_type in spark_fields(struct).items():
        kind = spark_kind(data_type)
        own = noted.get(name, Column(name, kind))
        if not (kind == "number" and _is_time(own)):  # else Spark sees only their ticks
            fields = tuple(_columns(data_type, own.children()))
            own = replace(own, kind=kind, type=None, fields=fields)
        columns.append(own)
    return columns


def _is_time(own: Column) -> bool:
    return own.kind == "timestamp" or pa.types.is_duration(own.arrow_type)


def needs_spark(spark: Any, table: FileSet, names: Sequence[str]) -> bool:
    """Return whether a footer or a setting makes Spark read these dates or times differently."""
    used = [each for each in table.columns if each.name in names]
    if any(each.needs_spark for each in used):
        return True
    has_times = any(each.kind in ("date", "timestamp") for each in used)
    if not (has_times and isinstance(table.form, Parquet)):
        return False
    settings = (spark.conf.get(f"spark.sql.parquet.{key}", None) for key in _TIME_SETTINGS)
    return any(str(each).lower() in ("legacy", "true") for each in settings)


def in_session_zone(spark: Any, table: FileSet) -> FileSet:
    """Interpret timestamp partitions in the session's time zone, as Spark writes and reads them."""
    for key in (c for c in table.columns if c.name in table.keys and c.kind == "timestamp"):
        if table.is_declared:
            if key.arrow_type.tz and spark.conf.get("spark.sql.session.timeZone") not in UTC_NAMES:
                warn(
                    f"the times in the partitions of {key.name!r} are taken as UTC, and not in the "
                    "session's time zone; a session with Delta Lake reads them as it wrote them"
                )
            continue
        values = sorted(set(filter(None, table.values(key.name))))
        texts = spark.createDataFrame([(each,) for each in values], "text string")
        times = texts.selectExpr("text", "try_cast(text as timestamp) as time")
        if dict(times.dtypes)["time"] != "timestamp":  # the session's times have no zone
            continue
        named, micros = zip(*times.selectExpr("text", "unix_micros(time)").collect())
        instants = pa.array(micros, ARROW_TYPES["timestamp"]).cast(pa.string()).to_pylist()
        utc = {text: instant for text, instant in zip(named, instants) if instant}
        files = [
            replace(file, partition=file.partition | {key.name: utc[own]})
            if (own := file.partition.get(key.name)) in utc
            else file
            for file in table.files
        ]
        zoned = replace(key, type=ARROW_TYPES["timestamp"])
        columns = [zoned if each is key else each for each in table.columns]
        table = replace(table, files=files, columns=columns)
    return table


def scan_local(spark: Any, table: FileSet) -> Scan | None:
    """Scan local files, or return None if Spark cannot or skips one, such as a hidden file."""
    files = [replace(file, path=f"file:{file.path}") for file in table.files]
    if table.is_declared or (scan := Scan.of(spark, table.form, files)) is None:
        return None
    quoted = (split_root(each)[1] for each in scan.frame.inputFiles())
    addresses = {f"file:{unquote(each)}": f"file:{each}" for each in quoted}
    if set(addresses) != {file.path for file in files}:
        return None
    return replace(scan, files=[replace(file, address=addresses[file.path]) for file in files])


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
    return StructField(name, _spark_type(own), True, notes)


def _spark_type(own: Column) -> Any:
    return spark_type(own.name, own.arrow_type)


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
