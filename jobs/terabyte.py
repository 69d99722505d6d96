"""The experiment of Clarkson et al., section 6.3, at its full 5.24 billion by 15.

    spark-submit --properties-file conf/laptop.conf jobs/terabyte.py [--rows N] [--folder SHARED]

The job writes the rows as Parquet, fits that path, and deletes it. As doubles they are 670 GB, but
the features are 0 or 1, so the files take 42 GB. It prints the paper's two-pass answer, the
certified optimum, and an independent check of that.
"""

import argparse
import itertools
import json
import logging
import os
import resource
import shutil
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import sparkl1

GROUPS = 15
COLUMNS = [*(f"x{j}" for j in range(GROUPS)), "y"]
BLOCK_ROWS, BLOCKS_IN_ROW_GROUP = 64 * 481, 32
FILE_ROWS, STORED_ROW_BYTES = 100_000_000, 8.1
PAPER_SAMPLE = 100_000
SIGNAL = np.random.default_rng(0).normal(size=GROUPS)


@dataclass(frozen=True)
class Measurements:
    """A range of the rows. Each measures one entry of the signal, the first entry most often."""

    total: int
    rows: range

    def draws(self) -> Iterator[tuple[list[slice], np.ndarray]]:
        """Yield, block by block, where each entry's measurements lie, and their values."""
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

    def batches(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        """Yield 16 columns of doubles. The fit makes no use of their being mostly zero."""
        zeros = pa.array(np.zeros(BLOCK_ROWS))
        for groups, measured in self.draws():
            cells = [zeros[: len(measured)]] * GROUPS
            for entry, group in enumerate(groups):
                if group.start < group.stop:
                    cells[entry] = np.zeros(len(measured))
                    cells[entry][group] = 1
            yield pa.record_batch([*cells, measured], columns)

    def write(self, folder: str) -> None:
        schema, batches = pa.schema((name, pa.float64()) for name in COLUMNS), self.batches(COLUMNS)
        path = f"{folder}/{self.rows.start:012}.parquet"
        options = {"use_dictionary": COLUMNS[:-1], "compression": "none", "write_statistics": False}
        with pq.ParquetWriter(path, schema, **options) as writer:
            while row_group := list(itertools.islice(batches, BLOCKS_IN_ROW_GROUP)):
                writer.write_table(pa.Table.from_batches(row_group))


def split(rows: int, count: int) -> list[Measurements]:
    step = -(-rows // (count * BLOCK_ROWS)) * BLOCK_ROWS
    return [Measurements(rows, range(a, min(a + step, rows))) for a in range(0, rows, step)]


def count_sides(part: Measurements, x: np.ndarray) -> np.ndarray:
    """Draw the rows again, and count each entry's that are below, at and above its estimate."""
    counts = np.zeros((GROUPS, 3), np.int64)
    for groups, measured in part.draws():
        for entry, group in enumerate(groups):
            if len(own := measured[group]):
                below, above = np.count_nonzero(own < x[entry]), np.count_nonzero(own > x[entry])
                counts[entry] += below, len(own) - below - above, above
    return counts


def relative_errors(x: np.ndarray, truth: np.ndarray) -> list[float]:
    return [float(np.linalg.norm(x - truth, p) / np.linalg.norm(truth, p)) for p in (1, 2, np.inf)]


def run(spark, rows: int, sample_size: int, folder: str) -> dict:
    if (needed := rows * STORED_ROW_BYTES) > shutil.disk_usage(folder).free:
        raise SystemExit(f"the files need {needed / 1e9:,.0f} GB free: change --folder or --rows")
    workers = spark.sparkContext.defaultParallelism
    parts = split(rows, workers * -(-rows // (workers * FILE_ROWS)))
    tasks = spark.sparkContext.parallelize(parts, len(parts))
    tasks.foreach(lambda part: part.write(folder))

    def fit(**options) -> tuple[sparkl1.Model, np.ndarray, float]:
        start = time.perf_counter()
        model = sparkl1.fit(f"file:{folder}", "y", intercept=False, spark=spark, **options)
        return model, np.array([*model.coefficients.values()]), time.perf_counter() - start

    _, rough, rough_seconds = fit(method="coreset", sample_size=PAPER_SAMPLE, evaluate=False)
    print("two passes, errors against the signal:", relative_errors(rough, SIGNAL), flush=True)
    best, x, seconds = fit(sample_size=sample_size)
    counts = tasks.map(lambda part: count_sides(part, x)).sum()
    if best.rows != counts.sum():
        raise SystemExit(f"the fit read {best.rows:,} rows, but there are {counts.sum():,}")
    return {
        "rows": best.rows,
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
    parser.add_argument("--folder", help="for the files; the driver and executors must share it")
    options = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("sparkl1").setLevel(logging.INFO)
    spark = SparkSession.builder.getOrCreate()
    with tempfile.TemporaryDirectory(prefix="sparkl1-terabyte-", dir=options.folder) as scratch:
        result = run(spark, int(options.rows), options.sample_size, os.path.abspath(scratch))
    print(json.dumps(result))
    raise SystemExit(0 if result["certified"] and result["each_is_its_groups_median"] else 3)
