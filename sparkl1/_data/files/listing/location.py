"""Every engine resolves paths, folders and globs to their data files here, to fit or to predict."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from sparkl1._data.columns import folded
from sparkl1._data.files.file import File
from sparkl1._data.files.listing.delta import DeltaSelection
from sparkl1._data.files.listing.logs import DELTA, PARTITIONS, Log, find_log, refuse_dead_files
from sparkl1._data.files.listing.paths import Pattern, below, is_within, split_root, upwards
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
class Location:
    store: Store
    paths: Sequence[str]  # as the user wrote them

    @cached_property
    def patterns(self) -> list[Pattern]:
        if not all(self.paths):
            raise InputError("the path is empty")
        patterns = [pattern_of(path, self.store) for path in self.paths]
        if len({split_root(each.base)[0] for each in patterns}) > 1:
            raise InputError("all the paths must be on one file system, or in one bucket")
        return patterns

    @cached_property
    def base(self) -> str:
        """Return the deepest folder that holds all the paths. Partitions below it are columns."""
        above = upwards(self.patterns[0].base)
        return next(k for k in above if all(is_within(each.base, k) for each in self.patterns))

    @cached_property
    def log(self) -> Log | None:
        """Return the log of the table that the paths are in. One named file is read as it is."""
        if self.is_one_path and format_by_name(self.base) and self._is_one_file:
            return None
        return find_log(self.store, (each.base for each in self.patterns))

    @property
    def is_one_path(self) -> bool:
        return self.patterns == [Pattern(self.base)]

    def delta(self) -> DeltaSelection:
        """Return the part of a Delta table that the paths mean. Refuse any other log."""
        log, bases = self.log, [each.base for each in self.patterns]
        assert log
        if log.layout != DELTA:
            raise log.refusal()
        if not is_within(self.base, log.root):
            bases = list(map(self.store.real, bases))
        inner = [below(each, log.root) if is_within(each, log.root) else "?" for each in bases]
        if any(each.steps for each in self.patterns) or not all(map(PARTITIONS.fullmatch, inner)):
            raise log.refusal("is read whole or by its key=value folders, alone and with no glob")
        fixed = partition_values(f"{os.path.commonpath(inner)}/")
        return DeltaSelection(log, [partition_values(f"{each}/") for each in inner], list(fixed))

    def files(self) -> list[File]:
        """Return the files of paths that are in no table with a log, with their partitions."""
        if not self._is_one_file:
            refuse_dead_files(self.store, self.base, self._listed)
        spelled: dict[str, str] = {}  # keys that differ in case are one column, as names are

        def with_values(file: File) -> File:
            values = partition_values(below(file.path, self.base)).items()
            return replace(file, partition={spelled.setdefault(folded(k), k): v for k, v in values})

        return list(map(with_values, self._listed))

    @property
    def _is_one_file(self) -> bool:
        return [below(file.path, self.base) for file in self._listed] == [""]

    @cached_property
    def _listed(self) -> list[File]:
        found: dict[str, File] = {}
        for path, pattern in zip(self.paths, self.patterns):
            own = self.store.files(pattern)
            found |= {file.path: file for file in own}
            if not own and (pattern.steps or not self.store.existing([pattern.base])):
                raise NotFound(f"there is no file or folder {path}")
        if not found:
            hint = "" if self.store.is_local else ", or Spark hides it, as it begins with _ or ."
            raise InputError(f"there are no rows: {self.paths[0]} is empty{hint}")
        return sorted(found.values(), key=lambda file: file.path.split("/"))


def pattern_of(path: str, store: Store) -> Pattern:
    """Parse a path as a glob, unless a file or folder has exactly that name."""
    pattern = Pattern.parse(path)
    if not pattern.steps or store.existing([store.absolute(path)], if_reachable=True):
        return Pattern(store.absolute(path))
    return replace(pattern, base=store.absolute(pattern.base))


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
    (start,) = store.parts(files[:1], 0, 6)
    return next((name for magic, name in _MAGIC.items() if start.startswith(magic)), "csv")
