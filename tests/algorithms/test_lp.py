import numpy as np
import pytest
from scipy.optimize import minimize

import sparkl1
from tests.problems import Problem, vector


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("p", [1, 1.5, 2, 3])
def test_the_fit_is_within_a_thousandth_of_the_optimum(p, weighted, rng):
    a, n = rng.standard_t(3, (100_000, 4)), 100_000
    label = a.sum(1) + rng.exponential(size=n) + 300 * (rng.random(n) < 1e-3)
    problem = Problem(a, label, weights=rng.lognormal(size=n) if weighted else np.ones(n))

    def norm(x):
        return (problem.weights @ np.abs(label - problem.design @ x) ** p) ** (1 / p)

    model = sparkl1.fit_lp(
        problem.table(),
        "y",
        problem.names,
        p=p,
        weight="w" if weighted else None,
        sample_size=20_000,
    )
    assert (model.passes, model.p, model.quantile) == (3, p, None)
    assert model.objective == pytest.approx(norm(vector(model)), rel=1e-10)
    assert model.objective <= minimize(norm, np.ones(5), options={"maxiter": 30}).fun * 1.001


@pytest.mark.parametrize(("rows", "tolerance"), [(200, 1e-9), (300_000, 0.02)])
def test_sketch_and_solve_gives_the_least_squares_solution_of_least_norm(rows, tolerance, rng):
    a = rng.normal(size=(rows, 2))
    problem = Problem(np.c_[a, 2 * a[:, 0]], 1 + a @ [5, -1] + 0.5 * rng.normal(size=rows))
    model = sparkl1.fit_lp(problem.table(), "y", p=2, method="sketch", evaluate=False)
    assert model.passes == 1
    np.testing.assert_allclose(
        vector(model), np.linalg.pinv(problem.design) @ problem.label, atol=tolerance
    )


def test_dependent_columns_and_a_high_power_are_handled(rng):
    a = rng.uniform(-1, 1, (20_000, 1))
    problem = Problem(np.c_[a, a], 1e9 * (a[:, 0] + rng.uniform(-1, 1, 20_000)))
    with pytest.warns(sparkl1.Sparkl1Warning, match="'x1': linearly dependent"):
        model = sparkl1.fit_lp(problem.table(), "y", p=50, sample_size=5000)
    np.testing.assert_allclose(vector(model) / 1e9, [0, 1, 0], atol=0.02)
