import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import sparkl1
from tests import oracle, problems


@pytest.mark.filterwarnings("ignore:dropped")
def test_flights_match_rs_coefficients_and_kernel_errors_for_one_more_pass():
    arguments = (problems.flights(), "arr_delay", problems.FLIGHT_FEATURES)
    model = sparkl1.fit(*arguments, standard_errors=True)
    assert model.passes == sparkl1.fit(*arguments).passes + 1
    assert list(model.standard_errors) == ["intercept", *problems.FLIGHT_FEATURES]
    np.testing.assert_allclose(problems.vector(model), problems.FLIGHT_COEFFICIENTS, 1e-10)
    np.testing.assert_allclose(list(model.standard_errors.values()), problems.FLIGHT_ERRORS, 0.005)


@pytest.mark.parametrize(("sample_size", "tolerance"), [(10_000, 1e-8), (2500, 0.02)])
def test_weighted_errors_equal_the_sandwich_written_out(sample_size, tolerance, rng):
    n, tau = 5000, 0.8
    a, weights = rng.normal(size=(n, 2)) + np.array([0, 1e4]), rng.uniform(1, 3, n)
    problem = problems.Problem(a, a[:, 0] + rng.normal(size=n), tau, weights)
    model = sparkl1.fit(
        problem.table(), "y", standard_errors=True, sample_size=sample_size, **problem.options()
    )
    design, residuals = (
        problem.design * weights[:, None],
        (problem.label - problem.design @ problems.vector(model)) * weights,
    )
    z = norm.ppf(tau)
    h = (
        n ** (-1 / 3)
        * norm.ppf(0.975) ** (2 / 3)
        * (1.5 * norm.pdf(z) ** 2 / (2 * z**2 + 1)) ** (1 / 3)
    )
    spread = min(residuals.std(ddof=1), np.ptp(np.quantile(residuals, [0.25, 0.75])) / 1.34)
    h = (norm.ppf(tau + h) - norm.ppf(tau - h)) * spread
    inverse = np.linalg.inv(
        np.linalg.qr(design * np.sqrt(norm.pdf(residuals / h) / h)[:, None], "r")
    )
    expected = np.sqrt(tau * (1 - tau)) * np.linalg.norm(design @ inverse @ inverse.T, axis=0)
    np.testing.assert_allclose(list(model.standard_errors.values()), expected, tolerance)
    null = oracle.optimum(np.ones((n, 1)), problem.label, tau, weights)
    assert model.pseudo_r2 == pytest.approx(1 - model.objective / null, abs=1e-3)


def test_errors_are_unknown_where_most_residuals_are_zero(rng):
    table = pd.DataFrame({"x": rng.normal(size=500), "y": 1.0 * (rng.random(500) < 0.1)})
    with pytest.warns(sparkl1.Sparkl1Warning, match="no standard errors"):
        model = sparkl1.fit(table, "y", standard_errors=True)
    assert np.isnan(model.standard_errors["x"]) and "nan" not in model.summary()
