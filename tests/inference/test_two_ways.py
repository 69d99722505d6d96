"""Two ways to cluster, against Cameron, Gelbach and Miller's sum of three explicit sandwiches."""

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._data.design import limits
from sparkl1._inference import assessment
from tests import sandwiches, tables

WAYS = ["firm", "year"]


def panel(rng, rows, sizes=(3,)):
    table, firms, years = (
        tables.panel(rng, rows, sizes),
        *rng.integers([[70], [45]], size=(2, rows)),
    )
    for name in ("x0", "y"):
        table.frame[name] += rng.normal(size=70)[firms] + rng.normal(size=45)[years]
    return table, table.frame.assign(firm=tables.text(firms), year=years)


def covariances(table, frame, models):
    """Of all the models' coefficients together: by two ways, and by each."""
    products = []
    for keys in (frame.firm, frame.year, frame.firm + frame.year.astype(str)):
        root = np.vstack([sandwiches.of_table(table, each, clusters=keys)[1] for each in models])
        products.append(root @ root.T)
    return np.array([products[0] + products[1] - products[2], *products[:2]])


def largest(variances, weights):
    return np.einsum("ij,kjl,il->ki", weights, variances, weights).max(axis=0)


@pytest.mark.parametrize("rows", [3001, pytest.param(150_001, marks=pytest.mark.slow)])
def test_errors_tests_contrasts_and_intervals_follow_the_three_sums(
    rows, rng, tmp_path, monkeypatch
):
    table, frame = panel(rng, rows)
    plain = sparkl1.fit_many(frame, "y", table.features, quantiles=[0.3, 0.7])
    widths = {
        m.quantile: sandwiches.bandwidth(frame.y - m.predict(frame).prediction, m.quantile)
        for m in plain
    }
    monkeypatch.setattr(assessment, "bandwidth", lambda _, fit, __: widths[fit.regression.quantile])
    fitted = sparkl1.fit_many(frame, "y", table.features, quantiles=[0.3, 0.7], cluster=WAYS)
    sparkl1.save_many(fitted, tmp_path / "m.json")
    low, high = sparkl1.load_many(tmp_path / "m.json")
    own = (expected := covariances(table, frame, fitted))[:, :5, :5]
    np.testing.assert_allclose(low.table()["std_error"], largest(own, np.eye(5)) ** 0.5, 1e-6)
    np.testing.assert_allclose(np.triu(low.covariance, 1), np.triu(own[0], 1), 1e-6, 1e-12)
    assert "70 by 45 clusters; Student's t with 44 degrees" in low.summary()

    test, slopes = sparkl1.wald_test(low), np.array(list(low.coefficients.values()))
    wald = min(slopes @ np.linalg.solve(matrix[1:, 1:], slopes) for matrix in own)
    assert test.statistic == pytest.approx(wald / 4 * 41 / 44, 1e-5)  # with Hotelling's factor
    weights = np.array([[0, -1, 2, 0, 0, 0, 1, -2, 0, 0]])
    (found,) = sparkl1.contrast([low, high], {"x0": 1, "x1": -2}).to_pylist()
    assert found["std_error"] == pytest.approx(largest(expected, weights)[0] ** 0.5)
    design, scored = table.design()[1][:9].toarray(), low.predict(frame[:9], interval=0.95)
    half = 2.0153676 * largest(own, design) ** 0.5  # t with 44
    np.testing.assert_allclose(scored.prediction_high - scored.prediction, half, 1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("plain_sandwich")
@pytest.mark.parametrize("partialled", [False, True])
def test_beside_large_factors_the_numbers_errors_are_the_same(partialled, rng, monkeypatch):
    table, frame = panel(rng, 20_001, (330, 40))
    monkeypatch.setattr(limits.Shape, "is_beyond_a_sandwich", lambda *_: partialled)
    model = sparkl1.fit(frame, "y", table.features, quantile=0.41, cluster=WAYS)
    expected = np.diagonal(covariances(table, frame, [model]), axis1=1, axis2=2).max(axis=0)
    found, some = (
        np.array(list(model.standard_errors.values())),
        slice(1, 3 if partialled else None),
    )
    np.testing.assert_allclose(found[some] ** 2, expected[some], 1e-5)


def test_nested_ways_are_the_coarser_one(rng):
    frame = panel(rng, 3001)[1].assign(city=lambda own: own.firm + (own.year % 3).astype(str))
    both, one = (sparkl1.fit(frame, "y ~ x0", cluster=k) for k in (["city", "firm"], ["firm"]))
    pd.testing.assert_frame_equal(both.table().to_pandas(), one.table().to_pandas())


def test_a_negative_two_way_variance_gives_way_to_a_one_way_one():
    rng = np.random.default_rng(0)
    firm, year = rng.integers(6, size=(2, 2000))
    y = 0.5 * (-1) ** (firm + year) + rng.normal(size=2000)
    frame = pd.DataFrame({"firm": firm, "year": year, "y": y})
    model = sparkl1.fit(frame, "y ~ 1", quantile=0.5011, cluster=WAYS)
    ones, residuals = np.ones((2000, 1)), y - model.intercept
    ways = [np.linalg.norm(sandwiches.root(ones, residuals, 0.5011, None, k)) for k in (firm, year)]
    assert model.standard_errors["intercept"] == pytest.approx(max(ways))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cluster": [*WAYS, "g0"]}, "one way or two"),
        ({"cluster": ["firm", "Firm"]}, "a list of two"),
        ({"cluster": WAYS, "standard_errors": "bootstrap"}, "takes one cluster"),
    ],
)
def test_what_is_not_offered_is_refused(options, cause, rng):
    with pytest.raises(sparkl1.InputError, match=cause):
        sparkl1.fit(panel(rng, 99)[1], "y ~ x0", **options)
