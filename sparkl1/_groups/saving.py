"""Saved groups are Parquet: the coefficients, and one row with the header. See docs/formats.md."""

import json
import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from sparkl1._data.files.listing.paths import Pattern, is_visible
from sparkl1._data.tables.sessions import is_connect, is_spark_frame, store_for
from sparkl1._errors import InputError
from sparkl1._groups.layout import METHOD, MOST_ON_DRIVER, PROOF, WEIGHT, GroupLayout
from sparkl1._results.storage.files import Part, newest
from sparkl1._results.storage.replacing import refuse_discarded, replacing, warn_if_misplaced
from sparkl1._results.storage.stored_keys import as_spark_wrote

HEADER, STAMP = "sparkl1_groups", "saved"
_OWN_FILE = re.compile(r"|\.?(part-[^/]*\.parquet|_SUCCESS|_(started|committed)_[^/]*)(\.crc)?")


def save(layout: GroupLayout, rows: Any, path: str, spark: Any) -> None:
    """Save the groups as a Parquet folder if there is a session, and otherwise as one file."""
    store = store_for(path, spark)
    check_destination(path, spark)
    if is_spark_frame(rows) or not store.is_local:
        _save_frame(layout, rows, path, spark)
        return
    from pyarrow import parquet

    header = pa.table({HEADER: [layout.dumps(len(rows))]})
    both = pa.concat_tables([header, rows], promote_options="default")
    both = both.append_column(STAMP, pa.repeat(time.time_ns(), len(both)))
    with replacing(store, path) as stage:
        if spark:
            Path(stage).mkdir()
            Path(stage, "_SUCCESS").touch()
        file = f"{stage}/part-00000.parquet" if spark else stage
        parquet.write_table(both, file, coerce_timestamps="us", allow_truncated_timestamps=True)
    warn_if_misplaced(path, spark or False)


def check_destination(path: str, spark: Any) -> None:
    """Refuse an existing path unless it holds only saved groups, as a folder may hold anything."""
    if (store := store_for(path, spark)).is_local:
        refuse_discarded(path, spark or False)
    if not store.existing([target := store.absolute(path)]):
        return
    if store.is_local and os.path.isdir(target):
        names = os.listdir(target)
    else:
        paths = [file.path.split("/") for file in store.files(Pattern(target))]
        own = os.path.basename(target)
        names = [
            "" if each[-1] == own else "/".join(each[-2:]).removeprefix(f"{own}/") for each in paths
        ]
    has_rows = any(is_visible(name or "file") for name in names)  # a failed save may leave none
    if not all(map(_OWN_FILE.fullmatch, names)) or (has_rows and not holds_groups(path, spark)):
        raise InputError(
            f"{path} exists, and holds more or other than saved groups; choose another path"
        )


def _save_frame(layout: GroupLayout, rows: Any, path: str, spark: Any) -> None:
    from pyspark.sql import functions as sql

    from sparkl1._data.tables.spark_frames import from_arrow
    from sparkl1._results.storage.spark_writing import add_version, write_frame

    count = rows.count() if is_spark_frame(rows) else len(rows)
    rows, stamp = rows if is_spark_frame(rows) else from_arrow(spark, rows), time.time_ns()
    header = spark.createDataFrame([(layout.dumps(count),)], f"{HEADER} string").coalesce(1)
    both = header.unionByName(rows, allowMissingColumns=True).withColumn(STAMP, sql.lit(stamp))
    if not is_connect(spark):
        write_frame(both, path, "parquet", {})
        return

    def part(condition: str, total: int) -> tuple[Any, Callable[[], bool]]:
        writer = both.where(f"{HEADER} {condition}").write.format("parquet")
        return writer, lambda: _stamps(path, spark).where(f"{STAMP} = {stamp}").count() == total

    add_version(path, [part("is null", count), part("is not null", count + 1)])
    if newest(_remote_parts(path, spark))[0].stamp != stamp:
        raise InputError(f"{path} holds a later version than this one; is a clock wrong?")


def load(path: str, spark: Any) -> tuple[GroupLayout, Any]:
    """Return the layout and coefficients, which are in Arrow unless too many for the driver."""
    store = store_for(path, spark)
    target = store.absolute(path)
    try:
        files = _local_files(target) if store.is_local else []
        count = sum(each.metadata.num_rows for each in files)
        is_here = not spark or (files and count <= MOST_ON_DRIVER)
        parts = newest(_local_parts(files) if is_here else _remote_parts(path, spark))
        header, own = str(parts[0].header), list(dict.fromkeys(part.file for part in parts))
        if is_here:  # other versions may differ in their columns
            rows = pa.concat_tables(map(as_spark_wrote, own), promote_options="default")
            rows = rows.filter(rows[HEADER].is_null())
        else:
            rows = _read(spark.read, own).where(f"{HEADER} is null")
    except _unreadable(spark):
        raise InputError(
            f"{path} cannot be read, or holds more or other than saved groups"
        ) from None
    layout = GroupLayout.loads(header, path)
    names = ["key", *layout.cells, *layout.schema.names]
    present = rows.columns if is_spark_frame(rows) else rows.column_names
    if not set(names) <= {*present, *PROOF, WEIGHT, METHOD}:
        raise InputError(f"{path} is damaged: it lacks some columns")
    rows = rows.select([name for name in names if name in present])
    if is_spark_frame(rows):
        from sparkl1._groups.spark.fitting import kept

        rows = kept(rows)
    count = rows.count() if is_spark_frame(rows) else len(rows)
    if count != (saved := json.loads(header).get("coefficients", count)) or not count:
        raise InputError(f"{path} is damaged: it holds {count:,} of its {saved} coefficients")
    return layout, rows


def holds_groups(path: str, spark: Any) -> bool:
    store = store_for(path, spark)
    target = store.absolute(path)
    try:
        if store.is_local:
            return {HEADER in each.schema_arrow.names for each in _local_files(target)} == {True}
        return HEADER in _read(spark.read, [target]).columns
    except _unreadable(spark):
        return False


def _unreadable(spark: Any) -> tuple[type[Exception], ...]:
    errors = OSError, KeyError, ValueError, pa.ArrowException
    if not spark:
        return errors
    from sparkl1._data.files.listing.spark_stores import SPARK_ERRORS

    return *errors, *SPARK_ERRORS


def _local_files(path: str) -> list[Any]:
    from pyarrow.parquet import ParquetFile

    paths = sorted(Path(path).iterdir()) if os.path.isdir(path) else []
    own = [each for each in paths if is_visible(each.name)] if paths else [Path(path)]
    buffers = (pa.BufferReader(_mapped(each)) for each in own)
    return [ParquetFile(each, coerce_int96_timestamp_unit="us") for each in buffers]


def _mapped(path: Path) -> pa.Buffer:
    """Map a file and close it, since a folder may have more files than a process may keep open."""
    with pa.memory_map(str(path)) as file:
        return file.read_buffer()


def _local_parts(files: list[Any]) -> list[Part]:
    marks = (each.read([STAMP, HEADER]).group_by([STAMP, HEADER]).aggregate([]) for each in files)
    return [
        Part(k[STAMP], file, k[HEADER]) for file, own in zip(files, marks) for k in own.to_pylist()
    ]


def _remote_parts(path: str, spark: Any) -> list[Part]:
    marks = _stamps(path, spark).select(STAMP, "_metadata.file_path", HEADER).distinct().collect()
    return [Part(stamp, unquote(file), header) for stamp, file, header in marks]


def _stamps(path: str, spark: Any) -> Any:
    store = store_for(path, spark)
    reader = spark.read.schema(f"{STAMP} long, {HEADER} string")
    return _read(reader, ["file:" * store.is_local + store.absolute(path)])


def _read(reader: Any, paths: list[str]) -> Any:
    from sparkl1._data.files.listing.spark_stores import load

    return load(reader.format("parquet"), paths)
