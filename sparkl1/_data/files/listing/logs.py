"""A table with a log keeps dead rows in its folder, so such tables are looked for in every path."""

import itertools
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sparkl1._data.files.file import File, spread
from sparkl1._data.files.listing.paths import Pattern, below, upwards
from sparkl1._data.files.listing.stores import Store
from sparkl1._errors import InputError

PROBED_FOLDERS = 50  # at each depth of a remote path, since each costs some requests
PARTITIONS = re.compile(r"(/[^/]*=[^/]*)*")
_HIVE_TRANSACTION = re.compile(r"/((delete_)?delta_0\d{6}_|base_)0\d{6}(_[^/]*)?/")
_DATABRICKS_JOB = re.compile(r"(?P<folder>.*)/[^/]*-tid-(?P<job>\d+)-[^/]*")


class NeedsSpark(InputError):
    """The table cannot be read here, but a Spark session might read it."""


@dataclass(frozen=True)
class Layout:
    name: str
    log: str
    own_folders: str  # a regex; any other folder beside the log is not part of the table
    reader: str  # Spark's format


# Delta's column mapping gives folders random names of two characters.
DELTA = Layout("Delta table", "_delta_log", r".*=.*|_.*|\w\w", "delta")
SINK = Layout("streaming query's output", "_spark_metadata", r".*=.*", "parquet")
HUDI = Layout("Hudi table", ".hoodie", r".*", "hudi")
ICEBERG = Layout("Iceberg table", "metadata", r"data|metadata", "iceberg")
LAYOUTS = (DELTA, SINK, HUDI, ICEBERG)  # a Delta table may have Iceberg's metadata as well


@dataclass(frozen=True)
class Log:
    layout: Layout
    root: str

    def refusal(self, reason: str = "has superseded rows among its files") -> NeedsSpark:
        return NeedsSpark(
            f"the {self.layout.name} {self.root} {reason}; pass the DataFrame of "
            f"spark.read.format({self.layout.reader!r}).load({self.root!r})"
        )


def find_log(store: Store, paths: Iterable[str]) -> Log | None:
    """Return the log of the nearest table that one of these paths is part of."""
    given = set(paths)
    linked = set(map(store.real, given)) if store.is_local or len(given) == 1 else set()
    return _log_of(store, given) or _log_of(store, linked - given)


def _log_of(store: Store, paths: set[str]) -> Log | None:
    places = {(root, below(path, root)) for path in paths for root in upwards(path)}
    if not store.is_local:
        depths = itertools.groupby(sorted(places, key=_depth), lambda place: _depth(place)[0])
        places = {each for _, level in depths for each in _some_roots(list(level))}
    logs, near = {}, set()
    for (root, inner), layout in itertools.product(sorted(places, key=_depth), LAYOUTS):
        if re.fullmatch(f"|{layout.own_folders}", inner[1:].partition("/")[0]):
            logs[path := f"{root}/{layout.log}"] = Log(layout, root)
            near |= {path} if PARTITIONS.fullmatch(inner) else set()
    # Users may be barred from the folders far above their data, but not from its own.
    found = {*store.existing(list(near)), *store.existing(list(set(logs) - near), True)}
    for path, log in ((path, log) for path, log in logs.items() if path in found):
        if log.layout != ICEBERG or store.files(Pattern(path, ("*.metadata.json*",))):
            return log
    return None


def refuse_dead_files(store: Store, base: str, files: Sequence[File]) -> None:
    """Refuse listed files of which a log or a marker may disown some."""
    if log := find_log(store, (file.path.rpartition("/")[0] for file in files)):
        raise log.refusal(f"has files in {base}, but must be read alone and by its log")
    for file in (each for each in files if _HIVE_TRANSACTION.search(each.path)):
        raise InputError(
            f"{file.path} is part of a transactional Hive table, whose files include superseded "
            "rows; export it from Hive"
        )
    if not store.is_local and "DATABRICKS_RUNTIME_VERSION" in os.environ:
        return  # Databricks' own listing has applied the markers
    jobs = {job["job"]: job for file in files if (job := _DATABRICKS_JOB.fullmatch(file.path))}
    states = itertools.product(
        spread(list(jobs.values()), PROBED_FOLDERS), ("started", "committed")
    )
    if markers := store.existing([f"{job['folder']}/_{k}_{job['job']}" for job, k in states]):
        raise InputError(
            f"only Databricks reads commit markers such as {markers[0]}, which may disown some "
            f"files; there, pass the DataFrame of spark.read.parquet({base!r}). Elsewhere, copy "
            "the files that the markers list as added, and not as removed, to a folder of their own"
        )


def _depth(place: tuple[str, str]) -> tuple[int, tuple[str, str]]:
    return -place[0].count("/"), place


def _some_roots(places: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
    roots = set(spread(list(dict(places)), PROBED_FOLDERS))
    return [place for place in places if place[0] in roots]
