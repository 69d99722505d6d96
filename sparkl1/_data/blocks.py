"""Record batches become blocks: numbers checked, dummies expanded, missing rows dropped."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import as_numbers, level_codes
from sparkl1._data.design import Design
from sparkl1._errors import DataChangedError, InputError
from sparkl1._numeric import Array, Mask
from sparkl1._passes.base import Block, first_row_number

BLOCK_CELLS = (
    1 << 20
)  # smaller blocks stay in cache, but threads then wait for the interpreter lock
LARGEST = 1e100  # so that products of two cells, summed over any number of rows, are finite


def read_blocks(
    design: Design, partition: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[Block]:
    names = design.names
    usual, identity = np.clip(BLOCK_CELLS // len(names), 2048, 65536), first_row_number(partition)
    levels = {
        place: pa.array(term.levels, pa.string())
        for place, term in enumerate(design.features)
        if term.levels is not None
    }
    for batch in batches:
        cells = [
            level_codes(column, levels[place])[0]
            if place in levels
            else as_numbers(column, term.name)
            for place, (term, column) in enumerate(zip(design.terms, batch.columns))
        ]
        # An odd multiple of 64 rows, since columns a power of two apart collide in cache.
        pieces = max(1, round(batch.num_rows / usual))
        step = 64 * (-(-batch.num_rows // (64 * pieces)) | 1)
        for start in range(0, batch.num_rows, step):
            yield _block(
                design, [column[start : start + step] for column in cells], identity + start
            )
        identity += batch.num_rows


def _block(design: Design, cells: list[Array], identity: int) -> Block:
    first = int(design.intercept)
    table = np.empty((first + len(cells), len(cells[0])))
    table[:first] = 1
    for row, column in zip(table[first:], cells):
        row[:] = column
    count = table.shape[1]
    with np.errstate(over="ignore", invalid="ignore"):
        clean = np.vdot(table, table) < LARGEST**2
    if not clean:
        table = table.compress(_complete_rows(design, table[first:]), axis=1)
    dropped, weights = count - table.shape[1], None
    if design.weight:
        if (table[-1] < 0).any():
            raise InputError(
                f"weight column {design.weight.name!r} holds {table[-1].min()}: below zero"
            )
        if not table[-1].all():
            table = table.compress(table[-1] > 0, axis=1)
        table, weights = table[:-1], table[-1]
    weightless = count - dropped - table.shape[1]
    return Block(_with_dummies(design, table), weights, identity, dropped, weightless)


def _complete_rows(design: Design, table: Array) -> Mask:
    missing = np.isnan(table)
    if not design.drop_missing and missing.any():
        name = design.terms[int(missing.any(axis=1).argmax())].name
        raise InputError(f"column {name!r} has a missing value, and `missing` is 'error'")
    if (huge := np.abs(table) > LARGEST).any():
        name, value = design.terms[int(huge.any(axis=1).argmax())].name, table[huge][0]
        cause = "infinity" if np.isinf(value) else f"{value:g}, beyond the limit of {LARGEST:g}"
        raise InputError(f"column {name!r} holds {cause}; replace it or drop the row")
    return np.logical_not(missing.any(axis=0))


def _with_dummies(design: Design, table: Array) -> Array:
    if all(term.levels is None for term in design.features):
        return table
    first = int(design.intercept)
    rows = [table[:first]]
    for term, cells in zip(design.features + design.labels, table[first:]):
        if term.levels is None:
            rows.append(cells[None])
        elif (cells < 0).any():
            raise DataChangedError(f"the data changed: column {term.name!r} has a new level")
        else:
            rows.append(cells == np.arange(1, len(term.levels))[:, None])
    return np.concatenate(rows, dtype=np.float64)
