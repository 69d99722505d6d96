import numpy as np
import pytest
from scipy.optimize import minimize

import sparkl1
from sparkl1._variants.pnorm import newton
from tests import oracle
from tests.problems import Problem, vector


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("p", [1, 1.5, 2, 3])
@pytest.mark.slow
def test_the_coreset_is_within_a_thousandth_of_the_optimum(p, weighted, rng):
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
        method="coreset",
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


def hard(kind, rng, n=40_000):
    a = rng.pareto(1.5, (n, 2)) if kind == "Pareto" else np.c_[np.arange(n) / n, rng.normal(size=n)]
    weights = rng.lognormal(size=n) if kind == "weighted" else np.ones(n)
    return Problem(a, a.sum(1) + rng.normal(size=n), weights=weights)


def least_norm(problem, p, start):
    """By scipy, on orthonormal columns."""
    q, r = np.linalg.qr(problem.design)

    def norm(z):
        residuals = problem.label - q @ z
        largest = np.abs(residuals).max()
        value = largest * (problem.weights @ np.abs(residuals / largest) ** p) ** (1 / p)
        return value, -q.T @ (
            problem.weights * np.sign(residuals) * np.abs(residuals / value) ** (p - 1)
        )

    return minimize(norm, r @ start, jac=True, options={"gtol": 1e-12}).fun


@pytest.mark.parametrize("sample_size", [4000, None])
@pytest.mark.parametrize("p", [1.05, 1.5, 2, 6, 30, 500])
@pytest.mark.parametrize("kind", ["Pareto", "a trend", "weighted"])
def test_newton_passes_reach_the_least_norm_and_prove_it(kind, p, sample_size, rng):
    problem = hard(kind, rng, 40_000 if sample_size else 2000)
    model = sparkl1.fit_lp(problem.table(), "y", p=p, weight="w", sample_size=sample_size)
    least = least_norm(problem, p, np.array([0, 1, 1.0]))
    assert model.certified and model.passes <= 8
    assert model.lower_bound <= least * (1 + 1e-13)
    assert least * (1 - 1e-7) <= model.objective <= least * (1 + 1e-9)


def test_at_1_the_norm_is_that_of_highs(rng):
    problem = hard("weighted", rng, 3000)
    model = sparkl1.fit_lp(problem.table(), "y", p=1, weight="w", sample_size=500)
    expected = 2 * oracle.optimum(problem.design, problem.label, 0.5, problem.weights)
    assert model.certified and model.objective == pytest.approx(expected, 1e-10)


@pytest.mark.parametrize("p", [30, 100, 500])
@pytest.mark.slow
def test_a_coreset_far_from_the_optimum_says_how_far(p):
    powers = (np.arange(40_000) / 40_000)[:, None] ** np.arange(1, 6)
    table = Problem(powers, powers.sum(1) + np.random.default_rng(2).uniform(-1, 1, 40_000)).table()
    options = {"p": p, "sample_size": 4000}
    with pytest.warns(sparkl1.Sparkl1Warning, match="times the least") as caught:
        rough = sparkl1.fit_lp(table, "y", method="coreset", **options)
    exact, claim = sparkl1.fit_lp(table, "y", **options), str(caught[0].message).split()[10]
    assert exact.certified and not rough.certified and rough.objective > 2 * exact.objective
    assert float(claim) == pytest.approx(rough.objective / exact.objective, 0.3)
    with pytest.warns(sparkl1.Sparkl1Warning, match="may be far"):
        assert sparkl1.fit_lp(table, "y", method="coreset", evaluate=False, **options).passes == 2


def test_a_fit_that_runs_out_of_passes_is_not_certified(rng):
    with pytest.warns(sparkl1.Sparkl1Warning, match="L30 fit of 'y' is not certified after 3"):
        sparkl1.fit_lp(hard("Pareto", rng).table(), "y", ["x0"], p=30, sample_size=99, max_passes=3)


def test_duals_that_do_not_balance_prove_nothing(rng, monkeypatch):
    solve = newton.minimise_power

    def lazy(rows, *others):
        """As if the last column were not there."""
        return solve(rows * (np.arange(len(rows)) < len(rows) - 1)[:, None], *others)

    monkeypatch.setattr(newton, "minimise_power", lazy)
    monkeypatch.setattr("sparkl1._variants.pnorm.fit.minimise_power", lazy)
    with pytest.warns(sparkl1.Sparkl1Warning, match="not certified"):
        model = sparkl1.fit_lp(hard("a trend", rng, 500).table(), "y", ["x0", "x1"], p=4)
    assert model.lower_bound == 0
