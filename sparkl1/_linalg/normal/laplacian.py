"""This module preconditions a graph Laplacian whose weights may span many orders of magnitude.

It adds two approximate inverses. One is exact on the heaviest spanning forest, and keeps only the
diagonal of the other edges. That misses any group of vertices that is tied together far more
tightly than to the rest, so the other moves such groups as wholes, at every scale.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkl1._linalg.matrix import level_sums
from sparkl1._linalg.normal.cholesky import RidgedCholesky
from sparkl1._linalg.normal.pivot import connected
from sparkl1._numeric import Array, Indices

COARSEST = 400  # groups, which are solved exactly


@dataclass(frozen=True)
class Graph:
    edges: Any  # a symmetric CSR array of weights
    ground: Array  # the weight that ties each vertex to 0; it is positive

    @classmethod
    def of(cls, one: Indices, other: Indices, weights: Array, ground: Array) -> "Graph":
        """Sum parallel edges. The vertex after the last stands for the ground."""
        from scipy.sparse import csr_array

        size = len(ground)
        low, high = np.minimum(one, other), np.maximum(one, other)
        outside, inside = high == size, (low < high) & (high < size)
        ground = ground + level_sums(low[outside], size, weights[outside])
        ends = low[inside].astype(np.int32), high[inside].astype(np.int32)
        upper = csr_array((weights[inside], ends), (size, size))
        return cls(csr_array(upper + upper.T), ground)

    @property
    def degrees(self) -> Array:
        return self.ground + self.edges @ np.ones(len(self.ground))

    def grouped(self) -> tuple[Indices, "Graph"]:
        """Join each vertex to its heaviest neighbour, as in Borůvka's algorithm.

        Return each vertex's group and their graph. A vertex that the ground holds has no group.
        """
        edges, size = self.edges, len(self.ground)
        counts = np.diff(edges.indptr)
        linked, neighbours = np.flatnonzero(counts), np.full(size, size)
        heaviest = first_largest(edges.data, counts[linked])
        is_held = edges.data[heaviest] < self.ground[linked]
        neighbours[linked] = np.where(is_held, size, edges.indices[heaviest])
        labels = connected(np.arange(size), neighbours, size + 1)
        count, held = labels.max(), labels[-1]
        groups = np.where(labels == held, count, labels - (labels > held))[:-1]
        rows = np.repeat(np.arange(size), counts)
        upper = rows < edges.indices
        ends = groups[rows[upper]], groups[edges.indices[upper]]
        ground = level_sums(groups, count, self.ground)
        return groups, Graph.of(*ends, edges.data[upper], ground)


class Preconditioner:
    def __init__(self, graph: Graph) -> None:
        self.forest = _forest_factor(graph)
        self.levels: list[tuple[Indices, Array]] = []
        while not self.levels or len(graph.ground) > COARSEST:
            groups, graph = graph.grouped()
            self.levels.append((groups, graph.degrees))
        degrees = graph.degrees
        self.coarsest = RidgedCholesky(np.diag(degrees) - graph.edges.toarray(), degrees)

    def __call__(self, right: Array) -> Array:
        sums = [right]
        for groups, degrees in self.levels:
            sums.append(level_sums(groups, len(degrees), sums[-1]))
        x = self.coarsest.solve(sums.pop())
        for place in reversed(range(len(self.levels))):
            x = np.append(x, 0)[self.levels[place][0]]
            if place:
                x += sums[place] / self.levels[place - 1][1]
        return x + self.forest.solve(right)


def _forest_factor(graph: Graph) -> Any:
    from scipy.sparse import csc_array, diags, triu
    from scipy.sparse.csgraph import minimum_spanning_tree
    from scipy.sparse.linalg import splu

    forest = minimum_spanning_tree(-triu(graph.edges, format="csr"))
    matrix = csc_array(diags(graph.degrees) + forest + forest.T)
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def first_largest(values: Array, counts: Indices) -> Indices:
    """Return the place of the largest value in each run of `counts` values."""
    if not len(counts):
        return counts
    starts = np.cumsum(counts) - counts
    places = np.flatnonzero(values == np.repeat(np.maximum.reduceat(values, starts), counts))
    return places[np.searchsorted(places, starts)]
