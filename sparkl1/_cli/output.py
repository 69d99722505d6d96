"""Write a result table in the format that its name says, so that it appears whole or not at all."""

import io
import itertools
import lzma
import os
import re
from collections.abc import Iterator
from csv import writer as rows_writer
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import pyarrow as pa

from sparkl1._cli.numbers import typed_batches, typed_frame
from sparkl1._cli.spreadsheets import without_formulas, write_workbook
from sparkl1._data.files.listing.location import SUFFIXES
from sparkl1._data.files.widening import plain
from sparkl1._data.tables.sessions import is_spark_frame
from sparkl1._errors import InputError
from sparkl1._results.storage.replacing import writing_file

_COMPRESSIONS = {"gz": "gzip", "bz2": "bz2", "zst": "zstd", "xz": "xz", "snappy": "snappy"}
# Each format that can be written, with its compressions.
_AS_FILE = {
    "csv": ("gzip", "bz2", "zstd", "xz"),
    "parquet": ("gzip", "zstd", "snappy"),
    "feather": (),
    "xlsx": (),
}
_AS_FOLDER = {
    **dict.fromkeys(["csv", "json"], ("gzip", "bz2")),
    "parquet": ("gzip", "zstd", "snappy"),
    "orc": ("zstd", "snappy"),
}
_OTHER_FORMATS = re.compile(
    "xlsm|xls|ods|zip|7z|tar|tgz|lz4|br|txt|psv|tab|xml|html"
    "|avro|delta|dta|sav|sas7bdat|rds|pkl|pickle|h5|db|sqlite"
)


@dataclass(frozen=True)
class TableOutput:
    path: str
    form: str
    compression: str | None
    delimiter: str
    is_folder: bool  # that Spark writes

    @classmethod
    def named(cls, path: str, is_folder: bool) -> "TableOutput":
        """Infer the format from the name. The default, Parquet, compresses inside: a.gz.parquet."""
        _, *suffixes = os.path.basename(path.rstrip("/")).lower().split(".")
        is_compressed = bool(suffixes) and suffixes[-1] in _COMPRESSIONS
        outer = _COMPRESSIONS[suffixes.pop()] if is_compressed else None
        *_, before, last = "", "", *suffixes
        form = "xlsx" if last == "xlsx" else SUFFIXES.get(last, "parquet")
        is_text = form in ("csv", "json")
        compression = outer if is_text else _COMPRESSIONS.get(before)
        offered = (_AS_FOLDER if is_folder else _AS_FILE).get(form)
        unknown = _OTHER_FORMATS.fullmatch(last) or (outer and not is_text)
        if unknown or offered is None or compression not in (None, *offered):
            raise InputError(
                f"{path} cannot be written as its name says, {'by' if is_folder else 'without'} "
                "Spark; use .parquet, .csv, .tsv or .csv.gz"
            )
        if form == "xlsx" and not find_spec("openpyxl"):
            raise InputError("a workbook needs openpyxl: install sparkl1 with the extra `excel`")
        return cls(path, form, compression, "\t" if last == "tsv" else ",", is_folder)

    def write_report(self, table: Any, spark: Any) -> None:
        """Write a table for people to open. The rows of their own data are written as they came."""
        self.write(without_formulas(table) if self.form == "csv" else table, spark)

    def write(self, table: Any, spark: Any) -> None:
        if self.is_folder:
            self._write_frame(table if is_spark_frame(table) else _as_frame(spark, table))
            return
        with writing_file(self.path, spark) as name:
            batches = iter(table.to_batches()) if isinstance(table, pa.Table) else table
            self._write_batches(batches, name)

    def _write_frame(self, frame: Any) -> None:
        from sparkl1._results.storage.spark_writing import write_frame

        options: dict[str, Any] = {}
        if self.form == "csv":
            keep = {"ignoreLeadingWhiteSpace": False, "ignoreTrailingWhiteSpace": False}
            options = {
                "header": True,
                "sep": self.delimiter,
                "escape": '"',
                "lineSep": "\n",
                **keep,
            }
        if self.compression or self.form in ("csv", "json"):  # whatever Hadoop's settings say
            options["compression"] = (self.compression or "none").replace("bz2", "bzip2")
        written = frame if self.form == "csv" else typed_frame(frame)
        write_frame(written, self.path, self.form, options)

    def _write_batches(self, batches: Iterator[pa.RecordBatch], path: str) -> None:
        schema, batches = _peeked(batches)
        if self.form != "csv":
            schema, batches = _peeked(typed_batches(batches, schema))
        if self.form == "xlsx":
            write_workbook(schema.names, batches, path)
            return
        if self.form == "feather":  # it cannot change a dictionary between batches
            schema = pa.schema((field.name, plain(field.type)) for field in schema)
        with self._sink(path) as sink, self._writer(sink, schema) as writer:
            for batch in batches:
                writer.write_table(pa.Table.from_batches([batch]).cast(schema))

    def _sink(self, path: str) -> Any:
        if self.compression == "xz":
            return lzma.open(path, "wb")
        return pa.output_stream(path, compression=self.compression if self.form == "csv" else None)

    def _writer(self, sink: Any, schema: pa.Schema) -> Any:
        from pyarrow import csv, parquet

        if self.form == "parquet":
            return parquet.ParquetWriter(sink, schema, compression=self.compression or "snappy")
        if self.form == "feather":
            return pa.ipc.new_file(sink, schema)
        for field in filter(_is_compound, schema):
            raise InputError(
                f"a CSV cannot hold column {field.name!r}, a {field.type}; use .parquet"
            )
        # Arrow would quote the header, and so mark every NA below it as text, as R does.
        header = io.StringIO()
        rows_writer(header, delimiter=self.delimiter).writerow(schema.names)
        sink.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
        options = csv.WriteOptions(include_header=False, delimiter=self.delimiter)
        return csv.CSVWriter(sink, schema, write_options=options)


def _as_frame(spark: Any, table: pa.Table) -> Any:
    from sparkl1._data.tables.spark_frames import from_arrow

    return from_arrow(spark, table)


def _is_compound(field: pa.Field) -> bool:
    return pa.types.is_nested(field.type) or isinstance(field.type, pa.BaseExtensionType)


def _peeked(batches: Iterator[pa.RecordBatch]) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    if (first := next(batches, None)) is None:
        raise InputError("there are no rows in the input")
    return first.schema, itertools.chain([first], batches)
