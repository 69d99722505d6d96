import numpy as np
import pytest

import sparkl1
from sparkl1._exact.in_hand import process, whole
from tests import problems
from tests.exact.test_fit import assert_honest
from tests.problems import refinements, vector

QUANTILES = [0.5, 0.003, *np.arange(1, 20, 2) / 20 + 0.001, 0.97]
pytestmark = pytest.mark.filterwarnings("ignore:.*far from unique")


def fit_all(problem, quantiles=QUANTILES, **options):
    weight = problem.options()["weight"]
    return sparkl1.fit_many(problem.table(), "y", quantiles=quantiles, weight=weight, **options)


@pytest.mark.parametrize("family", problems.FAMILIES)
@pytest.mark.slow
def test_quantiles_solved_from_their_neighbours_equal_those_solved_alone(family, rng, monkeypatch):
    problem = family(rng, 6000)
    models = fit_all(problem)
    monkeypatch.setattr(whole, "fit_process", lambda *_: ({}, {}))
    for model, alone in zip(models, fit_all(problem)):
        assert model.certified and model.lower_bound <= alone.objective * (1 + 1e-14)
        assert model.objective == pytest.approx(alone.objective, rel=1e-12)
        np.testing.assert_allclose(vector(model), vector(alone), 1e-8, 1e-10)


@pytest.mark.parametrize("radius", [process.RADIUS, 0.01])
def test_most_are_proven_in_a_band_and_a_narrow_band_proves_nothing_false(radius, rng, monkeypatch):
    problem, found, fit_process = problems.plain(rng, 8000), [], process.fit_process
    monkeypatch.setattr(process, "RADIUS", radius)
    monkeypatch.setattr(process, "FEWEST_PER_COLUMN", 8)
    monkeypatch.setattr(whole, "fit_process", lambda *a: found.append(f := fit_process(*a)) or f)
    for model in fit_all(problem)[::2]:
        problem.quantile = model.quantile
        assert_honest(problem, model, problem.optimum())
    assert len(found[0][0]) >= len(QUANTILES) - 2


def test_very_many_quantiles_collect_all_the_rows_unless_a_sample_size_is_named(rng):
    problem, quantiles = problems.plain(rng, 120_000), np.arange(1, 20) / 20
    in_hand, sampled = fit_all(problem, quantiles), fit_all(problem, quantiles, sample_size=100_000)
    assert not refinements(in_hand[0]) and refinements(sampled[0])
    np.testing.assert_allclose([*map(vector, in_hand)], [*map(vector, sampled)], 1e-9)
