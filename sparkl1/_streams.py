"""`joined` reads a sequence of byte chunks as one file."""

import io
from collections.abc import Iterable
from typing import Any


def joined(chunks: Iterable[Any]) -> io.BufferedReader:
    return io.BufferedReader(_Chunks(chunks))


class _Chunks(io.RawIOBase):
    def __init__(self, chunks: Iterable[Any]) -> None:
        self.chunks = (memoryview(each) for each in chunks if len(each))
        self.rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self.rest = self.rest or next(self.chunks, self.rest)
        size = min(len(buffer), len(self.rest))
        buffer[:size], self.rest = self.rest[:size], self.rest[size:]
        return size
