"""One pass serves many bootstrap replicates: it sums each one's gradient, and samples for all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkl1._inference.bootstrap.weights import RandomWeights
from sparkl1._linalg.matrix import Matrix, Structure
from sparkl1._linalg.ties import Plane
from sparkl1._numeric import Array, column_norms, stream
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import Reservoir

CHUNK_CELLS = 1 << 16  # of random weights, which then stay in cache
# A row's reach is the RMS change of its residual. No row counts as more reaches away than this.
FARTHEST = 1e4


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
        block = replace(block, clusters=None) if self.weights.ignores_clusters else block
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
