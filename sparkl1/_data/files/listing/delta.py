"""This module lists the live files and the columns of a Delta table with `deltalake`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from sparkl1._data.columns import kind_of, listing
from sparkl1._data.files.column import Column
from sparkl1._data.files.file import File
from sparkl1._data.files.listing.logs import DELTA_LOG
from sparkl1._data.files.listing.patterns import Glob, Pattern, as_regex, literal, split_root
from sparkl1._data.files.listing.stores import Store
from sparkl1._data.files.partitions import NULL_PARTITION, partition_values
from sparkl1._errors import InputError

_READABLE_FEATURES = {
    *("timestampNtz", "typeWidening", "typeWidening-preview", "v2Checkpoint"),
    *("vacuumProtocolCheck", "variantType", "variantType-preview"),
    *("columnMapping", "deletionVectors"),  # these are refused only if the table uses them
}
_EVERY_FILE = re.compile(r"(part-?)?\*+(\.snappy)?(\.parquet)?")


class NeedsDeltaConnector(InputError):
    """The table cannot be read here, but Spark's own Delta reader could read it."""


@dataclass(frozen=True)
class DeltaSelection:
    """A selection holds a Delta table's root and the partitions that a path inside it names."""

    root: str
    choices: Sequence[dict[str, str]]  # each gives some keys a glob for their value
    fixed: Sequence[str]  # the keys above any wildcard, which are no columns, as in plain folders

    @classmethod
    def of(cls, root: str, pattern: Pattern) -> "DeltaSelection":
        choices = [_choice(root, glob) for glob in pattern.seen_from(root).globs]
        fixed = _choice(root, Pattern(pattern.base).seen_from(root).globs[0])
        return cls(root, choices, list(fixed))

    def check(self, keys: Sequence[str]) -> None:
        for key in {key for choice in self.choices for key in choice} - set(keys):
            raise InputError(f"the Delta table {self.root} is not partitioned by {key!r}")

    def includes(self, values: dict[str, str | None]) -> bool:
        def matches(key: str, glob: str) -> bool:
            value = NULL_PARTITION if values.get(key) is None else values[key]
            return key in values and bool(re.fullmatch(value_regex(glob), str(value)))

        return any(all(matches(*pair) for pair in choice.items()) for choice in self.choices)


def value_regex(glob: str) -> str:
    return "(?s)" + as_regex(glob, unquote).replace("[^/]", ".")


def latest_version(store: Store, root: str) -> int:
    return max(map(_version, _log_files(store, root)))


def snapshot(store: Store, selection: DeltaSelection) -> tuple[list[File], list[Column]]:
    root = selection.root
    schema, keys, actions = _read_log(store, root)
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
        raise InputError(f"there are no rows in that part of the Delta table {root}")
    vectors = "deletion_vector" in actions.column_names and actions["deletion_vector"].take(chosen)
    if vectors and vectors.null_count < len(chosen):
        raise _refusal(root, "has deletion vectors")
    wanted = [paths[k] if split_root(paths[k])[0] else f"{root}/{paths[k]}" for k in chosen]
    files = store.named([own if own.startswith(root) else store.absolute(own) for own in wanted])
    columns = [
        Column(field.name, kind_of(field.type), field.type, optional=True)
        for field in schema
        if field.name not in selection.fixed
    ]
    return [replace(file, partition=values[k]) for k, file in zip(chosen, files)], columns


def _choice(root: str, glob: Glob) -> dict[str, str]:
    choice = {}
    for step in glob:
        key, is_partition, value = step.partition("=")
        if is_partition and (name := literal(key)) and unquote(name) not in choice:
            choice[unquote(name)] = value
        elif not _EVERY_FILE.fullmatch(step):
            raise InputError(
                f"{step!r} is not a partition of the Delta table {root}, whose files include "
                "superseded rows; give the table, or its key=value folders"
            )
    return choice


def _read_log(store: Store, root: str) -> tuple[pa.Schema, list[str], pa.Table]:
    """Return the schema, the partition keys, and a table with a row for each live file."""
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise NeedsDeltaConnector(
            f"{root} is a Delta table: install sparkl1 with the extra `delta`, or use a Spark "
            "session that has Delta Lake"
        ) from None
    sidecar_files = Pattern(f"{root}/{DELTA_LOG}/_sidecars", (("*",),))
    sidecars = [] if store.is_local else store.files(sidecar_files)
    with store.copied(_log_files(store, root) + sidecars, root) as folder:
        try:
            table = DeltaTable(folder)
            _refuse_features(root, table)
            keys, actions = table.metadata().partition_columns, table.get_add_actions(flatten=False)
            return pa.schema(table.schema().to_arrow()), keys, pa.table(actions).sort_by("path")
        except (DeltaError, OSError) as error:
            reason = " ".join(str(error).split())[:300]
            raise _refusal(root, f"has a log that `deltalake` cannot read ({reason})") from None


def _refuse_features(root: str, table: Any) -> None:
    if unknown := set(table.protocol().reader_features or ()) - _READABLE_FEATURES:
        raise _refusal(root, f"needs the reader feature {listing(sorted(unknown))}")
    if table.metadata().configuration.get("delta.columnMapping.mode", "none").lower() != "none":
        raise _refusal(root, "uses column mapping")


def _refusal(root: str, reason: str) -> InputError:
    return NeedsDeltaConnector(
        f"the Delta table {root} {reason}; read it with a Spark session that has Delta Lake"
    )


def _log_files(store: Store, root: str) -> list[File]:
    """Return the last single-file checkpoint and the log files from its version onwards."""
    files = store.files(Pattern(f"{root}/{DELTA_LOG}", (("[0-9]*",),)))
    files = [file for file in files if re.search(r"/\d{20}\.(json|checkpoint\.[^/]*)$", file.path)]
    if not files:
        raise InputError(f"the log of the Delta table {root} has no commits")
    checkpoints = [file for file in files if file.path.endswith(".checkpoint.parquet")]
    first = max(map(_version, checkpoints), default=0)
    return [file for file in files if _version(file) >= first]


def _version(file: File) -> int:
    return int(file.path.rpartition("/")[2][:20])


def _partitions(actions: pa.Table, keys: Sequence[str]) -> list[dict[str, str | None]]:
    if not keys or not len(actions):
        return [{}] * len(actions)
    values = actions["partition"].combine_chunks()
    return pa.table({key: values.field(key).cast(pa.string()) for key in keys}).to_pylist()
