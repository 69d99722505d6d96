"""Linear sketches of a matrix that arrives as additive updates (Sohler and Woodruff, section 5)."""

from dataclasses import dataclass

import numpy as np

from sparkl1._numeric import Array, Indices, Words, hashed_uniform, scramble
from sparkl1._passes.base import Pass

LEVELS = 24  # enough for 2²⁰ times as many rows as there are buckets
Updates = tuple[Words, Indices, Array]  # rows, columns, deltas


@dataclass(frozen=True)
class TurnstilePass(Pass[Updates, Array]):
    """The state has shape (columns, LEVELS + 1, buckets).

    A row belongs to level j with chance 2^-(j+1), and is added there to one bucket with a sign.
    The last layer is an L1 embedding of all rows. All draws are hashes of the row's number, where
    the paper has Nisan's generator, and the embedding is sparse: one Cauchy draw a row.
    """

    columns: int
    buckets: int
    seed: int

    name = "turnstile"

    @property
    def embedding_rows(self) -> int:
        return min(self.buckets, 16 * self.columns)

    def start(self) -> Array:
        return np.zeros((self.columns, LEVELS + 1, self.buckets))

    def add(self, state: Array, block: Updates) -> Array:
        rows, columns, deltas = block
        key = scramble(scramble(rows) + scramble(np.array([self.seed], np.uint64)))
        depth, place, sign, slot, angle = (hashed_uniform(key + np.uint64(k)) for k in range(5))
        level = np.minimum(-np.log2(1 - depth), LEVELS - 1).astype(int)
        cells, first = state.reshape(-1), columns * ((LEVELS + 1) * self.buckets)
        bucket = level * self.buckets + (place * self.buckets).astype(int)
        np.add.at(cells, first + bucket, np.where(sign < 0.5, deltas, -deltas))
        bucket = LEVELS * self.buckets + (slot * self.embedding_rows).astype(int)
        np.add.at(cells, first + bucket, deltas * np.tan(np.pi * (angle - 0.5)))
        return state

    def merge(self, state: Array, other: Array) -> Array:
        state += other
        return state

    def state_bytes(self) -> int:
        return 8 * self.columns * (LEVELS + 1) * self.buckets
