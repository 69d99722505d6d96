"""Passes on Spark Connect, through DataFrames alone: no RDD, broadcast or setting."""

import itertools
import logging
import pickle
import uuid
from collections.abc import Iterable, Iterator
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException

from sparkl1._engines.base import Engine, Reader, fan_in, fold, merge, unpacked
from sparkl1._engines.packing import bundle, pack, partition_number
from sparkl1._errors import Sparkl1Error
from sparkl1._passes.base import Item, Pass, State

# A state travels in numbered pieces, since a gRPC message is limited to 128 MB.
_STATES = "node long, piece long, last long, bytes binary"
_PIECE_BYTES = 4 << 20
# Connect does not tell the number of partitions. The first pass plans for this many, and counts.
_ASSUMED_PARTITIONS = 1024


class ConnectEngine(Engine):
    def __init__(self, frame: Any, reader: Reader, cache: bool) -> None:
        self.frame, self.reader = bundle(frame, reader)
        self.cached = None
        self.partitions, self.counted = 1, False
        if cache:
            try:
                self.cached = pack(frame, reader).persist(StorageLevel.DISK_ONLY)
            except PySparkException:
                logging.getLogger("sparkl1").info("caching is refused: each pass reads the source")

    def _reduce(self, work: Pass[Item, State]) -> State | Sparkl1Error:
        source, reader = (self.frame, self.reader) if self.cached is None else (self.cached, None)
        states = source.mapInArrow(partial(_fold_partition, work, reader), _STATES)
        nodes, width = self.partitions if self.counted else _ASSUMED_PARTITIONS, fan_in(work)
        while nodes > width:
            states = states.selectExpr("*", f"node div {width} as parent").repartition("parent")
            states = states.sortWithinPartitions("node", "piece")
            states = states.mapInArrow(partial(_merge_siblings, work, width), _STATES)
            nodes = -(-nodes // width)
        found = _decode(sorted(self._collect(states), key=itemgetter(0, 1)))
        last, state = _merged(work, itertools.chain([(0, 0, work.start())], found))
        self.partitions, self.counted = last + 1, True
        return state

    def _collect(self, states: Any) -> list[Any]:
        spark, tag = states.sparkSession, f"sparkl1-{uuid.uuid4()}"
        spark.addTag(tag)
        try:
            return states.collect()
        except (KeyboardInterrupt, SystemExit):
            spark.interruptTag(tag)
            raise
        finally:
            spark.removeTag(tag)

    def close(self) -> None:
        if self.cached is not None:
            self.cached.unpersist(blocking=True)


def _fold_partition(
    work: Pass[Any, Any], reader: Reader | None, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    number = partition_number()
    cells = (cell.as_buffer() for batch in batches for cell in batch.column(0))
    state = fold(work, reader(number, batches) if reader else unpacked(cells))
    return _encode(number, number, state)


def _merge_siblings(
    work: Pass[Any, Any], width: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    pieces = (row for batch in batches for row in zip(*batch.to_pydict().values()))
    for parent, siblings in itertools.groupby(_decode(pieces), lambda found: found[0] // width):
        yield from _encode(parent, *_merged(work, siblings))


def _merged(work: Pass[Any, Any], found: Iterable[tuple[int, int, Any]]) -> tuple[int, Any]:
    """The highest partition number behind some states, and their merge."""
    pairs = ((last, state) for _, last, state in found)
    return reduce(lambda a, b: (max(a[0], b[0]), merge(work, a[1], b[1])), pairs)


def _encode(node: int, last: int, state: Any) -> Iterator[pa.RecordBatch]:
    data = pickle.dumps(state, protocol=5)
    for piece, start in enumerate(range(0, len(data), _PIECE_BYTES)):
        cell = data[start : start + _PIECE_BYTES]
        yield pa.RecordBatch.from_pylist(
            [{"node": node, "piece": piece, "last": last, "bytes": cell}]
        )


def _decode(pieces: Iterable[Any]) -> Iterator[tuple[int, int, Any]]:
    for (node, last), group in itertools.groupby(pieces, itemgetter(0, 2)):
        yield node, last, pickle.loads(b"".join(piece[3] for piece in group))
