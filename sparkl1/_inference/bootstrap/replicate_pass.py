"""One pass serves many bootstrap replicates: it sums each one's gradient, and samples for all."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from sparkl1._linalg.matrix import Matrix, Structure
from sparkl1._linalg.ties import Plane
from sparkl1._numeric import Array, Words, column_norms, scramble, stream
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import Reservoir

CHUNK_CELLS = 1 << 16  # of random weights, which then stay in cache
# A row's reach is the RMS change of its residual. No row counts as more reaches away than this.
FARTHEST = 1e4


@dataclass(frozen=True)
class RandomWeights:
    """Each unit, which is a row or a cluster, gets an exponential weight in each replicate.

    The weight is a hash of the unit, so every task and the driver agree on it.
    """

    seed: int
    replicates: int

    def of(self, units: Array, numbers: range) -> Array:
        """Return weights with a row for each unit and a column for each replicate in `numbers`."""
        first, byte = divmod(numbers.start, 8)
        words = scramble(self._keys(units)[:, None] + self._salts()[first : -(-numbers.stop // 8)])
        return _exponentials().take(words.view(np.uint8)[:, byte : byte + len(numbers)])

    def in_replicate(self, units: Array, number: int) -> Array:
        return self.of(units, range(number, number + 1))[:, 0]

    def _keys(self, units: Array) -> Words:
        return scramble(np.ascontiguousarray(units).view(np.uint64))

    def _salts(self) -> Words:
        return _salts(self.seed, -(-self.replicates // 8))


@cache
def _salts(seed: int, count: int) -> Words:
    return stream(seed, 5).integers(2**64, size=count, dtype=np.uint64)


@cache
def _exponentials() -> Array:
    """Return the means of 256 equally likely slices of Exp(1). Their variance is 0.996."""
    tails = np.arange(1, 257) / 256
    return 256 * np.diff(tails * (1 - np.log(tails)), prepend=0)


@dataclass(frozen=True)
class Aim:
    """Sampling favours rows whose residual is small beside its RMS change under these `steps`."""

    plane: Plane
    steps: Array


@dataclass
class Replicated:
    pool: Reservoir
    gradients: Array  # Σ v·w·slope·a over all rows, for the random weights v of each replicate


@dataclass(frozen=True)
class ReplicatePass(Pass[Block, list[Replicated]]):
    aims: Sequence[Aim]
    weights: RandomWeights
    replicates: range
    centre: Array
    structure: Structure
    capacity: int  # of each pool

    name = "bootstrap"

    def start(self) -> list[Replicated]:
        shape = len(self.replicates), len(self.aims[0].plane.normal)
        pools = (
            Reservoir(len(self.centre), self.capacity, structure=self.structure) for _ in self.aims
        )
        return [Replicated(pool, np.zeros(shape)) for pool in pools]

    def add(self, state: list[Replicated], block: Block) -> list[Replicated]:
        block = block.centred(self.centre)
        rows, weights = block.matrix, block.weights_at(np.arange(len(block)))
        rng, slopes = stream(self.weights.seed, 6, block.identity), []
        for aim, own in zip(self.aims, state):
            residuals = rows.matvec(aim.plane.normal)
            slopes.append(weights * (aim.plane.quantile - (residuals <= 0)))
            reach = column_norms(rows.matvec(aim.steps)) / np.sqrt(len(aim.steps)) + 1e-200
            distance = np.minimum(np.abs(residuals), FARTHEST * reach) / reach
            own.pool.offer(block, weights / (1 + distance**2), rng, None, slopes[-1])
        for own, sums in zip(state, self._gradients(rows, block.units(), np.array(slopes))):
            own.gradients += sums
        return state

    def merge(self, state: list[Replicated], other: list[Replicated]) -> list[Replicated]:
        for own, more in zip(state, other):
            own.pool.absorb(more.pool)
            own.gradients += more.gradients
        return state

    def state_bytes(self) -> int:
        pool = Reservoir.bytes_for(len(self.centre) + self.structure.cells, self.capacity)
        return len(self.aims) * (pool + 8 * len(self.replicates) * len(self.aims[0].plane.normal))

    def _gradients(self, rows: Matrix, units: Array, slopes: Array) -> Array:
        """Return the rows' gradient sums, indexed by plane, replicate and column."""
        sums = np.zeros((len(slopes), rows.columns, len(self.replicates)))
        step = max(64, CHUNK_CELLS // self.weights.replicates) * (1 if rows.is_dense else 16)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            weights = self.weights.of(units[part], self.replicates)
            rows.take(part).add_products(sums, slopes[:, part], weights)
        return sums.transpose(0, 2, 1)
