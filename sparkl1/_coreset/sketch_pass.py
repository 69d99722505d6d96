"""Pass 1 computes the sketch."""

from dataclasses import dataclass

from sparkl1._coreset.sketches.registry import Transform
from sparkl1._numeric import Array, stream
from sparkl1._passes.base import Sum
from sparkl1._passes.block import Block


@dataclass(frozen=True)
class SketchPass(Sum):
    """This pass sums (ΠX)ᵀ over the blocks X, each with its own random columns of Π."""

    transform: Transform
    shape: tuple[int, int]
    seed: int
    p: float = 1

    name = "sketch"

    def of_block(self, block: Block) -> Array:
        rng = stream(self.seed, 1, block.identity)
        return self.transform(block.weighted(self.p), self.shape[1], rng)
