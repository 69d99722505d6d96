"""The first pass draws a uniform sample, which is the whole data when that fits."""

from dataclasses import dataclass

from sparkl1._linalg.matrix import ALL_DENSE, Structure
from sparkl1._numeric import stream
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import SKEW, Reservoir, task_share

WHOLE_SKEW = 16  # replaces `SKEW` while all the data might still fit in the sample
LEAST_RATE = 1 / 600  # so few rows cost nothing beside a pass, and a better start may save one


@dataclass
class UniformSample:
    reservoir: Reservoir
    rows: int = 0  # that were offered


@dataclass(frozen=True)
class UniformPass(Pass[Block, UniformSample]):
    columns: int
    sample_size: int
    partitions: int
    share: float = 1 / 3  # of `sample_size`, for data that does not fit
    may_fit: bool = True
    structure: Structure = ALL_DENSE

    name = "sample"

    def size(self, rows: int) -> int:
        """Return the size of the sample for data with this number of rows."""
        wanted = max(10_000, int(self.share * self.sample_size), int(LEAST_RATE * rows))
        return min(self.sample_size, wanted)

    def start(self) -> UniformSample:
        return UniformSample(Reservoir(self.columns, self.sample_size, structure=self.structure))

    def add(self, state: UniformSample, block: Block) -> UniformSample:
        state.rows += len(block)
        reservoir, partitions = state.reservoir, block.least_partitions(self.partitions)
        reservoir.capacity = task_share(self.sample_size, WHOLE_SKEW, partitions)
        if state.rows > reservoir.capacity or not self.may_fit:
            reservoir.capacity = task_share(self.size(state.rows * partitions), SKEW, partitions)
        # This sample fixes coordinates, so it does not follow the seed.
        reservoir.offer_all(block, stream(0, 0, block.identity))
        return state

    def merge(self, state: UniformSample, other: UniformSample) -> UniformSample:
        rows, reservoir = state.rows + other.rows, state.reservoir
        whole = reservoir.complete and other.reservoir.complete and rows <= self.sample_size
        reservoir.capacity = self.sample_size if whole else self.size(rows)
        reservoir.absorb(other.reservoir)
        return UniformSample(reservoir, rows)

    def state_bytes(self) -> int:
        return Reservoir.bytes_for(self.columns + self.structure.cells, self.sample_size)
