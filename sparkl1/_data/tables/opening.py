"""This module opens the user's `data` as a source, whether it is a table or a path."""

import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

from sparkl1._data.files.column import Column, with_field_columns
from sparkl1._data.files.columnar.formats import Parquet
from sparkl1._data.files.file import File, spread
from sparkl1._data.files.fileset import FileSet, Format, describe, file_format
from sparkl1._data.files.listing.location import (
    Listing,
    Location,
    NotFound,
    as_one_glob,
    format_of,
    pattern_of,
)
from sparkl1._data.files.listing.stores import LocalStore, local_path
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.kinds import is_in_memory, materialised
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._data.tables.sessions import is_pandas_on_spark, is_spark_frame, session_for, store_for
from sparkl1._data.tables.sources import FileSource, FrameSource, MemorySource, RemoteSource, Source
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
    if paths := as_paths(data):
        spark = session_for(spark)
        return _open_path(one_path(paths, spark), spark, options, expected, as_text, whole, used)
    options.refuse_for("a table in memory or on Spark")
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


def one_path(paths: Sequence[str], spark: Any) -> str:
    if not all(paths):
        raise InputError("the path is empty")
    if len(paths) == 1:
        return paths[0]
    return as_one_glob([(each, store_for(each, spark)) for each in paths])


def catalog_table(path: str, spark: Any, form: str | None) -> Any:
    """Return the catalog table of this name, or None. A local file of that name comes first."""
    if not spark:
        if form == "table":
            raise InputError("the format 'table' needs Spark: pass `spark`, or --engine spark")
        return None
    from sparkl1._data.tables.spark_frames import has_table, read_table

    if form != "table":
        if form not in (None, "delta") or not re.fullmatch(r"\w+(\.\w+){0,2}", path):
            return None
        if (os.path.exists(path) and store_for(path, spark).is_local) or not has_table(spark, path):
            return None
    return read_table(spark, path)


def _open_path(
    path: str,
    spark: Any,
    options: ReadOptions,
    expected: Sequence[str],
    as_text: Sequence[str],
    whole: bool,
    used: Sequence[str],
) -> Source:
    if (frame := catalog_table(path, spark, options.format)) is not None:
        options.refuse_for("a catalog table")
        return FrameSource.of(frame, used)
    location = Location.of(path, store := store_for(path, spark))
    if location.delta():
        options.refuse_for("a Delta table")
    if spark and (location.delta() or options.format == "delta"):
        from sparkl1._data.tables.spark_frames import read_delta

        if (frame := read_delta(spark, location)) is not None:
            return FrameSource.of(frame, used)
    listing, scan = _listing(location), None
    files = listing.files
    if listing.declared is not None:
        table = FileSet(
            Parquet(), files, with_field_columns(listing.declared, used), is_declared=True
        )
    elif options.format == "delta":
        raise InputError(f"{path} is not a Delta table: there is no _delta_log in it or above it")
    else:
        form = file_format(options.format or format_of(files, store), options, expected, whole)
        scan, described = _described(form, files, None if store.is_local else spark, whole)
        table = FileSet.of(form, files, described, as_text, used)
    if spark and table.keys:
        from sparkl1._data.tables.spark_files import in_session_zone

        table = in_session_zone(spark, table)
    if store.is_local:
        return FileSource(table, table.schema, spark)
    return RemoteSource(table, table.schema, spark, scan)


def _described(
    form: Format, files: Sequence[File], fetching: Any, whole: bool
) -> tuple[Any, Iterable[Sequence[Column]]]:
    """Return Spark's scan, if any, and the files' columns. `fetching` is a session if remote."""
    # Any one file may widen a stored type, and a narrower one would round its values.
    some = spread(files, DESCRIBED_FILES) if form.is_text and not whole else files
    if fetching is None:
        return None, describe(form, some)
    from sparkl1._data.tables.spark_files import Scan, describe_fetched

    scan = Scan.of(fetching, form, files)
    return scan, [scan.columns(form)] if scan else describe_fetched(fetching, form, some)


def _listing(location: Location) -> Listing:
    try:
        return location.listing()
    except NotFound as error:
        path, here = location.path, LocalStore()
        if location.store.is_local or local_path(path) is None:
            raise
        if not here.files(pattern_of(path, here)):
            raise
        raise InputError(
            f"{error} where Spark looks for it, in {location.store.real(location.pattern.base)}. "
            "This machine has one: read it with spark=False (--engine local), or as "
            f"file:{here.absolute(path)} if the executors share that folder"
        ) from None
