"""Pass 2: score the rows in a well-conditioned basis, and sample them by their scores."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sparkl1._numeric import Array, column_norms, or_one, stream
from sparkl1._passes.base import Block, Pass, Sum
from sparkl1._passes.reservoir import Reservoir


@dataclass(frozen=True)
class Scorer:
    """Scores a row x of weight w by w times some measure of the vector x @ basis."""

    basis: Array
    measure: Literal["norm", "length", "median", "constant"] = "norm"
    p: float = 1.0  # "norm" is the p-norm to the power p

    def __call__(self, values: Array, weights: Array | None) -> Array:
        scores = self._measured(values)
        return scores if weights is None else scores * weights

    def of_block(self, block: Block) -> Array:
        return self(block.values, block.weights)

    def _measured(self, values: Array) -> Array:
        if self.measure == "constant":
            return np.ones(values.shape[1])
        coordinates = self.basis.T @ values
        if self.measure == "length":
            return column_norms(coordinates)
        np.abs(coordinates, out=coordinates)
        if self.measure == "median":
            return np.median(coordinates, axis=0)
        return (coordinates if self.p == 1 else coordinates**self.p).sum(axis=0)


@dataclass(frozen=True)
class SamplingPass(Pass[Block, Reservoir]):
    scores: Callable[[Block], Array]
    columns: int
    sample_size: int
    rate: float
    seed: int
    sizes: tuple[int, ...] = ()

    name = "sample"

    def start(self) -> Reservoir:
        return Reservoir(self.columns, self.sample_size, self.rate, self.sizes)

    def add(self, state: Reservoir, block: Block) -> Reservoir:
        state.offer(block, self.scores(block), stream(self.seed, 2, block.identity))
        return state

    def merge(self, state: Reservoir, other: Reservoir) -> Reservoir:
        state.absorb(other)
        return state

    def state_bytes(self) -> int:
        return Reservoir.bytes_for(self.columns + len(self.sizes), self.sample_size)


class LewisPass(Sum):
    """Σ uuᵀ/‖u‖₂ over the rows u in a basis: one step of Cohen and Peng's iteration."""

    name = "Lewis weights"

    def __init__(self, basis: Array) -> None:
        self.basis, self.shape = basis, (basis.shape[1],) * 2

    def of_block(self, block: Block) -> Array:
        rows = self.basis.T @ block.weighted()
        rows /= np.sqrt(or_one(column_norms(rows)))
        return rows @ rows.T
