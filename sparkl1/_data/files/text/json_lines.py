"""Every engine reads JSON Lines with this code."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from sparkl1._data.columns import FieldPath, Kind, folded, kind_of
from sparkl1._data.files.column import Cells, Column
from sparkl1._data.files.file import File
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.files.text.cells import TextParser, guess_column, tidy
from sparkl1._data.files.text.unpacking import guesses_encoding, open_text, read_up_to
from sparkl1._data.files.widening import common_columns
from sparkl1._errors import InputError

CHUNK_BYTES = 1 << 20  # for a fit, the first chunk also names the columns
SAMPLE_VALUES = 500
_NATIVE: dict[Kind | None, pa.DataType] = {"number": pa.float64(), "boolean": pa.bool_()}


@dataclass(frozen=True)
class JsonLines:
    options: ReadOptions
    is_whole: bool  # the table is passed on, so every key is needed, with its own type

    is_text = True

    def describe(self, file: File) -> list[Column]:
        first = self._first_columns(file)
        if not self.is_whole:
            return first
        noted = {each.name: {"style": each.style, "fields": each.fields} for each in first}
        typed = common_columns(map(_typed_columns, self._chunks(file)))
        return [replace(each, **noted.get(each.name, {})) for each in typed]  # type: ignore[arg-type]

    def parts(self, file: File) -> list[int]:
        return [file.size // 200]

    def read(self, file: File, _: range, columns: Sequence[Column]) -> Iterator[Cells]:
        spelling = {folded(column.name): column.name for column in self._first_columns(file)}
        known, paths = set(spelling.values()), [each.path or (each.name,) for each in columns]
        paths = [(k if k in known else spelling.get(folded(k), k), *rest) for k, *rest in paths]
        options = replace(self.options, decimal=".")
        parse = TextParser(columns, options, None, guesses_encoding(file, options))
        # A struct may be wanted both whole and by its fields, and Arrow reads a key once.
        plain = {path: each for path, each in zip(paths, columns) if not each.path}
        fields = {path: each for path, each in zip(paths, columns) if each.path}
        for chunk in self._chunks(file):
            rows, found = self._values(chunk, plain)
            found |= self._values(chunk, fields)[1] if fields else {}
            yield parse(rows, [found[path] for path in paths])

    def _values(
        self, chunk: bytes, columns: Mapping[FieldPath, Column]
    ) -> tuple[int, dict[FieldPath, pa.Array]]:
        types = {path: self._read_as(each) for path, each in columns.items()}
        schema = pa.schema(_nested(types) or [("", pa.string())])
        strict = arrow_json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore")
        try:
            table = _read(chunk, strict)
        except pa.ArrowInvalid:
            # Mixed types, such as "NA" among numbers: the rules for text cells decide.
            records = _records(chunk)
            values = {path: [reduce(_member, path, own) for own in records] for path in columns}
            return len(records), {path: _cells(values[path], columns[path]) for path in columns}
        stored = {name: table[name].combine_chunks() for name in table.column_names}
        found = (
            reduce(pc.struct_field, ([k] for k in rest), stored[key]) for key, *rest in columns
        )
        return len(table), dict(zip(columns, found))

    def _read_as(self, column: Column) -> pa.DataType:
        if column.verbatim or self.options.null_values:  # which may name a number, such as -999
            return column.type or pa.string()
        return _NATIVE.get(column.kind, pa.string())

    def _first_columns(self, file: File) -> list[Column]:
        return self._columns_of(_records(next(self._chunks(file), b"")))

    def _columns_of(self, records: list[dict[str, Any]]) -> list[Column]:
        columns = []
        for name, values in _by_key(records).items():
            if any(isinstance(value, (list, dict)) for value in values):
                fields = self._columns_of([each for each in values if isinstance(each, dict)])
                columns.append(Column(name, "other", fields=tuple(fields)))
            else:
                text = pa.array(map(_text, values[:SAMPLE_VALUES]), pa.string())
                columns.append(guess_column(name, tidy(text, self.options.null_values)))
        return columns

    def _chunks(self, file: File) -> Iterator[bytes]:
        with open_text(file, self.options) as stream:
            rest = b""
            while more := read_up_to(stream, CHUNK_BYTES):
                lines, _, rest = (rest + more).rpartition(b"\n")
                if len(more) < CHUNK_BYTES:
                    lines, rest = lines + b"\n" + rest, b""
                if lines.strip():
                    yield lines
            if rest.strip():
                yield rest


def _read(chunk: bytes, parsing: Any = None) -> pa.Table:
    whole = arrow_json.ReadOptions(use_threads=False, block_size=len(chunk) + 1)
    return arrow_json.read_json(pa.BufferReader(chunk), whole, parsing)


def _nested(types: Mapping[FieldPath, pa.DataType]) -> list[tuple[str, pa.DataType]]:
    """Return the fields of a schema that has these types at these paths."""
    below: dict[str, dict[FieldPath, pa.DataType]] = {}
    for path, own in types.items():
        below.setdefault(path[0], {})[path[1:]] = own
    return [(k, own[()] if () in own else pa.struct(_nested(own))) for k, own in below.items()]


def _member(value: Any, key: str) -> Any:
    return value.get(key) if isinstance(value, dict) else None


def _typed_columns(chunk: bytes) -> list[Column]:
    """Infer each key's type. Mixed types, and text that Arrow takes for a time, become text."""
    types: dict[str, pa.DataType] = {}
    try:
        table = _read(chunk)
        types = dict(zip(table.column_names, table.schema.types))
    except pa.ArrowInvalid:
        for name, values in _by_key(_records(chunk)).items():
            types[name] = pa.string()
            with suppress(pa.ArrowException, OverflowError):
                types[name] = pa.array(values).type
    types = {k: pa.string() if "timestamp[" in str(each) else each for k, each in types.items()}
    return [Column(k, None if own == pa.null() else kind_of(own), own) for k, own in types.items()]


def _records(chunk: bytes) -> list[dict[str, Any]]:
    records = []
    for line in filter(bytes.strip, chunk.splitlines()):
        try:
            record = json.loads(line)
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise InputError(f"each line must be a JSON object, but one is {line[:60]!r}")
        records.append(record)
    return records


def _by_key(records: list[dict[str, Any]]) -> dict[str, list[Any]]:
    values: dict[str, list[Any]] = {}
    for record in records:
        for name, value in record.items():
            values.setdefault(name, []).append(value)
    return values


def _cells(values: list[Any], column: Column) -> pa.Array:
    if column.verbatim and column.type not in (None, pa.string()):
        return pa.array(values, column.type)
    return pa.array(map(_text, values), pa.string())


def _text(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)
