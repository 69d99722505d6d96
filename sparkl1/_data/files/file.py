"""A `File` records a data file as it was listed, and adds its path to read errors."""

import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import Any, TypeVar

import pyarrow as pa

from sparkl1._errors import DataChangedError, InputError

_Item = TypeVar("_Item")
# This much of each end is hashed. A columnar file ends with a footer that has each column's range.
END_BYTES = 1 << 16


@dataclass(frozen=True)
class File:
    path: str
    size: int
    modified: int = 0
    partition: dict[str, str | None] = field(default_factory=dict)  # from key=value folders
    content: Any = None  # the bytes, when Spark has fetched them or a pipe has given them
    digest: bytes = b""  # of its two ends, to recognise a copy with another modification time

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Check that the file is unchanged since it was listed, and name it in read errors."""
        try:
            if self.content is None:
                self._check()
            yield
        except FileNotFoundError:
            raise DataChangedError(
                f"{self.path} is gone: it was removed, or this machine does not share the folder"
            ) from None
        except UnicodeError as error:
            raise InputError(
                f"{self.path} is not in the encoding assumed, by default UTF-8 ({error}); "
                "set `encoding` (--encoding), as to cp1252 or utf-16"
            ) from None
        except (InputError, pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise InputError(f"{self.path}: {_one_line(error)}") from None
        except (OSError, EOFError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            if getattr(error, "errno", None) and not isinstance(error, PermissionError):
                raise  # a failing disk or mount: Spark may do better on a retry
            raise InputError(f"{self.path} cannot be read: {_one_line(error)}") from None

    def allowing_copies(self) -> "File":
        """Return the file with a digest, so that executors can accept their own copies of it."""
        with self.reading():
            return replace(self, digest=self._digest()) if self.content is None else self

    def _check(self) -> None:
        now = os.stat(self.path)
        is_same = now.st_size == self.size and (
            now.st_mtime_ns == self.modified or (self.digest and self.digest == self._digest())
        )
        if not is_same:
            raise DataChangedError(
                f"the data changed: {self.path} was written to, or this machine has another copy"
            )

    def _digest(self) -> bytes:
        with self.open() as stream:
            ends = [stream.read_at(END_BYTES, at) for at in (0, max(0, self.size - END_BYTES))]
        return sha256(b"".join(ends)).digest()[:16]

    def source(self) -> Any:
        """Return the path, or a stream of the fetched bytes, for Arrow's readers to open."""
        return self.path if self.content is None else self.open()

    def open(self) -> pa.NativeFile:
        return pa.OSFile(self.path) if self.content is None else pa.BufferReader(self.content)

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)


def spread(items: Sequence[_Item], most: int) -> Sequence[_Item]:
    return items[:: -(-len(items) // most) or 1]


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:400]
