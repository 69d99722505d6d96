"""The local engine runs passes on threads in this process."""

import itertools
import pickle
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from sparkl1._engines.base import Engine, Reader, Shard, fold, merge
from sparkl1._engines.shuffle import receive, send
from sparkl1._errors import Sparkl1Error
from sparkl1._passes.base import Item, Pass, State
from sparkl1._passes.block import Block, first_row_number
from sparkl1._threads import in_threads


class LocalEngine(Engine):
    """With `cache`, items are kept in temporary files, so that text is parsed only once."""

    def __init__(
        self, shards: Sequence[Shard], columns: Sequence[str], reader: Reader, cache: bool
    ) -> None:
        self.shards, self.columns, self.reader = shards, columns, reader
        self.partitions = max(1, len(shards))
        self.folder = tempfile.TemporaryDirectory(prefix="sparkl1-") if cache else None
        self.cached: set[int] = set()
        self.finished: list[int] = []  # shards, in the running pass
        self.rows_read = [0] * len(shards)

    def progress(self) -> str:
        parts = f"{len(self.finished)} of {len(self.shards)} parts"
        return f"{rows:,} rows, {parts}" if (rows := sum(self.rows_read)) else parts

    def _reduce(self, work: Pass[Item, State]) -> State | Sparkl1Error:
        stop, self.finished, self.rows_read = threading.Event(), [], [0] * len(self.shards)

        def items(number: int) -> Iterator[Any]:
            for item in itertools.takewhile(lambda _: not stop.is_set(), self._items(number)):
                self.rows_read[number] += len(item) if isinstance(item, Block) else 0
                yield item
            self.finished.append(number)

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
        items = self.reader(first_row_number(number), self.shards[number].batches(self.columns))
        if self.folder is None:
            yield from items
            return
        path = Path(self.folder.name, str(number))
        with path.open("rb" if number in self.cached else "wb") as file:
            if number in self.cached:
                while file.peek(1):  # type: ignore[attr-defined]
                    yield pickle.load(file)
                return
            for item in items:
                pickle.dump(item, file, protocol=5)
                yield item
        self.cached.add(number)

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
