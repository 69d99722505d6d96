"""Where the rows of a CSV end, by Arrow's rules for quotes.

Arrow is only ever handed whole rows in memory. Given a Python stream, it reads ahead in a thread
that can deadlock the interpreter, or abort it at exit, once the reading has stopped on an error.
"""

from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._errors import InputError

BATCH_BYTES = 4 << 20
MOST_ROW_BYTES = 16 << 20


def unfinished_row(lines: bytes, delimiter: str) -> bytes:
    """The last row, if the lines end inside its quotes. They must begin with a row."""
    if b'"' not in lines:
        return b""
    mark = rf"\x{ord(delimiter):02x}"
    cell = rf'(?:"[^"]*")*(?:[^"{mark}\r\n][^{mark}\r\n]*)?'
    rows = rf"\A(?:{cell}(?:{mark}{cell})*[\r\n])*"
    return bytes(pc.replace_substring_regex(pa.scalar(lines), rows, "").as_py())


def whole_rows(chunks: Iterable[bytes], delimiter: str) -> Iterator[bytes]:
    """Chunks of whole lines as batches of whole rows. The last batch is whatever is left."""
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
