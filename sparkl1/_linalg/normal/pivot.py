"""The pivot is the columns whose part of AᵀDA is block diagonal, and so is cheap to eliminate.

It is the largest factor, with any slopes of its levels. Each level then has one small block.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkl1._linalg.matrix import Entries, Matrix, level_sums
from sparkl1._linalg.rank import ALIASED
from sparkl1._numeric import Array, Indices, or_one

MOST_LAYERS = 32  # columns in a block; the work for each row grows with their square
HEAD_ROWS = 2000  # these show cheaply that a bag of words makes no small blocks


@dataclass(frozen=True)
class Orthogonal:
    """These are the pivot's layers, made orthogonal within each block for some weights."""

    values: list[Array | None]  # of each layer in each row; None means all ones
    totals: Array  # Σ w·value², by layer and block; 0 if earlier layers explain the column
    mixes: Array  # by new layer, old layer and block: how much of the old the new one holds

    def gradient(self, sums: Array) -> Array:
        """Convert sums over the old layers to sums over the new."""
        return sums if len(sums) < 2 else np.einsum("nob,ob->nb", self.mixes, sums)

    def step(self, step: Array) -> Array:
        """Convert coefficients of the new layers to those of the old."""
        return step if len(step) < 2 else np.einsum("nob,nb->ob", self.mixes, step)


@dataclass(frozen=True)
class Pivot:
    """A row lies in at most one block. Layer k is made of the k-th column of every block."""

    blocks: Indices  # of each row, or the number of blocks for none
    columns: Indices  # by layer and block, or the matrix's number of columns for none
    values: list[Array | None]  # of each layer in each row; None means all ones
    width: int  # the number of its columns

    @classmethod
    def of(cls, rows: Matrix) -> "Pivot":
        best = cls(np.zeros(0, int), np.zeros((0, 0), int), [], 0)
        if rows.factors:
            codes, size, span = rows.largest_factor
            best = cls(codes, np.arange(span.start, span.stop)[None], [None], size)
        if not rows.sparse:
            return best
        head = rows.take(slice(HEAD_ROWS))
        narrow = [
            part
            for part, own in zip(rows.entries, head.entries)
            if len(part.codes) <= MOST_LAYERS * len(rows) and _blocks(head, [own])[1] <= MOST_LAYERS
        ]
        narrow.sort(key=lambda each: -each.size)
        # The widest part may not be a slope, or its factor may be the narrower, with more slopes.
        for first in range(min(2, len(narrow))):
            joined = _grown(rows, narrow[first:])
            if joined and joined.width > best.width:
                best = joined
            if 2 * best.width >= rows.columns - rows.dense_columns:
                break
        return best

    @property
    def size(self) -> int:
        return self.columns.shape[1]

    @property
    def is_factor(self) -> bool:
        return len(self.values) == 1 and self.values[0] is None

    def sums(self, values: Array) -> Array:
        return level_sums(self.blocks, self.size, values)

    def spread(self, of_blocks: Array) -> Array:
        """Give each row its block's number, or 0 if it has no block."""
        return np.append(of_blocks, 0).take(self.blocks, mode="clip")

    def orthogonal(self, weights: Array) -> Orthogonal:
        """Run Gram-Schmidt on the rows' own cells, since a block's Gram matrix would cancel."""
        count = len(self.values)
        totals, mixes = np.zeros((count, self.size)), np.zeros((count, count, self.size))
        found: list[Array | None] = []
        for layer, cells in enumerate(self.values):
            mixes[layer, layer] = 1
            totals[layer] = size = self.sums(times(times(weights, cells), cells))
            for earlier, other in enumerate(found):
                share = self.sums(times(times(weights, cells), other)) / or_one(totals[earlier])
                assert cells is not None  # only a lone factor has no values
                cells = cells - times(self.spread(share), other)
                mixes[layer] -= share * mixes[earlier]
            if layer:
                left = self.sums(times(times(weights, cells), cells))
                totals[layer] = np.where(left > ALIASED**2 * size, left, 0)
                cells = times(self.spread(1.0 * (totals[layer] > 0)), cells)
            found.append(cells)
        return Orthogonal(found, totals, mixes)


def times(values: Array, cells: Array | None) -> Array:
    return values if cells is None else values * cells


def _grown(rows: Matrix, parts: list[Entries]) -> Pivot | None:
    """Start from the first part, and join each other one that leaves the blocks small."""
    chosen: list[Entries] = []
    labels, layers = np.zeros(0, int), 0
    for part in parts:
        found, most = _blocks(rows, [*chosen, part])
        # A factor in which others nest could join too, but is cheaper left out.
        if most <= (MOST_LAYERS if part.values is not None else min(MOST_LAYERS, layers + 1)):
            chosen, labels, layers = [*chosen, part], found, most
        elif not chosen:
            return None
    return _in_layers(rows, chosen, labels)


def _cells(rows: Matrix, parts: list[Entries]) -> tuple[Indices, Indices, Array]:
    """Return the row of each cell, its column among those of the parts, and its value."""
    found, start = [], 0
    for part in parts:
        own, numbers = part.codes < part.size, np.arange(len(rows))[part.rows]
        values = times(np.ones(len(own)), part.values)
        found.append((numbers[own], start + part.codes[own], values[own]))
        start += part.size
    numbers, places, values = map(np.concatenate, zip(*found))
    return numbers, places, values


def _blocks(rows: Matrix, parts: list[Entries]) -> tuple[Indices, int]:
    """Label the rows, and then the parts' columns, by the groups that their cells connect.

    Return also the most columns in a group.
    """
    numbers, places, _ = _cells(rows, parts)
    labels = connected(numbers, len(rows) + places, len(rows) + sum(each.size for each in parts))
    return labels, int(np.bincount(labels[len(rows) :]).max())


def connected(one: Indices, other: Indices, vertices: int) -> Indices:
    """Label the connected components of the graph whose edges join `one` to `other`."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    ends: Any = one.astype(np.int32), other.astype(np.int32)  # older SciPy takes no other type
    graph = csr_array((np.ones(len(one)), ends), (vertices, vertices))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def _in_layers(rows: Matrix, parts: list[Entries], labels: Indices) -> Pivot:
    own = np.concatenate([np.arange(each.span.start, each.span.stop) for each in parts])
    used, blocks = np.unique(labels[len(rows) :], return_inverse=True)
    order, counts = np.lexsort((own, blocks)), np.bincount(blocks)
    layers = np.empty(len(own), int)
    layers[order] = np.arange(len(own)) - np.repeat(np.cumsum(counts) - counts, counts)
    columns = np.full((counts.max(), len(used)), rows.columns)
    columns[layers, blocks] = own
    numbers, places, cells = _cells(rows, parts)
    values, of_rows = np.zeros((len(columns), len(rows))), np.full(len(rows), len(used))
    values[layers[places], numbers], of_rows[numbers] = cells, blocks[places]
    return Pivot(of_rows, columns, list(values), len(own))
