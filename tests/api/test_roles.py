"""Conditions, effects after the bar, event studies and monotone curves, against HiGHS."""

import operator

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.optimize import linprog

import sparkl1
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")


def sales(rng, rows=600, stores=5):
    price, store, z = (
        rng.uniform(1, 9, rows),
        rng.integers(stores, size=rows),
        rng.normal(size=rows),
    )
    units = 20 - price + 2 * np.sin(2 * price) + store % 7 + rng.normal(size=rows)
    return pd.DataFrame({"price": price, "store": store.astype(str), "z": z, "y": units})


def dummies(column):
    return pd.get_dummies(column).to_numpy(float)


def least_loss(design, label, quantile, at_most_zero=None, prices=None):
    """The primal program, with explicit constraints on x and a price for each |x|."""
    rows, columns = design.shape
    prices, eye = np.zeros(columns) if prices is None else prices, sparse.eye(rows)
    cost = np.r_[prices, prices, np.full(rows, quantile), np.full(rows, 1 - quantile)]
    limits = np.zeros((1, columns)) if at_most_zero is None else at_most_zero
    limits = np.c_[limits, -limits, np.zeros((len(limits), 2 * rows))]
    equal = sparse.hstack([sparse.csr_array(np.c_[design, -design]), eye, -eye])
    return linprog(cost, limits, np.zeros(len(limits)), equal, label).fun


@pytest.mark.parametrize(
    "formula",
    [
        "I(price > 5):z",
        "I(price > 5) / z",
        "0 + I(price > 5)",
        "I(price > 5):store",
        "z * I(price > 5)",
    ],
)
def test_a_condition_spans_what_a_boolean_column_does(formula, rng):
    rows = sales(rng).assign(dear=lambda own: own.price > 5)
    found = sparkl1.fit(rows, f"y ~ {formula}")
    expected = sparkl1.fit(rows, f"y ~ {formula.replace('I(price > 5)', 'dear')}")
    assert found.objective == pytest.approx(expected.objective, 1e-10)


@pytest.mark.parametrize(("mark", "operation"), [("&", operator.and_), ("|", operator.or_)])
def test_a_missing_value_in_a_condition_follows_the_logic_of_r_and_sql(mark, operation):
    """The level q occurs only in rows with a gap."""
    a, b = (own.ravel() for own in np.meshgrid([0, 1, np.nan], [0, 1, np.nan]))
    rows = pd.DataFrame({"a": a, "b": b, "g": np.where(np.isnan(a + b), "q", "p")})
    truth = operation(rows.a.astype("boolean"), rows.b.astype("boolean")).astype(float)
    expected = (3 * truth + 10 * (rows.g == "q")).to_numpy()
    model = sparkl1.fit(rows.assign(y=np.nan_to_num(expected)), f"y ~ I(a {mark} b) + g")
    assert model.rows == 6 and model.objective == pytest.approx(0, abs=1e-12)
    as_dicts = [row["prediction"] for row in model.predict(rows.to_dict("records"))]
    np.testing.assert_allclose(np.array(as_dicts, float), expected, atol=1e-12)
    np.testing.assert_allclose(model.predict(rows).prediction, expected, atol=1e-12)


def events(firms, years):
    firm, year = np.divmod(np.arange(firms * years).repeat(4), years)
    treated = 1.0 * (firm % 2)
    y = 0.7 * firm + 0.1 * year + treated * (year - 3) ** 3
    return pd.DataFrame({"firm": firm, "year": year, "treated": treated, "y": y, "part": 1})


@pytest.mark.parametrize("sample_size", [None, 1000])
@pytest.mark.parametrize(("firms", "years"), [(8, 6), (60, 7), (10, 40)])
@pytest.mark.parametrize("base", [None, 3])
def test_an_event_study_is_measured_from_its_reference(firms, years, base, sample_size):
    rows, formula = events(firms, years), "y ~ C(year):treated | firm + year"
    options = {"reference": base and {"year": base}, "sample_size": sample_size}
    groups = sparkl1.fit_by(rows, "part", formula, **options)
    expected = (np.arange(years) - 3) ** 3 - ((base or 0) - 3) ** 3
    for model in (sparkl1.fit(rows, formula, **options), *groups[1]):
        found = [model.coefficients[f"C(year)={year}:treated"] for year in range(years)]
        assert model.certified and found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("kind", "level"), [(bool, "true"), (str, "1.0")])
def test_a_treatment_that_is_a_factor_keeps_the_reference_too(kind, level):
    rows = events(8, 6).astype({"treated": kind})
    model = sparkl1.fit(rows, "y ~ C(year):treated | firm + year", reference={"year": 3})
    found = [model.coefficients[f"C(year):treated={year}:{level}"] for year in range(6)]
    assert found == pytest.approx((np.arange(6) - 3) ** 3, abs=1e-7)


def test_an_event_studys_errors_are_those_of_the_columns_written_out(rng):
    rows = events(8, 4).sample(6000, replace=True, random_state=0)
    rows["y"] += rng.normal(size=6000)
    rows = rows.assign(**{f"t{k}": rows.treated * (rows.year == k) for k in range(4)})
    options = {"reference": {"year": 2}, "standard_errors": True, "quantile": 0.4713}
    found = sparkl1.fit(rows, "y ~ C(year):treated | firm + year", **options).standard_errors
    expected = sparkl1.fit(rows, "y ~ t0 + t1 + t3 | firm + year", **options).standard_errors
    for year in (0, 1, 3):
        assert found[f"C(year)={year}:treated"] == pytest.approx(expected[f"t{year}"], 1e-6)


@pytest.mark.parametrize("sample_size", [None, 400])
@pytest.mark.parametrize("stores", [5, 60])
@pytest.mark.parametrize("effects", ["store", "store + region"])
def test_the_lasso_spares_the_effects_after_the_bar(effects, stores, sample_size, rng):
    rows = sales(rng, 900, stores).assign(region=lambda own: own.store.astype(int) % 3, part=1)
    design = np.c_[rows.price, rows.z, dummies(rows.store)]
    expected = least_loss(design, rows.y, 0.5, prices=np.r_[90, 90, np.zeros(stores)])
    options = {"alpha": 0.1, "sample_size": sample_size}
    groups = sparkl1.fit_by(rows, "part", f"y ~ price + z | {effects}", **options)
    for model in (sparkl1.fit(rows, f"y ~ price + z | {effects}", **options), *groups[1]):
        assert model.certified and model.objective == pytest.approx(expected, 1e-9)
    assert sparkl1.fit(rows, "y ~ price + z + store", **options).objective > expected + 1


def test_a_wide_lasso_spares_them_too(rng):
    rows = sales(rng, 120, 12).assign(region=lambda own: own.store.astype(int) % 3)
    rows = rows.join(pd.DataFrame(rng.normal(size=(120, 400))).add_prefix("v"))
    numbers = rows.drop(columns=["store", "region", "y"])
    prices = np.r_[np.full(402, 6.0), np.zeros(12)]
    expected = least_loss(np.c_[numbers, dummies(rows.store)], rows.y, 0.5, prices=prices)
    model = sparkl1.fit(rows, "y ~ . | store + region", alpha=0.05)
    assert model.certified and model.objective == pytest.approx(expected, 1e-9)


def monotone_optimum(rows, knots, sign, quantile, others):
    """The coefficients of plain B-splines must be in order."""
    basis = BSpline.design_matrix(rows.price, np.pad(knots, 3, "edge"), 3).toarray()
    steps = -sign * np.diff(np.eye(basis.shape[1]), axis=0)
    steps = np.c_[steps, np.zeros((len(steps), others.shape[1]))]
    return least_loss(np.c_[basis, others], rows.y, quantile, steps)


@pytest.mark.parametrize("sample_size", [None, 500])
@pytest.mark.parametrize("stores", [5, 50])
@pytest.mark.parametrize(("direction", "sign"), [("decreasing", -1), ("increasing", 1)])
def test_a_monotone_curve_is_the_optimum_under_explicit_constraints(
    direction, sign, stores, sample_size, rng, tmp_path
):
    rows, formula = sales(rng, 1200, stores), f"y ~ bs(price, df=9, monotone='{direction}') + store"
    sparkl1.fit(rows, formula, quantile=0.8, sample_size=sample_size).save(tmp_path / "m.json")
    model, knots = sparkl1.load(tmp_path / "m.json"), np.quantile(rows.price, np.linspace(0, 1, 8))
    expected = monotone_optimum(rows, knots, sign, 0.8, dummies(rows.store))
    assert model.certified and model.objective == pytest.approx(expected, 1e-9)
    grid = pd.DataFrame({"price": np.linspace(-5, 15, 500), "store": "1"})
    assert (sign * np.diff(model.predict(grid).prediction) > -1e-12).all()
    residuals = rows.y - model.predict(rows).prediction
    assert oracle.loss(np.zeros((1200, 1)), residuals.to_numpy(), [0], 0.8) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("prices", [None, 3])
def test_each_group_or_level_has_its_own_monotone_curve_even_with_few_prices(prices, rng):
    rows, curve = sales(rng, 600, 4), "bs(price, df=6, monotone='decreasing')"
    if prices:
        own = rng.uniform(1, 9, (4, prices))
        rows["price"] = own[rows.store.astype(int), rng.integers(prices, size=600)]
    knots, groups = np.quantile(rows.price, np.linspace(0, 1, 5)), rows.groupby("store")
    expected = {k: monotone_optimum(own, knots, -1, 0.5, own[[]].values) for k, own in groups}
    fitted = sparkl1.fit_by(rows, "store", f"y ~ {curve}")
    assert {k: fitted[k][0].objective for k in expected} == pytest.approx(expected, 1e-9)
    together = sparkl1.fit(rows, f"y ~ store + store:{curve}")
    assert together.certified and together.objective == pytest.approx(sum(expected.values()), 1e-9)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("bs(price, monotone='up')", "'increasing' or 'decreasing'"),
        ("ns(price, monotone='increasing')", "ns.. takes df"),
        ("store * bs(price, monotone='increasing')", "cannot be kept monotone"),
        ("z:bs(price, monotone='increasing')", "cannot be kept monotone"),
    ],
)
def test_a_curve_that_cannot_be_monotone_is_refused(formula, cause, rng):
    with pytest.raises(sparkl1.InputError, match=cause):
        sparkl1.fit(sales(rng), f"y ~ {formula}")


def test_a_fit_with_no_bounds_refuses_a_monotone_curve(rng):
    with pytest.raises(sparkl1.InputError, match="only fit, fit_many and fit_by"):
        sparkl1.fit_lp(sales(rng), "y ~ bs(price, monotone='increasing')", p=2)
