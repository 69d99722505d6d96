"""This module rewrites Spark's backslash-escaped quotes in a CSV, and detects unclosed quotes."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._errors import InputError
from sparkl1._streams import joined

CHUNK_BYTES = 1 << 20
COMPARED_CELLS = 50  # of a row; a longer pattern proves no more
_DOUBLED, _ESCAPED = rb'"(?:[^"]++|"")*+"', rb'"(?:[^"\\]++|\\.)*+"'


def escapes_quotes(text: bytes, delimiter: str) -> bool:
    """Return whether the lines make sense only if \\" stands for a quote, as Spark writes one."""
    if b'\\"' not in text:
        return False
    doubled, escaped = (_cells(each, delimiter).sub(b"", text) for each in (_DOUBLED, _ESCAPED))
    return b'"' in doubled and b'"' not in escaped


def with_doubled_quotes(text: bytes, delimiter: str) -> bytes:
    def rewritten(cell: re.Match[bytes]) -> bytes:
        return b'"%b"' % re.sub(rb'\\([\\"])', rb"\1", cell[0][1:-1]).replace(b'"', b'""')

    return _cells(_ESCAPED, delimiter).sub(rewritten, text) if b"\\" in text else text


def _cells(quoted: bytes, delimiter: str) -> re.Pattern[bytes]:
    inside = rb"[^%b\r\n]" % re.escape(delimiter).encode()
    return re.compile(rb"(?<!%b)%b(?!%b)" % (inside, quoted, inside), re.DOTALL)


def whole_lines(stream: pa.NativeFile) -> Iterator[bytes]:
    """Yield the stream in chunks of whole lines."""
    rest = b""
    while more := stream.read(CHUNK_BYTES):
        text = rest + more
        end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1  # never between \r and \n
        rest = text[end:]
        yield text[:end]
    yield rest


def doubled(
    chunks: Iterable[bytes], delimiter: str, escapes: Callable[[], bool]
) -> Iterator[bytes]:
    """Rewrite backslash-escaped quotes as doubled ones, from the first chunk that needs it.

    `escapes` says whether the file escapes a quote anywhere. If so, two backslashes stand for one,
    even before the first escaped quote.
    """
    is_escaped = False
    for lines in chunks:
        if not is_escaped and b"\\" in lines and b'"' in lines:
            is_escaped = escapes_quotes(lines, delimiter) or (b"\\\\" in lines and escapes())
        yield with_doubled_quotes(lines, delimiter) if is_escaped else lines


class QuoteCheck:
    """This check finds an unclosed quote, which would make the rows after it part of one cell.

    If a cell holds a line that looks like a row, the whole file's quotes are checked strictly.
    """

    def __init__(self, delimiter: str, numeric: Sequence[bool], reopen: Callable[[], Any]) -> None:
        mark = re.escape(delimiter) if delimiter != "\t" else r"\t"
        cells = (r"[-+\d.,eE ]+" if own else rf"[^{mark}\r\n]*" for own in numeric[:COMPARED_CELLS])
        ending = r"([\r\n]|$)" if len(numeric) <= COMPARED_CELLS else ""
        self.row = rf"[\r\n]{mark.join(cells)}{ending}"
        self.delimiter, self.reopen = delimiter, reopen
        self.texts = [place for place, each in enumerate(numeric) if any(numeric) and not each]

    def __call__(self, batch: pa.RecordBatch) -> None:
        for cells in map(batch.column, self.texts):
            if len(found := cells.filter(pc.match_substring_regex(cells, self.row))):
                if not self._all_are_closed():
                    start = found[0].as_py()[:60].decode(errors="replace")
                    raise InputError(f"a quote is not closed, in the cell that starts {start!r}")
                self.texts = []
                return

    def _all_are_closed(self) -> bool:
        with self.reopen() as chunks:
            lines = io.TextIOWrapper(joined(chunks), "latin-1", newline="")
            try:
                return sum(1 for _ in csv.reader(lines, delimiter=self.delimiter, strict=True)) > 0
            except csv.Error:
                return False
