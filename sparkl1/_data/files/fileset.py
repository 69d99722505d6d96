"""Files of one format form one table, split into shards that workers read independently."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import Schema, Traits, find_column, folded
from sparkl1._data.fields import arrow_fields, find_field
from sparkl1._data.files.column import VERBATIM, Cells, Column, with_field_columns
from sparkl1._data.files.columnar.formats import Feather, Orc, Parquet
from sparkl1._data.files.file import File
from sparkl1._data.files.options import ReadOptions, refuse_sheet_and_names
from sparkl1._data.files.partitions import partition_cell, partition_column
from sparkl1._data.files.text.cells import tidy
from sparkl1._data.files.text.dates import date_style
from sparkl1._data.files.text.delimited import Delimited
from sparkl1._data.files.text.json_lines import JsonLines
from sparkl1._data.files.widening import common_columns, conformed, plain
from sparkl1._engines.base import Shard, first_rows
from sparkl1._errors import InputError
from sparkl1._threads import in_threads

SHARD_ROWS = (1 << 16, 1 << 23)
PARTS_PER_PREVIEW, LEAST_PREVIEWED_ROWS = 4, 8192


class Format(Protocol):
    @property
    def is_text(self) -> bool: ...
    def describe(self, file: File) -> Sequence[Column]: ...
    def parts(self, file: File) -> list[int]:
        """Return the row count, or an estimate, of each part that can be read independently."""

    def read(self, file: File, parts: range, columns: Sequence[Column]) -> Iterator[Cells]: ...


def file_format(name: str, options: ReadOptions, expected: Sequence[str], whole: bool) -> Format:
    if name != "csv":
        refuse_sheet_and_names(options, f"the format {name}")
    formats: dict[str, Format] = {
        "parquet": Parquet(),
        "orc": Orc(),
        "feather": Feather(),
        "csv": Delimited(options, expected, whole),
        "json": JsonLines(options, expected, whole),
    }
    return formats[name]


def describe(form: Format, files: Sequence[File]) -> Iterator[Sequence[Column]]:
    def columns_of(file: File) -> Sequence[Column]:
        with file.reading():
            return [_settled(form, file, column) for column in form.describe(file)]

    return in_threads(columns_of, files)


def _settled(form: Format, file: File, column: Column) -> Column:
    """Read more of a date column until the order of its days and months is unambiguous."""
    style = column.style
    if style.is_in_doubt:
        for cells in form.read(file, range(1), [Column(column.name, "text", verbatim=True)]):
            if not (style := style & date_style(tidy(cells.arrays[0]))).is_in_doubt:
                break
        return replace(column, style=style)
    return column


@dataclass(frozen=True)
class FileSet:
    """A file set holds the files at a path, their partition values and their shared columns."""

    form: Format
    files: Sequence[File]
    columns: Sequence[Column]
    base: str = ""  # the folder above the partitions
    is_declared: bool = False  # a log gives the columns, so none of them is a guess

    @classmethod
    def of(
        cls,
        form: Format,
        files: Sequence[File],
        described: Iterable[Sequence[Column]],
        as_text: Sequence[str],
        used: Sequence[str],
        base: str,
        is_whole: bool,
    ) -> "FileSet":
        bare = cls(form, files, with_field_columns(common_columns(described), used))
        stored = {column.name for column in bare.columns}
        columns = [
            replace(each, type=each.type and plain(each.type)) if each.name in bare.keys else each
            for each in bare.columns
        ]
        for key in (each for each in bare.keys if each not in stored):
            values = [file.partition.get(key) for file in files]
            is_passed_on = is_whole and folded(key) not in map(folded, used)
            columns.append(partition_column(key, values, is_passed_on))
        text = set(map(folded, as_text)) if form.is_text else set()
        columns = [
            replace(each, kind="text", type=None)
            if folded(each.name) in text and each.kind != "other"
            else each
            for each in columns
        ]
        return cls(form, files, columns, base)

    @property
    def schema(self) -> Schema:
        return [(column.name, column.kind or "number") for column in self.columns]

    @property
    def traits(self) -> Traits:
        def having(role: str) -> frozenset[str]:
            return frozenset(each.name for each in self.columns if each.role == role)

        types = {each.name: str(each.type) for each in self.columns if each.type}
        fields = [each.path for each in self.columns if each.path]
        return Traits(having("categorical"), having("index"), types, fields=fields)

    @cached_property
    def keys(self) -> list[str]:
        """Return the names of the partition columns."""
        return list(dict.fromkeys(key for file in self.files for key in file.partition))

    def whole(self, used: Schema) -> "FileSet":
        """Prepare for output: give the `used` columns their kinds, and keep others lossless."""
        if self.is_declared:
            return self
        names = [column.name for column in self.columns]
        kinds = {find_column(name, names): kind for name, kind in used}
        columns = []
        for place, column in enumerate(self.columns):
            kind = kinds.get(place)
            if column.name in self.keys:
                if kind not in (None, column.kind) and (self.form.is_text or kind != "text"):
                    column = Column(column.name, kind, optional=True)
            elif self.form.is_text and (kind or column.path):
                kind = kind or column.kind
                column = Column(column.name, kind, style=column.style, path=column.path)
            elif self.form.is_text:
                column = Column(column.name, "text", column.type, optional=True, verbatim=True)
            else:
                column = replace(column, type=column.type or pa.string(), optional=True)
            columns.append(column)
        return replace(self, columns=columns)

    def rows(self) -> int:
        """Return the number of rows, which is exact for Parquet and an estimate otherwise."""
        return sum(map(sum, in_threads(self._parts, self.files)))

    def allowing_copies(self) -> "FileSet":
        return replace(self, files=list(in_threads(File.allowing_copies, self.files)))

    def shard(self, files: Iterable[File]) -> "FileShard":
        pieces = [(file, range(len(self._parts(file)))) for file in files]
        return FileShard(self.form, self.columns, pieces)

    def shards(self, workers: int) -> list["FileShard"]:
        """Split the rows evenly, in whole rounds of the workers, as each task has a fixed cost."""
        sizes = list(in_threads(self._parts, self.files))
        parts = [(number, k) for number, counts in enumerate(sizes) for k in range(len(counts))]
        rows = np.array([count for counts in sizes for count in counts], np.float64) + 1
        rounds = np.ceil(rows.sum() / (workers * SHARD_ROWS[1]))
        count = min(rounds * workers, np.ceil(rows.sum() / SHARD_ROWS[0]))
        owners = ((np.cumsum(rows) - rows / 2) * count // max(1, rows.sum())).tolist()
        shards = []
        for _, owned in itertools.groupby(zip(owners, parts), lambda pair: pair[0]):
            pieces, total = [], 0
            for number, group in itertools.groupby((part for _, part in owned), lambda p: p[0]):
                places = [k for _, k in group]
                pieces.append((self.files[number], range(places[0], places[-1] + 1)))
                total += sum(sizes[number][k] for k in places)
            shards.append(FileShard(self.form, self.columns, pieces, range(total)))
        return shards

    def _parts(self, file: File) -> list[int]:
        with file.reading():
            return self.form.parts(file)


@dataclass(frozen=True)
class FileShard(Shard):
    form: Format
    columns: Sequence[Column]
    pieces: Sequence[tuple[File, range]]
    rows: range = range(0)

    def preview(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        """Yield the first rows of a few runs of parts. Opening a part may read it all."""
        parts = [(file, range(k, k + 1)) for file, own in self.pieces for k in own]
        runs = max(1, min(len(parts) // PARTS_PER_PREVIEW, rows // LEAST_PREVIEWED_ROWS))
        for run in np.array_split(np.arange(len(parts)), runs):
            batches = replace(self, pieces=[parts[k] for k in run]).batches(columns)
            yield from first_rows(batches, -(-rows // runs))

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        by_name = {column.name: column for column in self.columns}
        for file, parts in self.pieces:
            with file.reading():
                yield from self._read(file, parts, [by_name[name] for name in columns])

    def _read(self, file: File, parts: range, columns: list[Column]) -> Iterator[pa.RecordBatch]:
        stored = [column for column in columns if column.name not in file.partition]
        for name in (each.name for each in columns if each.needs_spark and each not in stored):
            raise InputError(
                f"only Spark reads the times of the partition {name!r} in the session's time zone; "
                "pass the DataFrame of spark.read.format(...).load(path)"
            )
        constants = {
            column.name: partition_cell(column, file.partition[column.name])
            for column in columns
            if column.name in file.partition
        }
        names = [column.name for column in columns]
        notes = {each.name: {VERBATIM: ""} for each in stored if each.verbatim and not each.type}
        for rows, arrays in self.form.read(file, parts, stored):
            found = {name: pa.repeat(value, rows) for name, value in constants.items()}
            for column, cells in zip(stored, arrays):
                if column.path and cells is not None and not self.form.is_text:
                    cells = _field_of(cells, column)
                absent = cells is None
                found[column.name] = (
                    pa.nulls(rows, column.arrow_type) if absent else conformed(cells, column)
                )
            schema = pa.schema(pa.field(n, found[n].type, metadata=notes.get(n)) for n in names)
            yield pa.RecordBatch.from_arrays([found[name] for name in names], schema=schema)


def _field_of(struct: pa.Array, column: Column) -> pa.Array | None:
    if found := find_field(".".join(column.path[1:]), arrow_fields(struct), arrow_fields):
        return found[1]
    if column.optional or struct.null_count == len(struct):
        return None
    raise InputError(f"there is no field {column.name!r}")
