"""The proof covers every coefficient whatever its scale, and says so when it cannot."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._numeric import EPS
from tests import oracle, tables
from tests.seeds import seeds

whole_or_in_passes = pytest.mark.parametrize("sample_size", [None, 1000])
dense_or_coded = pytest.mark.parametrize("groups", [10, 40])


def own_quantiles(frame, quantile):
    """With one factor and nothing else, each group's optimum is an order statistic."""

    def of_group(rows):
        rows = rows.sort_values("y")
        weights = np.cumsum(rows.w.to_numpy() if "w" in rows else np.ones(len(rows)))
        return rows.y.iloc[np.searchsorted(weights, quantile * weights[-1])]

    return np.array([of_group(rows) for _, rows in frame.groupby("g")])


def effects(model, groups):
    return np.array([model.coefficients.get(f"g=L{k:04}", 0) for k in range(groups)])


@whole_or_in_passes
@dense_or_coded
@pytest.mark.parametrize("baseline", ["smallest", "huge", None])
def test_groups_whose_scales_span_1e12_each_get_their_own_quantile(
    baseline, groups, sample_size, rng
):
    codes = rng.permutation(np.arange(groups * 301) % groups)
    labels = np.logspace(-6, 6, groups)[codes] * rng.lognormal(size=len(codes))
    frame = pd.DataFrame({"g": tables.text(codes), "y": labels})
    options = {"huge": {"reference": {"g": f"L{groups - 1:04}"}}, None: {"intercept": False}}
    model = tables.Table(frame, options.get(baseline, {})).fit(
        quantile=0.7, sample_size=sample_size
    )
    assert model.certified
    # A level is reported as a difference from the intercept, and so has only that one's digits.
    np.testing.assert_allclose(
        model.intercept + effects(model, groups),
        own_quantiles(frame, 0.7),
        rtol=1e-12,
        atol=EPS * abs(model.intercept),
    )


@whole_or_in_passes
@pytest.mark.parametrize("sign", [1, -1])
def test_a_huge_reference_does_not_blur_the_neighbouring_labels_of_a_small_group(sign, sample_size):
    """These are a dozen of the intercept's last digits apart."""
    rng, step = np.random.default_rng(0), 12 * np.spacing(1e6)
    small = [step * (1000 * k + rng.permutation(301)) for k in range(1, 10)]
    labels = sign * np.concatenate([1e6 + rng.normal(size=301), *small])
    frame = pd.DataFrame({"g": tables.text(np.arange(3010) // 301), "y": labels})
    models = sparkl1.fit_many(
        frame.assign(z=1e9 * rng.normal(size=3010)),
        ["z", "y"],
        ["g"],
        quantiles=[0.7],
        sample_size=sample_size,
    )
    found = models[1].intercept + effects(models[1], 10)
    assert models[1].certified
    np.testing.assert_allclose(found, own_quantiles(frame, 0.7), rtol=0, atol=step / 6)


@whole_or_in_passes
@dense_or_coded
@pytest.mark.parametrize("heavy", ["first group", "last group", "any row"])
def test_weights_that_span_1e10_leave_each_group_its_own_quantile(heavy, groups, sample_size, rng):
    codes = rng.integers(0, groups, 8000)
    exponents = {
        "first group": 10 - 10 * codes / (groups - 1),
        "last group": 10 * codes / (groups - 1),
        "any row": rng.uniform(0, 10, 8000),
    }
    weights = 10 ** exponents[heavy] * rng.uniform(1, 2, 8000)
    frame = pd.DataFrame({"g": tables.text(codes), "y": rng.normal(codes), "w": weights})
    model = tables.Table(frame).fit(quantile=0.3, sample_size=sample_size)
    assert model.certified
    found = model.intercept + effects(model, groups)
    np.testing.assert_allclose(found, own_quantiles(frame, 0.3), atol=1e-12)


@whole_or_in_passes
@pytest.mark.parametrize("sizes", [[], [40, 5]], ids=["dense", "coded"])
def test_rows_whose_weights_span_1e10_reach_the_optimum_of_highs(sizes, sample_size, rng):
    table = tables.panel(rng, 4000, sizes)
    table.frame["w"] = 10 ** rng.uniform(-5, 5, 4000)
    model = table.fit(sample_size=sample_size)
    assert model.certified and table.loss(model) == pytest.approx(table.optimum(), rel=1e-10)


def exact_loss(table, model):
    names, design = table.design()
    x = [Fraction({"intercept": model.intercept, **model.coefficients}[name]) for name in names]
    residuals, cells = [*map(Fraction, table.frame.y)], design.tocoo()
    for row, column, value in zip(cells.row, cells.col, cells.data):
        residuals[row] -= Fraction(value) * x[column]
    return sum(r * (Fraction(model.quantile) - (r < 0)) for r in residuals)


@whole_or_in_passes
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sizes", [[], [40]], ids=["dense", "coded"])
@pytest.mark.filterwarnings("ignore:.*nearly dependent")
@pytest.mark.slow
def test_the_lower_bound_is_below_the_exact_loss_beside_a_float32_total(sizes, seed, sample_size):
    table = tables.panel(np.random.default_rng(seed), 3000, sizes, numbers=3)
    parts = table.frame[["x0", "x1", "x2"]]
    table.frame["total"] = parts.sum(axis=1).astype(np.float32).astype(float)
    model = table.fit(sample_size=sample_size)
    loss = exact_loss(table, model)
    assert model.certified and Fraction(model.lower_bound) <= loss
    assert model.lower_bound == pytest.approx(float(loss), rel=1e-7)
    # The rounding of the total is a column of its own, which HiGHS sees only when it is scaled up.
    rounding = table.frame.total.to_numpy() - parts.to_numpy(np.longdouble).sum(axis=1)
    _, design = tables.Table(table.frame.assign(total=1e7 * rounding.astype(float))).design()
    optimum = oracle.optimum(design, table.frame.y.to_numpy())
    assert model.lower_bound <= optimum and float(loss) == pytest.approx(optimum, rel=1e-9)


@pytest.mark.parametrize("sizes", [[], [40, 5]], ids=["dense", "coded"])
@pytest.mark.filterwarnings("ignore:.*nearly dependent")
def test_an_unproven_fit_of_all_the_rows_advises_rescaling_and_not_more_passes(sizes, rng):
    table = tables.panel(rng, 2000, sizes)
    table.frame["x1"] = table.frame.x0 + 1e-12 * rng.normal(size=2000)
    with pytest.warns(sparkl1.Sparkl1Warning, match="not certified.*rescale") as caught:
        model = table.fit()
    assert not model.certified and "max_passes" not in str(caught[0].message)
    rescaled = tables.Table(table.frame.assign(x1=1e12 * (table.frame.x1 - table.frame.x0)))
    assert rescaled.fit().certified and model.lower_bound <= rescaled.optimum()


def test_a_fit_cut_short_advises_more_passes_and_not_rescaling(rng, monkeypatch):
    monkeypatch.setattr("sparkl1._exact.reads.MOST_KEPT_PASSES", 0)
    table = tables.panel(rng, 40_000, [40, 5])
    with pytest.warns(sparkl1.Sparkl1Warning, match="not certified.*raise max_passes") as caught:
        model = table.fit(sample_size=1000, max_passes=1)
    assert "rescale" not in str(caught[0].message)
    assert model.lower_bound <= table.fit().objective < model.objective


def sparse_crossing(seed, orders):
    """Levels of three rows each, so that light rows alone hold many of them together."""
    rng = np.random.default_rng(seed)
    table = tables.panel(rng, 450, [150, 150], numbers=0, label="counts", quantile=0.05)
    table.frame["w"] = 10 ** rng.uniform(-orders / 2, orders / 2, 450)
    return table


@pytest.mark.filterwarnings("ignore:.*linearly dependent")
@seeds(2, 4)
def test_crossed_factors_certify_with_weights_that_span_1e10(seed):
    table = sparse_crossing(seed, 10)
    model = table.fit()
    assert model.certified and table.loss(model) <= table.optimum() * (1 + 1e-12)


@pytest.mark.filterwarnings("ignore:.*linearly dependent", "ignore:.*not certified")
@seeds(2, 4)
def test_rows_that_rounding_hides_never_give_a_false_bound(seed):
    table = sparse_crossing(seed, 15)
    model, optimum = table.fit(), table.optimum()
    assert model.lower_bound <= optimum * (1 + 1e-14)
    assert table.loss(model) <= optimum * (1 + 1e-9)


@pytest.mark.parametrize("bounds", [{}, {"x": (2, None)}])
def test_rows_that_no_coefficient_moves_may_be_all_the_ties(bounds, rng):
    x = 1.0 * rng.integers(3, size=30_000)
    frame = pd.DataFrame({"x": x, "y": x * rng.lognormal(size=len(x))})
    table = tables.Table(frame, {"intercept": False, "bounds": bounds})
    model = table.fit(sample_size=2000)
    assert model.certified and model.objective == pytest.approx(table.optimum(), rel=1e-10)
