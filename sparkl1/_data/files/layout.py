"""Text laid out for people: columns aligned by spaces, and notes below the table."""

import csv
import re
from collections.abc import Iterable, Iterator

from sparkl1._data.columns import is_numeral

MOST_NOTES = 50  # lines
_BLANKS = re.compile(rb'("[^"]*"(?:"[^"]*")*)|(?<![^\r\n])[ \t]+|[ \t]+(?![^\r\n])|([ \t])[ \t]*')


def squeezed(lines: bytes) -> bytes:
    """With one space between cells, and none around a line."""
    return _BLANKS.sub(rb"\1\2", lines.replace(b"\t", b" "))


def without_notes(chunks: Iterable[bytes], delimiter: str, numeric: list[bool]) -> Iterator[bytes]:
    """Chunks of whole lines, less the closing lines that cannot be rows of such columns."""
    held = [b"", b""]
    for chunk in filter(None, chunks):
        if held[0]:
            yield held[0]
        held = [held[1], chunk]
    text = b"".join(held)
    end, notes = len(text), 0
    for line in reversed(text[-(1 << 16) :].splitlines(keepends=True)[-MOST_NOTES:]):
        if line.strip() and not _is_note(line, delimiter, numeric):
            break
        end, notes = end - len(line), notes + bool(line.strip())
    # A lone line with no end may be a row that was cut short.
    is_cut = len(text[end:].splitlines()) == 1 and not text.endswith((b"\n", b"\r"))
    yield text[:end] if notes and not is_cut else text


def _is_note(line: bytes, delimiter: str, numeric: list[bool]) -> bool:
    """It has the wrong number of cells, or one sentence alone, and no number where rows do."""
    if line.count(b'"') % 2 or not any(numeric) or len(numeric) < 2:
        return False
    cells = [
        each.strip() for each in next(csv.reader([line.decode("latin-1")], delimiter=delimiter))
    ]
    if any(is_numeral(cell) for cell, is_number in zip(cells, numeric) if is_number):
        return False
    is_sentence = numeric[0] and " " in cells[0] and not any(cells[1:])
    return len(cells) != len(numeric) or is_sentence or not any(cells)
