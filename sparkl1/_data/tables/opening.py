"""This module opens the user's `data` as a source, whether it is a table or a path."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sparkl1._data.files.column import with_field_columns
from sparkl1._data.files.columnar.formats import Parquet
from sparkl1._data.files.file import spread
from sparkl1._data.files.fileset import FileSet, describe, file_format
from sparkl1._data.files.listing.delta import snapshot
from sparkl1._data.files.listing.location import Location, NotFound, format_of, pattern_of
from sparkl1._data.files.listing.logs import SINK
from sparkl1._data.files.listing.paths import Pattern, local_path
from sparkl1._data.files.listing.stores import LocalStore
from sparkl1._data.files.options import ReadOptions, reading_options, refuse_sheet_and_names
from sparkl1._data.tables.kinds import is_in_memory, materialised
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._data.tables.sessions import is_pandas_on_spark, is_spark_frame, session_for, store_for
from sparkl1._data.tables.sources import (
    FetchedSource,
    FileSource,
    FrameSource,
    MemorySource,
    Source,
)
from sparkl1._errors import InputError

DESCRIBED_FILES = 32  # a fit infers the columns of text files from at most this many


def open_source(
    data: Any,
    spark: Any,
    options: ReadOptions,
    expected: Sequence[str],
    as_text: Sequence[str] = (),
    whole: bool = False,
    used: Sequence[str] = (),
    with_others: bool = True,
) -> Source:
    """Open `data`. `expected` names help to find a CSV's header; `as_text` ones are not parsed.

    `whole` says that the table will be returned to the user, so no row or column may be skipped.
    `used` names columns and fields that will be read. `with_others` says that others may be too.
    """
    if isinstance(data, Source):
        return data
    options = reading_options(options)
    if paths := as_paths(data):
        return _Opening(session_for(spark), options, expected, as_text, whole, used).source(paths)
    refuse_sheet_and_names(options, "a table in memory or on Spark")
    if is_pandas_on_spark(data):
        from sparkl1._data.tables.pandas_on_spark import to_spark

        return FrameSource.of(to_spark(data), used)
    if is_spark_frame(data):
        return FrameSource.of(data, used)
    if is_in_memory(data):
        table = MemoryTable(materialised(data), used, with_others)
        return MemorySource(table, table.schema)
    given = "an empty list" if isinstance(data, list) and not data else type(data).__name__
    raise InputError(
        "data must be a Spark, pandas or Polars DataFrame, an Arrow table or stream, a path or a "
        f"list of paths, not {given}"
    )


def as_paths(data: Any) -> list[str]:
    """Return the paths that `data` is, which are none if it is a table."""
    given = data if isinstance(data, (list, tuple)) else [data]
    are_paths = all(isinstance(each, (str, os.PathLike)) for each in given)
    return list(map(os.fspath, given)) if are_paths else []


def locate(paths: Sequence[str], spark: Any) -> Location:
    """Find the paths on their file system. One with a scheme makes all of them Spark's."""
    farthest = max(paths, key=lambda path: (local_path(path) is None, not path.startswith("file:")))
    return Location(store_for(farthest, spark), paths)


def catalog_table(paths: Sequence[str], spark: Any, form: str | None) -> Any:
    """Return the catalog table of this name, or None. A local file of that name comes first."""
    if form == "table" and (paths[1:] or not spark):
        raise InputError("the format 'table' needs one name, and `spark` or --engine spark")
    if paths[1:] or not spark:
        return None
    from sparkl1._data.tables.spark_frames import has_table, read_table

    (name,) = paths
    if form != "table":
        if form not in (None, "delta") or not re.fullmatch(r"\w+(\.\w+){0,2}", name):
            return None
        if (os.path.exists(name) and store_for(name, spark).is_local) or not has_table(spark, name):
            return None
    return read_table(spark, name)


@dataclass(frozen=True)
class _Opening:
    """See `open_source`."""

    spark: Any
    options: ReadOptions
    expected: Sequence[str]
    as_text: Sequence[str]
    whole: bool
    used: Sequence[str]

    def source(self, paths: Sequence[str]) -> Source:
        form = self.options.get("format")
        if (frame := catalog_table(paths, self.spark, form)) is not None:
            refuse_sheet_and_names(self.options, "a catalog table")
            return FrameSource.of(frame, self.used)
        location = locate(paths, self.spark)
        try:
            if location.log:
                return self._by_its_log(location)
            if form == "delta":
                raise InputError(f"{paths[0]} is not a Delta table: it has no _delta_log")
            return self._of_files(location)
        except NotFound as error:
            raise _with_local_hint(error, location) from None

    def _by_its_log(self, location: Location) -> Source:
        log, store = location.log, location.store
        assert log
        refuse_sheet_and_names(self.options, f"a {log.layout.name}")
        if self.spark:
            from sparkl1._data.tables.spark_frames import read_delta, read_sink

            if log.layout == SINK and location.patterns == [Pattern(log.root)]:
                return FrameSource.of(read_sink(self.spark, store, log), self.used)
            if (frame := read_delta(self.spark, store, location.delta())) is not None:
                return FrameSource.of(frame, self.used)
        if not store.is_local:
            raise log.refusal("needs a session with Delta Lake, or a local path on classic Spark")
        files, columns = snapshot(location.delta())
        table = FileSet(Parquet(), files, with_field_columns(columns, self.used), is_declared=True)
        return FileSource(self._in_session(table), self.spark)

    def _of_files(self, location: Location) -> Source:
        files, store = location.files(), location.store
        name = self.options.get("format") or format_of(files, store)
        form = file_format(name, self.options, self.expected, self.whole)

        def table_of(described: Any) -> FileSet:
            wanted = self.as_text, self.used, location.base, self.whole
            return self._in_session(FileSet.of(form, files, described, *wanted))

        # Any one file may widen a stored type, and a narrower one would round its values.
        some = spread(files, DESCRIBED_FILES) if form.is_text and not self.whole else files
        if store.is_local:
            return FileSource(table_of(describe(form, some)), self.spark)
        from sparkl1._data.tables.spark_files import describe_fetched, one_footer, scanned

        if not form.is_text:
            table = table_of([one_footer(store, form, files)])
            if (frame := scanned(self.spark, table)) is not None:
                return FrameSource.of(frame, self.used, table.traits)
        return FetchedSource(table_of(describe_fetched(self.spark, form, some)), self.spark)

    def _in_session(self, table: FileSet) -> FileSet:
        if not self.spark:
            return table
        from sparkl1._data.tables.spark_files import in_session

        return in_session(self.spark, table)


def _with_local_hint(error: NotFound, location: Location) -> InputError:
    """Explain a path that this machine has, where Spark looks on another."""
    path, here = location.paths[0], LocalStore()
    if location.store.is_local or local_path(path) is None:
        return error
    if "{" in path or not here.files(pattern_of(path, here)):
        return error
    return InputError(
        f"{error} where Spark looks for it, in {location.base}. This machine has one: read it with "
        f"spark=False (--engine local), or as file:{here.absolute(path)} if the executors share it"
    )
