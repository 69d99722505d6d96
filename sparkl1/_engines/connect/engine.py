"""On Spark Connect, passes run through DataFrames alone, with no RDD, broadcast or setting."""

import copy
import itertools
import logging
import math
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property, partial, reduce
from operator import itemgetter
from typing import Any, Self

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException

from sparkl1._engines.base import (
    COPY_FRAME_FROM,
    Engine,
    Folding,
    Reader,
    fan_in,
    fold,
    packed,
    raising,
)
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
from sparkl1._engines.packing import Partition, bundle, numbered, preview_by_limit
from sparkl1._engines.sampling import ROW_BITS, thinned, with_chances
from sparkl1._engines.shuffle import receive, send
from sparkl1._errors import DataChangedError, Sparkl1Error
from sparkl1._passes.base import Item, Pass, State
from sparkl1._passes.tally import TallyPass

# Connect does not tell the number of partitions. The first pass plans for this many, and counts.
_ASSUMED_PARTITIONS = 1024


class ConnectEngine(Engine):
    def __init__(self, frame: Any, reader: Reader, cache: bool) -> None:
        self.given = frame, reader
        self.frame, self.reader = self.source = bundle(frame, reader)
        self.partitions, self.leaves, self.rows_read = 1, _ASSUMED_PARTITIONS, 0
        self.copy_pays_from, self.tasks = COPY_FRAME_FROM if cache else math.inf, ""
        self.cache: Any = None
        self.counted: int | None = None  # the rows of `frame`
        self.is_confirmed = False

    @cached_property
    def room(self) -> float:
        probe = self.frame.sparkSession.range(0).selectExpr(f"'{uuid.uuid4()}'")
        try:
            probe.persist(StorageLevel.DISK_ONLY).unpersist(blocking=False)
        except PySparkException:
            logging.getLogger("sparkl1").info("caching is refused: each pass reads the source")
            return 0.0
        return 1.0

    @property
    def _copies_now(self) -> bool:
        return self.cache is None and self.wants_copy and bool(self.room)

    def expected_rows(self) -> int | None:
        """Count the rows now if nothing can be cached, since the first pass will need that."""
        if self.has_previews and not self.room and self.counted is None:
            totals = numbered(self.frame).selectExpr("count(*)", "max(row_id)")
            self.counted, last = self._interruptible(totals.first)
            self.partitions = self.leaves = 1 + ((last or 0) >> ROW_BITS)
        return self.counted

    def learn_from(self, other: Self) -> None:
        self.partitions, self.leaves, self.room = other.partitions, other.leaves, other.room
        self.counted = self.counted or other.counted

    def preview(self, rows: int) -> Engine | None:
        return self._interruptible(partial(preview_by_limit, self.frame, self.reader, rows))

    def thinned(self, scale: float) -> Engine:
        frame, reader = self.given
        return ConnectEngine(thinned(frame, scale), partial(with_chances, reader), cache=False)

    def keep(self, work: Pass[Item, State]) -> tuple[State, Engine]:
        if self._copies_now:
            self._begin_cache(TallyPass())  # the job below fills it
        kept = copy.copy(self)
        kept.cache = None  # closing `kept` must not free this engine's cache
        try:
            states = kept._begin_cache(work)
            totals = kept.cache.selectExpr("count_if(node is null)", "max(node)")
            cells, last = self._interruptible(totals.first)
            self.leaves = 1 + (last or 0)
            state = raising(self._merge_tree(work, states))
            _require_all(self.rows_read, cells, "cells")
        except BaseException:
            kept.__exit__()
            raise
        kept.partitions, kept.leaves, self.is_confirmed = self.partitions, self.leaves, True
        return state, kept

    def _reduce(self, work: Pass[Item, State]) -> State | Sparkl1Error:
        states, is_deep = self._states(work), self.leaves > fan_in(work) ** 2
        if work.shuffle_buckets or not (
            is_deep and self.leaves == _ASSUMED_PARTITIONS and self.room
        ):
            return self._merge_tree(work, states)
        # Storing the states to count them is quicker than shuffles that few partitions do not need.
        try:
            states.persist(StorageLevel.DISK_ONLY)
            self.leaves = 1 + (self._interruptible(states.selectExpr("max(node)").first)[0] or 0)
            return self._merge_tree(work, states)
        finally:
            with suppress(PySparkException):
                states.unpersist(blocking=False)

    def _merge_tree(self, work: Pass[Item, State], states: Any) -> State | Sparkl1Error:
        nodes, width = work.shuffle_buckets or self.leaves, fan_in(work)
        while nodes > width:
            states = states.selectExpr("*", f"node div {width} as parent").repartition("parent")
            states = states.sortWithinPartitions(*ORDER).drop("parent")
            states = states.mapInArrow(partial(_merge_siblings, work, width), COLUMNS)
            nodes = -(-nodes // width)
        found = decode(sorted(self._interruptible(states.collect), key=itemgetter(0, 1, 2)))
        total = _merged(work, itertools.chain([(0, Parcel(work.start()))], found))
        if not work.shuffle_buckets:
            self.partitions, self.leaves = max(1, total.tasks), total.last_partition + 1
            self.rows_read, self.is_confirmed = total.rows, False
        return total.state

    def _states(self, work: Pass[Any, Any]) -> Any:
        ship(self.frame.sparkSession)
        rows = numbered(self.frame)
        if not work.shuffle_buckets:
            if self._copies_now:
                return self._begin_cache(work)
            return rows.mapInArrow(partial(_fold_partition, work, self.reader), COLUMNS)
        cells = rows.mapInArrow(partial(_send, work, self.reader), "bucket long, cell binary")
        cells = cells.repartition(work.shuffle_buckets, "bucket").sortWithinPartitions("bucket")
        return cells.mapInArrow(partial(_receive, work), COLUMNS)

    def _begin_cache(self, work: Pass[Any, Any]) -> Any:
        """Return the states of a pass that caches the rows it keeps. Later passes read those."""
        ship(self.frame.sparkSession)
        # Spark shares the caches of equal plans: with no token, one fit could free another's.
        packing = partial(_fold_and_pack, uuid.uuid4(), work, self.reader)
        self.cache = (
            numbered(self.frame).mapInArrow(packing, COLUMNS).persist(StorageLevel.DISK_ONLY)
        )
        self.frame, self.reader = self.cache.where("node is null").select("bytes"), _read_cells
        self.counted = None
        return self.cache.where("node is not null")

    def confirm_all_was_read(self) -> None:
        if self.is_confirmed:
            return
        rows = self._interruptible(self.frame.count) if self.counted is None else self.counted
        if rows != self.rows_read:  # a count parses no cell, so it sees no line as malformed
            rows, _ = self._interruptible(self.frame.selectExpr("count(*)", "max(hash(*))").first)
        _require_all(self.rows_read, rows, "rows" if self.cache is None else "cells")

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
        """Free the cache. A later pass reads the source again, and may make a new one."""
        if self.cache is not None:
            self.cache.unpersist(blocking=False)
            self.frame, self.reader = self.source
            self.cache = self.counted = None


def _require_all(returned: int, counted: int, unit: str) -> None:
    if returned != counted:
        raise DataChangedError(
            f"a pass returned {returned:,} {unit}, but Spark counts {counted:,}: a partition was "
            "lost, or the data changed; fit a snapshot, such as a table version or a saved copy"
        )


def _read_cells(_: int, batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    return rejoined(batch.column(0) for batch in batches)


def _fold_and_pack(
    _token: object, work: Pass[Any, Any], reader: Reader, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    if (partition := Partition(batches)).is_empty:
        return
    folding, count = Folding(work), 0
    for cells in map(chopped, packed(folding.passing(reader(partition.first_row, partition)))):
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
