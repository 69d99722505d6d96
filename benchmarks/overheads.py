"""Fixed costs: start-up, a tiny fit, a small group, one row, a busy machine, a CSV, many tasks."""

import compileall
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections import deque
from functools import partial, reduce
from pathlib import Path

import numpy as np
import pandas as pd
import threadpoolctl
from pyarrow import csv

import sparkl1
from benchmarks import datasets
from sparkl1._api.options import Options
from sparkl1._coreset.algorithm import sketch_data
from sparkl1._data.tables.memory import MemoryShard, MemoryTable
from sparkl1._data.tables.sources import MemorySource
from sparkl1._engines.base import Folding, fan_in
from sparkl1._engines.local import LocalEngine
from sparkl1._passes.loss import LossPass
from sparkl1._threads import cores

PARTITIONS = 2000


def start_up() -> None:
    def seconds(*command: str) -> float:
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start

    compileall.compile_dir(sparkl1.__path__[0], quiet=1)  # as pip does, unless it is editable
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/small.csv"
        pd.DataFrame(np.random.default_rng(0).normal(size=(17_500, 6))).add_prefix("x").round(
            6
        ).to_csv(path, index=False)
        fit = (str(Path(sys.executable).with_name("sparkl1")), "fit", path, "--label", "x0")
        bare = (sys.executable, "-c", "import scipy.linalg, pyarrow.csv")
        ours, imports = map(
            statistics.median, zip(*((seconds(*fit), seconds(*bare)) for _ in range(11)))
        )
    print(f"1 MB CSV: {ours:.2f} s; bare imports {imports:.2f} s")


def medians(*actions) -> list[float]:
    """The seconds of each in three warm runs, taking turns."""
    rounds = [[timeit.timeit(each, number=1) for each in actions] for _ in range(4)]
    return [statistics.median(each) for each in zip(*rounds[1:])]


def tiny_fits(count: int = 200) -> None:
    from statsmodels.regression.quantile_regression import QuantReg

    def seconds(design: np.ndarray, y: np.ndarray) -> list[float]:
        table = pd.DataFrame(design.T, columns=list("abc")).assign(y=y)
        matrix = np.column_stack([np.ones(len(y)), design.T])
        return medians(lambda: sparkl1.fit(table, "y"), lambda: QuantReg(y, matrix).fit(0.5))

    warnings.simplefilter("ignore")  # importing statsmodels turns its warnings on
    rng = np.random.default_rng(0)
    times = [seconds(*datasets.heavy(rng, 90, 3)) for _ in range(count)]
    for average in (np.median, np.mean):  # statsmodels is many times slower on a few tables
        ours, theirs = average(times, axis=0)
        print(
            f"90 rows, {average.__name__}: {1e3 * ours:.1f} ms, {ours / theirs:.2f} of statsmodels"
        )


def small_groups(count: int = 2000, rows: int = 50) -> None:
    """`fit_by` in process, with three numbers and a factor of four levels."""
    rng, groups = np.random.default_rng(0), np.arange(count * rows) // rows
    design, y = datasets.heavy(rng, len(groups), 3)
    full = pd.DataFrame(design.T, columns=list("abc")).assign(y=y, group=groups)
    full["level"] = rng.integers(4, size=len(groups))
    lacking = full.assign(level=(groups + rng.integers(3, size=len(groups))) % 4)

    def fitting(table: pd.DataFrame, alpha: float = 0.0):
        return lambda: sparkl1.fit_by(table, "group", "y ~ a + b + c + C(level)", alpha=alpha)

    seconds = medians(fitting(full), fitting(lacking), fitting(full, alpha=0.02))
    plain, missing, penalised = (1e3 * each / count for each in seconds)
    print(
        f"each group of {rows} rows: {plain:.2f} ms, {missing:.2f} ms with a missing level, "
        f"{penalised:.2f} ms with a penalty"
    )


def one_row(count: int = 2000) -> None:
    """A prediction for a dict, against the same row as a pandas frame."""
    rng = np.random.default_rng(0)
    design, y = datasets.heavy(rng, 20_000, 3)
    table = pd.DataFrame(design.T, columns=list("abc")).assign(y=y)
    table["shop"] = np.char.add("shop ", rng.integers(500, size=len(y)).astype(str))
    table["van"] = rng.choice(["small", "large"], len(y))
    frame, (row,) = table[:1], table[:1].to_dict("records")
    for formula in ("y ~ a + b + c + shop + van", "y ~ bs(a, df=6) + van * exp(b / 99) + shop"):
        model = sparkl1.fit(table, formula)
        calls = (partial(model.predict, data) for data in (row, frame))
        seconds = medians(*(partial(timeit.timeit, each, number=count) for each in calls))
        as_dict, as_frame = (1e3 * each / count for each in seconds)
        print(f"one row of {formula}: {as_dict:.3f} ms, {as_dict / as_frame:.3f} of a frame's time")


def busy_machine() -> None:
    """A process spins on every core meanwhile."""
    table, spin = datasets.read("wide", 100_000), [sys.executable, "-c", "while True: pass"]

    def on_one_thread():
        with threadpoolctl.threadpool_limits(1):
            sparkl1.fit(table, "y")

    others = [subprocess.Popen(spin) for _ in range(cores())]
    try:
        usual, limited = medians(lambda: sparkl1.fit(table, "y"), on_one_thread)
    finally:
        for each in others:
            each.kill()
    print(f"busy machine: {usual:.2f} s, and {limited:.2f} s with BLAS held to one thread")


def sketch_pass() -> None:
    """The pass of the Fast Cauchy Transform, against one that only sums the loss."""
    options = Options(max_passes=99)
    with options.open(datasets.read("tall"), ["y"], None, True) as (_, runner, settings):
        loss = LossPass(np.ones((1, runner.columns)), [0.5], np.zeros(runner.columns))
        sketching, summing = medians(
            lambda: sketch_data(runner, settings), lambda: runner.run(loss)
        )
    print(f"sketch pass: {sketching:.2f} s, {sketching / summing:.2f} of a pass that sums the loss")


def large_csv() -> None:
    with tempfile.TemporaryDirectory() as folder:
        csv.write_csv(datasets.read("tall", 2_000_000), path := f"{folder}/large.csv")
        ours, bare = medians(lambda: sparkl1.fit(path, "y"), lambda: csv.read_csv(path))
        size = Path(path).stat().st_size / 1e6
    print(f"{size:.0f} MB CSV: {ours:.1f} s; pyarrow alone reads it in {bare:.1f} s")


class Metered(LocalEngine):
    """Pickles each task's state and merges in a tree, as Spark would."""

    def keep(self, work):
        self._reduce(work)
        return super().keep(work)

    def _reduce(self, work):
        def folded(number):
            deque((folding := Folding(work)).passing(self._items(number)), maxlen=0)
            return pickle.dumps(folding.outcome)

        states = list(map(folded, range(self.partitions)))
        sizes, width = list(map(len, states)), fan_in(work)
        while len(states) > width:
            groups = (states[start : start + width] for start in range(0, len(states), width))
            states = [
                pickle.dumps(reduce(work.merge, map(pickle.loads, group))) for group in groups
            ]
        start = time.perf_counter()
        state = reduce(work.merge, map(pickle.loads, states))
        print(
            f"{work.name}: {np.mean(sizes) / 1e3:.0f} kB a task (most {max(sizes) / 1e3:.0f}), "
            f"{sum(map(len, states)) / 1e6:.1f} MB to the driver, "
            f"merged in {time.perf_counter() - start:.2f} s"
        )
        return state


class ManyPartitions(MemorySource):
    def engine(self, columns, reader, cache):
        step = self.table.rows // PARTITIONS
        shards = [
            MemoryShard(self.table, range(k * step, (k + 1) * step)) for k in range(PARTITIONS)
        ]
        return Metered(shards, columns, reader, cache=False)


def many_partitions() -> None:
    table = MemoryTable(datasets.read("tall"))
    start = time.perf_counter()
    model = sparkl1.fit(ManyPartitions(table, table.schema), "y")
    solving = time.perf_counter() - start - sum(seconds for _, seconds in model._timings)
    print(f"{model.passes} passes, certified: {model.certified}; solving took {solving:.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    start_up()
    tiny_fits()
    small_groups()
    one_row()
    busy_machine()
    sketch_pass()
    large_csv()
    many_partitions()
