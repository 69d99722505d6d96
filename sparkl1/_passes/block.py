"""A block holds some rows, as passes read them and caches store them."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparkl1._linalg.matrix import Matrix
from sparkl1._numeric import Array, Indices, Mask, hashed_uniform

Compact = list[tuple[Indices, np.ndarray]]  # for each type, some columns' places and their cells
PROBED_ROWS = 32


@dataclass(frozen=True)
class Block:
    """A block holds rows of the data. `values`, `codes`, `sizes` and `sparse` make a `Matrix`."""

    values: Array
    weights: Array | None  # all positive; None means all ones
    identity: int  # the number of its first row: unique in the data, and the same in every pass
    dropped: int = 0  # rows left out as missing
    weightless: int = 0  # rows left out for their weight of zero
    codes: tuple[Indices, ...] = ()
    sizes: tuple[int, ...] = ()
    gaps: Counter[str] = field(default_factory=Counter)  # the missing cells of each column
    clusters: Array | None = None  # for each way to cluster and each row, a hash in [-1/2, 1/2)
    places: Indices | None = None  # of its rows in the block that they were taken from
    notes: tuple[Any, ...] = ()  # what its reader has counted, for a check in the first pass
    sparse: tuple[Any, ...] = ()
    strangers: Any = None  # in a block with no rows, a batch of those with levels not yet known

    @classmethod
    def of(cls, rows: Matrix, weights: Array | None, identity: int, **more: Any) -> "Block":
        parts: dict[str, Any] = {"codes": rows.codes, "sizes": rows.sizes, "sparse": rows.sparse}
        return cls(rows.dense, weights, identity, **parts, **more)

    def __len__(self) -> int:
        return self.values.shape[1]

    def __getstate__(self) -> dict[str, Any]:
        codes = tuple(
            own.astype(np.min_scalar_type(size)) for own, size in zip(self.codes, self.sizes)
        )
        return vars(self) | {"values": compact(self.values), "codes": codes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        codes = tuple(each.astype(np.intp) for each in state["codes"])
        vars(self).update(state, values=restored(state["values"]), codes=codes)

    def least_partitions(self, known: int) -> int:
        """Return the number of partitions, or where the engine cannot count them, a lower bound."""
        return max(known, self.identity // first_row_number(1) + 1)

    @property
    def matrix(self) -> Matrix:
        return Matrix(self.values, self.codes, self.sizes, self.sparse)

    def with_matrix(self, rows: Matrix) -> "Block":
        return replace(
            self, values=rows.dense, codes=rows.codes, sizes=rows.sizes, sparse=rows.sparse
        )

    def centred(self, centre: Array) -> "Block":
        return replace(self, values=centred(self.values, centre))

    def take(self, rows: Indices) -> "Block":
        """Return some of the rows, which keep their draws."""
        matrix, places = self.matrix.take(rows), self._places_of(rows).astype(np.int32)
        weights = None if self.weights is None else self.weights[rows]
        return Block.of(matrix, weights, self.identity, places=places)

    def weighted(self, p: float = 1) -> Array:
        """Return the dense values, scaled so that their p-norm loss is the weighted one."""
        return self.values if self.weights is None else self.values * self.weights ** (1 / p)

    def weights_at(self, rows: Indices) -> Array:
        return np.ones(len(rows)) if self.weights is None else self.weights[rows]

    def draws_at(self, rows: Indices) -> Array:
        """Return a tie-breaking number in [-1/2, 1/2) for each row, whatever the pass or seed."""
        numbers = self._places_of(rows).astype(np.uint64) + np.uint64(self.identity)
        return hashed_uniform(numbers) - 0.5

    def units(self) -> Array:
        """Return a pseudorandom number for each row, or for its cluster in the first clustering."""
        return self.draws_at(np.arange(len(self))) if self.clusters is None else self.clusters[0]

    def _places_of(self, rows: Indices) -> Indices:
        return rows if self.places is None else self.places[rows]


def first_row_number(partition: int) -> int:
    return partition << 40


def centred(values: Array, centre: Array) -> Array:
    return values - centre[:, None] if centre.any() else values


def compact(values: Array) -> Compact:
    parts, rest = [], np.arange(len(values))
    for kind in (np.int8, np.float32):
        hopeful = rest[_survives(values[rest, :PROBED_ROWS], kind)]
        places = hopeful[_survives(values[hopeful], kind)]
        parts.append((places, values[places].astype(kind)))
        rest = np.delete(rest, np.searchsorted(rest, places))
    are_last = not len(rest) or rest[0] + len(rest) == len(values)  # then they need no copy
    return [*parts, (rest, values[len(values) - len(rest) :] if are_last else values[rest])]


def restored(parts: Compact) -> Array:
    values = np.empty((sum(len(places) for places, _ in parts), parts[0][1].shape[1]))
    for places, cells in parts:
        values[places] = cells
    return values


def _survives(values: Array, kind: type) -> Mask:
    """Mark the columns that a cast leaves bit for bit: -0.0 and 0.0 have different fingerprints."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        back = values.astype(kind).astype(np.float64)
    return np.asarray((back.view(np.uint64) == values.view(np.uint64)).all(axis=1))
