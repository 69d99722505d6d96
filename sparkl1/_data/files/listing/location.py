"""Every engine resolves a path, folder or glob to its data files here, to fit or to predict."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sparkl1._data.columns import folded
from sparkl1._data.files.column import Column
from sparkl1._data.files.file import File
from sparkl1._data.files.listing.commits import committed_files
from sparkl1._data.files.listing.delta import DeltaSelection, snapshot
from sparkl1._data.files.listing.logs import DELTA, SINK, Log, log_above, refuse_logs_below
from sparkl1._data.files.listing.patterns import Pattern, below, is_within, split_root, upwards
from sparkl1._data.files.listing.stores import Store
from sparkl1._data.files.partitions import partition_values
from sparkl1._errors import InputError

SUFFIXES = {"parquet": "parquet", "pq": "parquet", "orc": "orc", "csv": "csv", "tsv": "csv"}
SUFFIXES |= {"json": "json", "jsonl": "json", "ndjson": "json", "xlsx": "csv", "xlsm": "csv"}
SUFFIXES |= dict.fromkeys(["feather", "arrow", "ipc"], "feather")
_MAGIC = {b"PAR1": "parquet", b"ORC": "orc", b"ARROW1": "feather", b'{"': "json"}


class NotFound(InputError):
    """No file or folder exists at the path."""


@dataclass(frozen=True)
class Listing:
    files: list[File]
    declared: list[Column] | None = None  # by a table's log; else the files describe themselves


@dataclass(frozen=True)
class Location:
    """A location holds a resolved path and the log of the table that contains it, if any."""

    path: str  # as the user wrote it
    store: Store
    pattern: Pattern
    log: Log | None

    @classmethod
    def of(cls, path: str, store: Store) -> "Location":
        pattern = pattern_of(path, store)
        if found := log_above(store, pattern.base):
            return cls(path, store, replace(pattern, base=found[1]), found[0])
        return cls(path, store, pattern, None)

    def delta(self) -> DeltaSelection | None:
        if self.log is None or self.log.layout != DELTA or self._is_one_file():
            return None
        return DeltaSelection.of(self.log.root, self.pattern)

    def listing(self) -> Listing:
        if selection := self.delta():
            return Listing(*snapshot(self.store, selection))
        base, files = self.pattern.base, self._live_files()
        if not files and self.pattern.is_literal and self.store.existing([base]):
            raise InputError(f"there are no rows: {self.path} is empty")
        if not files:
            raise NotFound(f"there is no file or folder {self.path}")
        files.sort(key=lambda file: file.path.split("/"))
        spelled: dict[str, str] = {}  # keys that differ in case are one column, as names are

        def with_values(file: File) -> File:
            values = partition_values(below(file.path, base)).items()
            return replace(file, partition={spelled.setdefault(folded(k), k): v for k, v in values})

        return Listing(list(map(with_values, files)))

    def _live_files(self) -> list[File]:
        if self.log and not self._is_one_file():
            self.log.refuse_unreadable()
            assert self.log.layout == SINK
            return self.store.committed(self.log.root, self.pattern)
        files = self.store.files(self.pattern)
        refuse_logs_below(self.store, self.pattern.base, files)
        is_named = [below(file.path, self.pattern.base) for file in files] == [""]
        return files if is_named else committed_files(self.store, files)

    def _is_one_file(self) -> bool:
        """Return whether the path names one file, which is read as it is even inside a table."""
        base = self.pattern.base
        is_root = self.log is not None and base == self.log.root
        if not self.pattern.is_literal or not format_by_name(base) or is_root:
            return False
        return [below(file.path, base) for file in self.store.files(self.pattern)] == [""]


def pattern_of(path: str, store: Store) -> Pattern:
    """Parse a path as a glob, unless a file or folder has exactly that name."""
    pattern = Pattern.parse(path)
    if pattern.is_literal or store.existing([store.absolute(path)]):
        return Pattern(store.absolute(path))
    return replace(pattern, base=store.absolute(pattern.base))


def as_one_glob(paths: Sequence[tuple[str, Store]]) -> str:
    """Return a glob for the files of all these paths, each of which must have some."""
    patterns = [pattern_of(path, store) for path, store in paths]
    for (path, store), own in zip(paths, patterns):
        if split_root(own.base)[0] != split_root(patterns[0].base)[0]:
            raise InputError(f"{paths[0][0]} and {path} must be on one file system, or bucket")
        if not (store.existing([own.base]) if own.is_literal else store.files(own)):
            raise NotFound(f"there is no file or folder {path}")
    above = upwards(patterns[0].base)
    base = next(each for each in above if all(is_within(own.base, each) for own in patterns))
    globs = dict.fromkeys(glob for own in patterns for glob in own.seen_from(base).globs)
    return Pattern(base, ((),) if () in globs else tuple(globs)).as_glob()


def format_by_name(name: str) -> str | None:
    suffixes = os.path.basename(name).lower().split(".")[1:]
    return next((SUFFIXES[suffix] for suffix in reversed(suffixes) if suffix in SUFFIXES), None)


def format_of(files: Sequence[File], store: Store) -> str:
    named = {format_by_name(file.path): file.path for file in files}
    if len(named) > 1:
        first, second, *_ = named.values()
        raise InputError(f"{first} and {second} differ in format; choose files with a glob")
    if by_name := next(iter(named)):
        return by_name
    start = store.head(files[0], 6)
    return next((name for magic, name in _MAGIC.items() if start.startswith(magic)), "csv")
