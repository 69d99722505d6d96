"""Every engine reads JSON Lines with this code."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from sparkl1._data.columns import FieldPath, folded, kind_of
from sparkl1._data.files.column import ARROW_TYPES, Cells, Column
from sparkl1._data.files.file import File
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.files.text.cells import TextParser, guess_column, tidy
from sparkl1._data.files.text.rows import whole_lines
from sparkl1._data.files.text.unpacking import open_text
from sparkl1._data.files.widening import common_columns
from sparkl1._errors import InputError

SAMPLE_BYTES, SAMPLE_VALUES = 1 << 20, 500
LONG_INTEGER = pa.decimal128(38, 0)  # for such IDs as unsigned hashes
Records = Sequence[dict[str, Any]]


@dataclass(frozen=True)
class JsonLines:
    options: ReadOptions
    expected: Sequence[str]
    is_whole: bool  # the table is passed on, so every key is needed, with its own type

    is_text = True

    def describe(self, file: File) -> list[Column]:
        first = self._columns_of(records := self._first_records(file))
        if not self.is_whole:
            return first
        noted: dict[str, Any] = {
            each.name: {"style": each.style, "fields": each.fields} for each in first
        }
        for name in (k for k in noted if _integer_type(_values(records, (k,))) == LONG_INTEGER):
            noted[name] = {"type": LONG_INTEGER}
        typed = common_columns(map(_typed_columns, self._chunks(file)))
        return [replace(each, **noted.get(each.name, {})) for each in typed]

    def parts(self, file: File) -> list[int]:
        return [file.size // 200]

    def read(self, file: File, _: range, columns: Sequence[Column]) -> Iterator[Cells]:
        records = self._first_records(file)
        known = {key for record in records for key in record}
        spelling, paths = {folded(k): k for k in known}, [k.path or (k.name,) for k in columns]
        paths = [(k if k in known else spelling.get(folded(k), k), *rest) for k, *rest in paths]
        types = {path: _stored_type(own, path, records) for path, own in zip(paths, columns)}
        schema = pa.schema(_nested(types) or [("", pa.string())])
        parse = TextParser(columns, self.options, ["."] * len(columns), quotes_text=True)

        def cells(table: pa.Table, path: FieldPath, column: Column) -> pa.Array:
            own = reduce(pc.struct_field, ([k] for k in path[1:]), table[path[0]].combine_chunks())
            is_as_text = column.kind == "text" or "null_values" in self.options
            return own.cast(pa.string()) if is_as_text and not column.verbatim else own

        for table in (_read(chunk, schema) for chunk in self._chunks(file)):
            yield parse(len(table), [cells(table, *each) for each in zip(paths, columns)])

    def _columns_of(self, records: Records) -> list[Column]:
        columns = []
        for name in dict.fromkeys(key for record in records for key in record):
            values = [each[name] for each in records if each.get(name) is not None][:SAMPLE_VALUES]
            if any(isinstance(value, (list, dict)) for value in values):
                fields = self._columns_of([each for each in values if isinstance(each, dict)])
                columns.append(Column(name, "other", fields=tuple(fields)))
            else:
                text = pa.array(map(str, values), pa.string())
                columns.append(guess_column(name, tidy(text, self.options.get("null_values"))))
        return columns

    def _first_records(self, file: File) -> Records:
        """Return the first records, and the first ones of each expected key that they lack."""
        chunk = next(self._chunks(file), b"")
        lines = chunk[: chunk.find(b"\n", SAMPLE_BYTES) + 1 or None].splitlines()
        records = list(map(_record, filter(bytes.strip, lines)))
        known = set(map(folded, set(file.partition).union(*records)))
        for name in (k for k in self.expected if not known & {folded(k), folded(k.split(".")[0])}):
            key = f'"{name}"'.encode()
            lines = next((each for each in self._chunks(file) if key in each), b"").splitlines()
            records += map(_record, [each for each in lines if key in each][:SAMPLE_VALUES])
        return records

    def _chunks(self, file: File) -> Iterator[bytes]:
        with open_text(file, self.options) as stream:
            yield from filter(bytes.strip, whole_lines(stream))


def _record(line: bytes) -> dict[str, Any]:
    try:
        if isinstance(record := json.loads(line.decode(errors="replace")), dict):
            return record
    except (ValueError, RecursionError):
        line.decode()  # if that is the cause, it has an error of its own
    raise InputError(f"each line must be a JSON object in UTF-8, but one is {line[:60]!r}")


def _read(chunk: bytes, schema: pa.Schema | None = None) -> pa.Table:
    others = "infer" if schema is None else "ignore"
    try:
        return arrow_json.read_json(
            pa.BufferReader(chunk),
            arrow_json.ReadOptions(use_threads=False, block_size=len(chunk) + 1),
            arrow_json.ParseOptions(explicit_schema=schema, unexpected_field_behavior=others),
        )
    except pa.ArrowInvalid as error:
        raise InputError(
            f"{error}. Each line must be an object, and each key must keep one type; if one mixes "
            "them, pass spark.read.json(path) or pandas.read_json(path, lines=True)"
        ) from None


def _stored_type(column: Column, path: FieldPath, records: Records) -> pa.DataType:
    if column.verbatim:
        return column.type or pa.string()
    found = set(map(type, values := _values(records, path)))
    if found & {int, float}:  # a double would round a long ID
        return (_integer_type(values) if column.kind == "text" else None) or pa.float64()
    if bool in found:
        return pa.bool_()
    is_native = column.kind in ("number", "boolean") and str not in found
    return ARROW_TYPES[column.kind or "number"] if is_native else pa.string()


def _values(values: Sequence[Any], path: FieldPath) -> Sequence[Any]:
    for key in path:
        values = [each.get(key) for each in values if isinstance(each, dict)]
    return values


def _integer_type(values: Sequence[Any]) -> pa.DataType | None:
    if not all(isinstance(each, int | None) for each in values):
        return None
    return LONG_INTEGER if any(abs(each or 0) >> 63 for each in values) else pa.int64()


def _nested(types: Mapping[FieldPath, pa.DataType]) -> list[tuple[str, pa.DataType]]:
    """Return the fields of a schema that has these types at these paths."""
    below: dict[str, dict[FieldPath, pa.DataType]] = {}
    for path, own in types.items():
        below.setdefault(path[0], {})[path[1:]] = own
    return [(k, own[()] if () in own else pa.struct(_nested(own))) for k, own in below.items()]


def _typed_columns(chunk: bytes) -> list[Column]:
    types = {each.name: _without_times(each.type) for each in _read(chunk).schema}
    return [Column(k, None if own == pa.null() else kind_of(own), own) for k, own in types.items()]


def _without_times(own: pa.DataType) -> pa.DataType:
    """Keep as text what Arrow takes for a time, which would lose its zone."""
    if pa.types.is_struct(own):
        return pa.struct([(each.name, _without_times(each.type)) for each in own])
    if pa.types.is_list(own):
        return pa.list_(_without_times(own.value_type))
    return pa.string() if pa.types.is_timestamp(own) else own
