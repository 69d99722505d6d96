"""This module lists the live files and the columns of a local Delta table with `deltalake`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from urllib.parse import unquote

import pyarrow as pa

from sparkl1._data.columns import kind_of, listing
from sparkl1._data.files.column import Column
from sparkl1._data.files.file import File
from sparkl1._data.files.listing.logs import Log
from sparkl1._data.files.listing.paths import local_path
from sparkl1._data.files.listing.stores import local_files
from sparkl1._data.files.partitions import partition_values
from sparkl1._errors import InputError

Partition = dict[str, str | None]
_READABLE_FEATURES = {
    *("timestampNtz", "typeWidening", "typeWidening-preview", "v2Checkpoint"),
    *("vacuumProtocolCheck", "variantType", "variantType-preview"),
    *("columnMapping", "deletionVectors"),  # these are refused only if the table uses them
}


@dataclass(frozen=True)
class DeltaSelection:
    """A selection holds a Delta table and the partitions that paths inside it name."""

    log: Log
    partitions: Sequence[Partition]  # an empty one means the whole table
    fixed: Sequence[str]  # the keys above all the paths, which are no columns, as in plain folders

    def check(self, keys: Sequence[str]) -> None:
        for key in {key for partition in self.partitions for key in partition} - set(keys):
            raise InputError(f"the Delta table {self.log.root} is not partitioned by {key!r}")

    def includes(self, values: Partition) -> bool:
        return any(partition.items() <= values.items() for partition in self.partitions)


def snapshot(selection: DeltaSelection) -> tuple[list[File], list[Column]]:
    log = selection.log
    schema, keys, actions = _read_log(log)
    selection.check(keys)
    paths = [unquote(path) for path in actions["path"].to_pylist()]
    values = _partitions(actions, keys)
    # A time is spelled one way in the log, and another in its folder's name.
    chosen = [
        place
        for place, path in enumerate(paths)
        if selection.includes(values[place]) or selection.includes(partition_values(path))
    ]
    if not chosen:
        raise InputError(f"there are no rows in that part of the Delta table {log.root}")
    vectors = "deletion_vector" in actions.column_names and actions["deletion_vector"].take(chosen)
    if vectors and vectors.null_count < len(chosen):
        raise log.refusal("has deletion vectors")
    files = local_files([os.path.join(log.root, local_path(paths[k]) or paths[k]) for k in chosen])
    columns = [
        Column(field.name, kind_of(field.type), field.type, optional=True)
        for field in schema
        if field.name not in selection.fixed
    ]
    return [replace(file, partition=values[k]) for k, file in zip(chosen, files)], columns


def _read_log(log: Log) -> tuple[pa.Schema, list[str], pa.Table]:
    """Return the schema, the partition keys, and a table with a row for each live file."""
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise log.refusal("needs sparkl1's extra `delta`, or Delta Lake in Spark") from None
    try:
        table = DeltaTable(log.root)
        if unknown := set(table.protocol().reader_features or ()) - _READABLE_FEATURES:
            raise log.refusal(f"needs the reader feature {listing(sorted(unknown))}")
        if table.metadata().configuration.get("delta.columnMapping.mode", "none").lower() != "none":
            raise log.refusal("uses column mapping")
        keys, actions = table.metadata().partition_columns, table.get_add_actions(flatten=False)
        return pa.schema(table.schema().to_arrow()), keys, pa.table(actions).sort_by("path")
    except (DeltaError, OSError) as error:
        reason = " ".join(str(error).split())[:300]
        raise log.refusal(f"has a log that `deltalake` cannot read ({reason})") from None


def _partitions(actions: pa.Table, keys: Sequence[str]) -> list[Partition]:
    if not keys or not len(actions):
        return [{}] * len(actions)
    values = actions["partition"].combine_chunks()
    return pa.table({key: values.field(key).cast(pa.string()) for key in keys}).to_pylist()
