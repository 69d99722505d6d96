"""Pass 1 computes the sketch, and a uniform pilot sample that is the whole data when that fits."""

from dataclasses import dataclass

import numpy as np

from sparkl1._coreset.sketches.registry import Transform
from sparkl1._numeric import Array, stream
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import Reservoir

# A task ships at most this many even shares of a sample: of the data while it might all fit, and
# of the pilot after that. Otherwise each of 10,000 short tasks would ship all its rows.
WHOLE_SKEW, PILOT_SKEW = 16, 3
LEAST_RATE = 1 / 600  # so few rows cost nothing beside a pass, and a better start may save one


@dataclass
class SketchState:
    sketch: Array  # (ΠX)ᵀ
    pilot: Reservoir
    rows: int = 0


@dataclass(frozen=True)
class SketchPass(Pass[Block, SketchState]):
    transform: Transform
    columns: int
    sketch_rows: int
    sample_size: int
    partitions: int
    seed: int
    p: float = 1

    name = "sketch"

    def pilot_size(self, rows: int) -> int:
        """Return the size of the pilot sample for data with this number of rows."""
        return min(self.sample_size, max(10_000, self.sample_size // 3, int(LEAST_RATE * rows)))

    def start(self) -> SketchState:
        pilot = Reservoir(self.columns, self.sample_size)
        return SketchState(np.zeros((self.columns, self.sketch_rows)), pilot)

    def add(self, state: SketchState, block: Block) -> SketchState:
        rng = stream(self.seed, 1, block.identity)
        state.sketch += self.transform(block.weighted(self.p), self.sketch_rows, rng)
        state.rows += len(block)
        # Where the engine cannot count its partitions, this one's number is the least there are.
        partitions = max(self.partitions, block.partition + 1)
        state.pilot.capacity = _share(self.sample_size, WHOLE_SKEW, partitions)
        if state.rows > state.pilot.capacity:
            size = self.pilot_size(state.rows * partitions)
            state.pilot.capacity = _share(size, PILOT_SKEW, partitions)
        # The pilot fixes coordinates, so it does not follow the seed.
        state.pilot.offer(block, np.ones(len(block)), stream(0, 0, block.identity))
        return state

    def merge(self, state: SketchState, other: SketchState) -> SketchState:
        rows = state.rows + other.rows
        whole = state.pilot.complete and other.pilot.complete and rows <= self.sample_size
        state.pilot.capacity = self.sample_size if whole else self.pilot_size(rows)
        state.pilot.absorb(other.pilot)
        return SketchState(state.sketch + other.sketch, state.pilot, rows)

    def state_bytes(self) -> int:
        return Reservoir.bytes_for(self.columns, self.sample_size + self.sketch_rows)


def _share(rows: int, skew: int, partitions: int) -> int:
    return min(rows, max(64, skew * rows // partitions))
