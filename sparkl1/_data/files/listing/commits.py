"""On Databricks, a job's files count only once its marker `_committed_<job>` lists them."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Sequence

from sparkl1._data.files.file import File
from sparkl1._data.files.listing.stores import Store
from sparkl1._errors import InputError, warn

_JOB = re.compile(r"(.*)/[^/]*-tid-(\d+)-[^/]*")


def committed_files(store: Store, files: Sequence[File]) -> list[File]:
    """Drop the files of failed jobs and tasks, and those that a later job has replaced."""
    jobs: dict[str, dict[str, list[File]]] = defaultdict(lambda: defaultdict(list))
    for file in files:
        if found := _JOB.fullmatch(file.path):
            jobs[found[1]][found[2]].append(file)
    if not jobs or (not store.is_local and "DATABRICKS_RUNTIME_VERSION" in os.environ):
        return list(files)  # Databricks' own listing has applied the markers
    dead = {file.path for folder, own in jobs.items() for file in _dead(store, folder, own)}
    return [file for file in files if file.path not in dead]


def _dead(store: Store, folder: str, jobs: dict[str, list[File]]) -> list[File]:
    markers = [f"{folder}/_{state}_{job}" for job in jobs for state in ("started", "committed")]
    present = {path.rpartition("/")[2] for path in store.existing(markers)}
    started = (job for job in jobs if f"_started_{job}" in present)
    failed = [job for job in started if f"_committed_{job}" not in present]
    dead = [file for job in failed for file in jobs[job]]
    if (commits := store.hidden_files(folder, "_committed_")) is None:
        if len(jobs) - len(failed) > 1:
            warn(
                f"{folder} has the files of several Databricks jobs, and Connect cannot read their "
                "commit markers; if one replaced another's files, VACUUM the folder first"
            )
        return dead
    removed = set[str]()
    for name, content in commits.items():
        if (job := name.removeprefix("_committed_")).isdecimal():
            try:
                commit = json.loads(content)
                added = set(commit["added"])
                removed.update(commit["removed"])
            except (ValueError, KeyError, TypeError):
                raise InputError(f"the commit marker {folder}/{name} is damaged") from None
            dead += [each for each in jobs.get(job, ()) if os.path.basename(each.path) not in added]
    return dead + [f for own in jobs.values() for f in own if os.path.basename(f.path) in removed]
