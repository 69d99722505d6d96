"""Pass 2 scores the rows in a well-conditioned basis, and samples them by their scores."""

from collections.abc import Callable
from dataclasses import dataclass

from sparkl1._linalg.matrix import ALL_DENSE, Structure
from sparkl1._numeric import Array, stream
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import Reservoir


@dataclass(frozen=True)
class SamplingPass(Pass[Block, Reservoir]):
    scores: Callable[[Block], Array]
    columns: int
    sample_size: int
    rate: float
    seed: int
    structure: Structure = ALL_DENSE

    name = "sample"

    def start(self) -> Reservoir:
        return Reservoir(self.columns, self.sample_size, self.rate, self.structure)

    def add(self, state: Reservoir, block: Block) -> Reservoir:
        state.offer(block, self.scores(block), stream(self.seed, 2, block.identity))
        return state

    def merge(self, state: Reservoir, other: Reservoir) -> Reservoir:
        state.absorb(other)
        return state

    def state_bytes(self) -> int:
        return Reservoir.bytes_for(self.columns + self.structure.cells, self.sample_size)
