"""Lines below a table are dropped if they read as notes, and could not be rows of it."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence

MOST_NOTES = 50  # lines
_SENTENCE = re.compile(rb"\w[ :]+\w|[-_=]{3}")  # two words, or a ruled line


def without_notes(
    chunks: Iterable[bytes], delimiter: str, numeric: Sequence[bool]
) -> Iterator[bytes]:
    """Yield chunks of whole lines, dropping closing notes that cannot be rows of these columns."""
    held = [b"", b""]
    for chunk in filter(None, chunks):
        if held[0]:
            yield held[0]
        held = [held[1], chunk]
    text = b"".join(held)
    end = len(text)
    for line in reversed(text[-(1 << 16) :].splitlines(keepends=True)[-MOST_NOTES:]):
        if line.strip() and not _is_note(line, delimiter, numeric):
            break
        end -= len(line)
    # A lone line with no end may be a row that was cut short.
    is_cut = len(text[end:].splitlines()) == 1 and not text.endswith((b"\n", b"\r"))
    yield text[:end] if _SENTENCE.search(text, end) and not is_cut else text


def _is_note(line: bytes, delimiter: str, numeric: Sequence[bool]) -> bool:
    """Return whether a line is not shaped like a row, and no delimiter finds numbers in it."""
    if line.count(b'"') % 2 or b'\\"' in line or not any(numeric) or len(numeric) < 2:
        return False
    text = line.decode("latin-1")
    pieces = re.split(f"[,;\t|{re.escape(delimiter)}]", text)
    if any(map(_is_figure, pieces)) or sum(map(_is_figure, text.split())) >= max(2, sum(numeric)):
        return False
    first, *others = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    is_alone = not "".join(others).strip() and (numeric[0] or not first.strip())
    return 1 + len(others) != len(numeric) or is_alone


def _is_figure(text: str) -> bool:
    """Return whether text has digits and no word, as a number, an amount or a date does."""
    return bool(re.search("[0-9]", text)) and not re.search("[A-Za-z]{2}", text)
