"""The first read is planned from a file's first rows, which these tables make a poor guide."""

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._data.files.fileset import FileShard
from sparkl1._engines import local
from sparkl1._exact.band import spread
from sparkl1._exact.band.settled import Settled
from tests import problems
from tests.exact.test_fit import assert_honest
from tests.problems import Problem, steps, vector
from tests.seeds import seeds

pytestmark = pytest.mark.filterwarnings("ignore:.*far from unique")


def drifting(rng, n):
    problem = problems.plain(rng, n)
    problem.label += rng.choice([0.3, 3, 300]) * np.linspace(0, 1, n) ** 2
    return problem


def trend(rng, n):
    """A timestamp, whose centre in the first rows does or does not suit the others."""
    time = rng.choice([0, 1.7e9]) + 60.0 * np.arange(n)
    return Problem(np.c_[time, rng.normal(size=n)], 1e-5 * time + rng.laplace(size=n), 0.7)


def late_column(rng, n):
    """In the first rows the last column is zero, constant, or a copy of another."""
    problem, first = problems.plain(rng, n), n - rng.choice([1, 5, n // 10, n // 2])
    problem.features[:first, 2] = [0, 5, problem.features[:first, 0]][rng.integers(3)]
    problem.label[first:] += rng.choice([0, 40])
    return problem


def late_giants(rng, n):
    problem, rows = problems.plain(rng, n), rng.integers(n // 2, n, 4)
    problem.weights = np.ones(n)
    (problem.weights if rng.random() < 0.5 else problem.features[:, 0])[rows] = 1e5
    return problem


def large_then_small(rng, n):
    """Subtracting the first rows' centre would round the others' values."""
    problem = problems.plain(rng, n)
    problem.features[: n // 5, 0] += 1e6
    return problem


def imbalanced(rng, n):
    """The paper's problem: each group has half the rows of the one before, in that order."""
    group = np.sort(np.minimum(rng.geometric(0.5, n) - 1, 7))
    return Problem(np.eye(8)[group][:, 1:], rng.normal(size=8)[group] + rng.laplace(size=n), 0.3)


TRAPS = [
    drifting, trend, late_column, late_giants, large_then_small, imbalanced,
    problems.sorted_by_label, problems.duplicate_rows, problems.zero_inflated,
    problems.integer_ties, problems.mostly_exact, problems.wild_weights,
]  # fmt: skip


@pytest.fixture
def fit(tmp_path):
    def from_a_file(problem, **options):
        problem.table().to_parquet(tmp_path / "rows.parquet")
        options = {"sample_size": 1000, "spark": False, **problem.options(), **options}
        return sparkl1.fit(tmp_path / "rows.parquet", "y", problem.names, **options)

    return from_a_file


@seeds(4, 12)
@pytest.mark.parametrize("family", TRAPS)
@pytest.mark.slow
def test_a_poor_pilot_never_costs_the_proof(family, seed, fit):
    problem = family(np.random.default_rng(seed), 12_000)
    model = fit(problem, seed=seed, sample_size=[1000, 300][seed % 2])
    assert model.certified and steps(model)[0].startswith("preview")
    assert_honest(problem, model, problem.optimum())


@pytest.mark.parametrize("family", [problems.plain, drifting, late_column, problems.integer_ties])
def test_a_band_that_is_too_narrow_is_never_believed(family, fit, monkeypatch):
    monkeypatch.setattr(spread, "radius_for", lambda variances: variances.sum() ** 0.5)
    holds, verdicts = Settled.holds, []
    monkeypatch.setattr(Settled, "holds", lambda *a: verdicts.append(v := holds(*a)) or v)
    for seed in range(4):
        problem = family(np.random.default_rng(seed), 12_000)
        model = fit(problem, sample_size=400)
        assert model.certified
        assert_honest(problem, model, problem.optimum())
    assert verdicts and (family is not problems.plain or set(verdicts) == {False, True})


@pytest.mark.parametrize(
    "options",
    [{}, {"alpha": 0.01}, {"bounds": {"x0": (None, 1.9)}}, {"intercept": False, "quantile": 0.9}],
)
@pytest.mark.parametrize("family", [problems.plain, problems.zero_inflated])
def test_one_read_gives_the_model_of_all_rows_in_hand(family, options, fit, rng):
    problem = family(rng, 60_000)
    problem.weights = rng.uniform(1, 2, 60_000)
    model = fit(problem, sample_size=4000, max_passes=1, **options)
    whole = fit(problem, sample_size=60_000, **options)
    assert model.certified and model.passes == 1 and "refine (kept " in model.summary()
    assert model.objective == pytest.approx(whole.objective, rel=1e-12)
    np.testing.assert_allclose(vector(model), vector(whole), 1e-9, 1e-12)


@pytest.mark.parametrize(("drift", "most_reads"), [(0, 1.25), (5, 2.3)])
def test_the_rows_read_and_the_bytes_kept_are_few(drift, most_reads, fit, rng, monkeypatch):
    batches, close, given, kept = FileShard.batches, local._Store.close, [], []

    def counted(*arguments):
        return (given.append(len(each)) or each for each in batches(*arguments))

    def measured(store):
        kept.extend(each.stat().st_size for each in local.Path(store.folder.name).glob("*"))
        close(store)

    monkeypatch.setattr(FileShard, "batches", counted)
    monkeypatch.setattr(local._Store, "close", measured)
    problem = problems.plain(rng, 600_000)
    problem.label += np.linspace(0, drift, 600_000)
    assert fit(problem, sample_size=10_000).certified
    assert sum(given) <= most_reads * 600_000
    assert 0 < sum(kept) <= problem.table().memory_usage().sum() / 4


@pytest.mark.parametrize("option", [{"sketch": "fct1"}, {"scores": "exact"}])
def test_naming_a_sketch_or_scores_makes_the_coreset_the_pilot(option, fit, rng):
    assert steps(fit(problems.plain(rng, 12_000), **option))[:2] == ["sketch", "sample"]


@pytest.mark.parametrize("rows", [1, 51])
@pytest.mark.parametrize("size", [2000, 20_000])
def test_a_rare_column_that_the_pilot_lacks_costs_no_read(rows, size, fit, rng):
    problem = problems.plain(rng, 60_000)
    problem.features[:, 2], problem.quantile = np.arange(60_000) >= 60_000 - rows, 0.5
    model = sparkl1.fit(problem.table(), "y", sample_size=size)
    whole = fit(problem, sample_size=60_000)
    assert model.certified and model.passes == 1
    assert model.objective == pytest.approx(whole.objective, rel=1e-12)


@pytest.mark.parametrize(("low", "high"), [(1, 2), (1, 40), (30, 40)])
def test_bounds_on_a_column_that_only_the_first_rows_lack_are_kept(low, high, fit, rng):
    problem = problems.plain(rng, 12_000)
    problem.features[:6000, 2] = 0
    model = fit(problem, bounds={"x2": (low, high)})
    assert model.certified and model.coefficients["x2"] == low
    assert_honest(problem, model, problem.optimum([(None, None)] * 3 + [(low, high)]))


@pytest.mark.filterwarnings("ignore:.*nearly dependent", "ignore:.*not certified")
@pytest.mark.parametrize("options", [{}, {"sketch": "fct1"}])
@pytest.mark.parametrize(("value", "outlier"), [(1, 1e7), (2013, 1e5)])
@pytest.mark.slow
def test_one_outlier_that_barely_breaks_a_relation_is_found(value, outlier, options, fit, rng):
    problem = problems.plain(rng, 100_000)
    problem.features[:, 2], problem.quantile = value, 0.5
    without = Problem(problem.features[:-1, :2], problem.label[:-1]).optimum()
    problem.features[-1, 2], problem.label[-1] = value * (1 + 1e-6), outlier
    model = fit(problem, sample_size=5000, **options)  # the third column fits that row alone
    assert model.lower_bound <= without * (1 + 1e-9) and model.objective < 1.001 * without


@pytest.mark.filterwarnings("ignore:.*dependent", "ignore:.*not certified")
@pytest.mark.parametrize(("error", "weight"), [(1e-6, 1e-6), (1e-9, 1), (1e-9, 1e-6)])
def test_nearly_dependent_columns_give_an_honest_model(error, weight, fit, rng):
    problem = problems.plain(rng, 12_000)
    problem.features[:, 2], problem.weights = problem.features[:, :2].sum(axis=1), np.ones(12_000)
    problem.features[-5:, 2] += error
    problem.weights[-5:] = weight
    reached = Problem(problem.features[:, :2], problem.label, problem.quantile, problem.weights)
    assert fit(problem).lower_bound <= reached.optimum() * (1 + 1e-9)


def test_rows_too_light_for_the_sums_do_not_cost_the_proof(fit, rng):
    problem = problems.plain(rng, 12_000)
    problem.weights = np.where(np.arange(12_000) < 11_000, 1, 1e-12)
    model = fit(problem)
    assert model.certified
    assert model.objective == pytest.approx(fit(problem, sample_size=12_000).objective, rel=1e-12)


@pytest.mark.filterwarnings("ignore:.*not certified")
@seeds(4, 6)
def test_two_huge_weights_hide_no_other_rows_from_the_proof(seed, fit):
    problem = problems.plain(np.random.default_rng(seed), 12_000)
    problem.weights, problem.quantile = np.r_[np.ones(11_998), 1e12, 1e12], 0.01
    model, whole = fit(problem), fit(problem, sample_size=12_000)
    assert model.lower_bound <= whole.objective + 0.01  # the rounding of those two rows


def test_a_table_that_changes_before_the_second_read_is_an_error(rng, monkeypatch):
    label = rng.normal(size=50_000)

    def never(*_):
        label[17] += 1e-9
        return False

    monkeypatch.setattr(Settled, "holds", never)
    with pytest.raises(sparkl1.DataChangedError, match="before pass 2: the values differ"):
        sparkl1.fit(pd.DataFrame({"y": label}, copy=False), "y", sample_size=500)
