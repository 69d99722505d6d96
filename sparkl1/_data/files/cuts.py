"""Places in a plain CSV file that provably lie between two rows, so that tasks can share it.

A line break inside quotes cannot be told from the middle of a file. So the quotes are counted to
guess the places, and each part is then shown to end outside quotes if it began so.
"""

import itertools
from collections.abc import Iterator
from functools import partial

from sparkl1._data.files.file import File
from sparkl1._data.files.rows import unfinished_row
from sparkl1._threads import in_threads

PART_BYTES = 8 << 20
MOST_LINES = 1000  # in one quoted cell, for a cut to be found before it


def row_cuts(file: File, start: int, delimiter: str) -> tuple[int, ...]:
    """From `start`, where a row begins, to the end. What follows a doubt is one part."""
    parts = list(_guesses(file, start))
    proofs = in_threads(partial(_ends_a_row, file, delimiter), parts)
    proven = itertools.takewhile(lambda pair: pair[1], zip(parts, proofs))
    return start, *(end for (_, end, _), _ in proven), file.size


def _guesses(file: File, start: int) -> Iterator[tuple[int, int, bool]]:
    """Each part's start and end, and whether it has quotes."""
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
    """A backslash before a quote may change the rules for the rest of the file."""
    start, end, has_quotes = part
    if not has_quotes:
        return True
    with file.open() as stream:
        text = stream.read_at(end - start, start)
    return b'\\"' not in text and not unfinished_row(text, delimiter)
