"""A source supplies a table either to an engine for its passes, or whole for a prediction."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import pyarrow as pa

from sparkl1._data.columns import Schema, Traits, repeated
from sparkl1._data.fields import find_fields
from sparkl1._data.files.fileset import FileSet
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._data.tables.sessions import is_connect
from sparkl1._engines.base import Engine, Reader, Shard
from sparkl1._engines.local import LocalEngine
from sparkl1._errors import InputError
from sparkl1._threads import cores, in_threads


class Source:
    schema: Schema
    log_level = logging.INFO  # of its passes

    @property
    def session(self) -> Any:
        """Return the Spark session that reads the rows, or None if this process does."""
        return None

    @property
    def traits(self) -> Traits:
        return Traits()

    def engine(self, columns: Sequence[str], reader: Reader, cache: bool) -> Engine:
        """Return an engine over these columns. `cache` allows it to copy the rows to disk."""
        raise NotImplementedError

    def whole(self, used: Schema) -> Any:
        """Return all the columns, as a Spark DataFrame or as an iterator of Arrow batches."""
        raise NotImplementedError

    def selected(self, columns: Sequence[str]) -> Any:
        """Return these columns as a Spark DataFrame or an Arrow table, named c0, c1 and so on."""
        whole = self.whole([each for each in self.schema if each[0] in columns])
        return FrameSource.of(whole).selected(columns)

    def point_out_collations(self, columns: Sequence[str]) -> None:
        """Warn if a collation treats texts as equal that the fit treats as separate levels."""


@dataclass(frozen=True)
class MemorySource(Source):
    table: MemoryTable
    schema: Schema

    @property
    def traits(self) -> Traits:
        return self.table.traits

    def engine(self, columns: Sequence[str], reader: Reader, cache: bool) -> Engine:
        return LocalEngine(self.table.shards(), columns, reader, cache=False)

    def selected(self, columns: Sequence[str]) -> Any:
        return _in_memory(self.table.shards(), columns)


@dataclass(frozen=True)
class FrameSource(Source):
    frame: Any
    schema: Schema
    saved: Traits = field(default_factory=Traits)  # what Spark's schema does not tell

    @classmethod
    def of(cls, frame: Any, used: Sequence[str] = (), saved: Traits | None = None) -> "FrameSource":
        """The fields of structs among the `used` names become columns."""
        from sparkl1._data.tables.spark_frames import frame_schema, spark_fields, with_fields

        fields = list(find_fields(used, spark_fields(frame.schema), spark_fields))
        frame = with_fields(frame, fields)
        return cls(frame, frame_schema(frame), replace(saved or Traits(), fields=fields))

    @property
    def session(self) -> Any:
        return self.frame.sparkSession

    @property
    def traits(self) -> Traits:
        return replace(self.saved, types=dict(self.frame.dtypes))

    def engine(self, columns: Sequence[str], reader: Reader, cache: bool) -> Engine:
        if (key := tuple(columns)) not in self._routes:
            self._routes[key] = self._route(columns)
        return self._routes[key](reader, cache)

    def _route(self, columns: Sequence[str]) -> Callable[[Reader, bool], Engine]:
        from sparkl1._data.tables.spark_frames import select

        frame = select(self._at_rest, columns)
        if not is_connect(frame):
            from sparkl1._data.tables.plain_scan import plain_scan

            if table := plain_scan(frame):
                files = FileSource(table, frame.sparkSession)
                return partial(files.engine, [each.name for each in table.columns])
        return partial(frame_engine, frame)

    @cached_property
    def _routes(self) -> dict[tuple[str, ...], Callable[[Reader, bool], Engine]]:
        """Engines of the same columns share a DataFrame, and so the output of its shuffles."""
        return {}

    def whole(self, used: Schema) -> Any:
        return self.frame

    def selected(self, columns: Sequence[str]) -> Any:
        from sparkl1._data.tables.spark_frames import select

        return select(self._at_rest, columns).toDF(*(f"c{k}" for k in range(len(columns))))

    def point_out_collations(self, columns: Sequence[str]) -> None:
        from sparkl1._data.tables.spark_frames import point_out_collations

        point_out_collations(self.frame, columns)

    @property
    def _at_rest(self) -> Any:
        if self.frame.isStreaming:
            raise InputError(
                "a streaming DataFrame cannot be read twice; use it inside foreachBatch"
            )
        return self.frame


class PathSource(Source):
    """pyarrow reads these files."""

    def __init__(self, table: FileSet, spark: Any) -> None:
        self.table, self.schema, self.spark = table, table.schema, spark

    @property
    def session(self) -> Any:
        return self.spark

    @property
    def traits(self) -> Traits:
        return self.table.traits


class FileSource(PathSource):
    """This process, or the executors of a classic session, open these files directly."""

    def engine(self, columns: Sequence[str], reader: Reader, cache: bool) -> Engine:
        is_cached = cache and self.table.form.is_text  # columnar files read as fast as a cache
        if self.spark is None:
            return LocalEngine(self.table.shards(cores()), columns, reader, is_cached)
        from sparkl1._engines.classic import ClassicEngine

        is_plain = not any(each.needs_spark for each in self.table.columns if each.name in columns)
        if not is_plain and self._scan:
            return self._scan.engine(columns, reader, cache)
        shards = self._for_executors.shards(self.spark.sparkContext.defaultParallelism)
        return ClassicEngine.on_shards(self.spark, shards, columns, reader, is_cached)

    def selected(self, columns: Sequence[str]) -> Any:
        if self.spark is None:
            return _in_memory(self.table.shards(cores()), columns)
        return super().selected(columns)

    def whole(self, used: Schema) -> Any:
        table, names = _whole(self.table, used), [name for name, _ in self.schema]
        if self.spark is None:
            return (batch for file in table.files for batch in table.shard([file]).batches(names))
        from sparkl1._data.tables.spark_files import parsed_frame

        if self._scan:
            return self._scan.frame
        return parsed_frame(self.spark, _whole(self._for_executors, used), is_local=True)

    @cached_property
    def _scan(self) -> FrameSource | None:
        from sparkl1._data.tables.spark_files import scanned

        frame = scanned(self.spark, self.table, "file:")
        fields = list(map(".".join, self.traits.fields))
        return None if frame is None else FrameSource.of(frame, fields)

    @cached_property
    def _for_executors(self) -> FileSet:
        return self.table.allowing_copies()


class FetchedSource(PathSource):
    """Only Spark can reach these files. It cannot read them truly, so it fetches their bytes."""

    def engine(self, columns: Sequence[str], reader: Reader, cache: bool) -> Engine:
        from sparkl1._data.files.listing.spark_stores import SparkStore
        from sparkl1._data.tables.spark_files import parse_fetched

        parser = partial(parse_fetched, self.table, columns)
        contents = SparkStore(self.spark).contents(self.table.files)
        engine = frame_engine(contents, partial(_parse_then_read, parser, reader), cache)
        engine.has_previews = False  # its rows are whole files
        return engine

    def whole(self, used: Schema) -> Any:
        from sparkl1._data.tables.spark_files import parsed_frame

        return parsed_frame(self.spark, _whole(self.table, used), is_local=False)


def frame_engine(frame: Any, reader: Reader, cache: bool) -> Engine:
    if is_connect(frame):
        from sparkl1._engines.connect.engine import ConnectEngine

        return ConnectEngine(frame, reader, cache)
    from sparkl1._engines.classic import ClassicEngine

    return ClassicEngine.on_frame(frame, reader, cache)


def _in_memory(shards: Sequence[Shard], columns: Sequence[str]) -> pa.Table:
    parts = in_threads(lambda shard: list(shard.batches(columns)), shards)
    names = [f"c{place}" for place in range(len(columns))]
    if not (tables := [pa.table(batch.columns, names) for part in parts for batch in part]):
        raise InputError("there are no rows to fit")
    return pa.concat_tables(tables, promote_options="permissive")


def _whole(table: FileSet, used: Schema) -> FileSet:
    if twice := repeated(column.name for column in table.columns):
        raise InputError(f"several columns are named {twice[0]!r}; rename all but one")
    return table.whole(used)


def _parse_then_read(
    parser: Any, reader: Reader, first_row: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[Any]:
    return reader(first_row, parser(batches))
