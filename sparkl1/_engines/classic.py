"""On classic Spark, a pass is a broadcast, a `mapPartitions` and a `treeReduce`."""

import math
import pickle
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JError, Py4JNetworkError
from pyspark import RDD, StorageLevel
from pyspark.serializers import NoOpSerializer

from sparkl1._engines.base import (
    COPY_FRAME_FROM,
    COPY_TEXT_FROM,
    Engine,
    Folding,
    Reader,
    Shard,
    fan_in,
    first_rows,
    fold,
    merge,
    packed,
    raising,
)
from sparkl1._engines.local import LocalEngine, of_batches, of_first_batches
from sparkl1._engines.packing import arrow_schema_of, bundle, pack, preview_by_limit
from sparkl1._engines.sampling import thinned, with_chances
from sparkl1._engines.shuffle import receive, send
from sparkl1._errors import Sparkl1Error
from sparkl1._passes.base import Item, Pass, State
from sparkl1._passes.block import first_row_number

Opener = Callable[[int, Iterable[Any]], Iterable[Any]]
_DESCRIPTION = "spark.job.description"
_STATE = b"S"  # marks a task's state among the kept items; no pickle starts with this byte
USUAL_BATCH_ROWS = 10_000


class ClassicEngine(Engine):
    """This engine runs passes on an RDD. `opener` turns a numbered partition of it into items."""

    def __init__(self, rdd: Any, opener: Opener, copy_pays_from: float = math.inf) -> None:
        self.rdd, self.copy_pays_from = rdd, copy_pays_from
        self.here: Engine | None = None  # reads the same shards on the driver
        self.previewer: Callable[[int], Engine | None]
        self.settings: Any = None  # of a DataFrame's session, as a Java map
        self.source: tuple[Any, Reader] | None = None  # a DataFrame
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
            schema = arrow_schema_of(frame.schema)
            engine = cls(_of_bytes(spark, cells), partial(_read_batches, schema, reader))
            engine.previewer = partial(engine._first_batches, frame, cells, schema, reader)
        else:
            binary = spark._jvm.org.apache.spark.sql.Encoders.BINARY()
            cells = getattr(pack(*bundle(frame, reader))._jdf, "as")(binary).javaRDD()
            engine = cls(_of_bytes(spark, cells), _read_packed)
            engine.previewer = partial(preview_by_limit, frame, reader)
        engine.copy_pays_from, engine.source = (
            COPY_FRAME_FROM if cache else math.inf,
            (frame, reader),
        )
        engine.settings = _session_settings(spark)
        return engine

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
        engine = cls(rdd, partial(_read_shards, columns, reader))
        if cache:
            engine = cls(
                _as_bytes(rdd, partial(_pack, engine.opener)), _read_packed, COPY_TEXT_FROM
            )
        engine.here = LocalEngine(shards, columns, reader, cache)
        engine.previewer = engine.here.preview
        return engine

    def expected_rows(self) -> int | None:
        return self.here.expected_rows() if self.here else None

    @property
    def room(self) -> float:
        return self.here.room if self.here else 1.0

    def preview(self, rows: int) -> Engine | None:
        return self.previewer(rows)

    def thinned(self, scale: float) -> Engine:
        if self.source is None:
            return self
        frame, reader = self.source
        return self.on_frame(thinned(frame, scale), partial(with_chances, reader), cache=False)

    def _first_batches(
        self, frame: Any, cells: Any, schema: pa.Schema, reader: Reader, rows: int
    ) -> Engine | None:
        """Take batches from the RDD that the passes read, so that no shuffle is run twice."""
        spark = frame.sparkSession
        size = int(spark.conf.get("spark.sql.execution.arrow.maxRecordsPerBatch"))
        if not 0 < size <= max(rows, USUAL_BATCH_ROWS):
            return preview_by_limit(frame, reader, rows)

        def first(rdd: Any, count: int) -> list[pa.RecordBatch]:
            with self._job():
                received = _fetched(spark, rdd.take(count))
            return [pa.ipc.read_record_batch(pa.py_buffer(each), schema) for each in received]

        batches = first(cells, count := rows // size + 1)
        if len(batches) == count and (found := sum(map(len, batches))) <= rows:
            # Only a partition's last batch is short.
            batches = first(cells, count := count + min(self.partitions, count * rows // found))
        if len(batches) < count:
            return of_first_batches(batches, reader, rows)
        # Only later partitions can show that a table is in order of time.
        last = first(_last_partitions(spark, cells), 1) if self.partitions > 1 else []
        share = min(rows // 4, sum(map(len, last)))
        return of_batches([*first_rows(batches, rows - share), *first_rows(last, share)], reader)

    def keep(self, work: Pass[Item, State]) -> tuple[State, Engine]:
        """Store each task's kept items with its state, and merge the states from that store."""
        if not self.rdd.getNumPartitions():
            return work.start(), LocalEngine([], (), lambda *_: iter(()), cache=False)
        self._copy_if_wanted()
        cells = _as_bytes(self.rdd, partial(_sift, work, self.opener))
        kept = ClassicEngine(cells.persist(StorageLevel.DISK_ONLY), _read_kept)
        kept.settings = self.settings  # for the rows of a lost executor, which are read again
        try:
            return raising(self._tree(work, lambda _: cells.mapPartitions(_read_state))), kept
        except BaseException:
            kept.__exit__()
            raise

    def _reduce(self, work: Pass[Item, State]) -> State | Sparkl1Error:
        if not self.rdd.getNumPartitions():
            return work.start()
        self._copy_if_wanted()
        return self._tree(work, partial(self._states, buckets=work.shuffle_buckets))

    def _copy_if_wanted(self) -> None:
        if self.wants_copy and not self.rdd.is_cached:
            # The page cache serves these files faster than the heap, and users' caches stay put.
            self.rdd.persist(StorageLevel.DISK_ONLY)

    def _tree(self, work: Pass[Item, State], leaves: Callable[[Any], Any]) -> State | Sparkl1Error:
        depth = math.ceil(math.log(max(2, work.shuffle_buckets or self.partitions), fan_in(work)))
        shared = self.rdd.context.broadcast(work)
        try:
            with self._job():
                states = leaves(shared)
                if fan_in(work) < 6:  # treeReduce hands the driver two states more than planned
                    states = _merged_down(states, partial(_merge, shared), fan_in(work))
                return states.treeReduce(partial(_merge, shared), depth)
        finally:
            shared.destroy()

    @contextmanager
    def _job(self) -> Iterator[None]:
        """Name the block's jobs in Spark's UI, and cancel them if it is interrupted."""
        context, tag = self.rdd.context, self.tag
        earlier = context._jsc.sc().getLocalProperties().clone()
        if self.settings is not None:
            context._jsc.sc().getLocalProperties().putAll(self.settings)
        context.addJobTag(tag)
        description = context.getLocalProperty(_DESCRIPTION)
        context.setLocalProperty(_DESCRIPTION, " | ".join(filter(None, [description, self.title])))
        try:
            yield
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
            context._jsc.sc().setLocalProperties(earlier)

    def _states(self, shared: Any, buckets: int) -> Any:
        if not buckets:
            return self.rdd.mapPartitionsWithIndex(partial(_fold_partition, shared, self.opener))
        cells = self.rdd.mapPartitionsWithIndex(partial(_send, shared, self.opener))
        return cells.partitionBy(buckets, int).mapPartitions(partial(_receive, shared))

    def close(self) -> None:
        if self.rdd.is_cached:
            self.rdd.unpersist(blocking=False)


def _session_settings(spark: Any) -> Any:
    """Return the settings that Spark's own actions hand to their tasks, and an RDD's do not."""
    jvm, settings = spark._jvm, spark._jsparkSession.conf().getAll()
    found = jvm.java.util.HashMap(jvm.scala.collection.JavaConverters.mapAsJavaMap(settings))
    for key in [key for key in found.keySet().toArray() if not key.startswith("spark")]:
        found.remove(key)
    return found


def _of_bytes(spark: Any, java_rdd: Any) -> Any:
    """Wrap an RDD of byte arrays, which go straight to the socket. `.rdd` would pickle each Row."""
    return RDD(java_rdd, spark.sparkContext, NoOpSerializer())


def _last_partitions(spark: Any, cells: Any) -> Any:
    """Return a few late partitions of an RDD. A Scala set serves as the function that picks."""
    jvm, count = spark._jvm, cells.getNumPartitions()
    chosen = jvm.java.util.HashSet(list(range(2 * count // 3, min(count, 2 * count // 3 + 8))))
    picks = jvm.scala.collection.JavaConverters.asScalaSet(chosen)
    return jvm.org.apache.spark.rdd.PartitionPruningRDD.create(cells.rdd(), picks).toJavaRDD()


def _fetched(spark: Any, cells: Any) -> list[bytes]:
    """Fetch a Java list of byte arrays. py4j decodes them byte by byte, so try Spark's socket."""
    with suppress(AttributeError, TypeError, Py4JError), ExitStack() as stack:  # it is private
        iterator = spark._jvm.scala.collection.JavaConverters.asScalaIterator(cells.iterator())
        served = spark._jvm.PythonRDD.serveIterator(iterator, "sparkl1 preview")
        stream = sys.modules[RDD.__module__]._load_from_socket(served, NoOpSerializer())
        return list(stack.enter_context(stream) if hasattr(stream, "__enter__") else stream)
    return list(cells)


def _as_bytes(rdd: Any, function: Callable[[int, Iterable[Any]], Iterable[bytes]]) -> Any:
    cells = rdd.mapPartitionsWithIndex(function)
    cells._jrdd_deserializer = NoOpSerializer()
    return cells


def _pack(opener: Opener, number: int, partition: Iterable[Any]) -> Iterator[bytes]:
    return packed(opener(number, partition))


def _sift(
    work: Pass[Any, Any], opener: Opener, number: int, partition: Iterable[Any]
) -> Iterator[bytes]:
    folding = Folding(work)
    yield from packed(folding.passing(opener(number, partition)))
    yield _STATE + pickle.dumps(folding.outcome, protocol=5)


def _read_state(cells: Iterable[bytes]) -> Iterator[Any]:
    return (pickle.loads(memoryview(cell)[1:]) for cell in cells if cell.startswith(_STATE))


def _read_kept(number: int, cells: Iterable[bytes]) -> Iterator[Any]:
    return _read_packed(number, (cell for cell in cells if not cell.startswith(_STATE)))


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
