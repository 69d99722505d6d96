"""Standard errors beside factors that are kept as codes."""

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._inference import assessment, kernel, sandwich
from tests import sandwiches, tables

# In passes the bandwidth comes from a sample's quartiles, and a lone row's error follows it.
whole_or_in_passes = pytest.mark.parametrize(
    ("sample_size", "tolerance"), [(None, 1e-8), (1500, 0.05)]
)


pytestmark = pytest.mark.usefixtures("plain_sandwich")


@pytest.fixture(autouse=True)
def eliminating(monkeypatch):
    monkeypatch.setattr(kernel, "FEW_COLUMNS", 0)


def written_out(table, model):
    names, root = sandwiches.of_table(table, model)
    return pd.Series(np.linalg.norm(root, axis=1), names)


def assert_written_out(table, model, tolerance=1e-8, without=(), absorbed=()):
    names, root = sandwiches.of_table(table, model, without)
    has_error = ~np.isin(names, absorbed)
    names, root = list(np.array(names)[has_error]), root[has_error]
    found, errors = pd.Series(model.standard_errors), np.linalg.norm(root, axis=1)
    assert list(found.dropna().index) == names
    np.testing.assert_allclose(found.dropna(), errors, tolerance)
    known = np.flatnonzero(found.notna())
    difference = model.covariance[np.ix_(known, known)] - root @ root.T
    assert np.abs(difference / errors / errors[:, None]).max() < 3 * tolerance


def with_weights(table, rng):
    table.frame["w"] = rng.lognormal(0, 0.5, len(table.frame))


def with_timestamps(table, rng):
    table.frame["x1"] = 1e6 + table.frame.x1


def with_a_flag(table, rng):
    table.frame["flag"] = rng.choice(["no", "yes"], len(table.frame))


def with_lone_rows(table, rng):
    """One of them is the reference."""
    table.frame.loc[:4, "g0"] = ["A", "M1", "M2", "M3", "M4"]


CASES = {
    "one factor": ([50], {}, None),
    "two factors": ([50, 8], {"quantile": 0.8}, None),
    "the largest factor in the middle": ([5, 50, 12], {"quantile": 0.3}, None),
    "weights": ([50, 8], {"quantile": 0.7}, with_weights),
    "a column far from zero": ([50, 8], {}, with_timestamps),
    "a dense factor among coded ones": ([50, 8], {}, with_a_flag),
    "no numbers": ([50, 8], {"numbers": 0}, None),
    "no intercept": ([50, 8], {"intercept": False}, None),
    "no intercept and the largest factor last": ([8, 50], {"intercept": False}, None),
    "no dense column at all": ([50, 8], {"intercept": False, "numbers": 0}, None),
    "nothing but one factor": ([50], {"intercept": False, "numbers": 0}, None),
    "references": ([50, 8], {"reference": {"g0": "L0017", "g1": "L0007"}}, None),
    "levels of one row": ([50, 8], {}, with_lone_rows),
}


@whole_or_in_passes
@pytest.mark.parametrize("case", CASES)
def test_errors_equal_the_sandwich_of_explicit_dummies(case, sample_size, tolerance, rng):
    sizes, options, change = CASES[case]
    table = tables.panel(rng, 5000, sizes, **options)
    if change:
        change(table, rng)
    model = table.fit(standard_errors=True, sample_size=sample_size)
    assert model.passes == (1 if sample_size is None else 2)
    assert_written_out(table, model, tolerance)


@pytest.mark.parametrize("few_columns", [0, 300])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("case", [each for each in CASES if "one row" not in each])
@pytest.mark.slow
def test_errors_and_intervals_equal_those_of_explicit_dummies_with_or_without_elimination(
    case, clustered, few_columns, rng, monkeypatch
):
    monkeypatch.setattr(kernel, "FEW_COLUMNS", few_columns)
    sizes, options, change = CASES[case]
    table, firms = tables.panel(rng, 2000, sizes, **options), rng.integers(150, size=2000)
    if change:
        change(table, rng)
    arguments = table.frame.assign(firm=firms), "y", table.features
    options = options.copy()
    options.pop("numbers", None)
    model = sparkl1.fit(
        *arguments,
        weight="w" if "w" in table.frame else None,
        standard_errors=True,
        cluster="firm" if clustered else None,
        **options,
    )
    _, root = sandwiches.of_table(table, model, clusters=firms if clustered else None)
    np.testing.assert_allclose(model.table()["std_error"], np.linalg.norm(root, axis=1), 1e-7)
    scored = model.predict(table.frame, interval=0.9)
    critical = model._errors.critical_value(0.9)
    expected = critical * np.linalg.norm(table.design()[1] @ root, axis=1)
    np.testing.assert_allclose(scored.prediction_high - scored.prediction, expected, 1e-6)


@pytest.mark.parametrize("cluster", [None, "firm"])
def test_equal_slopes_are_tested_alike_with_or_without_elimination(cluster, rng, monkeypatch):
    frame = tables.panel(rng, 4000, [50, 8]).frame.assign(firm=rng.integers(200, size=4000))
    options = {"quantiles": [0.2, 0.5, 0.7], "standard_errors": True, "cluster": cluster}
    arguments = frame, "y", ["x0", "g0", "x1", "g1"]
    with pytest.warns(sparkl1.Sparkl1Warning, match="leaves out the levels of 'g0'"):
        eliminated = sparkl1.wald_test(sparkl1.fit_many(*arguments, **options))
    monkeypatch.setattr(kernel, "FEW_COLUMNS", 300)
    explicit = sparkl1.wald_test(sparkl1.fit_many(*arguments, **options), ["x0", "x1", "g1"])
    assert eliminated.df == explicit.df == 18
    assert eliminated.statistic == pytest.approx(explicit.statistic, 1e-8)


def test_a_covariance_too_large_to_keep_still_serves_the_other_terms(rng, monkeypatch):
    table = tables.panel(rng, 4000, [50, 8])
    whole = table.fit(standard_errors=True)
    monkeypatch.setattr(kernel, "KEPT_CELLS", 200)
    model = table.fit(standard_errors=True)
    assert model.standard_errors == whole.standard_errors
    expected = sparkl1.wald_test(whole, "g1").statistic
    assert sparkl1.wald_test(model, "g1").statistic == pytest.approx(expected)
    with pytest.raises(sparkl1.InputError, match="not kept"):
        sparkl1.wald_test(model, "g0")
    with pytest.raises(sparkl1.InputError, match="not kept"):
        model.predict(table.frame, interval=0.9)


@whole_or_in_passes
@pytest.mark.parametrize("order", [["region", "g0"], ["g0", "region"], ["area", "g0", "region"]])
def test_only_aliased_and_absorbed_columns_have_no_error(order, sample_size, tolerance, rng):
    frame = tables.panel(rng, 5000, [48]).frame
    codes = pd.factorize(frame.g0, sort=True)[0]
    frame["region"], frame["area"] = tables.text(codes // 12), rng.normal(size=48)[codes]
    table = tables.Table(frame[["x0", *order, "x1", "y"]])
    with pytest.warns(sparkl1.Sparkl1Warning, match="linearly dependent"):
        model = table.fit(standard_errors=True, sample_size=sample_size)
    zeros = [name for name, value in model.coefficients.items() if value == 0]
    assert len(zeros) == len(order) + 1
    earlier = tuple(order[: order.index("g0")])
    absorbed = [name for name in model.coefficients if name.startswith(earlier)]
    assert_written_out(table, model, tolerance, zeros, absorbed)


@whole_or_in_passes
def test_models_fitted_together_each_get_their_own_errors(sample_size, tolerance, rng):
    frame = tables.panel(rng, 5000, [50, 8]).frame
    frame["z"] = 100 * rng.normal(size=5000) + frame.x0
    models = sparkl1.fit_many(
        frame,
        ["y", "z"],
        ["x0", "g0", "g1"],
        quantiles=[0.25, 0.6],
        standard_errors=True,
        sample_size=sample_size,
    )
    assert len(models) == 4
    for model in models:
        table = tables.Table(frame[["x0", "g0", "g1"]].assign(y=frame[model.label]))
        assert_written_out(table, model, tolerance)


def test_too_many_levels_for_errors_of_their_own_leave_the_others_exact(rng, monkeypatch):
    monkeypatch.setattr(sandwich, "MOST_LEVEL_CELLS", 100)
    table = tables.panel(rng, 3000, [50, 8])
    model = table.fit(standard_errors=True)
    found, expected = pd.Series(model.standard_errors), written_out(table, model)
    own = found.index.str.startswith("g0")
    assert found[own].isna().all()
    np.testing.assert_allclose(found[~own], expected[~own], 1e-8)


# summary(rq(y ~ x0 + x1 + g0 + g1, 0.637), se = "ker") in quantreg 5.94: plain, with
# `0 +`, and after `relevel`.
NAMES = ["intercept", "x0", "g0=L0000", "g0=L0039", "g1=L0004"]
R_ERRORS = [
    ({}, [0.1282088481, 0.02582360155, None, 0.2090951691, 0.07608557784]),
    ({"intercept": False}, [None, 0.02582360155, 0.1282088481, 0.178428946, 0.07608557784]),
    (
        {"reference": {"g0": "L0017"}},
        [0.141637721, 0.02582360155, 0.1741997018, 0.2166473445, 0.07608557784],
    ),
]


@pytest.mark.parametrize(("options", "expected"), R_ERRORS)
def test_errors_equal_those_of_r(options, expected, rng):
    table = tables.panel(rng, 3001, [40, 5], quantile=0.637, **options)
    errors = table.fit(standard_errors=True).standard_errors
    found = np.array([errors.get(name) for name in NAMES], float)
    np.testing.assert_allclose(found, np.array(expected, float), 1e-8)


@pytest.mark.slow
def test_given_the_bandwidth_a_pass_over_many_blocks_is_exact(rng, monkeypatch):
    table = tables.panel(rng, 150_000, [40, 3], numbers=1)
    names, design = table.design()
    plain = table.fit()
    x = [{"intercept": plain.intercept, **plain.coefficients}[name] for name in names]
    width = sandwiches.bandwidth(table.frame.y.to_numpy() - design @ x, 0.5)
    monkeypatch.setattr(assessment, "bandwidth", lambda *_: width)
    model = table.fit(standard_errors=True)
    assert model.passes == plain.passes + 1
    assert_written_out(table, model)


def sampled_over_exact(table, cells, monkeypatch):
    """The exact errors are those that the tests above compare with explicit dummies."""
    exact = pd.Series(table.fit(standard_errors=True).standard_errors)
    monkeypatch.setattr(kernel, "MOST_CELLS", cells)
    return (pd.Series(table.fit(standard_errors=True).standard_errors) / exact).dropna()


@pytest.mark.parametrize("options", [{}, {"intercept": False}, {"skew": 1}])
def test_a_sample_of_levels_estimates_the_errors_of_all_other_columns(options, rng, monkeypatch):
    table = tables.panel(rng, 20_000, [600, 6], **options)
    ratios = sampled_over_exact(table, 2000, monkeypatch)
    expected = ["intercept"] * options.get("intercept", True) + ["x0", "x1"]
    assert list(ratios.index) == expected + [f"g1=L000{k}" for k in range(1, 6)]
    np.testing.assert_allclose(ratios, 1, 0.12)


def test_sampled_levels_get_no_errors_though_they_are_fewer_than_another_factors(rng, monkeypatch):
    ratios = sampled_over_exact(tables.panel(rng, 20_000, [600, 100]), 7000, monkeypatch)
    assert not ratios.index.str.startswith("g0").any()
    assert ratios.index.str.startswith("g1").sum() > 50
    assert ratios.median() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("rare", "lost"),
    [("level", "g1=Z"), ("reference", "g1|intercept"), ("clustered", "g1|intercept"), ("x1", "x1")],
)
def test_what_a_sample_of_levels_hardly_sees_has_no_error(rare, lost, intercept, rng, monkeypatch):
    table = tables.panel(rng, 20_000, [600, 6], intercept=intercept)
    frame = table.frame
    if rare == "x1":
        frame["x1"] = 1.0 * (frame.index < 5)
    else:
        rows = frame.g0.between("L0010", "L0012") & (frame.x1 > 0)
        frame.loc[rows if rare == "clustered" else frame.index < 5, "g1"] = "AZ"[rare == "level"]
    ratios = sampled_over_exact(table, 2000, monkeypatch)
    assert "x0" in ratios and not ratios.index.str.match(lost).any()
    np.testing.assert_allclose(ratios, 1, 0.12)
