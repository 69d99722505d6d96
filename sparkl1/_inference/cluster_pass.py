"""The cluster-robust sandwich's meat is the sum of the outer products of the clusters' scores.

A cluster's rows may lie in every partition, so the sums are shuffled into buckets by cluster. With
two ways to cluster, they are shuffled by the first, by the second and by the pair of both.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparkl1._errors import Sparkl1Error
from sparkl1._linalg.matrix import Matrix
from sparkl1._linalg.ties import Plane
from sparkl1._numeric import Array, Indices, as_dense, hashed_uniform, scramble
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block

BUCKET_BYTES = 64 << 20  # if each row were a cluster
PIECE_BYTES = 32 << 10  # a task holds rows back until it has so much for each bucket
MOST_BUCKETS = 4096
PRODUCT_CELLS = 1 << 22


@dataclass(frozen=True)
class Sums:
    """Each key has a row of the dense or sparse table: its weight, then each plane's scores."""

    keys: Array
    table: Any
    rows: int  # of the data
    way: int = 0

    @classmethod
    def merged(cls, parts: Sequence["Sums"]) -> "Sums":
        """Add up the rows that share a key, and sort the result by key."""
        from scipy import sparse

        keys = np.concatenate([part.keys for part in parts])
        order = np.argsort(keys)
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=1))
        members = sparse.csr_array((np.ones(len(keys)), order, starts))
        tables = [part.table for part in parts]
        stack = partial(sparse.vstack, format="csr") if sparse.issparse(tables[0]) else np.vstack
        table = stack(tables) if len(tables) > 1 else tables[0]
        return cls(keys[order[starts[:-1]]], members @ table, sum(part.rows for part in parts))

    @property
    def size(self) -> int:
        return 8 * self.table.size


@dataclass(frozen=True)
class ClusterMeat:
    """This holds sums over clusters. u is a cluster's score s, less what the pivot explains."""

    rows: int = 0
    clusters: int = 0
    squared_weight: float = 0.0  # Σ (a cluster's total weight)²
    products: Any = 0  # Σ uuᵀ, for each group of planes
    level_squares: Any = 0  # Σ s², for each plane and eliminated level
    level_products: Any = 0  # Σ s·uᵀ, likewise

    def __add__(self, other: "ClusterMeat") -> "ClusterMeat":
        return ClusterMeat(*(mine + theirs for mine, theirs in zip(*map(_fields, (self, other)))))


# This is empty without clusters. For two ways to cluster, it has each way, and then their pairs.
Ways = list[ClusterMeat]


def checked(ways: Ways, rows: int) -> Ways:
    for each in (meat for meat in ways if meat.rows != rows):
        raise Sparkl1Error(
            f"{each.rows:,} of {rows:,} rows came through the shuffle by cluster; run it again"
        )
    return ways


def _fields(meat: ClusterMeat) -> Iterable[Any]:
    return vars(meat).values()


@dataclass(frozen=True)
class Scores:
    """A row a has the score w·slope·a in the given `columns`, with the dense ones in `basis`."""

    planes: Sequence[Plane]
    centre: Array
    columns: Indices
    basis: Array

    def of(self, block: Block, weights: Array) -> Any:
        rows = (block := block.centred(self.centre)).matrix
        slopes = [weights * each.slopes(each.residuals(rows)) for each in self.planes]
        if slopes and not rows.is_dense:
            return self._sparse(rows.select(self.columns), weights, slopes)
        basis = np.zeros((rows.dense_columns, len(self.basis)))
        basis[self.columns[: len(self.basis)]] = self.basis
        white, table = block.values.T @ basis, np.empty((len(block), self.width))
        table[:, 0] = weights
        for own, start in zip(slopes, itertools.count(1, len(self.columns))):
            np.multiply(white, own[:, None], out=table[:, start : start + len(self.columns)])
        return table

    @property
    def width(self) -> int:
        return 1 + len(self.planes) * len(self.columns)

    def _sparse(self, rows: Matrix, weights: Array, slopes: Sequence[Array]) -> Any:
        from scipy import sparse

        white = rows.in_basis(self.basis).as_sparse()
        parts = [sparse.csr_array(white.multiply(own[:, None])) for own in slopes]
        return sparse.hstack([sparse.csr_array(weights[:, None]), *parts], "csr")


@dataclass(frozen=True)
class ClusterPass(Pass[Block, Ways]):
    """This pass computes each `ClusterMeat`. With no planes it only counts the clusters."""

    scores: Scores
    unit_weight: float  # weights are divided by it
    pivot: Indices  # the places among the columns of the levels that are eliminated
    means: Sequence[Any]  # for each plane, of the other columns within those levels; may be empty
    groups: int  # of planes, within which the products of all pairs are wanted
    level_products: bool
    shuffle_buckets: int = 1
    ways: int = 1

    name = "clusters"

    @staticmethod
    def buckets_for(rows: int, cells: int, partitions: int, ways: int = 1) -> int:
        """Return the number of shuffle buckets for rows that each have `cells` nonzero scores."""
        needed = 8 * rows * (2 + cells) // BUCKET_BYTES
        return int(np.clip(needed, min(partitions, 8), MOST_BUCKETS)) * (2 * ways - 1)

    def start(self) -> Ways:
        return [ClusterMeat()] * (2 * self.ways - 1)

    def add(self, state: Ways, block: Block) -> Ways:
        return state

    def merge(self, state: Ways, other: Ways) -> Ways:
        return [mine + theirs for mine, theirs in zip(state, other)]

    def state_bytes(self) -> int:
        planes, others = len(self.scores.planes), len(self.scores.columns) - len(self.pivot)
        levels = len(self.pivot) * (1 + others * self.level_products)
        return 8 * len(self.start()) * planes * (planes * others**2 // self.groups + levels)

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[int, Sums]]:
        each_way = self.shuffle_buckets // len(self.start())
        for parts in _bundles(map(self._sums, blocks), PIECE_BYTES * each_way):
            for way in range(len(self.start())):
                sums = Sums.merged([replace(each, keys=each.keys[way]) for each in parts])
                buckets = ((sums.keys + 0.5) * each_way).astype(int) + way * each_way
                bounds = np.flatnonzero(np.diff(buckets, prepend=-1, append=-1)).tolist()
                for start, stop in itertools.pairwise(bounds):
                    own = sums.keys[start:stop], sums.table[start:stop], sums.rows * (not start)
                    yield int(buckets[start]), Sums(*own, way)

    def gather(self, pieces: Iterable[Sums]) -> Ways:
        """Sum one bucket's pieces, which all belong to the same way of clustering."""
        total, found = list[Sums](), self.start()
        for parts in _bundles(pieces, 2 * BUCKET_BYTES):
            total = [replace(Sums.merged(total + parts), way=parts[0].way)]
        for sums in total:
            others = len(self.scores.columns) - len(self.pivot)
            step = max(256, PRODUCT_CELLS // (1 + len(self.scores.planes) * others))
            chunks = (sums.table[k : k + step] for k in range(0, sums.table.shape[0], step))
            found[sums.way] = sum(map(self._meat, chunks), ClusterMeat(sums.rows))
        return found

    def _sums(self, block: Block) -> Sums:
        """Return the block's scores, with a row of keys for each way."""
        weights, keys = block.weights_at(np.arange(len(block))) / self.unit_weight, block.clusters
        assert keys is not None
        if self.ways > 1:
            first, second = np.ascontiguousarray(keys).view(np.uint64)
            keys = np.vstack([keys, hashed_uniform(scramble(first) + second) - 0.5])
        return Sums(keys, self.scores.of(block, weights), len(block))

    def _meat(self, table: Any) -> ClusterMeat:
        count, columns = table.shape[0], len(self.scores.columns)
        weights = as_dense(table[:, :1]).ravel()
        if not self.scores.planes:
            return ClusterMeat(0, count, float(weights @ weights))
        squares, products = [], []
        if not len(self.pivot):
            rest = as_dense(table[:, 1:])
        else:
            others, parts = np.delete(np.arange(columns), self.pivot), []
            for means, start in zip(self.means, itertools.count(1, columns)):
                levels = table[:, start + self.pivot]
                parts.append(as_dense(table[:, start + others] - levels @ means))
                squares.append(levels.multiply(levels).T @ np.ones(count))
                products += [levels.T @ parts[-1]] if self.level_products else []
            rest = np.hstack(parts)
        grams = [each.T @ each for each in np.hsplit(rest, self.groups)]
        sums = map(np.array, (grams, squares, products))
        return ClusterMeat(0, count, float(weights @ weights), *sums)


def _bundles(parts: Iterable[Sums], least_bytes: int) -> Iterator[list[Sums]]:
    bundle, size = [], 0
    for part in parts:
        bundle.append(part)
        if (size := size + part.size) > least_bytes:
            yield bundle
            bundle, size = [], 0
    if bundle:
        yield bundle
