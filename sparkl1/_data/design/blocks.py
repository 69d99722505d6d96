"""Turn record batches into blocks: check numbers, encode levels, and drop incomplete rows."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import as_numbers
from sparkl1._data.design.request import Design
from sparkl1._data.design.spellings import Spellings
from sparkl1._data.design.terms import SparseTerm
from sparkl1._data.sparse_cells import largest_values, to_table
from sparkl1._errors import InputError, NewLevelError
from sparkl1._linalg.matrix import Matrix
from sparkl1._numeric import Array, Indices, Mask
from sparkl1._passes.block import Block

# Threads wait for the interpreter lock if blocks are smaller. Short batches, such as Spark's, are
# joined, but to only a fraction of a block, which stays in cache.
BLOCK_CELLS, MOST_ROWS, JOINED_SHARE = 1 << 21, 1 << 17, 0.2
LARGEST_BLOCK_CELLS = 1 << 24
ROWS_PER_LEVEL = 3
SPARSE_CELLS = 32  # assumed in a row, for each sparse term
JOINED_BYTES = 512 << 20
LARGEST = 1e100  # so that products of two cells, summed over any number of rows, are finite


def read_blocks(
    design: Design, first_row: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[Block]:
    return itertools.starmap(Encoder(design).block, stretches(design, first_row, batches))


def stretches(
    design: Design, first_row: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Yield the rows of each block, after the number of its first. Factors are hashed only here."""
    width = len(design.names) + len(design.coded) + SPARSE_CELLS * len(design.sparse)
    # A block costs time for each level as well as for each row, so it should have more rows.
    least = min(ROWS_PER_LEVEL * design.levels, LARGEST_BLOCK_CELLS // width)
    usual = max(least, int(np.clip(BLOCK_CELLS // width, 2048, MOST_ROWS)))
    factors = design.factor_columns
    for batch in joined(batches, max(3 * least // 4, int(JOINED_SHARE * usual))):
        if factors:
            batch = with_dictionaries(batch, factors)
        # An odd multiple of 64 rows, since columns a power of two apart collide in cache.
        step = 64 * (-(-len(batch) // (64 * max(1, round(len(batch) / usual)))) | 1)
        for start in range(0, len(batch), step):
            yield first_row + start, batch.slice(start, step)
        first_row += len(batch)


def joined(batches: Iterable[pa.RecordBatch], least: int) -> Iterator[pa.RecordBatch]:
    """Join batches until they have `least` rows, unless their types differ or they are too wide."""
    waiting: list[pa.RecordBatch] = []
    rows = size = 0
    for batch in filter(len, batches):
        if waiting and batch.schema != waiting[0].schema:
            yield from _as_one(waiting)
            waiting, rows, size = [], 0, 0
        waiting.append(batch)
        if (rows := rows + len(batch)) >= least or (size := size + batch.nbytes) >= JOINED_BYTES:
            yield from _as_one(waiting)
            waiting, rows, size = [], 0, 0
    yield from _as_one(waiting)


def _as_one(batches: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
    if len(batches) > 1:
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):  # some dictionaries cannot
            return pa.Table.from_batches(batches).combine_chunks().to_batches()
    return batches


def with_dictionaries(batch: pa.RecordBatch, places: Collection[int]) -> pa.RecordBatch:
    columns, fields = batch.columns, list(batch.schema)
    for place in places:
        if pa.types.is_integer(kind := columns[place].type) or str(kind).endswith("string"):
            columns[place] = columns[place].dictionary_encode()
            fields[place] = fields[place].with_type(columns[place].type)
    return pa.RecordBatch.from_arrays(columns, schema=pa.schema(fields))


class Encoder:
    """An encoder makes blocks of a design. Its table has a block's dense columns first."""

    def __init__(self, design: Design) -> None:
        self.design, terms, self.dummies = design, design.terms, design.dummies
        self.spellings = {
            k: Spellings(t.levels) for k, t in enumerate(terms) if t.levels is not None
        }
        self.dense, start = len(design.names), int(design.intercept)
        self.rows: list[int] = []  # of each term in the table
        spare = itertools.count(self.dense)
        for place, term in enumerate(terms):
            is_number = term.levels is None and not isinstance(term, SparseTerm)
            is_dense = is_number and place < len(design.features + design.labels)
            self.rows.append(start if is_dense else next(spare))
            start += term.width * (is_dense or term in self.dummies)
        self.height = next(spare)

    def block(self, identity: int, batch: pa.RecordBatch) -> Block:
        design, cells = self.design, self.design.cells(batch).columns
        table, kept, gaps = self._complete(self._table(cells))
        dropped, weights = len(batch) - table.shape[1], None
        if design.weight:
            row = self.rows[len(design.features + design.labels)]
            if (table[row] < 0).any():
                name = design.weight.name
                raise InputError(f"weight column {name!r} holds {table[row].min()}: below zero")
            if not table[row].all():
                table, kept = _only(table[row] > 0, table, kept)
            weights = table[row]
        for place in self.spellings:
            if table[self.rows[place]].min(initial=0) < 0:
                name = design.features[place].name
                raise NewLevelError(f"the data changed: column {name!r} has a new level")
        codes = tuple(table[self.rows[place]].astype(np.intp) for place in design.coded)
        pairs = zip(design.features, cells)
        sparse = (to_table(own, t.width, kept) for t, own in pairs if isinstance(t, SparseTerm))
        return Block.of(
            Matrix(table[: self.dense], codes, design.sizes, tuple(sparse)),
            weights,
            identity,
            dropped=dropped,
            weightless=len(batch) - dropped - table.shape[1],
            gaps=gaps,
            clusters=table[-len(design.clusters) :] if design.clusters else None,
        )

    def _table(self, columns: list[pa.Array]) -> Array:
        table: Array = np.empty((self.height, len(columns[0])))
        table[: self.design.intercept] = 1
        for place, (term, row, cells) in enumerate(zip(self.design.terms, self.rows, columns)):
            if isinstance(term, SparseTerm):
                table[row] = largest_values(cells)
            elif term.levels is None:
                table[row] = as_numbers(cells, term.name)
            else:
                table[row] = self.spellings[place].places_of(cells)
                if span := self.dummies.get(term):
                    table[span] = (
                        table[row] == np.arange(term.has_reference, len(term.levels))[:, None]
                    )
        return table

    def _complete(self, table: Array) -> tuple[Array, Indices, Counter[str]]:
        """Drop the rows with gaps. Return also the others' numbers, if wanted, and the gaps."""
        kept: Indices = np.arange(table.shape[1] * bool(self.design.sparse))
        with np.errstate(over="ignore", invalid="ignore"):
            if np.vdot(table, table) < LARGEST**2:
                return table, kept, Counter()
        missing = _missing_cells(self.design, table[self.rows])
        gaps = +Counter(dict(zip(self.design.titles, missing.sum(axis=1).tolist())))
        return *_only(~missing.any(axis=0), table, kept), gaps


def _only(chosen: Any, table: Array, numbers: Indices) -> tuple[Array, Indices]:
    """Keep the chosen rows of a block's table, and their numbers if those are wanted."""
    return table.compress(chosen, axis=1), numbers[chosen] if len(numbers) else numbers


def _missing_cells(design: Design, table: Array) -> Mask:
    missing = np.isnan(table)
    if not design.drop_missing and missing.any():
        name = design.titles[int(missing.any(axis=1).argmax())]
        raise InputError(f"column {name!r} has a missing value, and `missing` is 'error'")
    if (huge := np.abs(table) > LARGEST).any():
        name, value = design.titles[int(huge.any(axis=1).argmax())], table[huge][0]
        cause = "infinity" if np.isinf(value) else f"{value:g}, beyond the limit of {LARGEST:g}"
        raise InputError(f"column {name!r} holds {cause}; replace it or drop the row")
    return missing
