"""What moving the rows costs when nothing is computed."""

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks import datasets
from sparkl1._data.tables.sources import frame_engine
from sparkl1._passes.base import Sum


def _count_file(path):
    return sum(map(len, pq.ParquetFile(path).iter_batches(1 << 15, use_threads=False)))


def path_read(spark, name):
    paths = sorted(map(str, Path(datasets.path_of(name)).glob("p*")))
    files = spark.sparkContext.parallelize(paths, 2)
    return lambda: {"rows": files.map(_count_file).sum()}


def frame_read(spark, name):
    def drain(batches):
        for batch in batches:
            yield batch.slice(0, 0)

    frame = spark.read.parquet(datasets.path_of(name))
    return lambda: {"rows": frame.mapInArrow(drain, frame.schema).count()}


class Count(Sum):
    name, shape = "count", ()

    def of_block(self, block):
        return block.shape[1]


def _arrays(_, batches):
    return (np.stack(batch.columns) for batch in batches)


def idle_passes(spark, name):
    """A fit's route for a DataFrame, with its cache and three passes, which only count the rows."""

    def run():
        with frame_engine(spark.read.parquet(datasets.path_of(name)), _arrays, True) as engine:
            counts = [engine.run(Count()) for _ in range(3)]
            engine.confirm_all_was_read()
        return {"rows": min(counts), "passes": len(counts)}

    return run
