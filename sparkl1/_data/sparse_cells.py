"""In a record batch, a sparse term is one column. Each cell lists that row's entries."""

from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._numeric import Array, Indices, Mask


def of_entries(
    starts: Indices, columns: Any, values: Array, missing: Mask | None = None
) -> pa.Array:
    """Build the cells from the three arrays of a CSR table."""
    fields = [pa.array(columns.astype(np.int32, copy=False)), pa.array(values)]
    entries = pa.StructArray.from_arrays(fields, ["column", "value"])
    mask = pa.array(missing) if missing is not None and missing.any() else None
    return pa.ListArray.from_arrays(pa.array(starts, pa.int32()), entries, mask=mask)


def largest_values(cells: pa.Array) -> Array:
    """Return the size of each row's largest entry, or NaN if the row or an entry is missing."""
    starts, _, values = _arrays(cells)
    largest = np.where(cells.is_valid().to_numpy(zero_copy_only=False), 0, np.nan)
    filled = np.flatnonzero(np.diff(starts))
    if len(filled):
        with np.errstate(invalid="ignore"):
            largest[filled] += np.maximum.reduceat(np.abs(values), starts[filled])
    return largest


def to_table(cells: pa.Array, width: int, rows: Indices) -> Any:
    """Return these rows, which must be in rising order, as a CSR table with no stored zero."""
    from scipy.sparse import csr_array

    starts, columns, values = _arrays(cells)
    table = csr_array((values, columns, starts), (len(cells), width), copy=True)
    table = table if len(rows) == len(cells) else table[rows]
    table.eliminate_zeros()
    return table


def _arrays(cells: pa.Array) -> tuple[Indices, Indices, Array]:
    starts = cells.offsets.to_numpy()
    columns, values = cells.values[starts[0] : starts[-1]].flatten()
    return starts - starts[0], columns.to_numpy(), values.to_numpy()
