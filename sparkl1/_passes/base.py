"""A pass is an aggregation over all blocks of the data. This module defines its interface."""

from collections.abc import Iterable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np

from sparkl1._numeric import Array
from sparkl1._passes.block import Block

Item = TypeVar("Item")
State = TypeVar("State")


class Pass(Generic[Item, State]):
    """A pass is a picklable aggregation. `add` and `merge` may mutate and return the first state.

    A pass with buckets also shuffles. Each task's items go through `scatter` as well as `add`,
    all the pieces for one bucket meet in `gather`, and its state is merged with the others.
    """

    name: str
    shuffle_buckets: int = 0
    takes_empty_blocks = False  # a block is empty if all its rows were dropped

    def start(self) -> State:
        raise NotImplementedError

    def add(self, state: State, block: Item) -> State:
        raise NotImplementedError

    def sift(self, state: State, block: Item) -> tuple[State, Item]:
        """Add the block, and return also the rows of it that later passes will need."""
        return self.add(state, block), block

    def merge(self, state: State, other: State) -> State:
        raise NotImplementedError

    def state_bytes(self) -> int:
        """Return an upper bound on a state's size, from which engines shape their merge tree."""
        return 1 << 20

    def scatter(self, blocks: Iterable[Item]) -> Iterator[tuple[int, Any]]:
        raise NotImplementedError

    def gather(self, pieces: Iterable[Any]) -> State:
        raise NotImplementedError


class CombinedPass(Pass[Block, list[Any]]):
    """This runs several passes in one read. Only the last may keep rows or shuffle them."""

    def __init__(self, *parts: Pass[Block, Any]) -> None:
        self.parts, self.takes_empty_blocks = parts, any(each.takes_empty_blocks for each in parts)
        self.name, self.shuffle_buckets = parts[-1].name, parts[-1].shuffle_buckets

    def start(self) -> list[Any]:
        return [part.start() for part in self.parts]

    def add(self, state: list[Any], block: Block) -> list[Any]:
        return self.sift(state, block)[0]

    def sift(self, state: list[Any], block: Block) -> tuple[list[Any], Block]:
        kept = block
        for place, part in enumerate(self.parts):
            if len(block) or part.takes_empty_blocks:
                state[place], kept = part.sift(state[place], block)
        return state, kept

    def merge(self, state: list[Any], other: list[Any]) -> list[Any]:
        return [part.merge(*pair) for part, *pair in zip(self.parts, state, other)]

    def state_bytes(self) -> int:
        return sum(part.state_bytes() for part in self.parts)

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[int, Any]]:
        return self.parts[-1].scatter(filter(len, blocks))

    def gather(self, pieces: Iterable[Any]) -> list[Any]:
        return [*self.start()[:-1], self.parts[-1].gather(pieces)]


class Sum(Pass[Block, Array]):
    """The state of this pass is an array: the sum of `of_block` over the blocks."""

    shape: tuple[int, ...]

    def of_block(self, block: Block) -> Array:
        raise NotImplementedError

    def start(self) -> Array:
        return np.zeros(self.shape)

    def add(self, state: Array, block: Block) -> Array:
        return self.merge(state, self.of_block(block))

    def merge(self, state: Array, other: Array) -> Array:
        return state + other

    def state_bytes(self) -> int:
        return 8 * int(np.prod(self.shape))
