"""This module defines the engine interface, and the steps that all engines run in their workers."""

import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Generic, Self

import numpy as np
import pyarrow as pa

from sparkl1._blas import single_threaded_blas
from sparkl1._errors import Sparkl1Error
from sparkl1._passes.base import Item, Pass, State

# Turns the number of a partition's first row, and its batches, into the items that passes read.
Reader = Callable[[int, Iterable[pa.RecordBatch]], Iterator[Any]]

# Under the 1 GB of Spark's default `spark.driver.maxResultSize`, and of a serverless worker.
MERGE_BYTES = 600 << 20
# A pass copies the rows to disk if at least this many more passes are expected. Text is slow to
# parse, so one is enough. Copying a DataFrame costs about a read, so it takes three passes in all.
COPY_TEXT_FROM, COPY_FRAME_FROM = 1, 2


class Shard:
    """A shard is a picklable part of the data that a worker can read by itself."""

    rows: range  # for most file formats, its length is only an estimate
    is_in_memory = False
    is_random = False  # its preview is

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        raise NotImplementedError

    def preview(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        """Yield about `rows` rows, spread as widely as can be done cheaply."""
        return first_rows(self.batches(columns), rows)


def first_rows(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        yield batch.slice(0, rows)
        if (rows := rows - len(batch)) <= 0:
            return


class Engine:
    """An engine runs passes over one source. Leaving its `with` block frees whatever it cached."""

    partitions: int
    title = "sparkl1"  # of the running pass, for Spark's UI
    # A pass copies all the rows if the number of later passes, `expected`, is at least this.
    copy_pays_from: float = math.inf
    # Only an exact fit lowers this, through `Data.expect`. So all other work copies a DataFrame in
    # its first pass, even a coreset fit of two passes.
    expected: float = 1000
    has_previews = True
    # A preview may hold all the rows of its source, or a random sample of them.
    is_whole = is_random = False
    is_in_memory = False  # the user's table is in this process

    @property
    def wants_copy(self) -> bool:
        return self.expected >= self.copy_pays_from

    @property
    def room(self) -> float:
        """Return the share of the rows that the workers may keep."""
        return 1.0

    def expected_rows(self) -> int | None:
        return None

    def learn_from(self, other: Self) -> None:
        """Take over what another engine has found out about the same source."""

    def preview(self, rows: int) -> "Engine | None":
        """Return a local engine over about `rows` rows, or None if they are costly to reach."""
        raise NotImplementedError

    def items(self) -> Iterator[Any]:
        """Yield all the items of a preview."""
        raise NotImplementedError

    def thinned(self, scale: float) -> "Engine":
        """Return an engine that leaves out most rows early, if it can. See `sampling.py`."""
        return self

    def progress(self) -> str:
        """Describe the running pass's progress, if it is known. Another thread calls this."""
        return ""

    def run(self, work: Pass[Item, State]) -> State:
        return raising(self._reduce(work))

    def keep(self, work: Pass[Item, State]) -> "tuple[State, Engine]":
        """Return a pass's state, and an engine over the rows it keeps. The caller closes that."""
        raise NotImplementedError

    def _reduce(self, work: Pass[Item, State]) -> State | Sparkl1Error:
        raise NotImplementedError

    def confirm_all_was_read(self) -> None:
        """Check the last pass against an independent count, where partitions are not known."""

    def close(self) -> None:
        """Free what was cached, without waiting for an executor that may never answer."""
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # A session that cannot free its cache must neither cost a result nor hide another error.
        with suppress(Exception):
            self.close()


def keep_freed_memory() -> None:
    """Allocate and free one large array, which makes glibc keep freed memory for reuse.

    Otherwise each block's temporary arrays come fresh from the kernel, and the page faults cost as
    much as the arithmetic.
    """
    np.empty(30 << 20, np.uint8)


def fold(work: Pass[Item, State], items: Iterable[Item]) -> State | Sparkl1Error:
    """Add all the items to a new state.

    An error for bad input is returned: if raised, Spark would retry it and bury it in a Java trace.
    """
    keep_freed_memory()
    state = work.start()
    try:
        with single_threaded_blas():
            for item in items:
                state = work.add(state, item)
    except Sparkl1Error as error:
        return error
    return state


def merge(
    work: Pass[Item, State], first: State | Sparkl1Error, second: State | Sparkl1Error
) -> State | Sparkl1Error:
    if isinstance(first, Sparkl1Error):
        return first
    try:
        return second if isinstance(second, Sparkl1Error) else work.merge(first, second)
    except Sparkl1Error as error:
        return error


def fan_in(work: Pass[Any, Any]) -> int:
    """Return how many states may be merged in one place within the memory limit."""
    return max(2, min(32, MERGE_BYTES // max(1, work.state_bytes())))


def packed(items: Iterable[Any]) -> Iterator[bytes]:
    """Pickle each item for a cache. If reading raises a `Sparkl1Error`, that is the last item."""
    try:
        for item in items:
            yield pickle.dumps(item, protocol=5)
    except Sparkl1Error as error:
        yield pickle.dumps(error)


def raising(item: Item | Sparkl1Error) -> Item:
    if isinstance(item, Sparkl1Error):
        raise item
    return item


class Folding(Generic[Item, State]):
    """This adds items to a state as they are iterated, for a task that also sends them on."""

    def __init__(self, work: Pass[Item, State]) -> None:
        keep_freed_memory()
        self.work, self.state = work, work.start()
        self.error: Sparkl1Error | None = None

    def passing(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield what the pass sifts from each item."""
        try:
            with single_threaded_blas():
                for item in items:
                    self.state, kept = self.work.sift(self.state, item)
                    yield kept
        except Sparkl1Error as error:
            self.error = error
            raise

    @property
    def outcome(self) -> State | Sparkl1Error:
        return self.error or self.state
