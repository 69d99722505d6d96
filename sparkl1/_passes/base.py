"""What a pass is, and what it reads."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from sparkl1._matrix import Matrix
from sparkl1._numeric import Array, Indices, hashed_uniform
from sparkl1._passes.compact import compact, restored

Item = TypeVar("Item")
State = TypeVar("State")


@dataclass(frozen=True)
class Block:
    """Some rows. `values`, `codes` and `sizes` are the parts of a `Matrix`."""

    values: Array
    weights: Array | None  # all positive; None means all ones
    identity: int  # the number of its first row: unique in the data, and the same in every pass
    dropped: int = 0  # rows left out as missing
    weightless: int = 0  # rows left out for their weight of zero
    codes: tuple[Indices, ...] = ()
    sizes: tuple[int, ...] = ()
    gaps: Counter[str] = field(default_factory=Counter)  # the missing cells of each column
    clusters: Array | None = None  # for each row a number in [-1/2, 1/2), a hash of its cluster

    def __len__(self) -> int:
        return self.values.shape[1]

    def __getstate__(self) -> dict[str, Any]:
        codes = tuple(each.astype(np.int32) for each in self.codes)
        return vars(self) | {"values": compact(self.values), "codes": codes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        codes = tuple(each.astype(np.intp) for each in state["codes"])
        vars(self).update(state, values=restored(state["values"]), codes=codes)

    @property
    def partition(self) -> int:
        return self.identity // first_row_number(1)

    @property
    def matrix(self) -> Matrix:
        return Matrix(self.values, self.codes, self.sizes)

    def centred(self, centre: Array) -> "Block":
        return replace(self, values=centred(self.values, centre))

    def weighted(self, p: float = 1) -> Array:
        """The rows, scaled so that their p-norm loss is the weighted one."""
        return self.values if self.weights is None else self.values * self.weights ** (1 / p)

    def weights_at(self, rows: Indices) -> Array:
        return np.ones(len(rows)) if self.weights is None else self.weights[rows]

    def draws_at(self, rows: Indices) -> Array:
        """For each row a number in [-1/2, 1/2) that breaks ties, whatever the pass or seed."""
        return hashed_uniform(rows.astype(np.uint64) + np.uint64(self.identity)) - 0.5

    def units(self) -> Array:
        """A random-looking number for each row, which only rows of one cluster share."""
        return self.draws_at(np.arange(len(self))) if self.clusters is None else self.clusters


def first_row_number(partition: int) -> int:
    return partition << 40


def centred(values: Array, centre: Array) -> Array:
    return values - centre[:, None] if centre.any() else values


class Pass(Generic[Item, State]):
    """A picklable aggregation. `add` and `merge` may change and return their first argument.

    A pass with buckets also shuffles. Each task's items go through `scatter` as well as `add`,
    all the pieces for one bucket meet in `gather`, and its state is merged with the others.
    """

    name: str
    shuffle_buckets: int = 0

    def start(self) -> State:
        raise NotImplementedError

    def add(self, state: State, block: Item) -> State:
        raise NotImplementedError

    def merge(self, state: State, other: State) -> State:
        raise NotImplementedError

    def state_bytes(self) -> int:
        """An upper bound on the size of a state, from which engines shape their tree."""
        return 1 << 20

    def scatter(self, blocks: Iterable[Item]) -> Iterator[tuple[int, Any]]:
        raise NotImplementedError

    def gather(self, pieces: Iterable[Any]) -> State:
        raise NotImplementedError


class Together(Pass[Block, list[Any]]):
    """Several passes in one read. It is named after the last, and only that one may shuffle."""

    def __init__(self, *parts: Pass[Block, Any]) -> None:
        self.parts = parts
        self.name, self.shuffle_buckets = parts[-1].name, parts[-1].shuffle_buckets

    def start(self) -> list[Any]:
        return [part.start() for part in self.parts]

    def add(self, state: list[Any], block: Block) -> list[Any]:
        return [part.add(own, block) for part, own in zip(self.parts, state)]

    def merge(self, state: list[Any], other: list[Any]) -> list[Any]:
        return [part.merge(*pair) for part, *pair in zip(self.parts, state, other)]

    def state_bytes(self) -> int:
        return sum(part.state_bytes() for part in self.parts)

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[int, Any]]:
        return self.parts[-1].scatter(blocks)

    def gather(self, pieces: Iterable[Any]) -> list[Any]:
        return [*self.start()[:-1], self.parts[-1].gather(pieces)]


class Sum(Pass[Block, Array]):
    """A pass whose state is an array: the sum of `of_block` over the blocks."""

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
