"""This module finds the delimiter and the header of a CSV file from its first bytes."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from sparkl1._data.columns import folded
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.files.text.cells import decoded
from sparkl1._data.files.text.quotes import escapes_quotes, with_doubled_quotes
from sparkl1._data.numerals import is_numeral
from sparkl1._errors import InputError

DELIMITERS = ",;\t|"
HEADER_WITHIN = 50  # rows from the top
SAMPLE_ROWS = 500

MOST_NOTES = 50  # lines
_SENTENCE = re.compile(rb"\w[ :]+\w|[-_=]{3}")  # two words, or a ruled line
_BLANKS = re.compile(rb'("[^"]*"(?:"[^"]*")*)|(?<![^\r\n])[ \t]+|[ \t]+(?![^\r\n])|([ \t])[ \t]*')


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str]
    offset: int  # of the first byte after the header
    sample: list[list[str]]  # the first rows that are not blank, as Latin-1
    is_aligned: bool = False  # any run of blanks separates two cells
    guesses_row_names: bool = False  # the unnamed column is assumed to be the first

    @property
    def agreement(self) -> float:
        """Return the share of the sampled rows that have as many cells as the header."""
        regular = sum(len(cells) == len(self.names) for cells in self.sample)
        return regular / max(1, len(self.sample))


_Reading = tuple[tuple[float, ...], Dialect]  # a score, and the dialect that one delimiter gives


def detect(head: bytes, whole: bool, options: ReadOptions, expected: Sequence[str]) -> Dialect:
    """Detect the dialect. `expected` names, such as the label, tell the header from a title."""
    if b"\0" in head:
        raise InputError("it is not text; set `format` (--format) or `encoding` (--encoding)")
    text = head.decode("latin-1")  # one character a byte, so that offsets carry over
    declared = re.match(r'"?sep=(.)"?\r?\n', text)
    choices = options.delimiter or (declared[1] if declared else DELIMITERS)
    wanted = {folded(name) for name in expected}
    skip = options.skip_rows

    def read(delimiter: str) -> list[_Reading]:
        def of(is_aligned: bool) -> _Reading | None:
            return _read(text, whole, delimiter, is_aligned, wanted, options, top=bool(declared))

        plain = of(False)
        # Single spaces may enclose an empty cell, so they are taken as they are if that will do.
        if plain and delimiter == " " != options.delimiter and not all(plain[1].names[1:]):
            plain = None
        if delimiter == " " and not (plain and plain[1].agreement == 1 and all(plain[1].names[1:])):
            return sorted(
                filter(None, [plain, of(True)]), key=lambda each: (each[0][:4], each[1].is_aligned)
            )[-1:]
        return list(filter(None, [plain]))

    readings = [found for delimiter in choices for found in read(delimiter)]
    if choices == DELIMITERS and all(_is_one_column(each, wanted, options) for each in readings):
        readings += [each for each in read(" ") if each[0][0] and each[1].agreement > 0.5]
    if not readings:
        raise InputError("there are no rows: the file is empty, or its first row does not end")
    readings.sort(key=lambda reading: reading[0], reverse=True)
    (score, best), rivals = readings[0], readings[1:]
    if options.column_names is not None and best.agreement < 0.5 and best.sample:
        cells = max(len(row) for _, each in readings for row in each.sample[:1])
        raise InputError(
            f"`column_names` has {len(best.names)} names, but the first row has {cells} cells"
        )
    if len(best.names) > 1 and rivals and rivals[0][0] == score:
        raise InputError(
            f"the delimiter may be {best.delimiter!r} or {rivals[0][1].delimiter!r}; "
            "set `delimiter` (--delimiter)"
        )
    if not score[0] and options.column_names is None and _lacks_header(best, wanted, skip):
        raise InputError(
            "the first row holds numbers, not column names; add a header row, or give "
            "`column_names` (--column-names)"
        )
    return best


def _is_one_column(reading: _Reading, wanted: set[str], options: ReadOptions) -> bool:
    """Return whether this delimiter failed to find the columns."""
    score, dialect = reading
    if options.column_names is not None:
        return not dialect.agreement
    return not score[0] and bool(wanted)


def _lacks_header(dialect: Dialect, wanted: set[str], skip: int | None) -> bool:
    """Return whether a first row that has none of the wanted names looks like a row of data."""
    numerals = list(map(is_numeral, dialect.names))
    is_alike = any(numerals == [is_numeral(each.strip()) for each in row] for row in dialect.sample)
    return (skip is None and all(numerals)) or (bool(wanted) and any(numerals) and is_alike)


def _read(
    text: str,
    whole: bool,
    delimiter: str,
    is_aligned: bool,
    wanted: set[str],
    options: ReadOptions,
    top: bool,
) -> _Reading | None:
    skip = options.skip_rows
    above = int(top) if skip is None else skip
    rows = _rows(text, delimiter, above, is_aligned)
    if not whole and rows and rows[-1][1] == len(text):
        rows.pop()  # it may be cut short
    if not rows:
        return None

    def names_of(place: int) -> list[str]:
        return [decoded(cell.encode("latin-1")).strip() for cell in rows[place][0]]

    def merit(place: int) -> tuple[int, bool, int]:
        names, below = names_of(place), rows[place + 1 : place + 6]
        fits = not below or any(len(cells) == len(names) for cells, _ in below)
        hits = len(wanted & set(map(folded, names)))
        return hits, hits > 0 or fits, sum(bool(name) and not is_numeral(name) for name in names)

    def is_data(place: int) -> bool:
        return len(rows[place][0]) > 1 and all(map(is_numeral, names_of(place)))

    # Only titles may be passed over, so the search ends at the first row of numbers.
    depth = 1 if skip is not None else min(HEADER_WITHIN, len(rows))
    header = max(range(next(filter(is_data, range(depth)), depth - 1) + 1), key=merit)
    names, offset, hits = names_of(header), rows[header][1], merit(header)[0]
    if options.column_names is not None:
        names, header, hits = list(options.column_names), -1, 1
        offset = sum(map(len, itertools.islice(io.StringIO(text, newline=""), above)))
    sample = [cells for cells, _ in rows[header + 1 :]]
    body = text[offset : None if whole else text.rfind("\n") + 1].encode("latin-1")
    if escapes_quotes(body, delimiter):
        doubled = with_doubled_quotes(body, delimiter).decode("latin-1")
        sample = [cells for cells, _ in _rows(doubled, delimiter, 0, is_aligned)]
    dialect = Dialect(delimiter, names, offset, sample, is_aligned)
    if header >= 0 and delimiter in " \t":
        dialect = _with_row_names(dialect, text[:offset].splitlines()[-1], body)
    names = dialect.names
    score = hits, -header * bool(hits), len(names) > 1, dialect.agreement, -header, len(names)
    return score, dialect


def _with_row_names(dialect: Dialect, header: str, body: bytes) -> Dialect:
    """Add an unnamed first column if rows have names, as in R's `write.table` or printed frames."""
    width, sample = len(dialect.names) + 1, dialect.sample
    first = {cells[0] for cells in sample if len(cells) == width and cells[0] and cells[-1]}
    if len(first) < max(2, len(sample)) or any(is_numeral(n) and not n.isdigit() for n in first):
        return dialect
    named = replace(dialect, names=["", *dialect.names])
    starts = re.findall(rb"(?m)^ *\S+", body)[: len(sample)]
    if max(map(len, starts), default=0) <= len(header) - len(header.lstrip(" ")):
        return named  # they stand to the left of the header
    is_padded = dialect.delimiter == " " and "  " in header + body[: 1 << 12].decode("latin-1")
    return dialect if is_padded and dialect.is_aligned else replace(named, guesses_row_names=True)


def _rows(text: str, delimiter: str, skip: int, is_aligned: bool) -> list[tuple[list[str], int]]:
    """Return the first rows that are not blank, each with the offset at which it ends."""
    stream = io.StringIO(text, newline="")
    lines: Iterator[str] = itertools.islice(iter(stream.readline, ""), skip, None)
    if is_aligned:
        lines = (squeezed(each.encode("latin-1")).decode("latin-1") for each in lines)
    rows = []
    try:
        for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " "):
            if any(cell.strip() for cell in cells):
                rows.append((cells, stream.tell()))
            if len(rows) > SAMPLE_ROWS:
                break
    except csv.Error:
        pass  # a cell beyond the module's limit: the rows before it are sample enough
    return rows


def squeezed(lines: bytes) -> bytes:
    """Reduce the blanks between cells to one space, and remove those around each line."""
    return _BLANKS.sub(rb"\1\2", lines.replace(b"\t", b" "))


def without_notes(chunks: Iterable[bytes], delimiter: str, numeric: list[bool]) -> Iterator[bytes]:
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


def _is_note(line: bytes, delimiter: str, numeric: list[bool]) -> bool:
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
