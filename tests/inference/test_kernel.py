import warnings

import numpy as np
import pandas as pd
import pytest

import sparkl1
from tests import oracle, problems, sandwiches, tables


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
    residuals = problem.label - problem.design @ problems.vector(model)
    expected = np.linalg.norm(sandwiches.root(problem.design, residuals, tau, weights), axis=1)
    np.testing.assert_allclose(list(model.standard_errors.values()), expected, tolerance)
    null = oracle.optimum(np.ones((n, 1)), problem.label, tau, weights)
    assert model.pseudo_r2 == pytest.approx(1 - model.objective / null, abs=1e-5)


def test_errors_are_unknown_where_most_residuals_are_zero(rng):
    table = pd.DataFrame({"x": rng.normal(size=500), "y": 1.0 * (rng.random(500) < 0.1)})
    with pytest.warns(sparkl1.Sparkl1Warning, match="no standard errors"):
        model = sparkl1.fit(table, "y", standard_errors=True)
    assert np.isnan(model.standard_errors["x"]) and "nan" not in model.summary()


def errors(model):
    return np.array(list(model.standard_errors.values()))


@pytest.mark.parametrize("method", [True, "bootstrap"])
def test_rounding_noise_is_no_error(method, rng):
    x = rng.normal(size=400)
    table = pd.DataFrame(
        {"x": x, "y": 0.3 + x / 7 + rng.normal(size=400) * (rng.random(400) < 0.2)}
    )
    with pytest.warns(sparkl1.Sparkl1Warning, match="no standard errors"):
        model = sparkl1.fit(table, "y", standard_errors=method)
    assert np.isnan(errors(model)).all() and model.table()["low"].null_count == 2


@pytest.mark.parametrize("cluster", [None, "firm"])
@pytest.mark.parametrize("unit", [1e-90, 1e90])
def test_the_unit_of_the_weights_and_rows_without_weight_change_nothing(unit, cluster, rng):
    frame = sandwiches.shops().assign(w=rng.lognormal(size=801))
    scaled = pd.concat([frame.assign(w=unit * frame.w), frame.assign(w=0.0, firm=-1)])
    one, other = (
        sparkl1.fit(each, "y", ["x"], weight="w", standard_errors=True, cluster=cluster).table()
        for each in (frame, scaled)
    )
    np.testing.assert_allclose(one["high"], other["high"], 1e-9)


@pytest.mark.slow
def test_a_95_percent_interval_covers_under_survey_weights():
    def covers(rng):
        x, w = rng.normal(size=1500), rng.lognormal(0, 1.5, 1500)
        table = pd.DataFrame({"x": x, "y": rng.normal(size=1500), "w": w})
        model = sparkl1.fit(table, "y", weight="w", standard_errors=True)
        return model.table()["p_value"][1].as_py() > 0.05

    assert 0.91 < np.mean([covers(np.random.default_rng(seed)) for seed in range(200)]) < 0.995


def noise(rng, rows, **columns):
    return pd.DataFrame({"x": rng.normal(size=rows), "y": rng.normal(size=rows)}).assign(**columns)


DOUBTS = {
    "only 5 rows": lambda rng: (noise(rng, 5), {}),
    "too few rows$": lambda rng: (noise(rng, 2), {}),
    "only 10 rows with these uneven": lambda rng: (
        noise(rng, 500, w=np.where(np.arange(500) < 10, 1e6, 1)),
        {"weight": "w"},
    ),
    "about 5 rows lie beyond": lambda rng: (noise(rng, 500), {"quantile": 0.99}),
    "about 20 rows lie beyond.*bootstrap": lambda rng: (noise(rng, 1000), {"quantile": 0.02}),
    "residuals are tied": lambda rng: (
        noise(rng, 3000, x=1.0 * rng.integers(2, size=3000), y=rng.poisson(4.67, 3000)),
        {},
    ),
    "only 6 clusters": lambda rng: (noise(rng, 600, c=np.arange(600) % 6), {"cluster": "c"}),
    "too few clusters": lambda rng: (noise(rng, 600, c=1), {"cluster": "c"}),
    "301 clusters, so unequal": lambda rng: (
        noise(rng, 600, c=np.minimum(np.arange(600), 300)),
        {"cluster": "c"},
    ),
    "for 'flag=true', or": lambda rng: (noise(rng, 600, flag=np.arange(600) < 3), {}),
    "for 'intercept', 'flag=true', or": lambda rng: (noise(rng, 600, flag=np.arange(600) > 2), {}),
    "for 'intercept', 'coded', or": lambda rng: (
        noise(rng, 600, coded=1 + (np.arange(600) < 3)),
        {},
    ),
    "'intercept', 'arm', .* one cluster": lambda rng: (
        noise(rng, 1800, c=np.arange(1800) // 30, arm=np.where(np.arange(1800) < 30, -1, 1)),
        {"cluster": "c"},
    ),
    "the coreset's own error": lambda rng: (
        noise(rng, 3000),
        {"method": "coreset", "sample_size": 500},
    ),
    "'g' has only 5 rows a level": lambda rng: (
        noise(rng, 1000, g=pd.Categorical(np.arange(1000) // 5)),
        {},
    ),
    "near the plane for 101 coefficients": lambda rng: (
        noise(rng, 400, **{f"z{k}": rng.normal(size=400) for k in range(99)}),
        {},
    ),
}


@pytest.mark.parametrize("cause", DOUBTS)
def test_errors_that_mean_little_come_with_a_warning_of_the_cause(cause, rng):
    frame, options = DOUBTS[cause](rng)
    with pytest.warns(sparkl1.Sparkl1Warning, match=cause):
        sparkl1.fit(frame, "y", standard_errors=True, **options)


@pytest.mark.parametrize(("rows", "quantile"), [(40, 0.5), (200, 0.1), (500, 0.95), (8000, 0.99)])
def test_ordinary_data_raises_no_warning(rows, quantile, rng):
    frame = noise(rng, rows, z=rng.exponential(size=rows)).round(3)
    assert (errors(sparkl1.fit(frame, "y", quantile=quantile, standard_errors=True)) > 0).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"standard_errors": "boot"}, "True, False, 'nid' or 'bootstrap'"),
        ({"standard_errors": True, "replicates": 50}, "replicates are for"),
        ({"standard_errors": "bootstrap", "replicates": 1}, "at least 2"),
        ({"cluster": ["firm", 3]}, "one column"),
        ({"cluster": "frm"}, "did you mean 'firm'"),
        ({"cluster": "y"}, "used twice"),
        ({"cluster": "firm", "bounds": {"x": (0, 1)}}, "use standard_errors='bootstrap'"),
    ],
)
def test_a_bad_request_names_its_cause(options, cause):
    with pytest.raises(sparkl1.InputError, match=cause):
        sparkl1.fit(sandwiches.shops(), "y", ["x"], **options)


@pytest.mark.parametrize("label", ["continuous", "integer"])
def test_the_constant_alone_explains_nothing_in_passes(label, rng):
    table = tables.panel(rng, 20_000, [], numbers=0, label=label, quantile=0.9)
    with warnings.catch_warnings(action="ignore"):
        assert abs(table.fit(standard_errors=True, sample_size=500).pseudo_r2) < 1e-4


@pytest.mark.filterwarnings("ignore:.*are unreliable")
def test_a_joint_test_on_few_rows_near_the_plane_warns(rng):
    table = tables.panel(rng, 6000, [20], standard_errors=True)
    assert sparkl1.wald_test(table.fit(quantile=0.25), "g0").df == 19
    with pytest.warns(sparkl1.Sparkl1Warning, match="reject too often"):
        sparkl1.wald_test(table.fit(quantile=0.05), "g0")
