"""This module reads record batches of vectors without filling in their zeros.

A batch has the `size`, `indices` and `values` of each vector, then the label, and perhaps the
weight and the cluster. As in Spark's own storage, a dense vector has a null size, and a null vector
has null values too. The indices of both are empty or null.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import as_numbers
from sparkl1._errors import InputError
from sparkl1._numeric import Array, Indices, Mask

PARTS = 3  # size, indices and values


@dataclass(frozen=True)
class Entries:
    """Entries are the nonzero values of some vectors, ordered by row and then by position."""

    rows: Indices
    positions: Indices
    values: Array
    missing: Mask  # for each row: its vector is null or holds a NaN
    fitted: Mask  # for each row: nothing is missing, and its weight is above 0


def read_entries(size: int, others: Sequence[str], batch: pa.RecordBatch) -> Entries:
    """Return the nonzero entries of a batch. `others` names the label and any weight."""
    _check_lengths(size, batch)
    sizes, indices, stored = batch.columns[:PARTS]
    counts = pc.list_value_length(stored).fill_null(0).to_numpy()
    rows, values = np.repeat(np.arange(len(batch)), counts), _flat(stored)
    positions = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    positions[_present(sizes)[rows]] = _flat(indices)
    missing = ~_present(stored)
    missing[rows[np.isnan(values)]] = True
    label, *weight = map(as_numbers, batch.columns[PARTS:], others)
    fitted = ~missing & ~np.isnan(label) & (weight[0] > 0 if weight else True)
    for cluster in batch.columns[PARTS + len(others) :]:
        fitted &= ~cluster.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    kept = values != 0
    return Entries(rows[kept], positions[kept], values[kept], missing, fitted)


def is_dense(batch: pa.RecordBatch) -> bool:
    return batch.column(0).null_count == len(batch)


def read_dense(size: int, batch: pa.RecordBatch) -> Array:
    """Return dense vectors as the columns of a matrix, with NaN for a null vector."""
    _check_lengths(size, batch)
    present = _present(batch.column(2))
    table = np.full((size, len(batch)), np.nan)
    table[:, present] = _flat(batch.column(2)).reshape(present.sum(), size).T
    return table


def _check_lengths(size: int, batch: pa.RecordBatch) -> None:
    lengths = pc.coalesce(batch.column(0), pc.list_value_length(batch.column(2)))
    if other := set(lengths.unique().to_pylist()) - {size, None}:
        raise InputError(f"feature vectors differ in length: {size} and {other.pop()}")


def _flat(lists: pa.Array) -> Array:
    return lists.flatten().to_numpy(zero_copy_only=False)


def _present(cells: pa.Array) -> Mask:
    return cells.is_valid().to_numpy(zero_copy_only=False)
