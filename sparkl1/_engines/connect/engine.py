"""On Spark Connect, passes run through DataFrames alone, with no RDD, broadcast or setting."""

import itertools
import logging
import uuid
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException

from sparkl1._blas import single_threaded_blas
from sparkl1._engines.base import Engine, Folding, Reader, fan_in, fold, packed
from sparkl1._engines.connect.parcels import (
    COLUMNS,
    ORDER,
    Parcel,
    beside_parcels,
    chopped,
    decode,
    encode,
    rejoined,
)
from sparkl1._engines.connect.shipping import ship
from sparkl1._engines.packing import Partition, bundle, numbered
from sparkl1._engines.shuffle import receive, send
from sparkl1._errors import DataChangedError, Sparkl1Error
from sparkl1._passes.base import Item, Pass, State

# Connect does not tell the number of partitions. The first pass plans for this many, and counts.
_ASSUMED_PARTITIONS = 1024


class ConnectEngine(Engine):
    def __init__(self, frame: Any, reader: Reader, cache: bool) -> None:
        ship(frame.sparkSession)
        self.frame, self.reader = bundle(frame, reader)
        self.partitions, self.leaves, self.rows_read = 1, _ASSUMED_PARTITIONS, 0
        self.may_cache, self.tasks = cache, ""
        self.cache: Any = None

    def _reduce(self, work: Pass[Item, State]) -> State | Sparkl1Error:
        states, nodes, width = self._states(work), work.shuffle_buckets or self.leaves, fan_in(work)
        while nodes > width:
            states = states.selectExpr("*", f"node div {width} as parent").repartition("parent")
            states = states.sortWithinPartitions(*ORDER).drop("parent")
            states = states.mapInArrow(partial(_merge_siblings, work, width), COLUMNS)
            nodes = -(-nodes // width)
        found = decode(sorted(self._interruptible(states.collect), key=itemgetter(0, 1, 2)))
        total = _merged(work, itertools.chain([(0, Parcel(work.start()))], found))
        if not work.shuffle_buckets:
            self.partitions, self.leaves = max(1, total.tasks), total.last_partition + 1
            self.rows_read = total.rows
        return total.state

    def _states(self, work: Pass[Any, Any]) -> Any:
        rows = numbered(self.frame)
        if not work.shuffle_buckets:
            if self.may_cache and self._begin_cache(rows, work):
                return self.cache.where("node is not null")
            return rows.mapInArrow(partial(_fold_partition, work, self.reader), COLUMNS)
        cells = rows.mapInArrow(partial(_send, work, self.reader), "bucket long, cell binary")
        cells = cells.repartition(work.shuffle_buckets, "bucket").sortWithinPartitions("bucket")
        return cells.mapInArrow(partial(_receive, work), COLUMNS)

    def _begin_cache(self, rows: Any, work: Pass[Any, Any]) -> bool:
        """Make this pass also cache its items for later passes. Return False if Spark refuses."""
        self.may_cache = False
        # Spark shares the caches of equal plans: with no token, one fit could free another's.
        packing = partial(_fold_and_pack, uuid.uuid4(), work, self.reader)
        try:
            self.cache = rows.mapInArrow(packing, COLUMNS).persist(StorageLevel.DISK_ONLY)
        except PySparkException:
            logging.getLogger("sparkl1").info("caching is refused: each pass reads the source")
            return False
        self.frame, self.reader = self.cache.where("node is null").select("bytes"), _read_cells
        return True

    def confirm_all_was_read(self) -> None:
        if (rows := self._interruptible(self.frame.count)) != self.rows_read:
            raise DataChangedError(
                f"a pass returned {self.rows_read:,} {'rows' if self.cache is None else 'cells'}, "
                f"but Spark counts {rows:,}: a partition was lost, or the data changed; fit a "
                "snapshot, such as a table version or a saved copy"
            )

    def _interruptible(self, action: Callable[[], Any]) -> Any:
        """Run the action under a tag, which can cancel it and names the job in Spark's UI."""
        spark, tag = self.frame.sparkSession, f"{self.title} ({uuid.uuid4()})"
        is_heard, self.tasks = hasattr(type(spark), "registerProgressHandler"), ""
        spark.addTag(tag)
        if is_heard:
            spark.registerProgressHandler(self._hear)
        try:
            return action()
        except (KeyboardInterrupt, SystemExit):
            spark.interruptTag(tag)
            raise
        finally:
            spark.removeTag(tag)
            if is_heard:
                spark.removeProgressHandler(self._hear)

    def _hear(self, stages: Any, **_: Any) -> None:
        for stage in (each for each in stages or () if not each.done):
            self.tasks = f"{stage.num_completed_tasks:,} of {stage.num_tasks:,} tasks"

    def progress(self) -> str:
        return self.tasks

    def close(self) -> None:
        if self.cache is not None:
            self.cache.unpersist(blocking=False)


def _read_cells(_: int, batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    return rejoined(batch.column(0) for batch in batches)


def _fold_and_pack(
    _token: object, work: Pass[Any, Any], reader: Reader, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    if (partition := Partition(batches)).is_empty:
        return
    folding, count = Folding(work), 0
    with single_threaded_blas():
        items = folding.passing(reader(partition.first_row, partition))
        for cells in map(chopped, packed(items)):
            count += len(cells)
            yield beside_parcels(cells)
    parcel = Parcel(folding.outcome, partition.first_row, partition.number, 1, count)
    yield from encode(partition.number, parcel)


def _fold_partition(
    work: Pass[Any, Any], reader: Reader, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    if not (partition := Partition(batches)).is_empty:
        state = fold(work, reader(partition.first_row, partition))
        parcel = Parcel(state, partition.first_row, partition.number, 1, partition.rows)
        yield from encode(partition.number, parcel)


def _send(
    work: Pass[Any, Any], reader: Reader, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    if not (partition := Partition(batches)).is_empty:
        for bucket, cell in send(work, partition.number, reader(partition.first_row, partition)):
            yield pa.RecordBatch.from_pydict({"bucket": [bucket], "cell": [cell]})


def _receive(work: Pass[Any, Any], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    pairs = (pair for batch in batches for pair in zip(batch[0].to_pylist(), batch[1]))
    for bucket, own in itertools.groupby(pairs, itemgetter(0)):
        state = receive(work, (cell.as_buffer() for _, cell in own))
        yield from encode(bucket, Parcel(state, first_row=bucket))


def _merge_siblings(
    work: Pass[Any, Any], width: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    pieces = (row for batch in batches for row in zip(*batch.to_pydict().values()))
    for parent, siblings in itertools.groupby(decode(pieces), lambda found: found[0] // width):
        yield from encode(parent, _merged(work, siblings))


def _merged(work: Pass[Any, Any], found: Iterable[tuple[int, Parcel]]) -> Parcel:
    return reduce(lambda total, more: total.merged(work, more), map(itemgetter(1), found))
