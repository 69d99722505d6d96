import pickle
from functools import reduce

import numpy as np
import pytest

from sparkl1._coreset.sampling_pass import SamplingPass
from sparkl1._coreset.scoring import Scorer
from sparkl1._engines.base import fold
from sparkl1._passes.block import Block, first_row_number
from sparkl1._passes.tally import Tally
from sparkl1._passes.uniform import UniformPass


def shipped(work, values, weights, partitions):
    parts = np.array_split(np.arange(values.shape[1]), partitions)
    blocks = [
        Block(values[:, rows], weights[rows], first_row_number(k)) for k, rows in enumerate(parts)
    ]
    return [pickle.dumps(fold(work, [block])) for block in blocks]


def run(work, values, weights, partitions):
    return reduce(work.merge, map(pickle.loads, shipped(work, values, weights, partitions)))


@pytest.mark.parametrize("measure", ["norm", "length", "median"])
def test_scores_equal_their_definition(measure, rng):
    values, basis, weights = rng.normal(size=(4, 20)), rng.normal(size=(4, 5)), rng.random(20)
    of_row = {"norm": np.sum, "length": np.linalg.norm, "median": np.median}[measure]
    expected = [w * of_row(np.abs(row @ basis)) for row, w in zip(values.T, weights)]
    np.testing.assert_allclose(Scorer(basis, measure)(values, weights), expected)


@pytest.mark.parametrize("partitions", [1, 7, 200])
def test_rows_are_kept_with_the_papers_chance_and_sum_without_bias(partitions, rng):
    values, weights = rng.lognormal(size=(1, 50_000)), rng.uniform(1, 2, 50_000)
    sample = run(
        SamplingPass(Scorer(np.eye(1)).of_block, 1, 2000, np.inf, 0), values, weights, partitions
    ).sample()
    total = values[0] @ weights
    assert len(sample) == 2000
    np.testing.assert_allclose(
        sample.chance, np.minimum(1, 2000 * sample.values[0] * sample.weights / total), 0.1
    )
    assert sample.mass.sum() == pytest.approx(weights.sum(), rel=0.15)


def test_many_short_tasks_do_not_each_ship_all_their_rows(rng):
    values, weights = rng.normal(size=(3, 500_000)), np.ones(500_000)
    states = shipped(UniformPass(3, 2000, 500), values, weights, 500)
    assert sum(map(len, states)) < values.nbytes / 4


def test_a_pickled_block_is_small_and_keeps_every_bit(rng):
    values = np.array([np.ones(999), *rng.integers(-9, 9, (5, 999)), rng.normal(size=999)])
    values[1:5, -1] = 1e100, 0.1, -0.0, 300
    block = Block(values, None, 7, codes=(rng.integers(10**6, size=999),), sizes=(10**6,))
    copy = pickle.loads(data := pickle.dumps(block))
    assert copy.values.tobytes() == values.tobytes() and Tally.of(copy) == Tally.of(block)
    assert len(data) < 999 * (1 + 8 + 8 + 4 + 4 + 1 + 8 + 4) + 2000
    assert pickle.loads(pickle.dumps(Block(values[:, :0], None, 0))).values.shape == (7, 0)


def test_the_fingerprint_ignores_order_and_blocks_but_no_change_of_value(rng):
    values = rng.integers(1, 5, size=(3, 100)).astype(float)
    values[:, 0] = 1, 2, 3

    def tally(*parts):
        return sum(
            (Tally.of(Block(np.ascontiguousarray(part), None, 0)) for part in parts), Tally()
        )

    assert tally(values[:, :49:-1], values[:, :50]) == tally(values)
    nudged, swapped = values.copy(), values.copy()
    nudged[1, 5], swapped[:, 0] = np.nextafter(values[1, 5], 9), (2, 1, 3)
    shuffled = np.array([values[0], values[1], values[2, ::-1]])
    for changed in (nudged, swapped, shuffled, values * [[-1], [-1], [1]]):
        assert tally(changed) != tally(values)
