"""The experiment of Clarkson et al., section 6.3, at its full 5.24 billion by 15.

    spark-submit --properties-file conf/laptop.conf jobs/terabyte.py [--rows N]

The rows are generated inside the partitions, again in every pass: nothing is read from storage.
It prints the paper's two-pass answer, the certified optimum, and an independent check of that.
"""

import argparse
import json
import logging
import resource
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparkl1._algorithms.coreset import draw_coreset, pose
from sparkl1._algorithms.exact import refine
from sparkl1._algorithms.regression import Target
from sparkl1._algorithms.study import Settings, Study
from sparkl1._engines.classic import ClassicEngine
from sparkl1._engines.scanner import Scanner
from sparkl1._passes.base import Block, first_row_number

GROUPS = 15
BLOCK_ROWS = 1 << 14
SIGNAL = np.random.default_rng(0).normal(size=GROUPS)


@dataclass(frozen=True)
class Measurements:
    """A range of the rows. Each measures one entry of the signal, the first entry most often."""

    total: int
    rows: range

    def draws(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The entry that each row measures, and its value."""
        ends = np.round(
            np.cumsum(0.5 ** np.arange(GROUPS)) * self.total / (2 - 0.5 ** (GROUPS - 1))
        )
        for start in self.rows[::BLOCK_ROWS]:
            count = min(BLOCK_ROWS, self.rows.stop - start)
            sizes = np.diff(np.clip(ends - start, 0, count), prepend=0).astype(int)
            groups = np.repeat(np.arange(GROUPS), sizes)
            rng = np.random.Generator(np.random.SFC64([1, start]))
            noise = rng.standard_exponential(count) - rng.standard_exponential(count)  # Laplace
            yield groups, np.where(rng.random(count) < 1e-3, 1000 * noise, SIGNAL[groups] + noise)

    def batches(self, _columns) -> Iterator[pa.RecordBatch]:
        return (pa.record_batch([*draw], ["entry", "value"]) for draw in self.draws())


def shards(rows: int, count: int) -> list[Measurements]:
    step = -(-rows // (count * BLOCK_ROWS)) * BLOCK_ROWS
    return [Measurements(rows, range(a, min(a + step, rows))) for a in range(0, rows, step)]


def dense_blocks(partition: int, batches) -> Iterator[Block]:
    """The passes get all 16 columns, and make no use of their being mostly zero."""
    identity = first_row_number(partition)
    for batch in batches:
        groups, measured = (column.to_numpy() for column in batch.columns)
        values = np.zeros((GROUPS + 1, len(batch)))
        values[groups, np.arange(len(batch))], values[-1] = 1, measured
        yield Block(values, None, identity)
        identity += len(batch)


def count_sides(shard: Measurements, x: np.ndarray) -> np.ndarray:
    """For each entry, how many measurements are below, at and above its estimate."""
    counts = np.zeros(3 * GROUPS, np.int64)
    for groups, measured in shard.draws():
        sides = np.sign(measured - x[groups]).astype(int) + 1
        counts += np.bincount(3 * groups + sides, minlength=len(counts))
    return counts.reshape(GROUPS, 3)


def relative_errors(x: np.ndarray, truth: np.ndarray) -> list[float]:
    return [float(np.linalg.norm(x - truth, p) / np.linalg.norm(truth, p)) for p in (1, 2, np.inf)]


def run(spark, rows: int, sample_size: int) -> dict:
    start = time.perf_counter()
    parts = shards(rows, max(spark.sparkContext.defaultParallelism, rows // 20_000_000))
    with ClassicEngine.on_shards(spark, parts, [], dense_blocks, cache=False) as engine:
        scanner = Scanner(engine, GROUPS + 1)
        study = Study.begin(scanner, Settings(sample_size, intercept=False))
        coreset = draw_coreset(study)
        (regression,) = pose(study, coreset, [Target(GROUPS, list(range(GROUPS)))])
        rough = regression.coefficients(regression.solve_sample(coreset).x)[:GROUPS]
        print("two passes, errors against the signal:", relative_errors(rough, SIGNAL), flush=True)
        (best,) = refine(study, coreset, [regression], study.passes_left)
    x, seconds = regression.coefficients(best.x)[:GROUPS], time.perf_counter() - start
    counts = (
        spark.sparkContext.parallelize(parts, len(parts)).map(lambda s: count_sides(s, x)).sum()
    )
    return {
        "rows": int(counts.sum()),
        "coefficients": x.tolist(),
        "objective": best.objective,
        "lower_bound": best.lower_bound,
        "certified": bool(best.certified),
        "each_is_its_groups_median": bool((2 * counts[:, ::2].max(axis=1) <= counts.sum(1)).all()),
        "two_pass_errors_against_the_optimum": relative_errors(rough, x),
        "passes": scanner.log.entries,
        "seconds": seconds,
        "python_driver_peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


if __name__ == "__main__":
    from pyspark.sql import SparkSession

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=float, default=5.24e9)
    parser.add_argument("--sample-size", type=int, default=100_000)
    options = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("sparkl1").setLevel(logging.INFO)
    result = run(SparkSession.builder.getOrCreate(), int(options.rows), options.sample_size)
    print(json.dumps(result))
    raise SystemExit(0 if result["certified"] and result["each_is_its_groups_median"] else 3)
