import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._coreset.scoring import SCORES
from sparkl1._coreset.sketches.registry import SKETCHES
from tests import problems

pytestmark = pytest.mark.filterwarnings("ignore:dropped")


@pytest.mark.sweep
def test_flights_come_within_a_thousandth_of_r_for_twenty_seeds():
    for seed in range(20):
        model = sparkl1.fit(
            problems.flights(),
            "arr_delay",
            problems.FLIGHT_FEATURES,
            method="coreset",
            sample_size=20_000,
            seed=seed,
        )
        assert (model.rows, model.passes, model.certified, model.lower_bound) == (
            327_346,
            3,
            False,
            None,
        )
        assert 0 < model.objective / problems.FLIGHT_OPTIMUM - 1 < 1e-3


@pytest.mark.filterwarnings("ignore:.*linearly dependent")
def test_the_papers_imbalanced_problem_is_recovered_where_uniform_sampling_fails(rng):
    group = np.repeat(np.arange(15), 32 * 2 ** np.arange(14, -1, -1))
    signal, noise = rng.normal(size=15), rng.laplace(size=len(group))
    label = np.where(rng.random(len(group)) < 1e-3, 1000 * noise, signal[group] + noise)
    table = pd.DataFrame({f"x{j}": 1.0 * (group == j) for j in range(15)}).assign(y=label)
    medians = [np.median(label[group == j]) for j in range(15)]

    def worst_error(sketch):
        model = sparkl1.fit(
            table, "y", intercept=False, method="coreset", sample_size=10_000, sketch=sketch
        )
        return np.abs(problems.vector(model)[1:] - medians).max()

    assert worst_error("fct1") < 0.25 < 0.5 < worst_error("uniform")


@pytest.mark.parametrize(
    "options",
    [{"sketch": each} for each in SKETCHES] + [{"scores": each} for each in SCORES],
    ids=str,
)
def test_every_sketch_and_score_gives_two_digits(options, rng):
    problem = problems.wild_weights(rng, 30_000)
    arguments = {"data": problem.table(), "label": "y", "sample_size": 3000, **problem.options()}
    model = sparkl1.fit(**arguments, method="coreset", **options)
    assert model.objective == pytest.approx(problem.loss(model), rel=1e-12)
    assert model.objective < 1.01 * sparkl1.fit(**arguments).lower_bound


@pytest.mark.parametrize("scores", SCORES)
def test_huge_outliers_do_not_hide_a_rare_direction(scores, rng):
    a = np.c_[rng.normal(size=50_000), np.arange(50_000) < 3]
    label = np.where(rng.random(50_000) < 0.01, 1e18, a @ [2, 100] + rng.normal(size=50_000))
    model = sparkl1.fit(
        problems.Problem(a, label).table(), "y", method="coreset", sample_size=2000, scores=scores
    )
    np.testing.assert_allclose(problems.vector(model), [0, 2, 100], rtol=0.03, atol=0.3)


def test_the_seed_alone_decides_the_answer(rng):
    table = problems.plain(rng, 300_000).table()
    first, again, other = (
        sparkl1.fit(table, "y", method="coreset", sample_size=1000, seed=seed, evaluate=False)
        for seed in (1, 1, 2)
    )
    assert first == again != other
    assert (first.passes, first.objective) == (2, None)


def test_a_coreset_keeps_the_norm_of_every_combination(rng):
    table = problems.rare_dummies(rng, 50_000).table()
    rows = sparkl1.coreset(table, sample_size=5000)
    assert list(rows) == [*table, "weight"] and len(rows) == 5000
    combinations = np.c_[np.eye(6), rng.normal(size=(6, 50))]
    kept = rows["weight"] @ np.abs(rows[list(table)].to_numpy() @ combinations)
    np.testing.assert_allclose(kept, np.abs(table.to_numpy() @ combinations).sum(axis=0), rtol=0.15)
