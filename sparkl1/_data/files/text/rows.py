"""This module finds where the rows of a CSV end, by Arrow's rules for quotes.

Arrow is only ever handed whole rows in memory. Given a Python stream, it reads ahead in a thread
that can deadlock the interpreter, or abort it at exit, once the reading has stopped on an error.
"""

import itertools
from collections.abc import Iterable, Iterator
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.files.file import File
from sparkl1._errors import InputError
from sparkl1._threads import in_threads

BATCH_BYTES = 4 << 20
MOST_ROW_BYTES = 16 << 20

PART_BYTES = 8 << 20
MOST_LINES = 1000  # in one quoted cell, for a cut to be found before it


def unfinished_row(lines: bytes, delimiter: str) -> bytes:
    """Return the last row if the lines end inside its quotes. They must start at a row's start."""
    if b'"' not in lines:
        return b""
    mark = rf"\x{ord(delimiter):02x}"
    cell = rf'(?:"[^"]*")*(?:[^"{mark}\r\n][^{mark}\r\n]*)?'
    rows = rf"\A(?:{cell}(?:{mark}{cell})*[\r\n])*"
    return bytes(pc.replace_substring_regex(pa.scalar(lines), rows, "").as_py())


def whole_rows(chunks: Iterable[bytes], delimiter: str) -> Iterator[bytes]:
    """Regroup chunks of whole lines into batches of whole rows. The last holds whatever is left."""
    held: list[bytes] = []
    size = 0
    for chunk in chunks:
        if size >= BATCH_BYTES:
            lines = b"".join(held)
            rest = unfinished_row(lines, delimiter)
            if len(rest) > MOST_ROW_BYTES:
                raise InputError(
                    f"a quote is not closed within {MOST_ROW_BYTES >> 20} MB, in the row that "
                    f"starts {rest[:60].decode(errors='replace')!r}"
                )
            if len(rest) < len(lines):
                yield lines[: len(lines) - len(rest)]
            held, size = [rest], 0
        held.append(chunk)
        size += len(chunk)
    if last := b"".join(held):
        yield last


def row_cuts(file: File, start: int, delimiter: str) -> tuple[int, ...]:
    """Return row boundaries from `start` to the end. After an unverified one, no more are cut."""
    parts = list(_guesses(file, start))
    proofs = in_threads(partial(_ends_a_row, file, delimiter), parts)
    proven = itertools.takewhile(lambda pair: pair[1], zip(parts, proofs))
    return start, *(end for (_, end, _), _ in proven), file.size


def _guesses(file: File, start: int) -> Iterator[tuple[int, int, bool]]:
    """Yield each candidate part's start and end, and whether it contains quotes."""
    with file.open() as stream:
        while file.size - start > 1.5 * PART_BYTES:
            text = stream.read_at(PART_BYTES, start)
            end = text.rfind(b"\n") + 1
            quotes = text.count(b'"', 0, end) if b'"' in text else 0
            for _ in range(MOST_LINES):
                if quotes % 2 == 0 or not end:
                    break
                last, end = end, text.rfind(b"\n", 0, end - 1) + 1
                quotes -= text.count(b'"', end, last)
            if not end:
                return
            yield start, start + end, quotes > 0
            start += end


def _ends_a_row(file: File, delimiter: str, part: tuple[int, int, bool]) -> bool:
    """Return whether a part surely ends a row. A backslashed quote may change the later rules."""
    start, end, has_quotes = part
    if not has_quotes:
        return True
    with file.open() as stream:
        text = stream.read_at(end - start, start)
    return b'\\"' not in text and not unfinished_row(text, delimiter)
