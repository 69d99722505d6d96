"""This module merges the columns of many files, whose names and types may differ."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import Kind, folded, kind_of
from sparkl1._data.files.column import Column
from sparkl1._errors import InputError

_WIDER_KINDS: dict[frozenset[Kind | None], Kind] = {
    frozenset(["date", "timestamp"]): "timestamp",
    frozenset(["boolean", "number"]): "number",
}

_VIEWS = ("string_view", "binary_view")


def common_columns(described: Iterable[Sequence[Column]]) -> list[Column]:
    columns: list[Column] = []
    for own in dict.fromkeys(map(tuple, described)):
        places = {folded(column.name): place for place, column in enumerate(columns)}
        exact = {column.name: place for place, column in enumerate(columns)}
        for column in own:
            place = exact.get(column.name, places.get(folded(column.name)))
            if place is None:
                columns.append(column)
            else:
                columns[place] = _wider(columns[place], column)
    return [replace(column, kind=column.kind or "number") for column in columns]


def conformed(cells: pa.Array, column: Column) -> pa.Array:
    """Convert one file's cells to the type that all the files share."""
    cells = readable(cells, column.role == "categorical")
    if column.type is not None and cells.type != column.type:
        cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
        if cells.null_count == len(cells):
            return pa.nulls(len(cells), column.type)
        try:
            return cells.cast(column.type)
        except pa.ArrowInvalid as error:
            shared = f"column {column.name!r} does not fit {column.type}, its type in other files"
            raise InputError(f"{shared}: {error}") from None
    if column.type is None and (kind := kind_of(cells.type)) != column.kind:
        times = {kind, column.kind} & {"date", "timestamp"}
        if times and "text" not in (kind, column.kind) and cells.null_count < len(cells):
            raise InputError(f"column {column.name!r} is a {kind} here, a {column.kind} elsewhere")
    return cells


def _wider(first: Column, second: Column) -> Column:
    """Merge two columns. Text yields to any other kind, so that a stray word is an error."""
    if first.kind is None or second.kind is None:
        return replace(second, name=first.name) if first.kind is None else first
    kind = _WIDER_KINDS.get(frozenset([first.kind, second.kind]))
    kind = kind or (second.kind if first.kind == "text" else first.kind)
    shared = first.type and second.type and _wider_type(first.type, second.type)
    style, needs_spark = first.style & second.style, first.needs_spark or second.needs_spark
    wider = replace(first, kind=kind, type=shared, style=style, needs_spark=needs_spark)
    return replace(wider, fields=tuple(common_columns([first.fields, second.fields])))


def _wider_type(first: pa.DataType, second: pa.DataType) -> pa.DataType | None:
    if first == second:
        return first
    types = [plain(first), plain(second)]
    kinds = set(map(kind_of, types))
    if kinds == {"boolean", "number"}:
        return next(each for each in types if kind_of(each) == "number")
    if kinds <= {"date", "timestamp"} and "timestamp" in kinds:
        times = [each for each in types if kind_of(each) == "timestamp"]
        unit = max((each.unit for each in times), key=["s", "ms", "us", "ns"].index)
        zones = {each.tz for each in times}
        return pa.timestamp(unit, zones.pop() if len(zones) == 1 else "UTC")
    try:
        schemas = [pa.schema([("", each)]) for each in types]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError):
        return None


def plain(arrow_type: pa.DataType) -> pa.DataType:
    return arrow_type.value_type if pa.types.is_dictionary(arrow_type) else arrow_type


def readable(cells: Any, is_categorical: bool) -> Any:
    """Convert Arrow views, and saved Categoricals of intervals, periods or durations, to text."""
    if (wanted := readable_type(cells.type, is_categorical)) == cells.type:
        return cells
    if isinstance(cells, pa.ChunkedArray):
        return pa.chunked_array([readable(each, is_categorical) for each in cells.chunks], wanted)
    if pa.types.is_dictionary(cells.type):
        return pc.take(readable(cells.dictionary, is_categorical), cells.indices)
    if str(cells.type) in _VIEWS:
        return cells.cast(wanted)
    import pandas as pd

    codes, distinct = pd.factorize(cells.to_pandas())
    return pa.array(map(str, distinct), wanted).take(pa.array(codes, mask=codes < 0))


def readable_type(arrow_type: pa.DataType, is_categorical: bool) -> pa.DataType:
    values = plain(arrow_type)
    is_pandas_own = getattr(values, "extension_name", "").startswith("pandas.")
    has_names = is_categorical and (is_pandas_own or pa.types.is_duration(values))
    return pa.large_string() if has_names or str(values) in _VIEWS else arrow_type
