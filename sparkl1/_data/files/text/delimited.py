"""Every engine reads CSV and TSV with this code, which finds columns by each file's own header."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from itertools import pairwise
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from sparkl1._data.columns import folded, listing
from sparkl1._data.files.column import Cells, Column, count
from sparkl1._data.files.file import File
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.files.text.cells import TextParser, guess_column, guess_kind, tidy
from sparkl1._data.files.text.dialect import Dialect, detect, squeezed, without_notes
from sparkl1._data.files.text.numbers import PLAIN, decimal_marks
from sparkl1._data.files.text.quotes import QuoteCheck, doubled, escapes_quotes, whole_lines
from sparkl1._data.files.text.rows import PART_BYTES, row_cuts, whole_rows
from sparkl1._data.files.text.totals import TotalCheck
from sparkl1._data.files.text.unpacking import (
    guesses_encoding,
    is_workbook,
    open_text,
    plain_offset,
    read_up_to,
)
from sparkl1._data.files.text.workbook import visible_sheets
from sparkl1._errors import InputError, warn

HEAD_BYTES = 1 << 20


@dataclass(frozen=True)
class Delimited:
    options: ReadOptions
    expected: Sequence[str]
    is_whole: bool  # the table is passed on, so blank rows and totals are rows like any other

    is_text = True

    def describe(self, file: File) -> list[Column]:
        dialect = self._dialect(file)
        if dialect.guesses_row_names:
            warn(
                "the rows have one more cell than the header, so each row's first cell is taken "
                f"for its name and {dialect.names[1]!r} for the second; if that is wrong, add the "
                "missing name to the header"
            )
        columns = map(guess_column, dialect.names, self._sample(dialect))
        return [column for column in columns if column.name or column.kind]

    def with_cuts(self, file: File) -> File:
        if file.size < 2 * PART_BYTES or (start := plain_offset(file, self.options)) is None:
            return file
        if (dialect := self._dialect(file)).is_aligned:
            return file
        return replace(file, cuts=row_cuts(file, start + dialect.offset, dialect.delimiter))

    def parts(self, file: File) -> list[int]:
        return [(end - start) // 100 for start, end in pairwise(file.cuts or (0, file.size))]

    def read(self, file: File, parts: range, columns: Sequence[Column]) -> Iterator[Cells]:
        """Yield the cells that a full read would give for these parts, rereading if needed."""
        dialect = self._dialect(file)
        sample, places = self._sample(dialect), [each.place_in(dialect.names) for each in columns]
        numbers = [k for k, each in enumerate(columns) if each.kind == "number"]
        numbers = [k for k in numbers if places[k] is not None and not columns[k].verbatim]
        likely = _likely_decimal(dialect.delimiter, [sample[places[k] or 0] for k in numbers])
        parse = TextParser(columns, self.options, likely, guesses_encoding(file, self.options))
        every = range(len(self.parts(file)))
        reopen = partial(self._body, file, dialect, every)
        check_quotes = QuoteCheck(dialect.delimiter, self._numeric(dialect), reopen)

        def batches(some: range) -> Iterator[tuple[pa.RecordBatch, list[pa.Array | None]]]:
            for batch in self._raw_batches(file, dialect, some) if some else ():
                check_quotes(batch)
                if len(batch := batch if self.is_whole else _without_blank_rows(batch)):
                    yield batch, [None if k is None else batch[k] for k in places]

        totals, earlier = TotalCheck(len(numbers)), batches(range(parts.start))
        for batch, raw in batches(parts):
            while parts.start and parse.would_settle_a_mark(raw) and (old := next(earlier, None)):
                parse(len(old[0]), old[1])
            cells = parse(len(batch), raw)
            if not self.is_whole:
                totals.add(batch, [cells.arrays[k] for k in numbers])
            yield cells
        if self.is_whole or parts.stop < every.stop:
            return
        if not parts.start:
            totals.finish()
        elif totals.needs_earlier_rows():
            deque(self.read(file, every, columns), maxlen=0)

    def _dialect(self, file: File) -> Dialect:
        try:
            dialect = self._detected(file, self.options)
        except InputError:
            self._point_to_other_sheets(file, 0)
            raise
        self._point_to_other_sheets(file, self._hits(dialect))
        return dialect

    def _detected(self, file: File, options: ReadOptions) -> Dialect:
        with open_text(file, options) as stream:
            head = read_up_to(stream, HEAD_BYTES)
        return detect(head, len(head) < HEAD_BYTES, options, self.expected)

    def _hits(self, dialect: Dialect) -> int:
        return sum(folded(name) in map(folded, dialect.names) for name in self.expected)

    def _point_to_other_sheets(self, file: File, hits: int) -> None:
        """Raise if another sheet has more of the expected columns than the first's `hits`."""
        if hits == len(self.expected) or self.options.sheet is not None or not is_workbook(file):
            return
        for sheet in (sheets := visible_sheets(file))[1:]:
            try:
                other = self._detected(file, replace(self.options, sheet=sheet))
            except InputError:
                continue
            if self._hits(other) > hits:
                raise InputError(
                    f"the columns are on the sheet {sheet!r}, and not on the first; choose among "
                    f"{listing(sheets)} with `sheet` (--sheet)"
                )

    def _numeric(self, dialect: Dialect) -> list[bool]:
        cells = (each[:20].drop_null().to_pylist() for each in self._sample(dialect))
        return [guess_kind(each) == "number" for each in cells]

    def _sample(self, dialect: Dialect) -> list[pa.Array]:
        rows = [row for row in dialect.sample if len(row) == len(dialect.names)]
        columns = ([row[k].encode("latin-1") for row in rows] for k in range(len(dialect.names)))
        return [tidy(pa.array(cells, pa.binary()), self.options.null_values) for cells in columns]

    @contextmanager
    def _body(self, file: File, dialect: Dialect, parts: range) -> Iterator[Iterator[bytes]]:
        @cache
        def escapes() -> bool:
            with self._text(file, dialect, range(len(self.parts(file)))) as chunks:
                return any(escapes_quotes(each, dialect.delimiter) for each in chunks)

        with self._text(file, dialect, parts) as chunks:
            yield doubled(chunks, dialect.delimiter, escapes)

    @contextmanager
    def _text(self, file: File, dialect: Dialect, parts: range) -> Iterator[Iterator[bytes]]:
        with file.open() if file.cuts else open_text(file, self.options) as stream:
            if file.cuts:
                start, end = file.cuts[parts.start], file.cuts[parts.stop]
                stream = stream.get_stream(start, end - start)
            else:
                read_up_to(stream, dialect.offset)
            lines = whole_lines(stream)
            chunks = map(squeezed, lines) if dialect.is_aligned else lines
            is_last = parts.stop == len(self.parts(file))
            if is_last:
                chunks = without_notes(chunks, dialect.delimiter, self._numeric(dialect))
            yield chunks

    def _raw_batches(self, file: File, dialect: Dialect, parts: range) -> Iterator[pa.RecordBatch]:
        """Yield batches whose cells are still bytes, so that Arrow infers no types."""
        names = [str(place) for place in range(len(dialect.names))]
        ragged = []

        def judge(row: Any) -> str:
            if not row.text.strip(f' \t"\x1a{dialect.delimiter}'):
                return "skip"
            ragged.append(row)
            return "error"

        parsing = csv.ParseOptions(
            delimiter=dialect.delimiter,
            newlines_in_values=True,
            ignore_empty_lines=not self.is_whole or len(names) > 1,
            invalid_row_handler=judge,
        )
        converting = csv.ConvertOptions(column_types=dict.fromkeys(names, pa.binary()))

        def parsed(rows: bytes) -> pa.Table:
            text = b"\n" + rows  # a line to skip: Arrow would drop a byte order mark at the start
            reading = csv.ReadOptions(
                use_threads=False, block_size=len(text) + 1, skip_rows=1, column_names=names
            )
            try:
                return csv.read_csv(pa.BufferReader(text), reading, parsing, converting)
            except pa.ArrowInvalid:
                if not ragged:
                    raise
                raise InputError(
                    f"the header has {len(names)} cells, but {ragged[0].text[:80]!r} has "
                    f"{ragged[0].actual_columns}; correct it, or check --delimiter and --skip-rows"
                ) from None

        with self._body(file, dialect, parts) as chunks:
            for rows in whole_rows(chunks, dialect.delimiter):
                yield from parsed(rows).to_batches()


def _likely_decimal(delimiter: str, used: Sequence[pa.Array]) -> str | None:
    """Infer the decimal mark from the used columns only, as others may have another source."""
    marks = decimal_marks(pa.concat_arrays(used)) if used else set()
    if len(marks) == 1:
        return marks.pop()
    return PLAIN if delimiter == "," and not marks else None


def _without_blank_rows(batch: pa.RecordBatch) -> pa.RecordBatch:
    def blank(cells: pa.Array) -> pa.Array:
        return pc.match_substring_regex(cells, r"^[\s\x1a]*$")

    if not count(blank(batch.column(0))):
        return batch
    return batch.filter(pc.invert(reduce(pc.and_, map(blank, batch.columns))))
