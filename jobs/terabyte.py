"""The experiment of Clarkson et al., section 6.3, at its full 5.24 billion by 15.

    spark-submit --properties-file conf/laptop.conf jobs/terabyte.py [--rows N]

The rows are generated inside the partitions, again in every pass: nothing is read from storage.
It prints the paper's two-pass answer, the certified optimum, and an independent check of that.
"""

import argparse
import itertools
import json
import logging
import resource
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

import sparkl1

# A DataFrame would be cached on disk, all 670 GB of it. Only this much is not public.
from sparkl1._data.tables.sources import Source
from sparkl1._engines.base import Shard
from sparkl1._engines.classic import ClassicEngine

GROUPS = 15
BLOCK_ROWS = 64 * 481
TASK_ROWS = 100_000_000
PAPER_SAMPLE = 100_000
SIGNAL = np.random.default_rng(0).normal(size=GROUPS)


@dataclass(frozen=True)
class Measurements(Shard):
    """A range of the rows. Each measures one entry of the signal, the first entry most often."""

    total: int
    rows: range

    def draws(self) -> Iterator[tuple[list[slice], np.ndarray]]:
        """Block by block: where each entry's measurements lie, and their values."""
        ends = np.round(
            np.cumsum(0.5 ** np.arange(GROUPS)) * self.total / (2 - 0.5 ** (GROUPS - 1))
        )
        for start in self.rows[::BLOCK_ROWS]:
            count = min(BLOCK_ROWS, self.rows.stop - start)
            cuts = [0, *np.clip(ends - start, 0, count).astype(int).tolist()]
            groups = [slice(*pair) for pair in itertools.pairwise(cuts)]
            rng = np.random.Generator(np.random.SFC64([1, start]))
            noise = np.copysign(rng.standard_exponential(count), rng.random(count) - 0.5)  # Laplace
            corrupt = rng.choice(count, rng.binomial(count, 1e-3), replace=False)
            measured = noise + np.repeat(SIGNAL, np.diff(cuts))
            measured[corrupt] = 1000 * noise[corrupt]
            yield groups, measured

    def batches(self, columns) -> Iterator[pa.RecordBatch]:
        """The passes get all 16 columns, and make no use of their being mostly zero."""
        zeros = pa.array(np.zeros(BLOCK_ROWS))
        for groups, measured in self.draws():
            cells = [zeros[: len(measured)]] * GROUPS
            for entry, group in enumerate(groups):
                if group.start < group.stop:
                    cells[entry] = np.zeros(len(measured))
                    cells[entry][group] = 1
            yield pa.record_batch([*cells, measured], columns)


class Generated(Source):
    def __init__(self, spark, parts: list[Measurements]) -> None:
        self.spark, self.parts = spark, parts
        self.schema = [(name, "number") for name in [*(f"x{j}" for j in range(GROUPS)), "y"]]

    def engine(self, columns, reader, cache):
        return ClassicEngine.on_shards(self.spark, self.parts, columns, reader, cache=False)


def shards(rows: int, count: int) -> list[Measurements]:
    step = -(-rows // (count * BLOCK_ROWS)) * BLOCK_ROWS
    return [Measurements(rows, range(a, min(a + step, rows))) for a in range(0, rows, step)]


def count_sides(shard: Measurements, x: np.ndarray) -> np.ndarray:
    """For each entry, how many measurements are below, at and above its estimate."""
    counts = np.zeros((GROUPS, 3), np.int64)
    for groups, measured in shard.draws():
        for entry, group in enumerate(groups):
            if len(own := measured[group]):
                below, above = np.count_nonzero(own < x[entry]), np.count_nonzero(own > x[entry])
                counts[entry] += below, len(own) - below - above, above
    return counts


def relative_errors(x: np.ndarray, truth: np.ndarray) -> list[float]:
    return [float(np.linalg.norm(x - truth, p) / np.linalg.norm(truth, p)) for p in (1, 2, np.inf)]


def run(spark, rows: int, sample_size: int) -> dict:
    workers = spark.sparkContext.defaultParallelism
    parts = shards(rows, workers * -(-rows // (workers * TASK_ROWS)))

    def fit(**options) -> tuple[sparkl1.Model, np.ndarray, float]:
        start = time.perf_counter()
        model = sparkl1.fit(Generated(spark, parts), "y", intercept=False, **options)
        return model, np.array([*model.coefficients.values()]), time.perf_counter() - start

    _, rough, rough_seconds = fit(method="coreset", sample_size=PAPER_SAMPLE, evaluate=False)
    print("two passes, errors against the signal:", relative_errors(rough, SIGNAL), flush=True)
    best, x, seconds = fit(sample_size=sample_size)
    tasks = spark.sparkContext.parallelize(parts, len(parts))
    counts = tasks.map(lambda part: count_sides(part, x)).sum()
    return {
        "rows": int(counts.sum()),
        "coefficients": x.tolist(),
        "objective": best.objective,
        "lower_bound": best.lower_bound,
        "certified": best.certified,
        "each_is_its_groups_median": bool((2 * counts[:, ::2].max(axis=1) <= counts.sum(1)).all()),
        "two_pass_errors_against_the_optimum": relative_errors(rough, x),
        "two_pass_seconds": rough_seconds,
        "passes": best.passes,
        "seconds": seconds,
        "python_driver_peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


if __name__ == "__main__":
    from pyspark.sql import SparkSession

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=float, default=5.24e9)
    parser.add_argument("--sample-size", type=int, default=600_000)
    options = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("sparkl1").setLevel(logging.INFO)
    result = run(SparkSession.builder.getOrCreate(), int(options.rows), options.sample_size)
    print(json.dumps(result))
    raise SystemExit(0 if result["certified"] and result["each_is_its_groups_median"] else 3)
