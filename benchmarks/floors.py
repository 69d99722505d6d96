"""What moving the rows costs when nothing is computed."""

from pathlib import Path

import pyarrow.parquet as pq

from benchmarks import datasets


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
