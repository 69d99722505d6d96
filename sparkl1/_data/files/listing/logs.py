"""This module detects tables whose log lists the live files. Ignoring it would give wrong rows."""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sparkl1._data.files.file import File, spread
from sparkl1._data.files.listing.patterns import Pattern, below, is_within, upwards
from sparkl1._data.files.listing.stores import SINK_LOG, Store
from sparkl1._errors import InputError

DELTA_LOG = "_delta_log"
PROBED_FOLDERS = 50  # at each depth below a remote path, since each costs some requests


@dataclass(frozen=True)
class TableFormat:
    name: str
    log: str
    own_folders: str  # a regex; any other folder beside the log is not part of the table
    reader: str | None = None  # Spark's format, for a table that we cannot read


# Delta's column mapping gives folders random names of two characters.
DELTA = TableFormat("Delta table", DELTA_LOG, r".*=.*|_.*|\w\w")
SINK = TableFormat("streaming query's output", SINK_LOG, r".*=.*")
HUDI = TableFormat("Hudi table", ".hoodie", r".*", "hudi")
ICEBERG = TableFormat("Iceberg table", "metadata", r"data|metadata", "iceberg")
TABLE_FORMATS = (DELTA, SINK, HUDI, ICEBERG)  # a Delta table may have Iceberg's metadata as well
_HIVE_TRANSACTION = re.compile(r"/((delete_)?delta_0\d{6}_|base_)0\d{6}(_[^/]*)?/")


@dataclass(frozen=True)
class Log:
    layout: TableFormat
    root: str

    def refuse_unreadable(self) -> None:
        if reader := self.layout.reader:
            raise InputError(
                f"{self.root} is the root of a {self.layout.name}, whose files include superseded "
                f"rows; pass the DataFrame of spark.read.format({reader!r}), or its catalog name"
            )


def log_above(store: Store, path: str) -> tuple[Log, str] | None:
    """Return the log of the nearest table that contains a path, and the path as spelled there."""
    for spelled in dict.fromkeys([path, store.real(path)]):
        for log in _logs_in(store, upwards(spelled)):
            if _is_part(spelled, log):
                return log, spelled
    return None


def refuse_logs_below(store: Store, base: str, files: Sequence[File]) -> None:
    inside = (file.path for file in files if below(file.path, base))
    if found := next(filter(None, map(_HIVE_TRANSACTION.search, inside)), None):
        raise InputError(
            f"{found.string} is part of a transactional Hive table, whose files include "
            "superseded rows; export it from Hive"
        )
    parents = {file.path.rpartition("/")[0] for file in files}
    inner = {each for parent in parents for each in upwards(parent) if below(each, base)}
    folders = sorted(inner, key=lambda folder: (folder.count("/"), folder))
    if store.is_local:  # a link may lead into a table
        folders += {each for real in set(map(store.real, inner)) - inner for each in upwards(real)}
        parents = set(map(store.real, parents)) | parents
    else:
        depths = itertools.groupby(folders, lambda folder: folder.count("/"))
        folders = [each for _, level in depths for each in spread(list(level), PROBED_FOLDERS)]
    for log in _logs_in(store, folders):
        if any(_is_part(parent, log) for parent in parents):
            log.refuse_unreadable()
            raise InputError(
                f"{base} includes the {log.layout.name} {log.root}, which must be read by its "
                "log; give the path of that alone"
            )


def _logs_in(store: Store, folders: Iterable[str]) -> list[Log]:
    logs = {f"{root}/{each.log}": Log(each, root) for root in folders for each in TABLE_FORMATS}
    return [
        logs[path]
        for path in store.existing(list(logs))
        if logs[path].layout != ICEBERG or store.files(Pattern(path, (("*.metadata.json*",),)))
    ]


def _is_part(path: str, log: Log) -> bool:
    first = below(path, log.root)[1:].partition("/")[0]
    return is_within(path, log.root) and bool(re.fullmatch(f"|{log.layout.own_folders}", first))
