"""States travel as DataFrame rows, numbered so that a lost or repeated piece is detected."""

import itertools
import pickle
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._engines.base import merge, raising
from sparkl1._errors import Sparkl1Error
from sparkl1._passes.base import Pass
from sparkl1._streams import joined

# `node` is the place in the tree of merges. No two states have the same `first_row`.
COLUMNS = "node long, first_row long, piece long, pieces long, bytes binary"
ORDER = ("node", "first_row", "piece")
PIECE_BYTES = 4 << 20  # a gRPC message is limited to 128 MB

CELL_BYTES = 1 << 10


@dataclass(frozen=True)
class Parcel:
    state: Any
    first_row: int = 0
    last_partition: int = 0
    tasks: int = 0
    rows: int = 0  # of the DataFrame that the tasks read

    def merged(self, work: Pass[Any, Any], other: "Parcel") -> "Parcel":
        state = merge(work, self.state, other.state)
        last = max(self.last_partition, other.last_partition)
        return Parcel(state, self.first_row, last, self.tasks + other.tasks, self.rows + other.rows)


def encode(node: int, parcel: Parcel) -> Iterator[pa.RecordBatch]:
    data = pickle.dumps(parcel, protocol=5)
    starts = range(0, len(data), PIECE_BYTES)
    for piece, start in enumerate(starts):
        place = dict(zip(ORDER, (node, parcel.first_row, piece)))
        cells = {"pieces": len(starts), "bytes": data[start : start + PIECE_BYTES]}
        yield pa.RecordBatch.from_pylist([place | cells])


def beside_parcels(cells: pa.Array) -> pa.RecordBatch:
    """Put other bytes in a batch with the columns of a parcel. Their `node` is null."""
    empty = [pa.nulls(len(cells), pa.int64())] * (len(ORDER) + 1)
    return pa.RecordBatch.from_arrays([*empty, cells], [*ORDER, "pieces", "bytes"])


def decode(rows: Iterable[Sequence[Any]]) -> Iterator[tuple[int, Parcel]]:
    """Yield each parcel with its node, from rows that are sorted by `ORDER`."""
    for (node, _), group in itertools.groupby(rows, itemgetter(0, 1)):
        _, _, places, counts, cells = zip(*group)
        if places == tuple(range(counts[0])):
            yield node, pickle.loads(b"".join(cells))
        else:
            cause = "lost or repeated the result of a partition, so no fit can be trusted"
            yield node, Parcel(Sparkl1Error(f"Spark {cause}; run it again"))


def chopped(data: bytes) -> pa.Array:
    ends = np.append(np.arange(0, len(data), CELL_BYTES), len(data)).astype(np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.binary(), len(ends) - 1, buffers)


def rejoined(columns: Iterable[pa.Array]) -> Iterator[Any]:
    """Join the byte strings that `chopped` made, given in order, and unpickle the items."""
    stream = joined(map(_content, filter(len, columns)))
    while stream.peek(1):
        yield raising(pickle.load(stream))


def _content(cells: pa.Array) -> memoryview:
    _, offsets, data = cells.buffers()
    ends = np.frombuffer(offsets, np.int64 if cells.type == pa.large_binary() else np.int32)
    return memoryview(data).cast("B")[ends[cells.offset] : ends[cells.offset + len(cells)]]
