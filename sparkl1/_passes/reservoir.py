"""Bernoulli sampling whose rate is settled only when all rows have been seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkl1._numeric import Array, Indices
from sparkl1._passes.base import Block

_KEY, _SCORE, _WEIGHT, _DRAW, _VALUES = range(5)


@dataclass(frozen=True)
class Sample:
    values: Array
    weights: Array  # the user's
    chance: Array  # of each row to be here
    draws: Array  # see `Block.draws_at`

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def mass(self) -> Array:
        """The weight of the rows that each sampled row stands for."""
        return self.weights / self.chance

    def take(self, rows: Indices, chance: Array | float = 1.0) -> "Sample":
        values = self.values.take(rows, axis=1)
        return Sample(values, self.weights[rows], self.chance[rows] * chance, self.draws[rows])

    @classmethod
    def join(cls, parts: Sequence["Sample"]) -> "Sample":
        fields = zip(*((part.values, part.weights, part.chance, part.draws) for part in parts))
        return cls(*(np.concatenate(field, axis=-1) for field in fields))


class Reservoir:
    """Keeps row i when uᵢ < rate·scoreᵢ, and lowers the rate to stay within `capacity` rows.

    This is priority sampling (Duffield, Lund and Thorup): the rate ends near capacity / Σ score,
    so that sum needs no pass of its own. A good first `rate` only saves shipping spare rows.
    """

    def __init__(self, columns: int, capacity: int, rate: float = np.inf) -> None:
        self.capacity, self.rate = capacity, rate
        self.chunks: list[Array] = [np.empty((_VALUES + columns, 0))]
        self.count = 0

    @staticmethod
    def bytes_for(columns: int, capacity: int) -> int:
        return 8 * (_VALUES + columns) * capacity

    @property
    def complete(self) -> bool:
        """Whether every row offered is still here."""
        return self.rate == np.inf and self.count <= self.capacity

    def offer(
        self, block: Block, scores: Array, rng: np.random.Generator, rows: Indices | None = None
    ) -> None:
        """Offer the block's rows, or only `rows` of them, with one score each."""
        keys = rng.random(len(scores)) / np.maximum(scores, 1e-280)
        taken = np.flatnonzero(keys < self.rate)
        rows = taken if rows is None else rows[taken]
        chunk: Array = np.empty((_VALUES + len(block.values), len(rows)))
        chunk[:_VALUES] = keys[taken], scores[taken], block.weights_at(rows), block.draws_at(rows)
        block.values.take(rows, axis=1, out=chunk[_VALUES:], mode="clip")
        self._append([chunk])

    def absorb(self, other: "Reservoir") -> None:
        self.rate = min(self.rate, other.rate)
        self._append(other.chunks)

    def sample(self) -> Sample:
        table = self._thin()
        chance = np.ones(self.count)
        if self.rate < np.inf:
            chance = np.minimum(1, self.rate * np.maximum(table[_SCORE], 1e-280))
        return Sample(table[_VALUES:], table[_WEIGHT], chance, table[_DRAW])

    def _append(self, chunks: list[Array]) -> None:
        chunks = [chunk for chunk in chunks if chunk.size]
        self.chunks += chunks
        self.count += sum(chunk.shape[1] for chunk in chunks)
        if self.count > 1.5 * self.capacity:
            self._thin()

    def _thin(self) -> Array:
        table = np.concatenate(self.chunks, axis=1) if len(self.chunks) > 1 else self.chunks[0]
        if self.count > self.capacity:
            self.rate = min(self.rate, np.partition(table[_KEY], self.capacity)[self.capacity])
        if (table[_KEY] >= self.rate).any():
            table = table.compress(table[_KEY] < self.rate, axis=1)
        self.chunks, self.count = [table], table.shape[1]
        return table

    def __getstate__(self) -> dict[str, Any]:
        self._thin()
        return self.__dict__
