"""This module splits pandas, Polars and Arrow tables into shards without copying their numbers."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import Kind, Schema, Traits, folded, kind_of, stray_words
from sparkl1._data.fields import arrow_fields, find_fields, with_structs
from sparkl1._data.files.widening import readable
from sparkl1._data.tables.kinds import is_pandas, is_polars
from sparkl1._engines.base import Shard
from sparkl1._numeric import Indices, stream

BATCH_ROWS = 1 << 17
SHARD_ROWS = 1 << 17
MAX_SHARDS = 32
_NAMED_AS_PRINTED = ("interval", "period", "timedelta64", "time", "mixed", "mixed-integer", "bytes")


class MemoryTable:
    """This table holds pandas' plain numbers as NumPy arrays, and other columns as Arrow arrays.

    The fields of structs among the `used` names become columns. The other columns are converted
    only if `with_others` is true, and otherwise have the kind "other".
    """

    def __init__(self, data: Any, used: Sequence[str] = (), with_others: bool = True) -> None:
        is_arrow = not (is_pandas(data) or is_polars(data))
        names = data.schema.names if is_arrow else [str(name) for name in data.columns]
        wanted = set(map(folded, names)) if with_others else with_structs(used)
        places = [place for place, name in enumerate(names) if folded(name) in wanted]
        if is_pandas(data):
            self.traits, arrays = _of_pandas(data, names, places)
        else:
            if is_polars(data):
                columns = [_from_polars(data.to_series(place)) for place in places]
                self.traits = Traits.of(pa.table(columns, [names[k] for k in places]).schema)
            else:
                columns, self.traits = [data.column(k) for k in places], Traits.of(data.schema)
            factors = (names[place] in self.traits.categorical for place in places)
            arrays = list(map(readable, columns, factors))
        self.rows, found = len(data), dict(zip(places, arrays))
        self.arrays: list[Any] = [found.get(place) for place in range(len(names))]
        if fields := find_fields(used, dict(zip(names, self.arrays)), arrow_fields):
            names = [*names, *map(".".join, fields)]
            self.arrays += [readable(each, False) for each in fields.values()]
            self.traits = replace(self.traits, fields=list(fields))
        self.schema: Schema = [(name, _kind(array)) for name, array in zip(names, self.arrays)]

    def expecting(self, used: Schema) -> "MemoryTable":
        """Give the expected kind to each column that has no value to show its own."""
        kinds, table = {folded(name): kind for name, kind in used}, copy.copy(self)
        table.schema = list(self.schema)
        for place, ((name, kind), cells) in enumerate(zip(self.schema, self.arrays)):
            wanted = kinds.get(folded(name))
            if kind == "number" and wanted not in (None, "number", "text") and _is_void(cells):
                table.schema[place] = name, wanted or kind
        return table

    def taken(self, rows: Indices) -> "MemoryTable":
        table = copy.copy(self)
        table.rows = len(rows)
        table.arrays = [None if each is None else each.take(rows) for each in self.arrays]
        return table

    def shards(self) -> list["MemoryShard"]:
        return [MemoryShard(self, each) for each in row_ranges(self.rows)]


def row_ranges(rows: int) -> list[range]:
    step = max(SHARD_ROWS, -(-rows // (MAX_SHARDS * BATCH_ROWS)) * BATCH_ROWS)
    return [range(start, min(start + step, rows)) for start in range(0, rows, step)]


@dataclass(frozen=True)
class MemoryShard(Shard):
    table: MemoryTable
    rows: range

    is_in_memory = is_random = True

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        arrays = self._arrays(columns)
        for part in self._parts():
            yield pa.RecordBatch.from_arrays([_contiguous(a[part]) for a in arrays], list(columns))

    def preview(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        """Draw the rows at random, since any row is as cheap to reach as the first."""
        arrays, share = self._arrays(columns), min(1, rows / len(self.rows))
        for part in self._parts():
            count, rng = part.stop - part.start, stream(5, part.start)
            chosen = np.sort(rng.choice(count, round(share * count), replace=False))
            own = (a[part] if isinstance(a, np.ndarray) else _contiguous(a[part]) for a in arrays)
            yield pa.RecordBatch.from_arrays([_taken(a, chosen) for a in own], list(columns))

    def _arrays(self, columns: Sequence[str]) -> list[Any]:
        by_name = dict(zip((name for name, _ in self.table.schema), self.table.arrays))
        return [by_name[name] for name in columns]

    def _parts(self) -> list[slice]:
        return [slice(k, min(k + BATCH_ROWS, self.rows.stop)) for k in self.rows[::BATCH_ROWS]]


def _taken(cells: Any, rows: Indices) -> pa.Array:
    return _contiguous(cells[rows]) if isinstance(cells, np.ndarray) else cells.take(rows)


def _contiguous(cells: Any) -> pa.Array:
    if isinstance(cells, np.ndarray):
        dtype = np.float64 if cells.dtype.kind == "f" else None
        return pa.array(np.ascontiguousarray(cells, dtype))
    if isinstance(cells, pa.ChunkedArray):
        return cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    return cells


def _from_polars(series: Any) -> Any:
    """Convert a Polars series to Arrow. 128-bit integers, which Arrow lacks, become floats."""
    return (series.cast(float) if str(series.dtype).endswith("Int128") else series).to_arrow()


def _of_pandas(data: Any, names: list[str], places: list[int]) -> tuple[Traits, list[Any]]:
    columns = [series for _, series in data.items()]
    arrays, types = [_from_pandas(columns[place]) for place in places], {}
    for place, cells in zip(places, arrays):
        if not isinstance(cells, np.ndarray):
            own = str(columns[place].dtype)
            types[names[place]] = str(cells.type) if own == "object" else own
    factors = frozenset(name for name in types if types[name] == "category")
    return Traits(factors, types=types), arrays


def _from_pandas(series: Any) -> Any:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiu":
        return series.to_numpy()
    if hasattr(series.dtype, "fill_value"):  # sparse
        return _from_pandas(series.sparse.to_dense())
    if series.dtype == "category" and series.cat.categories.inferred_type in _NAMED_AS_PRINTED:
        codes = series.cat.codes.to_numpy()
        names = pa.array(map(str, series.cat.categories), pa.string())
        return pa.DictionaryArray.from_arrays(codes, names, mask=codes < 0, ordered=True)
    if series.dtype == "category" and not series.cat.categories.is_monotonic_increasing:
        series = series.cat.as_ordered()  # the user has chosen their order
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # mixed objects
        return pa.array(series.astype(str).astype(object).where(series.notna(), None), pa.string())


def _is_void(cells: Any) -> bool:
    missing = np.isnan(cells).sum() if isinstance(cells, np.ndarray) else cells.null_count
    return missing == len(cells)


def _kind(cells: Any) -> Kind:
    """Return a column's kind. Numerals with a few words among them count as faulty numbers."""
    if cells is None or isinstance(cells, np.ndarray):
        return "other" if cells is None else "number"
    kind = kind_of(cells.type)
    if kind != "text" or pa.types.is_dictionary(cells.type) or "binary" in str(cells.type):
        return kind
    if stray_words([cell for cell in cells[:200].to_pylist() if cell]) is None:
        return kind
    distinct = cells.cast(pa.large_string()).drop_null().unique()[:100_000].to_pylist()
    return "number" if stray_words(distinct) else kind
