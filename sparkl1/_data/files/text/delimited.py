"""Every engine reads CSV and TSV with this code, which finds columns by each file's own header."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from sparkl1._data.columns import listing
from sparkl1._data.files.column import Cells, Column, count
from sparkl1._data.files.file import File
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.files.text import rows
from sparkl1._data.files.text.cells import TextParser, guess_column, guess_kind, tidy
from sparkl1._data.files.text.dialect import UNDECODED, Dialect, detect, squeezed
from sparkl1._data.files.text.notes import without_notes
from sparkl1._data.files.text.numbers import PLAIN, decimal_marks
from sparkl1._data.files.text.totals import TotalCheck
from sparkl1._data.files.text.unpacking import is_workbook, open_text, read_up_to
from sparkl1._data.files.text.workbook import refuse_first_sheet
from sparkl1._data.numerals import is_numeral
from sparkl1._errors import InputError
from sparkl1._threads import in_threads

HEAD_BYTES = 1 << 20
MOST_THREADS = 4  # for one file, since every core may be reading another


@dataclass(frozen=True)
class Delimited:
    options: ReadOptions
    expected: Sequence[str]
    is_whole: bool  # the table is passed on, so blank rows and totals are rows like any other

    is_text = True

    def describe(self, file: File) -> list[Column]:
        dialect = self._dialect(file)
        columns = list(map(guess_column, dialect.names, sample := self._sample(dialect)))
        firsts = [cells[0].as_py() for cells, own in zip(sample, columns) if own.kind == "number"]
        if any(firsts) and not any(is_numeral(cell or "") for cell in firsts) and firsts[1:]:
            raise InputError(
                f"the row below the header seems to hold units, {listing(filter(None, firsts))}; "
                "remove it, or give `column_names` with `skip_rows` to pass over both rows"
            )
        return [column for column in columns if column.name or column.kind]

    def parts(self, file: File) -> list[int]:
        return [file.size // 100]

    def read(self, file: File, _: range, columns: Sequence[Column]) -> Iterator[Cells]:
        dialect = self._dialect(file)
        if any(UNDECODED in each.name for each in columns):
            dialect.header.encode("latin-1").decode()  # the error names the byte
        sample, places = self._sample(dialect), [each.place_in(dialect.names) for each in columns]
        numbers = [k for k, own in enumerate(columns) if own.kind == "number" and not own.verbatim]
        proven = {
            k: decimal_marks(sample[places[k] or 0]) for k in numbers if places[k] is not None
        }
        numeric = [guess_kind(each[:20].drop_null().to_pylist()) == "number" for each in sample]
        marks = [
            self._mark(dialect, each, decimal_marks(sample[place]), proven)
            if place is not None and (k in proven or (each.verbatim and numeric[place]))
            else None
            for k, (each, place) in enumerate(zip(columns, places))
        ]
        is_quoting = dialect.quotes_text and "null_values" not in self.options
        parse = TextParser(columns, self.options, marks, is_quoting)

        def parsed(text: bytes) -> tuple[pa.Table, Cells]:
            table = self._split(text, dialect, is_quoting)
            if b'"' in text and len(table) < max(map(text.count, b"\r\n")):
                rows.refuse_swallowed_rows(table, dialect.delimiter, numeric)
            table = table if self.is_whole else _without_blank_rows(table)
            return table, parse(len(table), list(map(partial(_raw, table), places)))

        totals, chunks = TotalCheck(len(proven)), self._chunks(file, dialect, numeric)
        for table, cells in in_threads(parsed, chunks, most=MOST_THREADS):
            totals.add(table, [cells.arrays[k] for k in proven if not self.is_whole])
            yield from [cells] * bool(cells.rows)
        totals.finish()

    def _mark(
        self, dialect: Dialect, column: Column, own: set[str], used: dict[int, set[str]]
    ) -> str | None:
        """Settle a decimal mark by the first rows. Unused columns may have another source."""
        others = set[str]().union(*used.values())
        is_plain = dialect.delimiter == "," and not (others or column.style.currencies)
        likely = others.pop() if len(others) == 1 else PLAIN if is_plain else None
        return self.options.get("decimal") or max(own, default=likely)

    def _dialect(self, file: File) -> Dialect:
        with open_text(file, self.options) as stream:
            head = read_up_to(stream, HEAD_BYTES)
        if "sheet" not in self.options and is_workbook(file):
            refuse_first_sheet(file, head.decode(errors="replace"), self.expected)
        return detect(head, len(head) < HEAD_BYTES, self.options, self.expected)

    def _sample(self, dialect: Dialect) -> list[pa.Array]:
        """Bytes that are not UTF-8 are left out, so that their column keeps its kind."""
        regular = [row for row in dialect.sample if len(row) == len(dialect.names)]
        columns = list(zip(*regular)) or [()] * len(dialect.names)
        texts = ([cell.encode("latin-1").decode(errors="ignore") for cell in k] for k in columns)
        return [tidy(pa.array(k, pa.string()), self.options.get("null_values")) for k in texts]

    def _lines(self, file: File, dialect: Dialect) -> Iterator[bytes]:
        with open_text(file, self.options) as stream:
            read_up_to(stream, dialect.offset)
            lines = rows.whole_lines(stream)
            yield from map(squeezed, lines) if dialect.is_aligned else lines

    def _chunks(self, file: File, dialect: Dialect, numeric: Sequence[bool]) -> Iterator[bytes]:
        """Yield chunks of whole rows, in which a quote inside a cell is written twice."""
        delimiter = dialect.delimiter

        @cache
        def escapes() -> bool:
            return any(rows.escapes_quotes(each, delimiter) for each in self._lines(file, dialect))

        def doubled(lines: bytes) -> bytes:
            may_escape = b"\\" in lines and b'"' in lines
            return rows.with_doubled_quotes(lines, delimiter) if may_escape and escapes() else lines

        chunks = without_notes(self._lines(file, dialect), delimiter, numeric)
        return rows.whole_rows(map(doubled, chunks), delimiter)

    def _split(self, text: bytes, dialect: Dialect, is_quoting: bool) -> pa.Table:
        """Split rows into cells, which stay bytes so that Arrow infers no types."""
        names, ragged = [str(place) for place in range(len(dialect.names))], []

        def judge(row: Any) -> str:
            if not row.text.strip(f' \t"\x1a{dialect.delimiter}'):
                return "skip"
            ragged.append(row)
            return "error"

        try:
            return csv.read_csv(
                pa.BufferReader(b"\n" + text),  # Arrow would drop a byte order mark at the start
                csv.ReadOptions(
                    use_threads=False, block_size=len(text) + 2, skip_rows=1, column_names=names
                ),
                csv.ParseOptions(
                    delimiter=dialect.delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=not self.is_whole or len(names) > 1,
                    invalid_row_handler=judge,
                ),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.binary()),
                    null_values=["NA"],
                    strings_can_be_null=is_quoting,
                    quoted_strings_can_be_null=False,
                ),
            )
        except pa.ArrowInvalid:
            if not ragged:
                raise
            raise InputError(
                f"the header has {len(names)} cells, but {ragged[0].text[:80]!r} has "
                f"{ragged[0].actual_columns}; correct it, or set `delimiter`, `skip_rows` or "
                "`column_names`"
            ) from None


def _raw(table: pa.Table, place: int | None) -> pa.Array | None:
    if place is None:
        return None
    return table[place].chunk(0) if table[place].num_chunks == 1 else table[place].combine_chunks()


def _without_blank_rows(table: pa.Table) -> pa.Table:
    def blank(cells: pa.Array) -> pa.Array:
        return pc.match_substring_regex(cells, r"^[\s\x1a]*$").fill_null(False)

    if not count(blank(table[0])):
        return table
    return table.filter(pc.invert(reduce(pc.and_, map(blank, table.columns))))
