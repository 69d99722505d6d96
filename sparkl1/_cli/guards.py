"""Refuse, before any work, an output that would destroy a table, or change an input."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any
from urllib.parse import unquote

from sparkl1._data.files.file import File
from sparkl1._data.files.listing.location import format_by_name, pattern_of
from sparkl1._data.files.listing.logs import find_log
from sparkl1._data.files.listing.paths import Pattern, below, is_within, split_root
from sparkl1._data.files.listing.stores import LocalStore, Store
from sparkl1._data.tables.opening import as_paths, catalog_table, locate
from sparkl1._data.tables.sessions import is_connect, store_for
from sparkl1._errors import InputError
from sparkl1._results.storage.replacing import file_store, refuse_device, refuse_discarded

Place = tuple[str | None, str]  # a host, or None if any may be meant, and a path there


def check_table_output(
    path: str, source: Any, form: str | None, others: Sequence[str], overwrite: bool, spark: Any
) -> None:
    """Refuse an unsafe path for a table. `others` are the small inputs, such as the model."""
    output = _Output(path, store_for(path, spark), spark, is_folder=bool(spark))
    if _holds(output.place, _place(LocalStore(), os.getcwd())):
        raise InputError(f"the output {path!r} would replace the working folder")
    output.check(as_paths(source), form, others)
    if output.exists and not overwrite:
        raise InputError(f"{path} exists; --overwrite replaces it")
    for name in (os.path.basename(k.path) for k in output.files if below(k.path, output.target)):
        if not name.startswith("part-") and not format_by_name(name):
            raise InputError(f"{path} holds {name}, which is no table; choose another output")


def check_file_output(
    path: str, source: Any, form: str | None, others: Sequence[str], spark: Any
) -> bool:
    """Refuse an unsafe path for one file, and return whether it would replace any bytes."""
    refuse_discarded(path, spark)
    output = _Output(path, file_store(path, spark), spark, is_folder=False)
    if output.store.is_local and os.path.isdir(output.target):
        raise InputError(f"{path} cannot be written: it is a folder")
    output.check(as_paths(source), form, others)
    return any(file.size for file in output.files)


class _Output:
    def __init__(self, path: str, store: Store, spark: Any, is_folder: bool) -> None:
        self.path, self.store, self.spark, self.is_folder = path, store, spark, is_folder
        self.target = store.absolute(path)
        self.place, self.exists = _place(store, self.target), bool(store.existing([self.target]))
        if store.is_local:
            refuse_device(self.target)

    @cached_property
    def files(self) -> list[File]:
        return self.store.files(Pattern(self.target)) if self.exists else []

    def check(self, sources: Sequence[str], form: str | None, others: Sequence[str]) -> None:
        frame, location = catalog_table(sources, self.spark, form), locate(sources, self.spark)
        stored = [] if frame is None else frame.inputFiles()
        folders = {unquote(each).rpartition("/")[0] for each in stored}
        places = [_place(store_for(each, self.spark), each) for each in folders]
        stores = (file_store(each, self.spark) for each in others)
        inputs = [(location.store, each) for each in location.patterns]
        small = [(store, pattern_of(each, store)) for each, store in zip(others, stores)]
        meets_a_table = any(_holds(k, self.place) or _holds(self.place, k) for k in places)
        if meets_a_table or (self.exists and any(self._takes(*each) for each in inputs + small)):
            raise InputError(f"the output {self.path} would overwrite or change the input")
        own_folders = (file.path.rpartition("/")[0] for file in self.files)
        if log := find_log(self.store, [self.target]) or find_log(self.store, own_folders):
            raise InputError(
                f"the output {self.path} would change the {log.layout.name} {log.root}"
            )
        for store, pattern in inputs:
            origin = _place(store, pattern.base)
            real = replace(pattern, base=origin[1])
            if _holds(origin, self.place) and real.may_select(self.place[1], self.is_folder):
                raise InputError(
                    f"the output {self.path} would change the input, which the next run would "
                    "read with it; write it elsewhere, or begin its name with _"
                )

    def _takes(self, origin: Store, pattern: Pattern) -> bool:
        are_local = self.store.is_local and origin.is_local
        holds_a_link = are_local and is_within(pattern.base, self.target)
        if holds_a_link or _holds(self.place, _place(origin, pattern.base)):
            return True
        files, folder_place = origin.files(pattern), cache(partial(_place, origin))
        for folder, _, name in (file.path.rpartition("/") for file in files):
            host, real = folder_place(folder)
            file = f"{real}/{name}" if host else os.path.realpath(f"{real}/{name}")
            if _holds(self.place, (host, file)):
                return True
        # Connect cannot resolve a mount point, so there a file is known by its name, size and time.
        return self.spark and is_connect(self.spark) and bool(_marks(files) & _marks(self.files))


def _marks(files: Sequence[File]) -> set[tuple[str, int, int]]:
    return {(os.path.basename(file.path), file.size, file.modified // 10**9) for file in files}


def _place(store: Store, path: str) -> Place:
    """Return the host and real path. Drop the scheme and port, as s3: and s3a: share files."""
    root, rest = split_root(store.real(path))
    if store.is_local or root.startswith("file:"):
        return "", LocalStore().real(rest)
    return root.partition("//")[2].partition(":")[0].lower() or None, rest


def _holds(outer: Place, inner: Place) -> bool:
    may_be_one = outer[0] == inner[0] or None in (outer[0], inner[0])
    return may_be_one and is_within(inner[1], outer[1])
