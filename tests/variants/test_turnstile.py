import numpy as np
import pandas as pd
import pytest

import sparkl1
from tests.problems import Problem, vector

COLUMNS = ["one", "x0", "x1", "x2", "x3", "x4", "y"]


def outliers(rng, rows):
    a = rng.standard_t(3, (rows, 5))
    noise = rng.exponential(size=rows) + (rng.random(rows) < 0.002) * rng.normal(300, 50, rows)
    return Problem(a, 2 + a @ [1, -2, 3, 0, 0.5] + noise)


def sketch_of(matrix, **options):
    sketch = sparkl1.TurnstileSketch(COLUMNS, intercept="one", **options)
    for place, column in enumerate(matrix.T):
        sketch.update(np.arange(len(column)), np.full(len(column), place), column)
    return sketch


@pytest.mark.sweep
def test_a_million_rows_come_within_five_percent_in_nine_of_ten_seeds(rng):
    problem = outliers(rng, 1_000_000)
    matrix, optimum = (
        np.c_[problem.design, problem.label],
        sparkl1.fit(problem.table(), "y").lower_bound,
    )
    close = 0
    for seed in range(10):
        sketch = sketch_of(matrix, seed=seed)
        assert sketch.nbytes <= 64e6
        close += problem.loss(sketch.fit("y")) < 1.05 * optimum
    assert close >= 9


def test_a_few_rows_that_alone_fix_a_coefficient_are_recovered(rng):
    problem = outliers(rng, 200_000)
    problem.features[:, 3] = 1e4 * (np.arange(200_000) < 3)
    problem.label += 7 * problem.features[:, 3]
    model = sketch_of(np.c_[problem.design, problem.label], megabytes=4).fit("y")
    assert model.rows < 5000 and model.coefficients["x3"] == pytest.approx(7, rel=0.02)


def test_order_splitting_deletion_and_merging_change_nothing(rng):
    matrix, junk = (rng.integers(-50, 50, (3000, 7)).astype(float) for _ in range(2))
    rows, columns = (each.ravel() for each in np.indices(matrix.shape))
    parts = [(rows, junk), (rows, matrix - junk), (rows + 10**15, junk), (rows + 10**15, -junk)]
    updates = pd.concat(
        pd.DataFrame({"row": at, "column": np.array(COLUMNS)[columns], "delta": deltas.ravel()})
        for at, deltas in parts
    ).sample(frac=1, random_state=0)
    first, second = (
        sparkl1.TurnstileSketch(COLUMNS, intercept="one", megabytes=4).update_from(half)
        for half in (updates[:30_000], updates[30_000:])
    )
    expected = sketch_of(matrix, megabytes=4).fit("y")
    np.testing.assert_allclose(vector(first.merge(second).fit("y")), vector(expected), 1e-9)


def test_the_hyperplane_is_near_the_exact_one(rng):
    problem = outliers(rng, 100_000)
    exact = sparkl1.fit_hyperplane(problem.table(), intercept=True)
    plane = sketch_of(np.c_[problem.design, problem.label]).fit_hyperplane()
    distance = np.abs(problem.table().to_numpy() @ list(plane.normal.values()) - plane.offset).sum()
    assert distance < 1.05 * exact.distance and plane.distance == pytest.approx(distance, rel=0.2)
    assert max(plane.normal.values(), key=abs) == 1


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda s: s.update([1], ["z"], [1.0]), "column 'z'"),
        (lambda s: s.update([1], [2], [1.0]), "from 0 to 1"),
        (lambda s: s.update([1.5], [0], [1.0]), "whole number"),
        (lambda s: s.update([1], [0], [np.nan]), "missing"),
        (lambda s: s.update([1, 2], [0], [1.0]), "one length"),
        (lambda s: s.merge(sparkl1.TurnstileSketch(["x", "y"], seed=1, megabytes=1)), "seed"),
        (lambda s: s.fit("y"), "empty"),
    ],
)
def test_bad_updates_are_refused(action, cause):
    with pytest.raises(sparkl1.InputError, match=cause):
        action(sparkl1.TurnstileSketch(["x", "y"], megabytes=1))


def test_features_may_be_an_array_of_names():
    sketch = sparkl1.TurnstileSketch(["a", "b", "y"], megabytes=1)
    sketch.update([0, 0, 1, 1], ["a", "y", "b", "y"], [1, 3, 2, 8])
    assert sketch.fit("y", np.array(["a", "b"])).coefficients == pytest.approx({"a": 3, "b": 4})
