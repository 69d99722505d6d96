"""The local engine runs passes on threads in this process."""

import itertools
import math
import pickle
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from sparkl1._engines.base import (
    COPY_TEXT_FROM,
    Engine,
    Folding,
    Reader,
    Shard,
    first_rows,
    fold,
    merge,
    raising,
)
from sparkl1._engines.shuffle import receive, send
from sparkl1._errors import Sparkl1Error
from sparkl1._passes.base import Item, Pass, State
from sparkl1._passes.block import Block, first_row_number
from sparkl1._threads import in_threads

PREVIEWED_SHARDS = 32
FEW_CELLS = 250_000_000


class LocalEngine(Engine):
    """With `cache`, items are kept in temporary files, so that text is parsed only once."""

    def __init__(
        self, shards: Sequence[Shard], columns: Sequence[str], reader: Reader, cache: bool
    ) -> None:
        self.shards, self.columns, self.reader = shards, columns, reader
        self.partitions = max(1, len(shards))
        self.copy_pays_from = COPY_TEXT_FROM if cache else math.inf
        self.is_in_memory = all(shard.is_in_memory for shard in shards)
        self.copies: dict[int, _Store] = {}
        self.finished: list[int] = []  # shards, in the running pass
        self.rows_read = [0] * len(shards)

    def progress(self) -> str:
        parts = f"{len(self.finished)} of {len(self.shards)} parts"
        return f"{rows:,} rows, {parts}" if (rows := sum(self.rows_read)) else parts

    def expected_rows(self) -> int:
        return sum(len(shard.rows) for shard in self.shards)

    @property
    def room(self) -> float:
        """Columnar files read as fast as a copy, so most rows are kept only if they are few."""
        is_copied = self.copy_pays_from < math.inf or self.is_in_memory
        return 1.0 if is_copied or self.expected_rows() * len(self.columns) < FEW_CELLS else 0.5

    def preview(self, rows: int) -> Engine:
        total, is_random = self.expected_rows(), all(shard.is_random for shard in self.shards)
        if total <= rows and self.is_in_memory:
            engine = LocalEngine(self.shards, self.columns, self.reader, cache=False)
            engine.is_whole = True
            return engine
        if total <= rows:  # that is an estimate
            batches = (batch for shard in self.shards for batch in shard.batches(self.columns))
            return of_first_batches(list(first_rows(batches, rows + 1)), self.reader, rows)
        some = self.shards[:: max(1, -(-len(self.shards) // PREVIEWED_SHARDS))]
        total = sum(len(shard.rows) for shard in some) or 1
        previews = [_Preview(shard, 1 + rows * len(shard.rows) // total) for shard in some]
        engine = LocalEngine(previews, self.columns, self.reader, cache=False)
        engine.is_random = is_random
        return engine

    def items(self) -> Iterator[Any]:
        parts = in_threads(lambda number: list(self._items(number)), range(len(self.shards)))
        return itertools.chain.from_iterable(parts)

    def keep(self, work: Pass[Item, State]) -> tuple[State, Engine]:
        items, stop = self._begin()
        kept = LocalEngine(self.shards, self.columns, self.reader, cache=False)

        def sift(number: int) -> State | Sparkl1Error:
            folding, store = Folding(work), _Store(self.shards[number].is_in_memory)
            kept.copies[number] = store
            with suppress(Sparkl1Error):  # it is the outcome
                deque(store.storing(folding.passing(items(number))), maxlen=0)
            return folding.outcome

        try:
            return raising(_merged(work, in_threads(sift, range(len(self.shards)), stop))), kept
        except BaseException:
            kept.close()
            raise

    def _begin(self) -> tuple[Callable[[int], Iterator[Any]], threading.Event]:
        """Start a pass. Return a function that yields a shard's items, and an event to stop it."""
        stop, self.finished, self.rows_read = threading.Event(), [], [0] * len(self.shards)

        def items(number: int) -> Iterator[Any]:
            for item in itertools.takewhile(lambda _: not stop.is_set(), self._items(number)):
                self.rows_read[number] += len(item) if isinstance(item, Block) else 0
                yield item
            self.finished.append(number)

        return items, stop

    def _reduce(self, work: Pass[Item, State]) -> State | Sparkl1Error:
        items, stop = self._begin()
        if work.shuffle_buckets:
            return self._shuffled(work, items, stop)
        states = in_threads(lambda each: fold(work, items(each)), range(len(self.shards)), stop)
        return _merged(work, states)

    def _shuffled(
        self, work: Pass[Item, State], items: Callable[[int], Iterator[Item]], stop: threading.Event
    ) -> State | Sparkl1Error:
        """Run a pass that shuffles, using a temporary file for each bucket."""
        with tempfile.TemporaryDirectory(prefix="sparkl1-") as folder:
            buckets = [_Spool(Path(folder, str(each))) for each in range(work.shuffle_buckets)]

            def spool(number: int) -> None:
                for bucket, cell in send(work, number, items(number)):
                    buckets[bucket].append(cell)

            list(in_threads(spool, range(len(self.shards)), stop))
            return _merged(work, in_threads(lambda each: receive(work, each.cells()), buckets))

    def _items(self, number: int) -> Iterator[Any]:
        if number in self.copies:
            yield from self.copies[number].items()
            return
        items = self.reader(first_row_number(number), self.shards[number].batches(self.columns))
        if self.wants_copy:
            yield from (copy := _Store(is_in_memory=False)).storing(items)
            self.copies[number] = copy
        else:
            yield from items

    def close(self) -> None:
        while self.copies:
            self.copies.popitem()[1].close()


class _Preview(Shard):
    def __init__(self, whole: Shard, rows: int) -> None:
        self.whole, self.rows = whole, range(rows)

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return self.whole.preview(columns, len(self.rows))


class _Batches(Shard):
    is_in_memory = True

    def __init__(self, batches: Sequence[pa.RecordBatch]) -> None:
        self.held, self.rows = batches, range(sum(map(len, batches)))

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return iter(self.held)


def of_batches(batches: Sequence[pa.RecordBatch], reader: Reader) -> Engine:
    return LocalEngine([_Batches(batches)], (), reader, cache=False)


def of_first_batches(batches: Sequence[pa.RecordBatch], reader: Reader, rows: int) -> Engine:
    """Return a preview of a source's first batches. If they have at most `rows`, they are all."""
    engine = of_batches([*first_rows(batches, rows)], reader)
    engine.is_whole = sum(map(len, batches)) <= rows
    return engine


class _Store:
    """A store holds one shard's items: in a temporary file, unless the data is in memory anyway."""

    def __init__(self, is_in_memory: bool) -> None:
        self.held: list[Any] = []
        self.folder = None if is_in_memory else tempfile.TemporaryDirectory(prefix="sparkl1-")

    def storing(self, items: Iterable[Any]) -> Iterator[Any]:
        if self.folder is None:
            self.held = list(items)
            yield from self.held
            return
        try:
            with Path(self.folder.name, "items").open("wb") as file:
                for item in items:
                    pickle.dump(item, file, protocol=5)
                    yield item
        except BaseException:
            self.close()
            raise

    def items(self) -> Iterator[Any]:
        yield from self.held
        if self.folder:
            with Path(self.folder.name, "items").open("rb") as file:
                while file.peek(1):
                    yield pickle.load(file)

    def close(self) -> None:
        if self.folder:
            self.folder.cleanup()


class _Spool:
    def __init__(self, path: Path) -> None:
        self.path, self.lock = path, threading.Lock()
        self.lengths: list[int] = []
        path.touch()

    def append(self, cell: bytes) -> None:
        with self.lock, self.path.open("ab") as file:
            self.lengths.append(file.write(cell))

    def cells(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            yield from map(file.read, self.lengths)


def _merged(work: Pass[Any, State], states: Iterable[State | Sparkl1Error]) -> State | Sparkl1Error:
    total: State | Sparkl1Error = work.start()
    for state in states:
        if isinstance(total := merge(work, total, state), Sparkl1Error):
            break
    return total
