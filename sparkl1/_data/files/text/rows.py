"""Text is cut into chunks of whole rows, and refused if a stray quote would merge some of them.

Arrow is only ever handed whole rows in memory. Given a Python stream, it reads ahead in a thread
that can deadlock the interpreter, or abort it at exit, once the reading has stopped on an error.
"""

import re
from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.files.column import count
from sparkl1._errors import InputError

CHUNK_BYTES, MOST_ROW_BYTES = 4 << 20, 16 << 20
_DOUBLED, _ESCAPED = rb'"(?:[^"]++|"")*+"', rb'"(?:[^"\\]++|\\.)*+"'
_NUMBER = r"(?:[^A-Za-z{0}\n]|[eE][-+\d]|(?i:na|n/a|nan|null))*"


def whole_lines(stream: pa.NativeFile) -> Iterator[bytes]:
    rest = b""
    while more := stream.read(CHUNK_BYTES):
        text = rest + more
        end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1  # never between \r and \n
        rest = text[end:]
        yield text[:end]
    yield rest


def whole_rows(chunks: Iterable[bytes], delimiter: str) -> Iterator[bytes]:
    """Regroup chunks of whole lines into chunks of whole rows."""
    rest = b""
    for chunk in filter(None, chunks):
        lines = rest + chunk + (b"" if chunk.endswith((b"\n", b"\r")) else b"\n")
        if len(rest := _after_rows(lines, delimiter)) > MOST_ROW_BYTES:
            break
        if len(rest) < len(lines):
            yield lines[: len(lines) - len(rest)]
    if rest:
        raise _not_closed(rest)


def _after_rows(lines: bytes, delimiter: str) -> bytes:
    """Return what follows the whole rows. A quoted cell of several lines must end at its quote."""
    if b'"' not in lines:
        return b""
    mark = rf"\x{ord(delimiter):02x}"
    cell = rf'(?:"(?:[^"]|"")*"[ \t]*|(?:"[^"\r\n]*")*(?:[^"{mark}\r\n][^{mark}\r\n]*)?)'
    rows = rf"\A(?:{cell}(?:{mark}{cell})*[\r\n])*"
    return bytes(pc.replace_substring_regex(pa.scalar(lines), rows, "").as_py())


def refuse_swallowed_rows(table: pa.Table, delimiter: str, numeric: Sequence[bool]) -> None:
    """Refuse a cell that begins with the end of a row, and ends with the start of another."""
    mark = rf"\x{ord(delimiter):02x}"
    shapes = [_NUMBER.format(mark) if each else rf"[^{mark}\n]*" for each in numeric]
    for place, cells in enumerate(table.columns if any(numeric) else ()):
        if not numeric[place] and count(pc.match_substring_regex(cells, r"[\r\n]")):
            first, last = mark.join(shapes[place:]), mark.join(shapes[: place + 1])
            pattern = rf"\A{first}[\r\n](?s:.*[\r\n])?{last}\z"
            for cell in cells.filter(pc.match_substring_regex(cells, pattern))[:1]:
                raise _not_closed(b'"' + cell.as_py())


def _not_closed(text: bytes) -> InputError:
    return InputError(
        f"a quote is not closed where it should be, in {text[:60].decode(errors='replace')!r}; "
        "remove a stray quote, or write it twice in a quoted cell"
    )


def escapes_quotes(text: bytes, delimiter: str) -> bool:
    """Return whether the lines make sense only if \\" stands for a quote, as Spark writes one."""
    if b'\\"' not in text:
        return False
    doubled, escaped = (_cells(each, delimiter).sub(b"", text) for each in (_DOUBLED, _ESCAPED))
    return b'"' in doubled and b'"' not in escaped


def with_doubled_quotes(text: bytes, delimiter: str) -> bytes:
    def rewritten(cell: re.Match[bytes]) -> bytes:
        return b'"%b"' % re.sub(rb'\\([\\"])', rb"\1", cell[0][1:-1]).replace(b'"', b'""')

    return _cells(_ESCAPED, delimiter).sub(rewritten, text)


def _cells(quoted: bytes, delimiter: str) -> re.Pattern[bytes]:
    inside = rb"[^%b\r\n]" % re.escape(delimiter).encode()
    return re.compile(rb"(?<!%b)%b(?!%b)" % (inside, quoted, inside), re.DOTALL)
