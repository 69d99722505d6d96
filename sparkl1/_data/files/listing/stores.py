"""`Store` is the interface to a file system, and `LocalStore` implements it for local files."""

import fnmatch
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol

from sparkl1._data.files.file import File
from sparkl1._data.files.listing.paths import (
    ANY_FOLDERS,
    HADOOPS_OWN,
    Pattern,
    is_visible,
    local_path,
)
from sparkl1._errors import InputError


class Store(Protocol):
    is_local: bool

    def absolute(self, path: str) -> str:
        """Return the absolute path, in the form that the other methods take."""

    def real(self, path: str) -> str:
        """Resolve the links and mount points in a path, as far as the store can see them."""

    def existing(self, paths: Sequence[str], if_reachable: bool = False) -> list[str]:
        """Return the paths that exist. A failure to tell is an error, unless `if_reachable`."""

    def files(self, pattern: Pattern) -> list[File]:
        """Return the pattern's files, except the empty ones."""

    def parts(self, files: Sequence[File], start: int, size: int) -> list[bytes]:
        """Return up to so many bytes of each file."""


class LocalStore:
    is_local = True

    def absolute(self, path: str) -> str:
        if (here := local_path(path)) is None:
            raise InputError(f"{path} needs Spark: pass `spark`, or --engine spark")
        resolve = os.path.realpath if ".." in Path(here).parts else os.path.abspath
        return resolve(here).replace(os.sep, "/")

    def real(self, path: str) -> str:
        return os.path.realpath(path or "/").replace(os.sep, "/")

    def existing(self, paths: Sequence[str], if_reachable: bool = False) -> list[str]:
        return list(filter(os.path.exists if if_reachable else _exists, paths))

    def files(self, pattern: Pattern) -> list[File]:
        if HADOOPS_OWN.search(glob := "/".join(pattern.steps)):
            raise InputError(
                f"a local glob takes *, **, ?, [a-c] and [!a-c], unlike {glob}; give a list of "
                f"paths, or the DataFrame of spark.read.parquet({f'{pattern.base}/{glob}'!r})"
            )
        with _reading():
            if not pattern.steps and is_pipe(pattern.base):  # it can be read only once
                content = Path(pattern.base).read_bytes()
                return [File(pattern.base, len(content), content=content)] if content else []
            paths = set(_expanded(pattern.base, pattern.steps))
        return [file for file in local_files(list(paths)) if file.size]

    def parts(self, files: Sequence[File], start: int, size: int) -> list[bytes]:
        def part(file: File) -> bytes:
            with _reading(), file.open() as stream:
                return stream.read_at(min(size, stream.size() - start), start)

        return list(map(part, files))

    def is_folder(self, path: str) -> bool:
        return os.path.isdir(path)

    def rename(self, path: str, target: str) -> bool:
        """Move a file or a folder, unless the target exists and one of the two is a folder."""
        if os.path.exists(target) and (os.path.isdir(path) or os.path.isdir(target)):
            return False
        os.replace(path, target)
        return True

    def delete(self, path: str) -> None:
        shutil.rmtree(path, ignore_errors=True)
        with suppress(OSError):
            os.unlink(path)


def local_files(paths: Sequence[str]) -> list[File]:
    with _reading():
        states = map(os.stat, paths)
        return [File(path, state.st_size, state.st_mtime_ns) for path, state in zip(paths, states)]


def is_pipe(path: str) -> bool:
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _exists(path: str) -> bool:
    with _reading(), suppress(FileNotFoundError, NotADirectoryError):
        return bool(os.stat(path))
    return False


def _expanded(path: str, steps: tuple[str, ...]) -> Iterator[str]:
    """Yield a glob's files. Python's `glob` would pass over a folder that it cannot read."""
    step, rest = (steps[0], steps[1:]) if steps else (ANY_FOLDERS, ())
    if step == ANY_FOLDERS and rest:
        yield from _expanded(path, rest)
    if os.path.isdir(path):
        for name in filter(is_visible, fnmatch.filter(os.listdir(path), step)):
            inner = f"{path.rstrip('/')}/{name}"
            yield from _expanded(inner, steps if step == ANY_FOLDERS else rest)
    elif step == ANY_FOLDERS and not rest and os.path.lexists(path):
        yield path


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename or 'a file'} cannot be read: {error.strerror}") from None
