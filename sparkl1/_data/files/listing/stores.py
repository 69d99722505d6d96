"""`Store` is the interface to a file system, and `LocalStore` implements it for local files."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Protocol
from urllib.parse import unquote

from sparkl1._data.files.file import File
from sparkl1._data.files.listing.patterns import (
    ANY_FOLDERS,
    Glob,
    Pattern,
    as_regex,
    is_visible,
    literal,
    split_root,
    upwards,
)
from sparkl1._errors import InputError

SINK_LOG = "_spark_metadata"


class Store(Protocol):
    @property
    def is_local(self) -> bool: ...
    def absolute(self, path: str) -> str:
        """Return the absolute path, in the form that the other methods take."""

    def real(self, path: str) -> str:
        """Resolve the links and mount points in a path, as far as the store can see them."""

    def existing(self, paths: Sequence[str]) -> list[str]:
        """Return the paths that exist. A path that cannot be accessed counts as absent."""

    def files(self, pattern: Pattern) -> list[File]:
        """Return the files that the pattern selects, except the empty ones."""

    def named(self, paths: Sequence[str]) -> list[File]:
        """Return the files at exactly these paths, in the same order."""

    def committed(self, sink: str, pattern: Pattern) -> list[File]:
        """Return the selected files that the log of a streaming query's output lists."""

    def hidden_files(self, folder: str, prefix: str) -> dict[str, bytes] | None:
        """Return the content of each small file with this prefix, or None if the store cannot."""

    def head(self, file: File, size: int) -> bytes: ...
    def copied(self, files: Sequence[File], root: str) -> AbstractContextManager[str]:
        """Provide a local folder in which the files are laid out as they are under the root."""


class LocalStore:
    is_local = True

    def absolute(self, path: str) -> str:
        if (here := local_path(path)) is None:
            raise InputError(f"{path} needs Spark: pass `spark`, or --engine spark")
        resolve = os.path.realpath if ".." in Path(here).parts else os.path.abspath
        return resolve(here).replace(os.sep, "/")

    def real(self, path: str) -> str:
        return os.path.realpath(path or "/").replace(os.sep, "/")

    def existing(self, paths: Sequence[str]) -> list[str]:
        return list(filter(os.path.exists, paths))

    def files(self, pattern: Pattern) -> list[File]:
        if pattern.is_literal and is_pipe(pattern.base):  # it can be read only once
            content = Path(pattern.base).read_bytes()
            return [File(pattern.base, len(content), content=content)] if content else []
        paths = {path for glob in pattern.globs for path in _expand(pattern.base, glob)}
        return [file for file in self.named(list(filter(pattern.selects, paths))) if file.size]

    def named(self, paths: Sequence[str]) -> list[File]:
        try:
            states = [(path, os.stat(path)) for path in paths]
        except OSError as error:
            raise InputError(f"{error.filename} cannot be read: {error.strerror}") from None
        return [File(path, state.st_size, state.st_mtime_ns) for path, state in states]

    def committed(self, sink: str, pattern: Pattern) -> list[File]:
        """Match files to the log by name, which has a UUID, since the folder may have moved."""
        names = {unquote(path.rpartition("/")[2]) for path in _logged_paths(Path(sink, SINK_LOG))}
        return [file for file in self.files(pattern) if os.path.basename(file.path) in names]

    def hidden_files(self, folder: str, prefix: str) -> dict[str, bytes]:
        return {each.name: each.read_bytes() for each in Path(folder).glob(f"{prefix}*")}

    def head(self, file: File, size: int) -> bytes:
        with file.reading():
            return file.head(size)

    def copied(self, files: Sequence[File], root: str) -> AbstractContextManager[str]:
        return nullcontext(root)


def local_path(path: str) -> str | None:
    """Return the local path, or None if the path has a scheme such as s3a or hdfs.

    As in Hadoop, `%20` in a `file:` path stands for those three characters. It is decoded to a
    space, as `Path.as_uri` intends, only if more of the path then exists.
    """
    root, rest = split_root(path)
    if root.lower().startswith("file:"):
        return max(rest, unquote(rest), key=_existing_depth)
    return None if root else os.path.expanduser(path.removeprefix("file:"))


def is_pipe(path: str) -> bool:
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _existing_depth(path: str) -> int:
    return sum(map(os.path.exists, upwards(path)))


def _expand(path: str, glob: Glob) -> Iterator[str]:
    """Yield every file that the glob matches, and perhaps others."""
    if not os.path.isdir(path):
        if glob in ((), (ANY_FOLDERS,)) and os.path.lexists(path):
            yield path
        return
    step, rest = (glob[0], glob[1:]) if glob and glob[0] != ANY_FOLDERS else ("*", ())
    if (name := literal(step)) is not None:
        names = [name]
    else:
        names = list(filter(re.compile(as_regex(step)).fullmatch, _visible_names(path)))
    for name in names:
        yield from _expand(f"{path.rstrip('/')}/{name}", rest)


def _visible_names(folder: str) -> Iterator[str]:
    try:
        return filter(is_visible, os.listdir(folder))
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}") from None


def _logged_paths(log: Path) -> Iterator[str]:
    """Yield the paths in a streaming log. A compacted batch repeats all the batches before it."""
    try:
        matches = ((re.fullmatch(r"(\d+)(\.compact)?", file.name), file) for file in log.iterdir())
        batches = {int(found[1]): file for found, file in matches if found}
        first = max((number for number, file in batches.items() if file.suffix), default=0)
        for number in range(first, max(batches, default=-1) + 1):
            version, *lines = batches[number].read_bytes().splitlines()
            if version != b"v1":
                raise ValueError(version)
            yield from (json.loads(line)["path"] for line in lines)
    except (OSError, ValueError, KeyError):
        raise InputError(f"the streaming log {log} is damaged, or of an unknown version") from None
