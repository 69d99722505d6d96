"""Seeded properties of the exact method, with samples so small that several passes must run."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._coreset.sketches.registry import SKETCHES
from sparkl1._engines.runner import PassRunner
from sparkl1._exact import reads
from sparkl1._exact.band import sizing
from sparkl1._passes.reservoir import Reservoir
from sparkl1._problem import setup
from tests import problems
from tests.problems import Problem, vector
from tests.seeds import seeds

UNPROVEN = "ignore:.*not certified:sparkl1.Sparkl1Warning"


def fit(problem, **options):
    return sparkl1.fit(
        problem.table(), "y", problem.names, **{"sample_size": 400, **problem.options(), **options}
    )


def assert_honest(problem, model, optimum):
    assert model.objective == pytest.approx(problem.loss(model), rel=1e-10)
    assert 0 <= model.lower_bound <= optimum * (1 + 1e-12)
    if model.certified:
        assert problem.loss(model) <= optimum * (1 + 1e-10)
        assert model.lower_bound >= model.objective * (1 - 1e-9)


@seeds(2, 4)
@pytest.mark.parametrize("family", problems.FAMILIES)
def test_several_passes_end_at_the_optimum_of_highs(family, seed):
    problem = family(np.random.default_rng(seed), 4000)
    model = fit(problem, seed=seed)
    assert model.certified and model.passes <= 10
    assert_honest(problem, model, problem.optimum())


@pytest.mark.parametrize("kind", ["correlated", "dummies"])
@pytest.mark.slow
def test_wide_data_reaches_the_same_proven_optimum_in_few_passes(kind, rng):
    cells = rng.normal(size=(40_000, 70)) + 30 * rng.normal(size=(40_000, 1))
    if kind == "dummies":
        cells[:, 10:] = rng.random((40_000, 60)) < np.geomspace(0.002, 0.3, 60)
    table = pd.DataFrame(cells).add_prefix("x")
    table["y"] = cells @ rng.normal(size=70) + rng.laplace(size=40_000) * (
        1 + 9 * (cells[:, 12] > 0)
    )
    model, whole = sparkl1.fit(table, "y", sample_size=8000), sparkl1.fit(table, "y")
    design = np.column_stack([np.ones(40_000), cells])
    residuals = table.y.to_numpy() - design @ vector(model)
    tied = np.abs(residuals) < 1e-9
    duals = np.linalg.solve(design[tied].T, -np.sign(residuals[~tied]) @ design[~tied])
    assert model.certified and model.passes <= 7 and np.abs(duals).max() <= 1 + 1e-9
    assert model.objective == pytest.approx(whole.objective, rel=1e-12)


@pytest.mark.filterwarnings(UNPROVEN, "ignore:.*linearly dependent")
@pytest.mark.parametrize("family", problems.FAMILIES)
def test_a_fit_cut_short_tells_the_truth(family, rng):
    problem = family(rng, 4000)
    optimum = problem.optimum()
    for passes in (2, 3, 4):
        model = fit(problem, sample_size=60, max_passes=passes)
        assert model.passes <= passes
        assert_honest(problem, model, optimum)


@pytest.mark.filterwarnings(UNPROVEN)
@pytest.mark.parametrize("family", [problems.plain, problems.integer_ties, problems.uneven_noise])
def test_the_proof_does_not_trust_the_covariance(family, rng, monkeypatch):
    monkeypatch.setattr(
        sizing, "covariance_factor", lambda rows: 1e-3 * rng.normal(size=(len(rows.cells),) * 2)
    )
    problem = family(rng, 4000)
    assert_honest(problem, fit(problem, max_passes=6), problem.optimum())


@pytest.mark.filterwarnings(UNPROVEN, "ignore:.*linearly dependent")
def test_the_proof_does_not_trust_the_rank_decision(rng, monkeypatch):
    true_space = setup.column_space

    def blind(rows, centre, hints):
        hidden = np.array([[1], [1], [1], [0]])
        return true_space(rows * hidden, centre, None if hints is None else hints * hidden)

    monkeypatch.setattr(setup, "column_space", blind)
    problem = problems.plain(rng, 4000)
    model = fit(problem, max_passes=6)
    assert not model.certified
    assert_honest(problem, model, problem.optimum())


def test_an_unproven_fit_warns_with_its_gap(rng, monkeypatch):
    monkeypatch.setattr(reads, "MOST_KEPT_PASSES", 0)
    with pytest.warns(sparkl1.Sparkl1Warning, match="not certified after 2 passes"):
        model = fit(problems.plain(rng, 100_000), max_passes=2)
    assert not model.certified and 0 < model.lower_bound < model.objective


def test_data_that_fits_takes_one_pass(rng):
    problem = problems.wild_weights(rng, 400)
    model = fit(problem, standard_errors=True)
    assert (model.passes, model.certified, model.rows) == (1, True, 400)
    assert_honest(problem, model, problem.optimum())


def test_the_fit_is_equivariant(rng):
    problem = problems.plain(rng, 5000)
    x, mixing, shift = vector(fit(problem)), rng.normal(size=(3, 3)), rng.normal(size=4)
    for scale in (1e-30, 1e30):
        np.testing.assert_allclose(
            vector(fit(replace(problem, label=scale * problem.label))), scale * x, 1e-9
        )
    flipped = Problem(problem.features, -problem.label, 1 - problem.quantile)
    np.testing.assert_allclose(vector(fit(flipped)), -x, 1e-9)
    shifted = replace(problem, label=problem.label + problem.design @ shift)
    np.testing.assert_allclose(vector(fit(shifted)), x + shift, 1e-9)
    mixed = replace(problem, features=problem.features @ mixing * [1e-40, 1, 1e40])
    np.testing.assert_allclose(mixing @ (vector(fit(mixed))[1:] * [1e-40, 1, 1e40]), x[1:], 1e-9)


def test_the_seed_does_not_choose_among_equal_optima(rng):
    group = np.repeat([0, 1, 2], 2000)
    problem = Problem(np.eye(3)[group][:, 1:], rng.normal(size=6000))
    assert len({tuple(vector(fit(problem, seed=seed))) for seed in range(5)}) == 1


def test_heavy_rows_that_the_pilot_misses_cost_few_passes(rng):
    problem = problems.plain(rng, 200_000)
    problem.features[[5, 70_000], 0] = 1e9
    model = fit(problem, sample_size=3000)
    assert model.certified and model.passes <= 7 and abs(model.coefficients["x0"]) < 1e-7


def test_a_group_of_huge_labels_does_not_pass_the_rest_off_as_a_perfect_fit(rng):
    huge, noise = np.arange(20_001) < 1000, rng.normal(size=20_001)
    model = fit(Problem(1.0 * np.c_[~huge, huge], np.where(huge, 1e18, noise)), intercept=False)
    assert model.certified and model.coefficients["x0"] == np.median(noise[~huge])


def test_ties_give_the_vertex_itself(rng):
    problem = Problem(
        rng.normal(size=(50_000, 2)), rng.lognormal(size=50_000) * (rng.random(50_000) < 0.3)
    )
    assert vector(fit(problem)).tolist() == [0, 0, 0]


def test_the_size_of_outliers_does_not_move_the_coefficients(rng):
    problem, bad = problems.plain(rng, 20_000), rng.random(20_000) < 0.02
    tame, wild = (
        fit(replace(problem, label=np.where(bad, size, problem.label))) for size in (1e3, 1e90)
    )
    assert wild.certified
    np.testing.assert_allclose(vector(wild), vector(tame), 1e-12)


@pytest.mark.parametrize("noise", [0, 1e-13, 1e-10, 1e-7])
def test_a_perfect_or_nearly_perfect_fit_is_certified(noise, rng):
    a = rng.normal(size=(20_000, 2))
    model = fit(Problem(a, 1 + a @ [2, -3] + noise * rng.normal(size=20_000)))
    assert model.certified
    np.testing.assert_allclose(vector(model), [1, 2, -3], atol=1e-14 + noise / 20)


@pytest.mark.parametrize("sample_size", [400, 10_000])
def test_timestamps_that_nearly_cancel_are_ordinary_features(sample_size, rng):
    start, duration = (
        np.round(1.7e9 + rng.uniform(0, 3e7, 5000)),
        np.round(rng.uniform(0, 100, 5000)),
    )
    label = duration + rng.normal(size=5000)
    model = fit(Problem(np.c_[start, start + duration], label), sample_size=sample_size)
    assert model.certified
    assert model.objective == pytest.approx(
        Problem(np.c_[start - 1.7e9, duration], label).optimum(), rel=1e-9
    )


def test_dependent_columns_are_named_and_get_zero(rng):
    a = rng.normal(size=(5000, 2))
    problem = Problem(
        np.c_[a, a.sum(1), np.full(5000, 7.0), np.zeros(5000)], a[:, 0] + rng.normal(size=5000)
    )
    with pytest.warns(sparkl1.Sparkl1Warning, match="'x2', 'x3', 'x4': linearly dependent"):
        model = fit(problem)
    assert model.certified and vector(model)[3:].tolist() == [0, 0, 0]
    assert_honest(problem, model, problem.optimum())


@pytest.mark.parametrize("sample_size", [400, 10_000])
def test_with_only_zero_features_the_loss_is_that_of_the_label(sample_size):
    table = pd.DataFrame({"x": np.zeros(1000), "y": np.arange(1000.0)})
    with pytest.warns(sparkl1.Sparkl1Warning, match="dependent"):
        model = sparkl1.fit(table, "y", intercept=False, sample_size=sample_size)
    assert model.certified and model.objective == 499_500 / 2


def test_quantiles_and_labels_share_their_passes(rng):
    problem = problems.plain(rng, 60_000)
    table, quantiles = problem.table().assign(z=rng.exponential(size=60_000)), np.arange(1, 10) / 10
    models = sparkl1.fit_many(table, ["y", "z"], quantiles=quantiles, sample_size=2000)
    assert [(m.label, m.quantile) for m in models] == [(y, q) for y in "yz" for q in quantiles]
    for model in models[::4]:
        alone = sparkl1.fit(
            table, model.label, problem.names, quantile=model.quantile, sample_size=2000
        )
        assert model.certified and model.passes <= alone.passes + 2
        np.testing.assert_allclose(vector(model), vector(alone), 1e-10)


def test_no_pass_brings_more_than_the_sample_size_even_when_all_rows_tie(rng, monkeypatch):
    sample, sizes = Reservoir.sample, []
    monkeypatch.setattr(Reservoir, "sample", lambda self: sizes.append(len(s := sample(self))) or s)
    model = fit(
        Problem(rng.normal(size=(300_000, 2)), 1.0 * (rng.random(300_000) < 0.01)), sample_size=1000
    )
    assert model.certified and 500 < max(sizes) <= 1000


@pytest.mark.parametrize("sketch", SKETCHES)
def test_every_sketch_leads_to_the_same_optimum(sketch, rng):
    problem = problems.rare_dummies(rng, 4000)
    model = fit(problem, sketch=sketch)
    assert model.certified
    assert_honest(problem, model, problem.optimum())


def test_data_that_changes_between_passes_is_an_error(rng, monkeypatch):
    label, run = rng.normal(size=5000), PassRunner.run

    def then_change(self, work):
        state = run(self, work)
        label[17] += 1e-9
        return state

    monkeypatch.setattr(PassRunner, "run", then_change)
    with pytest.raises(sparkl1.DataChangedError, match="the values differ"):
        sparkl1.fit(pd.DataFrame({"y": label}, copy=False), "y", sample_size=400, sketch="fct1")


@pytest.mark.parametrize("sample_size", [400, 10_000])
@pytest.mark.parametrize("family", [problems.plain, problems.heavy_tails, problems.mostly_exact])
@pytest.mark.parametrize(
    "limits", [[(0, None)] * 3, [(None, 0.2), (-0.5, -0.5), (-9, 9)], [(5, 6)] * 3]
)
def test_bounded_fits_equal_highs(family, limits, sample_size, rng):
    problem = family(rng, 3000)
    bounds, optimum = dict(zip(problem.names, limits)), problem.optimum([(None, None), *limits])
    exact = fit(problem, bounds=bounds, sample_size=sample_size)
    rough = fit(problem, bounds=bounds, sample_size=1500, method="coreset")
    assert exact.certified and rough.objective <= optimum * 1.02
    assert_honest(problem, exact, optimum)
    for model in (exact, rough):
        for value, (low, high) in zip(model.coefficients.values(), limits):
            assert (low is None or value >= low) and (high is None or value <= high)
