"""This pass gathers what fixes a formula's bases: histograms for exact quantiles, and moments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sparkl1._numeric import Array, stream
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import Reservoir

Columns = tuple[int, Mapping[str, Array]]  # a block's identity, and its finite numbers by name
DEGENERATE = 1e-13  # of the spread: a smaller norm means that there are no more distinct values


@dataclass(frozen=True)
class RankBrackets:
    """Sorted edges cut the line into cells: cell 2k lies below edge k, and 2k + 1 is that edge."""

    edges: Array
    watched: Sequence[int]  # cells to sample
    capacity: int  # of each


@dataclass
class Histogram:
    counts: Array  # of each cell
    samples: list[Reservoir]


@dataclass(frozen=True)
class Quadrature:
    """A quadrature of n weighted nodes keeps the moments of many numbers up to order 2n - 1."""

    nodes: Array
    weights: Array

    def recurrence(self, steps: int) -> tuple[Array, Array]:
        """Return the orthogonal polynomials' centres and norms, found by Lanczos's method."""
        shares = self.weights / self.weights.sum()
        mean = shares @ self.nodes
        scale = np.abs(self.nodes - mean).max() or 1.0
        x, basis, centres, norms = (self.nodes - mean) / scale, np.sqrt(shares)[None], [], []
        for _ in range(steps):
            following = x * basis[-1]
            centres.append(following @ basis[-1])
            for _ in range(2):
                following -= (basis @ following) @ basis
            if len(centres) == steps or (norm := np.linalg.norm(following)) <= DEGENERATE:
                break
            norms.append(norm)
            basis = np.vstack([basis, following / norm])
        return mean + scale * np.array(centres), scale * np.array(norms)

    def with_more(self, other: "Quadrature", count: int) -> "Quadrature":
        """Merge two quadratures into Gauss's rule of `count` nodes, after Golub and Welsch."""
        both = Quadrature(
            np.append(self.nodes, other.nodes), np.append(self.weights, other.weights)
        )
        if len(both.nodes) <= count:
            return both
        centres, norms = both.recurrence(count)
        nodes, vectors = np.linalg.eigh(np.diag(centres - centres[0]) + np.diag(norms, -1))
        return Quadrature(nodes + centres[0], both.weights.sum() * vectors[0] ** 2)


@dataclass
class Shapes:
    histograms: dict[str, Histogram]
    quadratures: dict[str, Quadrature]


@dataclass(frozen=True)
class BasesPass(Pass[Columns, Shapes]):
    searches: Mapping[str, RankBrackets]
    degrees: Mapping[str, int]
    number: int

    name = "knots"

    def start(self) -> Shapes:
        histograms = {
            name: Histogram(
                np.zeros(2 * len(each.edges) + 1),
                [Reservoir(1, each.capacity) for _ in each.watched],
            )
            for name, each in self.searches.items()
        }
        return Shapes(histograms, dict.fromkeys(self.degrees, Quadrature(np.zeros(0), np.zeros(0))))

    def add(self, state: Shapes, block: Columns) -> Shapes:
        identity, columns = block
        rng = stream(0, 7, self.number, identity)
        for name, search in self.searches.items():
            x, histogram = columns[name], state.histograms[name]
            below = np.searchsorted(search.edges, x)
            cells = 2 * below + (np.append(search.edges, np.nan)[below] == x)
            histogram.counts += np.bincount(cells, minlength=len(histogram.counts))
            for cell, sample in zip(search.watched, histogram.samples):
                own = x[cells == cell]
                sample.offer(Block(own[None], None, identity), np.ones(len(own)), rng)
        for name, degree in self.degrees.items():
            more = Quadrature(columns[name], np.ones(len(columns[name])))
            state.quadratures[name] = state.quadratures[name].with_more(more, degree + 1)
        return state

    def merge(self, state: Shapes, other: Shapes) -> Shapes:
        for name, histogram in state.histograms.items():
            histogram.counts += other.histograms[name].counts
            for sample, more in zip(histogram.samples, other.histograms[name].samples):
                sample.absorb(more)
        for name, degree in self.degrees.items():
            own = state.quadratures[name]
            state.quadratures[name] = own.with_more(other.quadratures[name], degree + 1)
        return state

    def state_bytes(self) -> int:
        rows = sum(each.capacity * len(each.watched) for each in self.searches.values())
        return Reservoir.bytes_for(1, rows)
