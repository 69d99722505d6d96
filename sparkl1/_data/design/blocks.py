"""Turn record batches into blocks: check numbers, encode levels, and drop incomplete rows."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import as_numbers
from sparkl1._data.design.request import Design
from sparkl1._data.design.spellings import Spellings, as_levels
from sparkl1._data.design.terms import SparseTerm, Term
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
LARGEST = 1e100  # so that products of two cells, summed over any number of rows, are finite


def read_blocks(
    design: Design, first_row: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[Block]:
    width, identity = len(design.names) + len(design.coded), first_row
    width += SPARSE_CELLS * len(design.sparse)
    # A block costs time for each level as well as for each row, so it should have more rows.
    least = min(ROWS_PER_LEVEL * design.levels, LARGEST_BLOCK_CELLS // width)
    usual = max(least, int(np.clip(BLOCK_CELLS // width, 2048, MOST_ROWS)))
    terms = enumerate(design.features)
    levels = {place: Spellings(term.levels) for place, term in terms if term.levels is not None}
    for cells in _columns(design, batches, max(3 * least // 4, int(JOINED_SHARE * usual))):
        for place, known in levels.items():
            cells[place] = known.places(cells[place], is_number=False)
        # An odd multiple of 64 rows, since columns a power of two apart collide in cache.
        count = len(cells[0])
        step = 64 * (-(-count // (64 * max(1, round(count / usual)))) | 1)
        for start in range(0, count, step):
            yield _block(design, [each[start : start + step] for each in cells], identity + start)
        identity += count


def _columns(design: Design, batches: Iterable[pa.RecordBatch], least: int) -> Iterator[list[Any]]:
    """Yield each term's numbers or text, joining batches until they have `least` rows."""
    waiting: list[list[Any]] = []
    rows = 0
    step = LARGEST_BLOCK_CELLS // len(design.terms)  # a formula may widen a batch a thousandfold
    for batch in (each.slice(k, step) for each in batches for k in range(0, len(each), step)):
        waiting.append(list(map(_cells_of, design.terms, design.cells(batch).columns)))
        if (rows := rows + batch.num_rows) >= least:
            yield _joined(waiting)
            waiting, rows = [], 0
    if waiting:
        yield _joined(waiting)


def _cells_of(term: Term, cells: pa.Array) -> Any:
    if isinstance(term, SparseTerm):
        return cells
    return as_numbers(cells, term.name) if term.levels is None else as_levels(cells)


def _joined(parts: list[list[Any]]) -> list[Any]:
    if len(parts) == 1:
        return parts[0]
    return [
        np.concatenate(pieces) if isinstance(pieces[0], np.ndarray) else pa.concat_arrays(pieces)
        for pieces in zip(*parts)
    ]


def _block(design: Design, cells: list[Any], identity: int) -> Block:
    first = int(design.intercept)
    table: Array = np.empty((first + len(cells), len(cells[0])))
    table[:first] = 1
    for row, column in zip(table[first:], cells):
        row[:] = column if isinstance(column, np.ndarray) else largest_values(column)
    count = table.shape[1]
    kept: Indices = np.arange(count * bool(design.sparse))
    with np.errstate(over="ignore", invalid="ignore"):
        clean = np.vdot(table, table) < LARGEST**2
    gaps: Counter[str] = Counter()
    if not clean:
        missing = _missing_cells(design, table[first:])
        counts = missing.sum(axis=1).tolist()
        gaps = +Counter(dict(zip(design.titles, counts)))
        table, kept = _only(~missing.any(axis=0), table, kept)
    dropped, end = count - table.shape[1], first + len(design.features + design.labels)
    if design.weight:
        if (table[end] < 0).any():
            raise InputError(
                f"weight column {design.weight.name!r} holds {table[end].min()}: below zero"
            )
        if not table[end].all():
            table, kept = _only(table[end] > 0, table, kept)
    weightless = count - dropped - table.shape[1]
    weights = table[end] if design.weight else None
    clusters = table[-len(design.clusters) :] if design.clusters else None
    values, codes = _with_factors(design, table[:end])
    pairs = zip(design.features, cells)
    sparse = (
        to_table(own, term.width, kept) for term, own in pairs if isinstance(term, SparseTerm)
    )
    notes = {"dropped": dropped, "weightless": weightless, "gaps": gaps, "clusters": clusters}
    return Block.of(Matrix(values, codes, design.sizes, tuple(sparse)), weights, identity, **notes)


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


def _with_factors(design: Design, table: Array) -> tuple[Array, tuple[Indices, ...]]:
    """Return the dense columns, with small factors as dummies, and the other factors' codes."""
    if all(term.levels is None for term in design.features) and not design.sparse:
        return table, ()
    first = int(design.intercept)
    rows, codes = [table[:first]], []
    for place, (term, cells) in enumerate(zip(design.features + design.labels, table[first:])):
        if isinstance(term, SparseTerm):
            continue
        if term.levels is None:
            rows.append(cells[None])
        elif (cells < 0).any():
            raise NewLevelError(f"the data changed: column {term.name!r} has a new level")
        elif place in design.coded:
            codes.append(cells.astype(np.intp))
        else:
            rows.append(cells == np.arange(term.has_reference, len(term.levels))[:, None])
    return np.concatenate(rows, dtype=np.float64), tuple(codes)
