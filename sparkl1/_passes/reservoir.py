"""Rows are Bernoulli sampled at a rate that is settled only when all of them have been seen."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkl1._linalg.matrix import ALL_DENSE, Matrix, Structure, stacked
from sparkl1._numeric import Array, Indices, Mask
from sparkl1._passes.block import Block, compact, restored

_KEY, _SCORE, _WEIGHT, _DRAW, _UNIT, _SLOPE, _VALUES = range(7)
_LEAST_SCORE = 1e-280  # so that keys stay finite
SKEW = 3  # a task may ship so many times its even share of a sample


@dataclass(frozen=True)
class Sample:
    matrix: Matrix
    weights: Array  # the user's
    chance: Array  # of each row to be here
    draws: Array  # see `Block.draws_at`
    units: Array  # see `Block.units`
    slopes: Array  # with which a refinement pass summed the row

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def values(self) -> Array:
        return self.matrix.dense

    @property
    def mass(self) -> Array:
        """Return each row's weight divided by its probability of being sampled."""
        return self.weights / self.chance

    def take(self, rows: Indices | slice, chance: Array | float = 1.0) -> "Sample":
        own = self.draws[rows], self.units[rows], self.slopes[rows]
        return Sample(self.matrix.take(rows), self.weights[rows], self.chance[rows] * chance, *own)

    def where(self, chosen: Mask) -> "Sample":
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def as_block(self) -> Block:
        """Return the sample as a block. If the data has no clusters, each row is its own."""
        return Block.of(self.matrix, self.weights, 0, clusters=self.units[None])

    @classmethod
    def of(cls, blocks: Iterable[Block], chance: float = 1.0) -> "Sample":
        parts = []
        for block in blocks:
            rows, ones = np.arange(len(block)), np.ones(len(block))
            own = block.weights_at(rows), chance * ones, block.draws_at(rows), block.units()
            parts.append(cls(block.matrix, *own, 0 * ones))
        return cls.join(parts)

    @classmethod
    def join(cls, parts: Sequence["Sample"]) -> "Sample":
        fields = zip(*((p.weights, p.chance, p.draws, p.units, p.slopes) for p in parts))
        return cls(Matrix.join([part.matrix for part in parts]), *map(np.concatenate, fields))


class Reservoir:
    """A reservoir keeps row i if uᵢ < rate·scoreᵢ, and lowers the rate to stay within `capacity`.

    This is priority sampling (Duffield, Lund and Thorup): the rate ends near capacity / Σ score,
    so that sum needs no pass of its own. A good first `rate` only saves shipping spare rows.
    `columns` is the number of dense columns, and `structure` describes the others.
    """

    def __init__(
        self, columns: int, capacity: int, rate: float = np.inf, structure: Structure = ALL_DENSE
    ) -> None:
        self.capacity, self.rate, self.sizes = capacity, rate, structure.sizes
        self.first_code = _VALUES + columns
        self.chunks: list[Array] = [np.empty((self.first_code + len(self.sizes), 0))]
        self.sparse = [tuple(map(_no_rows, structure.widths))]  # the parts of each chunk
        self.count = 0

    @staticmethod
    def bytes_for(cells: int, capacity: int) -> int:
        """Return the size of `capacity` rows, each with `cells` doubles of data."""
        return 8 * (_VALUES + cells) * capacity

    @property
    def complete(self) -> bool:
        """Tell whether every row that was offered has been kept."""
        return bool(self.rate == np.inf) and self.count <= self.capacity

    def offer(
        self,
        block: Block,
        scores: Array,
        rng: np.random.Generator,
        rows: Indices | None = None,
        slopes: Array | None = None,
    ) -> None:
        """Offer the block's rows, or only `rows` of them, with one score each."""
        keys = rng.random(len(scores)) / np.maximum(scores, _LEAST_SCORE)
        if len(taken := np.flatnonzero(keys < self.rate)) > self.capacity:
            self._lower_rate([keys[taken]])  # before rows are copied that could not stay
            taken = taken[keys[taken] < self.rate]
        self._store(
            block, taken if rows is None else rows[taken], keys[taken], scores[taken], slopes
        )

    def offer_all(self, block: Block, rng: np.random.Generator) -> None:
        """Offer every row with the score 1. Keys are drawn only for the few that can stay."""
        if len(block) > 2 * self.capacity:
            self.rate = min(self.rate, 1.25 * self.capacity / len(block))
        if self.rate >= 1:
            self.offer(block, np.ones(len(block)), rng)
            return
        rows = np.sort(rng.choice(len(block), rng.binomial(len(block), self.rate), replace=False))
        self._store(block, rows, self.rate * rng.random(len(rows)), np.ones(len(rows)), None)

    def _store(
        self, block: Block, rows: Indices, keys: Array, scores: Array, slopes: Array | None
    ) -> None:
        chunk: Array = np.empty((self.first_code + len(self.sizes), len(rows)))
        chunk[:_UNIT] = keys, scores, block.weights_at(rows), block.draws_at(rows)
        chunk[_UNIT] = chunk[_DRAW] if block.clusters is None else block.clusters[0, rows]
        chunk[_SLOPE] = 0 if slopes is None else slopes[rows]
        block.values.take(rows, axis=1, out=chunk[_VALUES : self.first_code], mode="clip")
        for cells, codes in zip(chunk[self.first_code :], block.codes):
            cells[:] = codes[rows]
        self._append([chunk], [tuple(part[rows] for part in block.sparse)])

    def absorb(self, other: "Reservoir") -> None:
        self.rate = min(self.rate, other.rate)
        self._append(other.chunks, other.sparse)

    def sample_rate(self) -> float:
        self._thin()
        return self.rate

    def sample(self) -> Sample:
        table = self._thin()
        chance = np.ones(self.count)
        if self.rate < np.inf:
            chance = np.minimum(1, self.rate * np.maximum(table[_SCORE], _LEAST_SCORE))
        codes = tuple(table[self.first_code :].astype(np.intp))
        matrix = Matrix(table[_VALUES : self.first_code], codes, self.sizes, self.sparse[0])
        return Sample(matrix, table[_WEIGHT], chance, table[_DRAW], table[_UNIT], table[_SLOPE])

    def _append(self, chunks: list[Array], sparse: list[tuple[Any, ...]]) -> None:
        self.sparse += [parts for parts, chunk in zip(sparse, chunks) if chunk.size]
        chunks = [chunk for chunk in chunks if chunk.size]
        self.chunks += chunks
        self.count += sum(chunk.shape[1] for chunk in chunks)
        if self.count > 1.5 * self.capacity:
            self._thin()

    def _lower_rate(self, more_keys: Sequence[Array] = ()) -> None:
        keys = np.concatenate([*(chunk[_KEY] for chunk in self.chunks), *more_keys])
        if len(keys) > self.capacity:
            self.rate = min(self.rate, np.partition(keys, self.capacity)[self.capacity])

    def _thin(self) -> Array:
        self._lower_rate()
        kept = [np.flatnonzero(chunk[_KEY] < self.rate) for chunk in self.chunks]
        if len(kept) > 1 or len(kept[0]) < self.count:
            self.count, start = sum(map(len, kept)), 0
            table = np.empty((len(self.chunks[0]), self.count))
            for own in kept:
                chunk = self.chunks.pop(0)  # so that the rows are not held twice
                whole = len(own) == chunk.shape[1]
                table[:, start : start + len(own)] = chunk if whole else chunk.take(own, axis=1)
                start += len(own)
            self.chunks = [table]
            self.sparse = [tuple(_stacked_rows(each, kept) for each in zip(*self.sparse))]
        return self.chunks[0]

    def __getstate__(self) -> dict[str, Any]:
        table = self._thin()
        return vars(self) | {"chunks": compact(table)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, chunks=[restored(state["chunks"])])


def _no_rows(width: int) -> Any:
    from scipy.sparse import csr_array

    return csr_array((0, width))


def _stacked_rows(parts: Sequence[Any], kept: Sequence[Indices]) -> Any:
    pairs = zip(parts, kept)
    return stacked([part if len(own) == part.shape[0] else part[own] for part, own in pairs])


def task_share(rows: int, skew: int, partitions: int) -> int:
    """Limit a task's part of a sample. Else each of 10,000 short tasks would ship all its rows."""
    return min(rows, max(64, skew * rows // partitions))


def rate_for(wanted: float, scores: Array, counts: Array) -> float:
    """Return the rate that keeps about `wanted` rows, if `counts[i]` rows have `scores[i]`."""
    rate = wanted / (float(np.minimum(scores, 1e200) @ counts) or 1.0)
    for _ in range(30):
        expected = float(np.minimum(1, rate * scores) @ counts)
        if not 0 < expected < 0.97 * wanted:
            break
        rate *= wanted / expected
    return rate
