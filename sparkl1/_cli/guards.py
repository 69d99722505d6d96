"""Refuse, before any work, an output that would destroy or change an input."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any
from urllib.parse import unquote

from sparkl1._data.files.file import File
from sparkl1._data.files.listing.location import pattern_of
from sparkl1._data.files.listing.logs import log_above
from sparkl1._data.files.listing.patterns import Pattern, is_within, split_root
from sparkl1._data.files.listing.stores import LocalStore, Store, local_path
from sparkl1._data.tables.opening import catalog_table
from sparkl1._data.tables.sessions import is_connect, store_for
from sparkl1._errors import InputError, warn

Place = tuple[str, str]  # a host, and a path there


def check_table_output(
    path: str, source: str, form: str | None, others: Sequence[str], overwrite: bool, spark: Any
) -> None:
    """Refuse an unsafe path for a table. `others` are the small inputs, such as the model."""
    output, origin = _Output(path, store_for(path, spark), spark), _Input.of(source, form, spark)
    if _holds(output.place, _place(LocalStore(), os.getcwd())):
        raise InputError(f"the output {path!r} would replace the working folder")
    if output.destroys(origin, others) or output.lies_in(origin):
        raise InputError(f"the output {path} would overwrite or change the input")
    output.refuse_logged_table()
    if output.exists and not overwrite:
        raise InputError(f"{path} exists; --overwrite replaces it")
    if output.matches(origin):
        warn(f"the output {path} matches {source}, so the next run will read it as input")


def check_file_output(
    path: str, source: str, form: str | None, others: Sequence[str], spark: Any
) -> None:
    """Refuse an unsafe path for one file. With no scheme it is local, whatever Spark's default."""
    output = _Output(path, _file_store(path, spark), spark)
    if output.store.is_local and os.path.isdir(output.target):
        raise InputError(f"{path} cannot be written: it is a folder")
    if output.exists and output.destroys(_Input.of(source, form, spark), others):
        raise InputError(f"the output {path} would overwrite the input")
    output.refuse_logged_table()


@dataclass(frozen=True)
class _Input:
    store: Store
    pattern: Pattern
    table_folders: Sequence[Place] = ()  # where a catalog table's files lie

    @classmethod
    def of(cls, source: str, form: str | None, spark: Any) -> "_Input":
        frame, store = catalog_table(source, spark, form), store_for(source, spark)
        paths = [] if frame is None else frame.inputFiles()
        folders = {unquote(each).rpartition("/")[0] for each in paths}
        places = [_place(store_for(each, spark), each) for each in folders]
        return cls(store, pattern_of(source, store), places)

    @cached_property
    def place(self) -> Place:
        return _place(self.store, self.pattern.base)


class _Output:
    def __init__(self, path: str, store: Store, spark: Any) -> None:
        self.path, self.store, self.spark = path, store, spark
        self.target = store.absolute(path)
        self.place, self.exists = _place(store, self.target), bool(store.existing([self.target]))

    def destroys(self, data: _Input, others: Sequence[str]) -> bool:
        if not self.exists:
            return False
        if any(_holds(self.place, each) for each in data.table_folders):
            return True
        stores = (_file_store(each, self.spark) for each in others)
        files = [_Input(store, pattern_of(each, store)) for each, store in zip(others, stores)]
        return any(map(self._takes, [data, *files]))

    def lies_in(self, data: _Input) -> bool:
        folders = [*data.table_folders, *[data.place] * data.pattern.is_literal]
        return any(_holds(each, self.place) for each in folders)

    def matches(self, data: _Input) -> bool:
        host, base = data.place
        return host == self.place[0] and replace(data.pattern, base=base).selects(self.place[1])

    def refuse_logged_table(self) -> None:
        if (found := log_above(self.store, self.target)) and (log := found[0]).root != found[1]:
            raise InputError(
                f"the output {self.path} would change the {log.layout.name} {log.root}"
            )

    def _takes(self, data: _Input) -> bool:
        origin, pattern = data.store, data.pattern
        are_local = self.store.is_local and origin.is_local
        holds_a_link = are_local and is_within(pattern.base, self.target)
        if holds_a_link or _holds(self.place, data.place):
            return True
        files, folder_place = origin.files(pattern), cache(partial(_place, origin))
        for folder, _, name in (file.path.rpartition("/") for file in files):
            host, real = folder_place(folder)
            file = f"{real}/{name}" if host else os.path.realpath(f"{real}/{name}")
            if _holds(self.place, (host, file)):
                return True
        # Connect cannot resolve a mount point, so there a file is known by its name, size and time.
        is_blind = self.spark and is_connect(self.spark)
        return is_blind and bool(_marks(files) & _marks(self.store.files(Pattern(self.target))))


def _marks(files: Sequence[File]) -> set[tuple[str, int, int]]:
    return {(os.path.basename(file.path), file.size, file.modified // 10**9) for file in files}


def _file_store(path: str, spark: Any) -> Store:
    return store_for(path, spark) if local_path(path) is None else LocalStore()


def _place(store: Store, path: str) -> Place:
    """Return the host and real path. Drop the scheme and port, as s3: and s3a: share files."""
    root, rest = split_root(store.real(path))
    if not root or root.startswith("file:"):
        return "", LocalStore().real(rest)
    return root.partition("//")[2].partition(":")[0].lower() or "default", rest


def _holds(outer: Place, inner: Place) -> bool:
    hosts = {outer[0], inner[0]}
    may_be_one = len(hosts) == 1 or ("default" in hosts and "" not in hosts)
    return may_be_one and is_within(inner[1], outer[1])
