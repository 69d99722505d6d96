"""This module finds the delimiter and the header of a CSV file from its first bytes."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from sparkl1._data.columns import folded
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.files.text.rows import escapes_quotes, with_doubled_quotes
from sparkl1._data.numerals import is_numeral
from sparkl1._errors import InputError

DELIMITERS = ",;\t|"
SAMPLE_ROWS = 500  # the header is among so many rows, and so many below it show the columns' kinds
UNDECODED = "\ufffd"
_COUNTER = re.compile(r"(?i)\W*(i|id|idx|index|n|no|row)\b")
_BLANKS = re.compile(rb'("[^"]*"(?:"[^"]*")*)|(?<![^\r\n])[ \t]+|[ \t]+(?![^\r\n])|([ \t])[ \t]*')


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    is_aligned: bool  # any run of blanks separates two cells
    names: list[str]
    header: str  # as it is written
    offset: int  # of the first byte after it
    hits: int  # expected names that are among its own
    body: bytes  # the first lines
    sample: list[list[str]]  # their rows that are not blank, as Latin-1

    @property
    def agreement(self) -> float:
        """Return the share of the sampled rows that have as many cells as the header."""
        regular = sum(len(cells) == len(self.names) for cells in self.sample)
        return regular / max(1, len(self.sample))

    @property
    def merit(self) -> tuple[float, ...]:
        early, width = -self.offset, len(self.names)
        return self.hits, early * bool(self.hits), width > 1, self.agreement, early, width

    @property
    def quotes_text(self) -> bool:
        """Tell whether the file quotes its text and not its numbers, as R does."""
        unquoted = re.sub(rb'"[^"]*"', b"", self.body).lstrip().partition(b"\n")[0]
        return self.header.startswith('"') and bool(re.search(rb"\d", unquoted))


def detect(head: bytes, whole: bool, options: ReadOptions, expected: Sequence[str]) -> Dialect:
    """Detect the dialect. `expected` names, such as the label, tell the header from a title."""
    if b"\0" in head:
        raise InputError(
            "it is not UTF-8 text; set `format` (--format), or `encoding` (--encoding) as to utf-16"
        )
    # One character a byte, so that offsets carry over.
    text = head[: None if whole else max(map(head.rfind, b"\r\n")) + 1].decode("latin-1")
    wanted, names = set(map(folded, expected)), options.get("column_names")
    found = _readings(text, wanted, options)
    best, *rivals = sorted(found, key=lambda each: each.merit, reverse=True)
    if names and best.agreement < 0.5 and best.sample:
        cells = max(len(row) for each in found for row in each.sample[:1])
        raise InputError(f"`column_names` has {len(names)} names, but the first row has {cells}")
    if best.names[1:] and rivals and rivals[0].merit == best.merit:
        raise InputError(
            f"the delimiter may be {best.delimiter!r} or {rivals[0].delimiter!r}; "
            "set `delimiter` (--delimiter)"
        )
    if not names and best.hits < max(1, len(wanted)):
        _explain_missing_names(best, bool(wanted), "skip_rows" in options)
    return best


def _readings(text: str, wanted: set[str], options: ReadOptions) -> list[Dialect]:
    """Read the text with each delimiter that it may have. Spaces are the last resort."""
    declared = re.match(r'"?sep=(.)"?\r?\n', text)
    given, skipped = options.get("delimiter"), options.get("skip_rows", bool(declared))
    start = sum(map(len, itertools.islice(io.StringIO(text, newline=""), skipped)))

    def read(delimiter: str) -> Dialect:
        plain = _with_row_names(_read(text, start, delimiter, False, wanted, options))
        # Single spaces may enclose an empty cell, so they are taken as they are if that will do.
        if delimiter == " " and not (plain.agreement == 1 and all(plain.names[1:])):
            return _with_row_names(_read(text, start, delimiter, True, wanted, options))
        return plain

    if delimiter := given or (declared and declared[1]):
        return [read(delimiter)]
    found, has_names = list(map(read, DELIMITERS)), "column_names" in options
    if any(each.agreement if has_names else each.hits or not wanted for each in found):
        return found
    return [*found, spaced] if (spaced := read(" ")).hits else found


def _explain_missing_names(dialect: Dialect, has_wanted: bool, has_skip: bool) -> None:
    if has_wanted and UNDECODED in "".join(dialect.names):
        dialect.header.encode("latin-1").decode()  # the error names the byte
    numerals = list(map(is_numeral, dialect.names))
    rows = [[is_numeral(cell.strip()) for cell in row] for row in dialect.sample]
    is_like_a_row = has_wanted and any(numerals) and numerals in rows
    if not dialect.hits and (is_like_a_row or (all(numerals) and not has_skip)):
        raise InputError(
            "the first row holds numbers, not column names; add a header row, or give "
            "`column_names` (--column-names)"
        )
    if has_wanted and not dialect.hits and len(rows) >= SAMPLE_ROWS > sum(map(any, rows)) * 2:
        raise InputError(
            f"none of the first {SAMPLE_ROWS} rows has the columns; if the header is further down, "
            "set `skip_rows` (--skip-rows)"
        )


def _read(
    text: str, start: int, delimiter: str, is_aligned: bool, wanted: set[str], options: ReadOptions
) -> Dialect:
    if not (rows := _rows(text[start:], delimiter, is_aligned)):
        raise InputError("there are no rows: the file is empty, or its first row does not end")

    def names_of(place: int) -> list[str]:
        names = [cell.encode("latin-1").decode(errors="replace").strip() for cell in rows[place][0]]
        if folded(bare := names[0].removeprefix("# ")) in wanted - set(map(folded, names)):
            return [bare, *names[1:]]  # as NumPy saves a header
        return names[1:] if delimiter == " " and names[0] in ("#", "%") else names

    def merit(place: int) -> tuple[int, bool, int]:
        names, below = names_of(place), rows[place + 1 : place + 6]
        fits = not below or any(len(cells) == len(names) for cells, _ in below)
        hits = len(wanted & set(map(folded, names)))
        return hits, hits > 0 or fits, sum(bool(name) and not is_numeral(name) for name in names)

    def is_data(place: int) -> bool:
        """Tell whether a row is all numbers, or has them in the same places as the next four."""
        shapes = [[is_numeral(cell.strip()) for cell in row] for row, _ in rows[place : place + 5]]
        is_typical = any(shapes[0]) and shapes.count(shapes[0]) == 5
        return len(shapes[0]) > 1 and (all(shapes[0]) or is_typical)

    if given := options.get("column_names"):
        names, header, end, hits = list(given), "", start, 1
    else:
        # Only titles may be passed over, so the search ends at the first row of data.
        depth = 1 if "skip_rows" in options else len(rows)
        place = max(range(next(filter(is_data, range(depth)), depth - 1) + 1), key=merit)
        names, end, hits = names_of(place), start + rows[place][1], merit(place)[0]
        header = text[start + (rows[place - 1][1] if place else 0) : end].lstrip("\r\n")
    body = text[end:].encode("latin-1")
    doubled = with_doubled_quotes(body, delimiter) if escapes_quotes(body, delimiter) else body
    sample = [cells for cells, _ in _rows(doubled.decode("latin-1"), delimiter, is_aligned)]
    return Dialect(delimiter, is_aligned, names, header, end, hits, body[: 1 << 16], sample)


def _with_row_names(dialect: Dialect) -> Dialect:
    """Add an unnamed first column if the file shows that its rows have names.

    A header that is one name short may as well lack its last, which would shift every column.
    """
    sample, header = dialect.sample, dialect.header
    if dialect.delimiter not in " \t" or {len(row) for row in sample} != {len(dialect.names) + 1}:
        return dialect
    starts = re.findall(rb"(?m)^ *\S+", dialect.body)[: len(sample)]
    is_printed = max(map(len, starts)) <= len(header) - len(header.lstrip(" "))
    is_from_r = header.startswith('"') and all(each.startswith(b'"') for each in starts)
    # pandas counts from 0, which makes a poor first column where the second holds words.
    is_counted = all(row[0] == str(k) and not is_numeral(row[1]) for k, row in enumerate(sample))
    is_counted &= not (dialect.is_aligned or _COUNTER.match(header))
    has_names = is_printed or is_from_r or is_counted
    return replace(dialect, names=["", *dialect.names]) if has_names else dialect


def _rows(text: str, delimiter: str, is_aligned: bool) -> list[tuple[list[str], int]]:
    """Return the first rows that are not blank, each with the offset at which it ends."""
    stream = io.StringIO(text, newline="")
    lines: Iterator[str] = iter(stream.readline, "")
    if is_aligned:
        lines = (squeezed(each.encode("latin-1")).decode("latin-1") for each in lines)
    rows: list[tuple[list[str], int]] = []
    try:
        for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " "):
            if any(cell.strip() for cell in cells):
                rows.append((cells, stream.tell()))
            if len(rows) >= SAMPLE_ROWS:
                break
    except csv.Error:
        pass  # a cell beyond the module's limit: the rows before it are sample enough
    return rows


def squeezed(lines: bytes) -> bytes:
    """Reduce the blanks between cells to one space, and remove those around each line."""
    return _BLANKS.sub(rb"\1\2", lines.replace(b"\t", b" "))
