"""Workers read Parquet, ORC and Feather files by row group, stripe or record batch."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import pyarrow as pa

from sparkl1._data.columns import Traits, kind_of
from sparkl1._data.files.column import Cells, Column
from sparkl1._data.files.columnar.spark_footers import SparkFooter
from sparkl1._data.files.file import File
from sparkl1._data.files.widening import readable_type

BATCH_ROWS = 1 << 16
# Damaged doubles are still doubles. Older versions of pyarrow cannot check.
CHECKSUMS = {"page_checksum_verification": True} if pa.cpp_version_info.major >= 15 else {}


@lru_cache(maxsize=8)  # most files of a table are alike
def _columns(names: tuple[str, ...], types: tuple[pa.DataType, ...], pandas: bytes) -> list[Column]:
    traits, columns = Traits.of(pa.schema([], {b"pandas": pandas})), []
    for name, stored in zip(names, types):
        own = readable_type(stored, name in traits.categorical)
        column = Column(name, None if pa.types.is_null(own) else kind_of(own), own)
        if name in traits.index | traits.categorical:
            column = replace(column, role="index" if name in traits.index else "categorical")
        columns.append(column)
    return columns


def _describe(schema: pa.Schema, footer: SparkFooter) -> Sequence[Column]:
    pandas = (schema.metadata or {}).get(b"pandas", b"")
    columns = _columns(tuple(schema.names), tuple(schema.types), pandas)
    return [footer.marked(each) for each in columns]


def _own_names(columns: Sequence[Column], names: list[str]) -> list[str | None]:
    places = (column.place_in(names) for column in columns)
    return [None if place is None else names[place] for place in places]


def _present(names: Sequence[str | None]) -> list[str]:
    return list(dict.fromkeys(name for name in names if name is not None))


def _cells(batch: pa.RecordBatch, names: Sequence[str | None], footer: SparkFooter) -> Cells:
    cells = [None if name is None else footer.checked(name, batch.column(name)) for name in names]
    return Cells(len(batch), cells)


class Parquet:
    is_text = False

    def describe(self, file: File) -> Sequence[Column]:
        with self._open(file) as parquet:
            return _describe(parquet.schema_arrow, SparkFooter.of_parquet(parquet))

    def parts(self, file: File) -> list[int]:
        with self._open(file) as parquet:
            return [parquet.metadata.row_group(k).num_rows for k in range(parquet.num_row_groups)]

    def read(self, file: File, parts: range, columns: Sequence[Column]) -> Iterator[Cells]:
        with self._open(file) as parquet:
            names = _own_names(columns, parquet.schema_arrow.names)
            present, footer = _present(names), SparkFooter.of_parquet(parquet)
            for part in parts:
                for batch in parquet.iter_batches(BATCH_ROWS, [part], present, use_threads=False):
                    yield _cells(batch, names, footer)

    def _open(self, file: File) -> Any:
        from pyarrow.parquet import ParquetFile

        return ParquetFile(
            file.source(),
            pre_buffer=False,
            coerce_int96_timestamp_unit="us",  # Spark's times have a wider range than nanoseconds
            **CHECKSUMS,
        )


class Orc:
    """ORC stores timestamps in the writer's local time. Without Spark, they are read as UTC."""

    is_text = False

    def describe(self, file: File) -> Sequence[Column]:
        schema = self._open(file).schema
        return _describe(schema, SparkFooter.of_orc(schema))

    def parts(self, file: File) -> list[int]:
        orc = self._open(file)
        return [orc.nrows // orc.nstripes for _ in range(orc.nstripes)]

    def read(self, file: File, parts: range, columns: Sequence[Column]) -> Iterator[Cells]:
        orc = self._open(file)
        names = _own_names(columns, orc.schema.names)
        footer = SparkFooter.of_orc(orc.schema)
        present = _present(names) or orc.schema.names[:1]
        for part in parts:
            # A name with a dot would be taken for a nested field.
            stripe = orc.read_stripe(part, None if "." in "".join(present) else present)
            yield _cells(stripe, names, footer)

    def _open(self, file: File) -> Any:
        from pyarrow.orc import ORCFile

        return ORCFile(file.source())


class Feather:
    is_text = False

    def describe(self, file: File) -> Sequence[Column]:
        with file.open() as stream:
            return _describe(pa.ipc.open_file(stream).schema, SparkFooter({}, False))

    def parts(self, file: File) -> list[int]:
        with file.open() as stream:
            count = pa.ipc.open_file(stream).num_record_batches
        return [file.size // (100 * count) for _ in range(count)]

    def read(self, file: File, parts: range, columns: Sequence[Column]) -> Iterator[Cells]:
        with file.open() as stream:
            reader = pa.ipc.open_file(stream)
            names = _own_names(columns, reader.schema.names)
            for batch in map(reader.get_batch, parts):
                yield _cells(batch, names, SparkFooter({}, False))
