"""On classic Spark, a pass is a broadcast, a `mapPartitions` and a `treeReduce`."""

import math
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JNetworkError
from pyspark import RDD, StorageLevel
from pyspark.serializers import NoOpSerializer

from sparkl1._engines.base import Engine, Reader, Shard, fan_in, fold, merge, packed, raising
from sparkl1._engines.packing import arrow_type_of, bundle, pack
from sparkl1._engines.shuffle import receive, send
from sparkl1._errors import Sparkl1Error
from sparkl1._passes.base import Item, Pass, State
from sparkl1._passes.block import first_row_number

Opener = Callable[[int, Iterable[Any]], Iterable[Any]]
_DESCRIPTION = "spark.job.description"


class ClassicEngine(Engine):
    """This engine runs passes on an RDD. `opener` turns a numbered partition of it into items."""

    def __init__(self, rdd: Any, opener: Opener, cache: bool) -> None:
        # The page cache serves these files faster than the heap, and the user's caches stay put.
        self.rdd = rdd.persist(StorageLevel.DISK_ONLY) if cache else rdd
        self.opener, self.partitions = opener, max(1, rdd.getNumPartitions())
        self.tag = f"sparkl1-{uuid.uuid4()}"

    def progress(self) -> str:
        tracker = self.rdd.context.statusTracker()
        jobs = self.rdd.context._jsc.sc().statusTracker().getJobIdsForTag(self.tag)
        for job in sorted(jobs)[-1:]:
            stages = [tracker.getStageInfo(each) for each in tracker.getJobInfo(job).stageIds]
            for stage in (each for each in stages if each and each.numActiveTasks):
                return f"{stage.numCompletedTasks:,} of {stage.numTasks:,} tasks"
        return ""

    @classmethod
    def on_frame(cls, frame: Any, reader: Reader, cache: bool) -> "ClassicEngine":
        """Build an engine whose JVM caches Arrow batches, and sends them unchanged to each pass.

        That is twice as fast as `mapInArrow`, but is no public API, so pickled blocks are the
        fallback.
        """
        spark, java = frame.sparkSession, frame._jdf
        large = spark.conf.get("spark.sql.execution.arrow.useLargeVarTypes", "false")
        if "toArrowBatchRdd" in dir(java) and large.lower() == "false":
            cells = java.toArrowBatchRdd().toJavaRDD()
            schema = pa.schema((each.name, arrow_type_of(each.dataType)) for each in frame.schema)
            opener: Opener = partial(_read_batches, schema, reader)
        else:
            binary = spark._jvm.org.apache.spark.sql.Encoders.BINARY()
            cells = getattr(pack(*bundle(frame, reader))._jdf, "as")(binary).javaRDD()
            opener = _read_packed
        # `.rdd` would pickle each cell into a Row. As byte arrays they go straight to the socket.
        return cls(RDD(cells, spark.sparkContext, NoOpSerializer()), opener, cache)

    @classmethod
    def on_shards(
        cls,
        spark: Any,
        shards: Sequence[Shard],
        columns: Sequence[str],
        reader: Reader,
        cache: bool,
    ) -> "ClassicEngine":
        rdd = spark.sparkContext.parallelize(shards, max(1, len(shards)))
        opener = partial(_read_shards, columns, reader)
        if not cache:
            return cls(rdd, opener, cache)
        cells = rdd.mapPartitionsWithIndex(lambda number, own: packed(opener(number, own)))
        cells._jrdd_deserializer = NoOpSerializer()
        return cls(cells, _read_packed, cache)

    def _reduce(self, work: Pass[Item, State]) -> State | Sparkl1Error:
        if not self.rdd.getNumPartitions():
            return work.start()
        context, tag = self.rdd.context, self.tag
        depth = math.ceil(math.log(max(2, work.shuffle_buckets or self.partitions), fan_in(work)))
        shared = context.broadcast(work)
        context.addJobTag(tag)
        description = context.getLocalProperty(_DESCRIPTION)
        context.setLocalProperty(_DESCRIPTION, " | ".join(filter(None, [description, self.title])))
        try:
            states = self._states(shared, work.shuffle_buckets)
            if fan_in(work) < 6:  # treeReduce hands the driver up to two states more than planned
                states = _merged_down(states, partial(_merge, shared), fan_in(work))
            return states.treeReduce(partial(_merge, shared), depth)
        except BaseException as error:
            # Right after an interrupt, py4j's next connection can fail, and hide the interrupt.
            try:
                context.cancelJobsWithTag(tag)
            except Py4JNetworkError:
                context.cancelJobsWithTag(tag)
            if isinstance(error.__context__, KeyboardInterrupt):
                raise error.__context__ from None
            raise
        finally:
            context.setLocalProperty(_DESCRIPTION, description)
            context.removeJobTag(tag)
            shared.destroy()

    def _states(self, shared: Any, buckets: int) -> Any:
        if not buckets:
            return self.rdd.mapPartitionsWithIndex(partial(_fold_partition, shared, self.opener))
        cells = self.rdd.mapPartitionsWithIndex(partial(_send, shared, self.opener))
        return cells.partitionBy(buckets, int).mapPartitions(partial(_receive, shared))

    def close(self) -> None:
        if self.rdd.is_cached:
            self.rdd.unpersist(blocking=False)


def _read_batches(
    schema: pa.Schema, reader: Reader, number: int, cells: Iterable[bytes]
) -> Iterator[Any]:
    batches = (pa.ipc.read_record_batch(pa.py_buffer(cell), schema) for cell in cells)
    return reader(first_row_number(number), batches)


def _read_shards(
    columns: Sequence[str], reader: Reader, number: int, shards: Iterable[Shard]
) -> Iterator[Any]:
    batches = (batch for shard in shards for batch in shard.batches(columns))
    return reader(first_row_number(number), batches)


def _read_packed(_: int, cells: Iterable[bytes]) -> Iterator[Any]:
    return map(raising, map(pickle.loads, cells))


def _fold_partition(
    shared: Any, opener: Opener, number: int, partition: Iterable[Any]
) -> Iterator[Any]:
    yield fold(shared.value, opener(number, partition))


def _send(shared: Any, opener: Opener, number: int, partition: Iterable[Any]) -> Iterator[Any]:
    return send(shared.value, number, opener(number, partition))


def _receive(shared: Any, pairs: Iterable[tuple[int, bytes]]) -> Iterator[Any]:
    yield receive(shared.value, (cell for _, cell in pairs))


def _merged_down(states: Any, combine: Callable[[Any, Any], Any], width: int) -> Any:
    while (count := states.getNumPartitions()) > width:
        keyed = states.mapPartitionsWithIndex(lambda k, part: ((k // width, each) for each in part))
        states = keyed.reduceByKey(combine, -(-count // width), partitionFunc=int).values()
    return states


def _merge(shared: Any, first: Any, second: Any) -> Any:
    return merge(shared.value, first, second)
