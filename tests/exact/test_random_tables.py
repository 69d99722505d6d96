"""Seeded tables with factors, ties, bounds and weights, against HiGHS."""

import pickle

import numpy as np
import pytest

import sparkl1
from sparkl1._exact.search import Finding
from sparkl1._problem import context
from tests.problems import refinements
from tests.seeds import seeds
from tests.tables import LABELS, panel, random_table, text

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(far from unique|linearly dependent):sparkl1.Sparkl1Warning"
)


def assert_optimal(table, model, most_passes=10):
    best, loss = table.optimum(), table.loss(model)
    assert model.certified and model.passes <= most_passes
    assert model.objective == pytest.approx(loss, rel=1e-9, abs=1e-9)
    assert loss <= best * (1 + 1e-9) + 1e-9
    assert model.lower_bound <= min(best, loss) * (1 + 1e-13)
    for name, (low, high) in table.options.get("bounds", {}).items():
        assert (low or -np.inf) <= model.coefficients[name] <= (high or np.inf)


@seeds(10, 30)
def test_a_random_table_in_hand_is_certified_at_the_optimum(seed):
    table = random_table(seed, 1500)
    assert_optimal(table, table.fit())


@pytest.mark.parametrize("label", LABELS)
@seeds(2, 12, first=100)
@pytest.mark.slow
def test_a_small_sample_of_a_random_table_leads_to_the_optimum(seed, label):
    table = random_table(seed + 10 * list(LABELS).index(label), 9000, label)
    model = table.fit(sample_size=450)
    assert refinements(model)
    assert_optimal(table, model)


def test_the_choice_among_many_optima_does_not_depend_on_the_order_of_the_rows(rng):
    table = panel(rng, 20_000, [200], numbers=0)
    medians = table.frame.groupby("g0").y.quantile([0.5], interpolation="lower")
    assert (medians.to_numpy() < table.frame.groupby("g0").y.median().to_numpy()).sum() > 50
    first = table.fit()
    table.frame = table.frame.sample(frac=1, random_state=0)
    second = table.fit(sample_size=5000, seed=3)
    assert refinements(second) and not refinements(first)
    assert second.coefficients == pytest.approx(first.coefficients, abs=1e-12)


def test_rows_with_huge_features_beside_a_large_factor_cost_few_passes(rng):
    table = panel(rng, 40_000, [50])
    table.frame.loc[[5, 7000], "x0"] = 1e9
    model = table.fit(sample_size=3000)
    assert model.certified and model.passes <= 10 and abs(model.coefficients["x0"]) < 1e-7


def test_a_few_rows_that_alone_tell_two_columns_apart_do_not_stall_the_search(rng, monkeypatch):
    monkeypatch.setattr(context, "LATE_GROWTH", 1)
    table = panel(rng, 40_000, [40], quantile=0.1)
    frame, odd = table.frame, rng.random(40_000) < 0.004
    frame["x1"] = frame.x0 + odd * rng.normal(0, 3, 40_000)
    frame["y"] += odd * rng.normal(0, 300, 40_000)
    assert_optimal(table, table.fit(sample_size=2200), most_passes=12)


@pytest.mark.slow
def test_the_bytes_of_a_pass_follow_the_levels_and_not_the_rows(rng, monkeypatch):
    absorb, sizes = Finding.of, []

    def measured(reading, *others):
        sizes.append(len(pickle.dumps(reading)))
        return absorb(reading, *others)

    def largest(rows, levels):
        sizes.clear()
        assert panel(rng, rows, [levels]).fit(sample_size=20_000).certified
        return max(sizes)

    monkeypatch.setattr(Finding, "of", measured)
    usual = largest(300_000, 100)
    assert largest(1_200_000, 100) < 1.25 * usual < largest(300_000, 1500)


def arranged(table, order, rng):
    """Put the rows in an order that real tables have, in which the first are a poor pilot."""
    frame = table.frame
    if order == "drifting":
        frame["y"] += np.round(rng.choice([1, 30]) * np.linspace(0, 1, len(frame)) ** 2)
    elif order == "imbalanced":  # each level has half the rows of the one before
        frame["g0"] = text(np.sort(np.minimum(rng.geometric(0.5, len(frame)), 14)))
        table.options.pop("reference", None)
    else:
        table.frame = frame.sort_values(order, ignore_index=True)
    return table


@seeds(2, 40)
@pytest.mark.parametrize("label", ["continuous", "counts", "censored"])
@pytest.mark.parametrize("order", ["y", "g0", "drifting", "imbalanced"])
def test_ordered_tables_with_tiny_pilots_are_certified_at_the_optimum(order, label, seed, tmp_path):
    rng = np.random.default_rng(seed)
    table = arranged(
        random_table(rng.integers(10**6) + len(order + label), 4000, label), order, rng
    )
    table.frame.to_parquet(tmp_path / "t.parquet")
    weight = "w" if "w" in table.frame else None
    options = {"weight": weight, "sample_size": 450, "spark": False, **table.options}
    assert_optimal(table, sparkl1.fit(tmp_path / "t.parquet", "y", table.features, **options))


@pytest.mark.parametrize("levels", [3, 13, 14, 40, 600, 3000])
def test_levels_cost_no_pass_however_many_they_are(levels, rng):
    table = panel(rng, 60_000, [levels], skew=1)
    model = table.fit(sample_size=12_000)
    assert model.certified and model.passes == 1 and refinements(model)
    assert model.objective == pytest.approx(table.fit().objective, rel=1e-12)


@pytest.mark.parametrize(
    ("spline", "passes"),
    [
        ("bs(x0, df=6)", 2),
        ("ns(x0, knots=[-1, 1])", 2),
        ("bs(x0, knots=[-1, 1], Boundary.knots=[-6, 6])", 1),
    ],
)
def test_knots_cost_at_most_one_pass(spline, passes, rng):
    frame, formula = panel(rng, 150_000, [20]).frame, f"y ~ {spline} + g0"
    model, whole = (sparkl1.fit(frame, formula, sample_size=size) for size in (20_000, 150_000))
    assert model.certified and (model.passes, whole.passes) == (passes, 1)
    assert model.objective == pytest.approx(whole.objective, rel=1e-12)
