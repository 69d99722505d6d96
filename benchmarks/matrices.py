"""The test matrices of Clarkson et al., section 6.1, and helpers that the experiments share."""

import numpy as np

from benchmarks import datasets
from sparkl1._coreset.algorithm import sketch_data
from sparkl1._engines.base import fold
from sparkl1._passes.block import Block
from sparkl1._passes.tally import Tally
from sparkl1._problem.context import FitContext, Settings

FLIGHT_COLUMNS = ["dep_delay", "distance", "air_time", "hour", "minute", "month", "day", "flight"]
FLIGHT_COLUMNS += ["arr_delay", "dep_time", "arr_time", "sched_arr_time"]


def a1(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """Ill conditioned, with slightly uneven leverage."""
    left = np.linspace(1, 1e4, rows)[:, None] * rng.normal(size=(rows, columns))
    return left * np.linspace(1, 1e4, columns) @ rng.normal(size=(columns, columns))


def a2(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """Each of the first d - 1 rows is alone in its direction, and all the others are equal."""
    return rng.normal(size=(columns, columns))[np.minimum(np.arange(rows), columns - 1)]


def flights(_: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """The real matrix. Past its 12 independent numeric columns come products of the first ones."""
    table = datasets.flights(FLIGHT_COLUMNS).to_numpy()[:rows]
    return np.c_[table, table[:, :4] * table[:, 1:5]][:, :columns]


MATRICES = {"A1": a1, "A2": a2, "flights": flights}


class InMemory:
    """A matrix as data for passes, without the cost of reading a table in each of 50 runs."""

    partitions, passes, is_in_hand = 1, 0, False

    def __init__(self, matrix: np.ndarray) -> None:
        self.columns, self.tally = matrix.shape[1], Tally(len(matrix))
        starts = range(0, len(matrix), 1 << 16)
        self.blocks = [Block(matrix[a : a + (1 << 16)].T.copy(), None, a) for a in starts]

    def run(self, work):
        return fold(work, self.blocks)

    def context(self, sample_size: int = 10_000, **settings) -> FitContext:
        return sketch_data(self, Settings(sample_size, intercept=False, **settings))


def quartiles(values) -> str:
    low, high = np.quantile(values, [0.25, 0.75], method="nearest")
    return f"{low:.3g} to {high:.3g}"
