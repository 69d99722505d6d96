from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import sparkl1
from sparkl1._data.design.keys import hashed
from sparkl1._inference.bootstrap import replicates as bootstrap
from sparkl1._inference.bootstrap import spread
from sparkl1._inference.bootstrap.weights import LEFT_OUT, Halves, RandomWeights
from sparkl1._passes.block import Block
from sparkl1._problem import regression
from sparkl1._solvers.program import Status
from tests import oracle, sandwiches, tables


def errors(model):
    return np.array(list(model.standard_errors.values()))


def test_random_weights_are_exponential_and_independent():
    units, weights = Block(np.empty((0, 20_000)), None, 0).units(), RandomWeights(3, 21)
    table = weights.of(units, range(21))
    np.testing.assert_array_equal(table[:, 13], weights.in_replicate(units, 13))
    assert table.min() > 0 and table.mean() == pytest.approx(1, abs=0.005)
    np.testing.assert_allclose(np.cov(table.T), np.eye(21), atol=0.07)
    assert abs(np.corrcoef(table[1:].ravel(), table[:-1].ravel())[0, 1]) < 0.005


def test_halves_split_the_rows_and_a_jackknife_leaves_out_each_cluster_once():
    units = Block(np.empty((0, 999)), None, 0).units()
    halves = Halves(3, 4).of(units, range(4))
    assert (halves[:, ::2] + halves[:, 1::2] == 2).all() and 400 < (halves[:, 0] > 1).sum() < 600
    weights = RandomWeights(3, 5).with_jackknife(units[:7])
    left_out = weights.of(units[:7], range(3, weights.replicates))[:, 2:] == LEFT_OUT
    assert (left_out == np.eye(7)[np.argsort(np.argsort(units[:7]))]).all()


def test_a_stretched_root_has_the_least_lengths_and_no_smaller_variance(rng):
    root, least = rng.normal(size=(6, 30)), np.array([9.0, 1, 7, 6])
    stretched = spread._stretched(root, least)
    assert (np.linalg.norm(stretched[:4], axis=1) > least - 1e-9).all()
    assert np.linalg.eigvalsh(stretched @ stretched.T - root @ root.T).min() > -1e-9


@pytest.mark.parametrize("bounds", [{}, {"x": (0.6, None)}])
def test_replicates_are_the_optima_that_highs_finds_for_their_weights(bounds, monkeypatch):
    monkeypatch.setattr(spread, "_stretched", lambda root, _: root)
    frame, options = sandwiches.shops(400), {"replicates": 12, "seed": 4, "bounds": bounds}
    model = sparkl1.fit(
        frame, "y", ["x", "z"], quantile=0.3, standard_errors="bootstrap", cluster="firm", **options
    )
    design, limits = np.c_[np.ones(400), frame.x, frame.z], [(None, None)] * 3
    limits[1] = bounds.get("x", limits[1])
    replicates = [
        oracle.highs(design, frame.y.to_numpy(), 0.3, weights, limits)
        for weights in RandomWeights(4, 12).of(hashed(pa.array(frame.firm)), range(12)).T
    ]
    steps, count = replicates - model.table()["estimate"].to_numpy(), frame.firm.nunique()
    expected = steps.T @ steps / 12 * (count + 1) / (count - 1)
    np.testing.assert_allclose(model.covariance, expected, 1e-6, 1e-12)
    assert model.table()["low"][1].as_py() >= (0.6 if bounds else 0.0)


def with_a_noisy_group(table, rng):
    table.frame["x1"] = 1.0 * (rng.random(len(table.frame)) < 0.02)
    table.frame["y"] += 300 * table.frame.x1 * rng.normal(size=len(table.frame))


def with_weights(table, rng):
    table.frame["w"] = rng.lognormal(0, 1.5, len(table.frame))


@pytest.mark.parametrize(
    ("sizes", "options", "change"),
    [
        ([], {"quantile": 0.97}, None),
        ([], {}, with_a_noisy_group),
        ([], {}, with_weights),
        ([3], {"bounds": {"x0": (None, 1.01)}}, None),
        ([40], {"quantile": 0.8}, None),
    ],
)
def test_replicates_in_passes_are_those_with_all_rows_in_hand(
    sizes, options, change, rng, monkeypatch
):
    monkeypatch.setattr(spread, "_stretched", lambda root, _: root)
    table = tables.panel(rng, 20_000, sizes, standard_errors="bootstrap", replicates=16, **options)
    if change:
        change(table, rng)
    model = table.fit(sample_size=4000 + 200 * sum(sizes))
    np.testing.assert_allclose(errors(model), errors(table.fit()), 0.05)
    assert 1 <= [name for name, _ in model._timings].count("bootstrap") <= 2


def test_replicates_that_take_turns_are_the_same(rng, monkeypatch):
    table = tables.panel(
        rng, 6000, [], standard_errors="bootstrap", replicates=20, sample_size=3000
    )
    together = table.fit()
    monkeypatch.setattr(bootstrap, "GRADIENT_CELLS", 1)
    in_turns = table.fit()
    assert in_turns.passes == together.passes + 2
    np.testing.assert_allclose(errors(in_turns), errors(together), 1e-6)


def test_a_pool_far_smaller_than_the_rows_that_cross_is_reported(rng, monkeypatch):
    aimed = bootstrap.ReplicatePass
    monkeypatch.setattr(bootstrap, "ReplicatePass", lambda *others: aimed(*others[:-1], 10))
    with pytest.warns(sparkl1.Sparkl1Warning, match="raise sample_size"):
        tables.panel(rng, 20_000, []).fit(
            standard_errors="bootstrap", replicates=20, sample_size=999
        )


def test_few_large_clusters_need_no_large_pool(monkeypatch):
    monkeypatch.setattr(spread, "_stretched", lambda root, _: root)  # each checks other rows
    options = {"standard_errors": "bootstrap", "replicates": 30, "cluster": "firm"}
    whole, in_passes = (
        sparkl1.fit(sandwiches.shops(20_000), "y", ["z"], sample_size=each, **options)
        for each in (None, 2000)
    )
    np.testing.assert_allclose(errors(in_passes), errors(whole), 0.05)


def test_replicates_that_the_solver_gives_up_on_are_reported(rng, monkeypatch):
    table, solve = tables.panel(rng, 5000, []), regression.solve

    def failing_when_warm(problem, start, warm, is_bounded):
        solution = solve(problem, start, warm, is_bounded)
        return replace(solution, status=Status.NO_PROGRESS) if warm else solution

    monkeypatch.setattr(regression, "solve", failing_when_warm)
    with pytest.warns(sparkl1.Sparkl1Warning, match="failed on some replicates"):
        table.fit(standard_errors="bootstrap", replicates=5)
