"""Levels are guessed from a preview. If the first pass finds more, the columns are revised."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparkl1._linalg.matrix import Matrix
from sparkl1._numeric import Array, Indices
from sparkl1._passes.base import Pass, State
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import Sample


@dataclass(frozen=True)
class Renumbering:
    """Each guessed column has a place among the true ones. Rows of known levels have no others."""

    places: Indices
    true: Matrix  # with no rows

    def vector(self, entries: Array) -> Array:
        widened = np.zeros(self.true.columns)
        widened[self.places] = entries
        return widened

    def dense(self, cells: Array) -> Array:
        if len(cells) == self.true.dense_columns:
            return cells
        widened = np.zeros((self.true.dense_columns, *cells.shape[1:]))
        widened[self.places[: len(cells)]] = cells
        return widened

    def matrix(self, rows: Matrix) -> Matrix:
        codes = tuple(
            (self.places[old.span] - new.span.start).take(old.codes)
            for old, new in zip(rows.factors, self.true.factors)
        )
        sparse = []
        for (part, old), (true, new) in zip(rows.sparse_parts, self.true.sparse_parts):
            indices = (self.places[old] - new.start).astype(part.indices.dtype).take(part.indices)
            sparse.append(type(part)((part.data, indices, part.indptr), (len(rows), true.shape[1])))
        return Matrix(self.dense(rows.dense), codes, self.true.sizes, tuple(sparse))

    def sample(self, rows: Sample) -> Sample:
        return replace(rows, matrix=self.matrix(rows.matrix))


@dataclass(frozen=True)
class Revision(Renumbering):
    strangers: Sample  # all the rows of the new levels, which the first pass left out


def revised(
    work: Pass[Block, State], revise: Callable[[Block], Block] | None
) -> Pass[Block, State]:
    return _Revised(work, revise) if revise else work


class _Revised(Pass[Block, State]):
    """This runs a pass for the true columns on blocks that were read with the guessed ones."""

    def __init__(self, inner: Pass[Block, State], revise: Callable[[Block], Block]) -> None:
        self.inner, self.revise, self.takes_empty_blocks = inner, revise, True
        self.name, self.shuffle_buckets = inner.name, inner.shuffle_buckets

    def start(self) -> State:
        return self.inner.start()

    def add(self, state: State, block: Block) -> State:
        revised = self.revise(block)
        return self.inner.add(state, revised) if len(revised) else state

    def sift(self, state: State, block: Block) -> tuple[State, Block]:
        revised = self.revise(block)
        return self.inner.sift(state, revised) if len(revised) else (state, revised)

    def merge(self, state: State, other: State) -> State:
        return self.inner.merge(state, other)

    def state_bytes(self) -> int:
        return self.inner.state_bytes()

    def scatter(self, blocks: Any) -> Any:
        return self.inner.scatter(blocks)  # they come from `sift`

    def gather(self, pieces: Any) -> State:
        return self.inner.gather(pieces)
