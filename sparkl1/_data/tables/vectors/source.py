"""This module presents vectors as a source of numbers, factors and sparse columns."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import MAX_COLUMNS, Schema, SparseColumns, Traits
from sparkl1._data.tables.memory import BATCH_ROWS, row_ranges
from sparkl1._data.tables.sources import Source
from sparkl1._data.tables.vectors.entries import Entries, read_entries
from sparkl1._data.tables.vectors.layout import VectorLayout
from sparkl1._data.tables.vectors.runs import RunsPass
from sparkl1._data.tables.vectors.sparse_parts import FEWEST_WIDE
from sparkl1._engines.base import Engine, Reader, Shard
from sparkl1._engines.local import LocalEngine
from sparkl1._engines.runner import PassLog
from sparkl1._errors import InputError
from sparkl1._numeric import Array

MANY_ZEROS = 30  # with fewer in the first vector, any runs are too short to pay for their passes
LONGEST_VECTOR = 1 << 21  # twice the largest factor; even an unused position has a coefficient


@dataclass(frozen=True)
class VectorSource(Source):
    """This source always supplies all the columns of its `layout`, the `others` and any cluster."""

    opener: Callable[[Reader, bool], Engine]  # on batches as `entries` describes them
    layout: VectorLayout
    others: Sequence[str]  # the label, and perhaps the weight
    schema: Schema
    log: PassLog  # of finding the layout

    @classmethod
    def of(
        cls,
        opener: Callable[[Reader, bool], Engine],
        name: str,
        size: int,
        zeros: int,
        others: Sequence[str],
        rest: Schema,
        penalised: bool,
    ) -> "VectorSource":
        """Build a source. A vector has about `zeros` zeros; `rest` describes the later columns."""
        if size > LONGEST_VECTOR:
            raise InputError(
                f"the vectors in column {name!r} have {size:,} positions; "
                f"the limit is {LONGEST_VECTOR:,}"
            )
        layout, log = VectorLayout(name, size, np.arange(size)), PassLog()
        if zeros >= MANY_ZEROS or size > MAX_COLUMNS or (penalised and size >= FEWEST_WIDE):
            with opener(partial(_read_entries, size, others), False) as engine:
                layout = VectorLayout.of(name, log.run(engine, RunsPass(size)), penalised)
        return cls(opener, layout, others, layout.schema + rest, log)

    @property
    def traits(self) -> Traits:
        return Traits(sparse=self._sparse)

    @cached_property
    def _sparse(self) -> dict[str, SparseColumns]:
        return self.layout.sparse

    def engine(self, columns: Sequence[str], reader: Reader, cache: bool) -> Engine:
        return self.opener(partial(_read, self.layout, self.others, reader), cache)


def _read_entries(
    size: int, others: Sequence[str], _: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[Entries]:
    return (read_entries(size, others, batch) for batch in batches)


def _read(
    layout: VectorLayout,
    others: Sequence[str],
    reader: Reader,
    first_row: int,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[Any]:
    return reader(first_row, layout.unfold(others, batches))


def of_matrix(matrix: Any, name: str, others: Mapping[str, Array], penalised: bool) -> VectorSource:
    """Wrap a SciPy sparse matrix as a source. `others` holds the label and any weight."""
    matrix = matrix.tocsr(copy=True)
    matrix.sum_duplicates()
    (rows, size), cells = matrix.shape, list(others.values())
    shards = [_Rows(matrix, cells, each) for each in row_ranges(rows)]
    rest: Schema = [(each, "number") for each in others]
    opener = partial(LocalEngine, shards, ())
    zeros = size - matrix.nnz // rows
    return VectorSource.of(opener, name, size, zeros, list(others), rest, penalised)


@dataclass(frozen=True)
class _Rows(Shard):
    matrix: Any
    others: Sequence[Array]
    rows: range

    is_in_memory = True

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        for start in self.rows[::BATCH_ROWS]:
            own = slice(start, min(start + BATCH_ROWS, self.rows.stop))
            count, size = (part := self.matrix[own]).shape
            entries = part.indices, part.data
            lists = (pa.LargeListArray.from_arrays(part.indptr, each) for each in entries)
            arrays = [np.full(count, size), *lists, *(each[own] for each in self.others)]
            yield pa.record_batch(arrays, [str(place) for place in range(len(arrays))])
