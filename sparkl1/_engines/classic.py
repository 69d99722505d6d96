"""Passes on classic Spark: broadcast, mapPartitions, treeReduce."""

import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from pyspark import RDD, StorageLevel
from pyspark.serializers import NoOpSerializer

from sparkl1._engines.base import Engine, Reader, Shard, fan_in, fold, merge, packed, unpacked
from sparkl1._engines.packing import pack
from sparkl1._errors import Sparkl1Error
from sparkl1._passes.base import Item, Pass, State

Opener = Callable[[Iterable[Any]], Iterable[Any]]


class ClassicEngine(Engine):
    """`opener` turns a partition of the RDD into items."""

    def __init__(self, rdd: Any, opener: Opener, cache: bool) -> None:
        self.rdd = rdd.persist(StorageLevel.MEMORY_AND_DISK) if cache else rdd
        self.opener, self.partitions = opener, max(1, rdd.getNumPartitions())

    @classmethod
    def on_frame(cls, frame: Any, reader: Reader, cache: bool) -> "ClassicEngine":
        context = frame.sparkSession.sparkContext
        # `.rdd` would pickle each cell into a Row. As byte arrays they go straight to the socket.
        binary = context._jvm.org.apache.spark.sql.Encoders.BINARY()
        cells = getattr(pack(frame, reader)._jdf, "as")(binary).javaRDD()
        return cls(RDD(cells, context, NoOpSerializer()), unpacked, cache)

    @classmethod
    def on_shards(
        cls,
        spark: Any,
        shards: Sequence[Shard],
        columns: Sequence[str],
        reader: Reader,
        cache: bool,
    ) -> "ClassicEngine":
        rdd = spark.sparkContext.parallelize(list(enumerate(shards)), max(1, len(shards)))
        opener = partial(_read_shards, columns, reader)
        if not cache:
            return cls(rdd, opener, cache)
        cells = rdd.mapPartitions(lambda numbered: packed(opener(numbered)))
        cells._jrdd_deserializer = NoOpSerializer()
        return cls(cells, unpacked, cache)

    def _reduce(self, work: Pass[Item, State]) -> State | Sparkl1Error:
        if not self.rdd.getNumPartitions():
            return work.start()
        context, tag = self.rdd.context, f"sparkl1-{uuid.uuid4()}"
        depth = math.ceil(math.log(max(2, self.partitions), fan_in(work)))
        shared = context.broadcast(work)
        context.addJobTag(tag)
        try:
            states = self.rdd.mapPartitions(partial(_fold_partition, shared, self.opener))
            return states.treeReduce(partial(_merge, shared), depth)
        except BaseException:
            context.cancelJobsWithTag(tag)
            raise
        finally:
            context.removeJobTag(tag)
            shared.destroy()

    def close(self) -> None:
        if self.rdd.is_cached:
            self.rdd.unpersist(blocking=True)


def _read_shards(
    columns: Sequence[str], reader: Reader, numbered: Iterable[tuple[int, Shard]]
) -> Iterator[Any]:
    for number, shard in numbered:
        yield from reader(number, shard.batches(columns))


def _fold_partition(shared: Any, opener: Opener, partition: Iterable[Any]) -> Iterator[Any]:
    yield fold(shared.value, opener(partition))


def _merge(shared: Any, first: Any, second: Any) -> Any:
    return merge(shared.value, first, second)
