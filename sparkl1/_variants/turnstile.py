"""This sketches a matrix that arrives as additive updates (Sohler and Woodruff, section 5)."""

from dataclasses import dataclass

import numpy as np

from sparkl1._coreset.scoring import Scorer
from sparkl1._linalg.rank import regular_inverse
from sparkl1._numeric import Array, Indices, Words, hashed_uniform, scramble
from sparkl1._passes.base import Pass

LEVELS = 24  # enough for 2²⁰ times as many rows as there are buckets
Updates = tuple[Words, Indices, Array]  # rows, columns, deltas

ABOVE_NOISE = 4.0


@dataclass(frozen=True)
class TurnstilePass(Pass[Updates, Array]):
    """This pass adds updates to a linear sketch of shape (columns, LEVELS + 1, buckets).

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


def extract(state: Array, embedding_rows: int) -> tuple[Array, Array]:
    """Recover rows and their weights. Each row has noise from the lighter rows in its bucket.

    A row of score λ can be read at the first level j whose noise is well below λ, and at all
    sparser levels. It is in one of those with chance 2^-j, so its weight is 2^j. The paper sets
    the thresholds from the total norm, in randomly shifted powers of two; here each level's noise
    is measured, as the 90th percentile of its buckets.
    """
    buckets = state[:, :LEVELS].reshape(len(state), -1)
    scorer = Scorer(regular_inverse(state[:, LEVELS, :embedding_rows]))
    scores = np.array([scorer(state[:, level], None) for level in range(LEVELS)])
    noise = ABOVE_NOISE * np.quantile(scores, 0.9, axis=1)
    thresholds = np.maximum.accumulate(noise[::-1])[::-1]
    first_readable = np.searchsorted(-thresholds, -scores, side="right")
    taken = (first_readable <= np.arange(LEVELS)[:, None]).ravel()
    return buckets[:, taken], 2.0 ** first_readable.ravel()[taken]
