import numpy as np
import pandas as pd
import pytest

import sparkl1
from tests import oracle


def frame(matrix):
    return pd.DataFrame(matrix, columns=list("abcde"[: matrix.shape[1]]))


@pytest.mark.parametrize("sample_size", [400, 5000])
@pytest.mark.parametrize("intercept", [False, True])
def test_the_hyperplane_is_the_best_of_the_regressions_by_highs(intercept, sample_size, rng):
    a = rng.normal(size=(2000, 2)) + 3
    points = np.c_[a, a @ [0.5, -2] + 1 + rng.standard_t(2, 2000)]
    ones = np.ones((2000, int(intercept)))
    best = min(
        2 * oracle.optimum(np.c_[ones, np.delete(points, j, 1)], points[:, j]) for j in range(3)
    )
    plane = sparkl1.fit_hyperplane(frame(points), intercept=intercept, sample_size=sample_size)
    normal = np.array(list(plane.normal.values()))
    assert plane.certified and plane.passes <= 5 and np.abs(normal).max() == 1
    assert plane.distance == pytest.approx(best, rel=1e-9)
    assert np.abs(points @ normal - plane.offset).sum() == pytest.approx(best, rel=1e-9)
    rough = sparkl1.fit_hyperplane(
        frame(points), intercept=intercept, sample_size=1000, method="coreset"
    )
    assert best <= rough.distance < 1.02 * best and not rough.certified


def test_points_on_a_plane_give_that_plane(rng):
    a = rng.integers(-9, 9, size=(3000, 2)).astype(float)
    plane = sparkl1.fit_hyperplane(frame(np.c_[a, a @ [2, -4]]), sample_size=400)
    assert plane.certified and plane.distance < 1e-9
    assert plane.normal == pytest.approx({"a": -0.5, "b": 1, "c": 0.25})


@pytest.mark.parametrize("sample_size", [300, 5000])
def test_the_condition_number_equals_the_papers_linear_programs(sample_size, rng):
    table = frame(rng.normal(size=(1500, 3)) @ rng.normal(size=(3, 3)) * [1, 1e2, 1e4])
    basis = sparkl1.well_conditioned_basis(table)
    u = table.to_numpy() @ basis.matrix
    least = min(
        2 * oracle.optimum(np.delete(u, j, 1), u[:, j], bounds=[(-1, 1)] * 2) for j in range(3)
    )
    kappa = basis.condition_number(table, sample_size=sample_size)
    assert kappa == pytest.approx(np.abs(u).sum() / least, rel=1e-8) and kappa < 200


@pytest.mark.parametrize("p", [1, 1.5, 3])
def test_a_rank_deficient_table_gets_a_conditioned_basis_of_its_range(p, rng):
    a = rng.normal(size=(30_000, 3)) * [1, 1e3, 1e-3]
    a[:, 2] *= np.arange(30_000) == 77
    table = frame(np.c_[a[:, :2], a[:, 0] + a[:, 1], a[:, 2]])
    basis = sparkl1.well_conditioned_basis(table, p=p, sample_size=1000)
    u, directions = table.to_numpy() @ basis.matrix, rng.normal(size=(3, 200))
    assert u.shape[1] == np.linalg.matrix_rank(u) == 3
    norms = np.linalg.norm(u @ (directions / np.linalg.norm(directions, axis=0)), p, axis=0)
    assert norms.max() < 50 * norms.min()
    scores = basis.leverage_scores(table)["leverage"]
    np.testing.assert_allclose(scores, (np.abs(u) ** p).sum(axis=1))
    assert scores.idxmax() == 77
