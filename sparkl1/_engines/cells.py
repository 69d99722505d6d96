"""Pickled items as short binary cells of a DataFrame.

Spark batches rows by their number, so whole items would make batches of many megabytes. Short
cells read half again as fast, and spare the JVM's heap.
"""

import pickle
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._engines.base import raising
from sparkl1._streams import joined

CELL_BYTES = 1 << 10


def chopped(data: bytes) -> pa.Array:
    ends = np.append(np.arange(0, len(data), CELL_BYTES), len(data)).astype(np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.binary(), len(ends) - 1, buffers)


def rejoined(columns: Iterable[pa.Array]) -> Iterator[Any]:
    """The items of cells that are in their order."""
    stream = joined(map(_content, filter(len, columns)))
    while stream.peek(1):
        yield raising(pickle.load(stream))


def _content(cells: pa.Array) -> memoryview:
    _, offsets, data = cells.buffers()
    ends = np.frombuffer(offsets, np.int64 if cells.type == pa.large_binary() else np.int32)
    return memoryview(data).cast("B")[ends[cells.offset] : ends[cells.offset + len(cells)]]
