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


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"standard_errors": "boot"}, "True, False, 'nid' or 'bootstrap'"),
        ({"standard_errors": True, "replicates": 50}, "replicates are for"),
        ({"standard_errors": "bootstrap", "replicates": 1}, "at least 2"),
        ({"cluster": ["firm", 3]}, "one column"),
        ({"cluster": "frm"}, "did you mean 'firm'"),
        ({"cluster": "y"}, "used twice"),
        ({"cluster": ["firm", "g"], "bounds": {"x": (0, 1)}}, "takes only one cluster"),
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


def test_a_joint_test_on_few_rows_near_the_plane_is_refused(rng):
    table = tables.panel(rng, 3000, [], numbers=20, standard_errors=True)
    assert sparkl1.wald_test(table.fit(quantile=0.4)).df == 20
    model = table.fit(quantile=0.1)
    with pytest.raises(sparkl1.InputError, match="reject too often"):
        sparkl1.wald_test(model)
    assert sparkl1.wald_test(model, ["x0", "x1"]).df == 2
