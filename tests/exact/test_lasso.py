"""The lasso against scikit-learn, which solves its linear program with HiGHS."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import linear_model
from sklearn.utils.estimator_checks import check_estimator

import sparkl1
from sparkl1._solvers import solve
from sparkl1.sklearn import QuantileRegressor
from tests import oracle, tables
from tests.seeds import seeds


def penalised(table, alpha):
    """As a plain program: each coefficient's size is the loss of two more rows."""
    names, design = table.design()
    weights = np.ones(len(table.frame)) if table.weights is None else table.weights
    units = sparse.eye(len(names), format="csr")[int("intercept" in names) :]
    label = np.append(table.frame.y, np.zeros(2 * units.shape[0]))
    weights = np.append(weights, np.full(2 * units.shape[0], alpha * weights.sum()))
    bounds = [table.options.get("bounds", {}).get(name, (None, None)) for name in names]
    return sparse.vstack([design, units, -units], "csr"), label, weights, bounds


@pytest.mark.parametrize("sample_size", [None, 600])
@pytest.mark.parametrize("alpha", [1e-4, 0.02, 0.1, 1e6])
def test_coefficients_and_zeros_are_scikit_learns(alpha, sample_size, rng):
    x, weights = rng.normal(size=(2501, 12)) * np.logspace(-1, 1, 12), rng.uniform(1, 3, 2501)
    y = x[:, ::3].sum(axis=1) + rng.standard_t(2, 2501)
    expected = linear_model.QuantileRegressor(quantile=0.3, alpha=alpha).fit(x, y, weights)
    options = {"quantile": 0.3, "alpha": alpha, "weight": "w", "sample_size": sample_size}
    model = sparkl1.fit(pd.DataFrame(x).assign(y=y, w=weights), "y", **options)
    found = np.array(list(model.coefficients.values()))
    assert model.certified and ("refine" in model.summary()) == bool(sample_size)
    np.testing.assert_allclose(found, expected.coef_, 1e-7, 1e-10)
    np.testing.assert_array_equal(found == 0, expected.coef_ == 0)


@pytest.mark.filterwarnings("ignore:.*far from unique")
@seeds(12, 40)
@pytest.mark.slow
def test_random_tables_reach_the_penalised_optimum_with_exact_zeros(seed):
    table, rng = tables.random_table(seed, 2000), np.random.default_rng(seed)
    alpha = 10 ** rng.uniform(-5, -1)
    model = table.fit(alpha=alpha, sample_size=[None, 900][seed % 2])
    design, label, weights, bounds = penalised(table, alpha)
    x = model.table()["estimate"].to_numpy()
    assert model.certified and not ((x != 0) & (np.abs(x) < 1e-13))[1:].any()
    least = oracle.optimum(design, label, model.quantile, weights, bounds)
    for loss in (model.objective, oracle.loss(design, label, x, model.quantile, weights)):
        assert loss == pytest.approx(least, 1e-8)


def test_of_dependent_columns_the_cheaper_serves(rng):
    x = rng.normal(size=501)
    frame = pd.DataFrame({"x": x, "twice": 2 * x, "none": 0.0, "y": x + rng.normal(size=501)})
    found = sparkl1.fit(frame, "y", alpha=0.01).coefficients
    assert found["x"] == found["none"] == 0 and found["twice"] == pytest.approx(0.5, abs=0.1)


def test_rare_levels_shrink_to_zero_and_none_need_be_the_reference(rng):
    table = tables.panel(rng, 6000, [100], skew=1.5)
    model = table.fit(alpha=1e-3, reference={"g0": None})
    counts = table.frame.g0.value_counts()
    effects = pd.Series({level: model.coefficients[f"g0={level}"] for level in counts.index})
    assert (effects[counts < 12] == 0).all() and (effects[counts > 100] != 0).mean() > 0.7


def test_a_coreset_reports_the_penalised_objective(rng):
    table = tables.panel(rng, 5000, [])
    model = table.fit(alpha=0.05, method="coreset", sample_size=1000)
    penalty = 0.05 * 5000 * np.abs(list(model.coefficients.values())).sum()
    assert model.objective == pytest.approx(table.loss(model) + penalty)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"alpha": -1}, "at least 0"), ({"alpha": 1, "standard_errors": True}, "under the lasso")],
)
def test_a_bad_penalty_is_refused(options, cause, rng):
    with pytest.raises(sparkl1.InputError, match=cause):
        tables.panel(rng, 50, []).fit(**options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_the_scikit_learn_class_passes_its_checks():
    check_estimator(QuantileRegressor(alpha=0.01))
    check_estimator(QuantileRegressor())


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", ["dense", "wider than tall", "one-hot", "scattered"])
def test_the_scikit_learn_class_finds_the_originals_optimum(kind, intercept, rng):
    codes = rng.integers(60, size=900)
    x = {
        "dense": rng.normal(size=(900, 5)),
        "wider than tall": rng.normal(size=(30, 70)),
        "one-hot": sparse.csc_matrix(np.c_[rng.normal(size=900), np.eye(61)[codes]]),
        "scattered": sparse.random(900, 50, 0.1, random_state=0),
    }[kind]
    y = 3 * x @ rng.normal(size=x.shape[1]) + rng.normal(size=x.shape[0])
    weights = rng.uniform(0, 2, len(y))
    options = {"quantile": 0.7, "alpha": 0.004, "fit_intercept": intercept}
    ours, theirs = (
        each(**options).fit(x, y, sample_weight=weights)
        for each in (QuantileRegressor, linear_model.QuantileRegressor)
    )
    np.testing.assert_allclose(ours.predict(x), theirs.predict(x), atol=1e-7)
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)


@pytest.mark.parametrize("x", [np.ones((3, 2)), sparse.eye(3), pd.DataFrame({"a": [1, 2, 3]})])
def test_fit_on_arrays_points_to_the_class(x):
    with pytest.raises(sparkl1.InputError, match=r"use sparkl1\.sklearn\.QuantileRegressor"):
        sparkl1.fit(x, np.arange(3.0))


@pytest.mark.parametrize(
    ("rows", "sizes"),
    [(700, [4]), (30_000, [4]), pytest.param(30_000, [90], marks=pytest.mark.slow)],
)
@pytest.mark.filterwarnings("ignore:'twin'")
def test_a_path_shares_its_passes_and_evaluate_picks_the_penalty(rows, sizes, rng):
    frame = tables.panel(rng, rows, sizes).frame.assign(twin=lambda own: 2 * own.x0)
    formula, alphas, options = "y ~ x0 + x1 + twin + g0", [1, 1e-3, 0], {"sample_size": 5000}
    path = sparkl1.fit_many(frame, formula, quantiles=[0.3, 0.6], alpha=alphas, **options)
    assert [(m.quantile, m.alpha) for m in path] == [(q, a) for q in (0.3, 0.6) for a in alphas]
    alone = [
        sparkl1.fit(frame, formula, quantile=m.quantile, alpha=m.alpha, **options) for m in path
    ]
    assert [m.objective for m in path] == pytest.approx([m.objective for m in alone], 1e-10)
    assert [m._aliased for m in path] == [m._aliased for m in alone]
    assert all(m.certified for m in path) and path[0].passes <= max(m.passes for m in alone) + 1
    assert path[sparkl1.evaluate(path[:3], frame).loss.idxmin()].alpha == 0
    scored = sparkl1.predict_many(path, frame, sort=True)
    assert (scored.prediction_q30_alpha0_001 <= scored.prediction_q60_alpha0_001).all()
    with pytest.raises(sparkl1.InputError, match="`fit_many` takes a list"):
        sparkl1.fit(frame, formula, alpha=alphas)


@pytest.mark.parametrize("seed", range(4))
def test_noise_free_labels_need_no_rescue(seed, monkeypatch):
    monkeypatch.delattr(solve, "_rescued")
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(90, 230))
    y = 2 + x @ (rng.normal(size=230) * (rng.random(230) < 0.08))
    ours, theirs = (
        k(alpha=1e-3).fit(x, y) for k in (QuantileRegressor, linear_model.QuantileRegressor)
    )
    assert ours.model_.certified
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-8)


@pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
def test_slopes_on_a_timestamp_need_no_rescue(rng, monkeypatch):
    monkeypatch.delattr(solve, "_rescued")
    rows = pd.DataFrame(
        {"g": np.arange(400) % 100, "t": np.round(1.6e9 + 1e5 * rng.normal(size=400))}
    )
    rows["y"] = rows.t / 1e5 % 1000 + rng.normal(size=400)
    assert sparkl1.fit(rows, "y ~ C(g) + C(g):t", alpha=1e-3).certified
