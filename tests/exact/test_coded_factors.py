"""Fits whose factors are kept as codes: aliases, bounds, and the other ways to call them."""

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._data.design import factors
from sparkl1._exact.pilot import draw_pilot
from tests import tables

whole_or_in_passes = pytest.mark.parametrize("sample_size", [None, 1000])


def assert_optimal(table, model):
    optimum = table.optimum()
    assert model.certified and model.lower_bound <= optimum * (1 + 1e-14)
    assert [table.loss(model), model.objective] == pytest.approx([optimum] * 2, rel=1e-10)


def nested(rng, order, rows=4000, **options):
    """Four regions of twelve stores, and an area for each store."""
    frame = tables.panel(rng, rows, [48]).frame.rename(columns={"g0": "store"})
    codes = pd.factorize(frame.store, sort=True)[0]
    frame["region"], frame["area"] = tables.text(codes // 12), rng.normal(size=48)[codes]
    return tables.Table(frame[[*order, "y"]].copy(), {"quantile": 0.637, **options})


def explained_by_earlier_columns(table):
    names, design = table.design()
    gram = (design.T @ design).toarray()
    ranks = [np.linalg.matrix_rank(gram[:k, :k]) for k in range(1, len(names) + 1)]
    return [name for name, gain in zip(names, np.diff([0, *ranks])) if not gain]


@whole_or_in_passes
@pytest.mark.parametrize("options", [{}, {"intercept": False}, {"reference": {"store": "L0023"}}])
@pytest.mark.parametrize(
    "order",
    [
        "region store x0",
        "store x0 region",
        "x0 area store",
        "store area x0",
        "area region store x0",
    ],
)
@pytest.mark.slow
def test_later_dependent_columns_get_zero_as_with_dense_dummies(
    order, options, sample_size, rng, monkeypatch
):
    table = nested(rng, order.split(), **options)
    aliased = explained_by_earlier_columns(table)
    with pytest.warns(sparkl1.Sparkl1Warning, match="linearly dependent") as caught:
        model = table.fit(sample_size=sample_size)
    (warning,) = caught
    assert str(warning.message).split(": ")[0].replace("'", "").split(", ") == aliased
    assert [name for name, value in model.coefficients.items() if value == 0] == aliased
    assert_optimal(table, model)
    monkeypatch.setattr(factors, "FEW_DUMMIES", 1000)
    with pytest.warns(sparkl1.Sparkl1Warning, match="linearly dependent"):
        dense = table.fit()
    assert model.coefficients == pytest.approx(dense.coefficients, abs=1e-8)
    assert model.intercept == pytest.approx(dense.intercept, abs=1e-8)


@pytest.fixture
def first_samples(monkeypatch):
    """The `x0` of the rows in each fit's first sample."""
    samples = []

    def spy(*arguments):
        context = draw_pilot(*arguments)
        samples.append(context.pilot.values[1])
        return context

    monkeypatch.setattr("sparkl1._exact.fit.draw_pilot", spy)
    return samples


@pytest.mark.filterwarnings("ignore:.*linearly dependent")
@pytest.mark.parametrize("strays", [1, 2])
@pytest.mark.parametrize("column", ["region", "area", "x1"])
def test_rows_that_break_a_relation_are_found_though_the_first_sample_misses_them(
    column, strays, first_samples, rng
):
    table = nested(rng, ["x0", "store", column], rows=8000)
    frame = table.frame
    if column == "x1":
        frame["x1"] = 2 * frame.x0
    table.fit(sample_size=800)
    rows = frame.index[(frame.store == "L0005") & ~frame.x0.isin(first_samples[0])][:strays]
    frame.loc[rows, column] = "L0002" if column == "region" else 7.0
    frame.loc[rows, "y"] += 50
    model = table.fit(sample_size=800)
    assert not frame.x0[rows].isin(first_samples[1]).any()
    assert_optimal(table, model)
    zeros = [name for name, value in model.coefficients.items() if value == 0]
    assert zeros == explained_by_earlier_columns(table)


@whole_or_in_passes
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    "bounds",
    [
        {"g0=L0007": (6, None)},
        {"g0=L0007": (None, -6), "g1=L0002": (4, 5), "x0": (0.1, 0.2)},
        {"g1=L0002": (3, 3)},
    ],
)
def test_bounds_on_levels_hold_at_the_optimum_of_highs(bounds, intercept, sample_size, rng):
    table = tables.panel(rng, 4000, [40, 5], bounds=bounds, intercept=intercept, quantile=0.3)
    model = table.fit(sample_size=sample_size)
    assert_optimal(table, model)
    for name, limits in bounds.items():
        assert model.coefficients[name] in [pytest.approx(each, abs=1e-12) for each in limits]
        low, high = limits
        assert low is None or model.coefficients[name] >= low
        assert high is None or model.coefficients[name] <= high


def test_the_reference_and_an_aliased_level_cannot_be_bounded(rng):
    table = nested(rng, ["store", "region"])
    with pytest.raises(sparkl1.InputError, match="'store=L0000', which is not among the"):
        table.fit(bounds={"store=L0000": (1, 2)})
    with pytest.raises(sparkl1.InputError, match="'region=L0001' depends linearly"):
        table.fit(bounds={"region=L0001": (1, 2)})


@whole_or_in_passes
def test_labels_and_quantiles_share_their_passes_and_each_reach_the_optimum(sample_size, rng):
    frame = tables.panel(rng, 4000, [60, 5]).frame
    frame["z"], frame["w"] = frame.y.round().clip(0), rng.lognormal(size=4000)
    options = {"features": ["x0", "g0", "g1"], "weight": "w", "sample_size": sample_size}
    models = sparkl1.fit_many(frame, ["y", "z"], quantiles=[0.2, 0.9], **options)
    assert [(m.label, m.quantile) for m in models] == [(y, q) for y in "yz" for q in (0.2, 0.9)]
    alone = [sparkl1.fit(frame, m.label, quantile=m.quantile, **options).passes for m in models]
    assert models[0].passes <= max(alone) + 2
    for model in models:
        own = frame[["x0", "g0", "g1", "w"]].assign(y=frame[model.label])
        assert_optimal(tables.Table(own, {"quantile": model.quantile}), model)


def test_a_coreset_fit_is_near_the_optimum_and_sees_every_rare_level(rng):
    table = tables.panel(rng, 20_000, [100, 5], skew=1)
    table.frame.loc[:2, ["g0", "y"]] = [["rare0", 100], ["rare1", -200], ["rare2", 300]]
    model = table.fit(method="coreset", sample_size=4000)
    assert (model.method, model.certified, model.lower_bound) == ("coreset", False, None)
    assert model.objective == pytest.approx(table.loss(model), rel=1e-12)
    assert 1 + 1e-6 < model.objective / table.optimum() < 1.05
    assert list(model.predict(table.frame[:3])["prediction"]) == pytest.approx([100, -200, 300])
    assert model != table.fit(method="coreset", sample_size=4000, seed=1)
