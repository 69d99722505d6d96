"""Workers read Parquet, ORC and Feather files by row group, stripe or record batch."""

from collections.abc import Collection, Iterator, Sequence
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


def _describe(
    schema: pa.Schema, footer: SparkFooter | None = None, for_spark: Collection[str] = ()
) -> Sequence[Column]:
    pandas = (schema.metadata or {}).get(b"pandas", b"")
    types = map(footer.type_of, schema.names, schema.types) if footer else schema.types
    columns = _columns(tuple(schema.names), tuple(types), pandas)
    return [replace(each, needs_spark=True) if each.name in for_spark else each for each in columns]


def _own_names(columns: Sequence[Column], names: list[str]) -> list[str | None]:
    places = (column.place_in(names) for column in columns)
    return [None if place is None else names[place] for place in places]


def _present(names: Sequence[str | None]) -> list[str]:
    return list(dict.fromkeys(name for name in names if name is not None))


class Parquet:
    is_text = False

    def describe(self, file: File) -> Sequence[Column]:
        with self._open(file) as parquet:
            schema, (footer, int96) = parquet.schema_arrow, self._footer(parquet)
            own = [f.name for f in schema if footer.needs_spark(f.type, f.name in int96)]
            return _describe(schema, footer, own)

    def parts(self, file: File) -> list[int]:
        with self._open(file) as parquet:
            return [parquet.metadata.row_group(k).num_rows for k in range(parquet.num_row_groups)]

    def read(self, file: File, parts: range, columns: Sequence[Column]) -> Iterator[Cells]:
        with self._open(file) as parquet:
            names = _own_names(columns, parquet.schema_arrow.names)
            present = _present(names)
            footer, int96 = self._footer(parquet)
            for part in parts:
                for batch in parquet.iter_batches(BATCH_ROWS, [part], present, use_threads=False):
                    cells = (
                        None if n is None else footer.cells(n, batch.column(n), n in int96)
                        for n in names
                    )
                    yield Cells(len(batch), list(cells))

    def _footer(self, parquet: Any) -> tuple[SparkFooter, set[str]]:
        """Return Spark's footer and, if it may use the Julian calendar, the INT96 columns."""
        footer = SparkFooter.of_parquet(parquet.metadata.metadata or {})
        stored = parquet.schema if footer.is_julian or footer.has_julian_int96 else ()
        return footer, {each.path for each in stored if each.physical_type == "INT96"}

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
        footer = SparkFooter.of_orc(schema)
        for_spark = [each.name for each in schema if footer.needs_spark(each.type)]
        return _describe(schema, footer, for_spark)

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
            cells = [None if n is None else footer.cells(n, stripe.column(n)) for n in names]
            yield Cells(len(stripe), cells)

    def _open(self, file: File) -> Any:
        from pyarrow.orc import ORCFile

        return ORCFile(file.source())


class Feather:
    is_text = False

    def describe(self, file: File) -> Sequence[Column]:
        with file.open() as stream:
            return _describe(pa.ipc.open_file(stream).schema)

    def parts(self, file: File) -> list[int]:
        with file.open() as stream:
            count = pa.ipc.open_file(stream).num_record_batches
        return [file.size // (100 * count) for _ in range(count)]

    def read(self, file: File, parts: range, columns: Sequence[Column]) -> Iterator[Cells]:
        with file.open() as stream:
            reader = pa.ipc.open_file(stream)
            names = _own_names(columns, reader.schema.names)
            for batch in map(reader.get_batch, parts):
                yield Cells(len(batch), [None if n is None else batch.column(n) for n in names])
