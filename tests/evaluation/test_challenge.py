"""The gate against the sandwich of a weighted mean, and weighted calibration against a sort."""

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._passes import order_statistics
from tests.seeds import seeds
from tests.tables import mixed

TRAIN = mixed(600)
LATER = mixed(900).assign(w=lambda rows: 1.0 + rows.k, day=np.arange(900) % 30)
GOOD, POOR = (sparkl1.fit(TRAIN, formula) for formula in ("y ~ x + z + a", "y ~ 1"))


@pytest.mark.parametrize("cluster", [None, "day"])
def test_the_difference_and_its_error_are_those_of_a_weighted_mean(cluster):
    new, old = ((LATER.y - model.predict(LATER).prediction).abs() / 2 for model in (POOR, GOOD))
    mean = np.average(new - old, weights=LATER.w)
    scores = (LATER.w * (new - old - mean)).groupby(LATER.day if cluster else LATER.index).sum()
    error = np.sqrt(len(scores) * scores.var()) / LATER.w.sum()
    verdict = sparkl1.challenge(POOR, GOOD, LATER, "w", cluster)
    (row,) = verdict.table().to_pylist()
    assert [row["difference"], row["std_error"]] == pytest.approx([mean, error])
    assert not verdict.accepted and "above the current" in verdict.reason
    assert sparkl1.challenge(GOOD, POOR, LATER, "w", cluster).accepted


def test_an_equally_good_candidate_is_seldom_refused():
    low, high = (sparkl1.fit(pd.DataFrame({"y": [k]}), "y ~ 1") for k in (-0.3, 0.3))
    days = np.random.default_rng(0).normal(size=(200, 60))
    refused = sum(not sparkl1.challenge(low, high, pd.DataFrame({"y": y})).accepted for y in days)
    assert 3 <= refused <= 18


def test_missing_labels_block_nothing_but_lost_rows_and_no_rows_do():
    assert sparkl1.challenge(GOOD, GOOD, LATER.assign(y=LATER.y.mask(LATER.k == 0))).accepted
    gaps = LATER.assign(z=LATER.z.mask(LATER.day == 0))
    assert "fewer rows: 870" in sparkl1.challenge(GOOD, POOR, gaps).reason
    assert sparkl1.challenge(GOOD, POOR, gaps, fallback=POOR).accepted
    assert "no row has a label" in sparkl1.challenge(GOOD, POOR, LATER.assign(y=np.nan)).reason
    with pytest.raises(sparkl1.InputError, match=r"no model of y at the quantile 0\.9"):
        sparkl1.challenge(GOOD, sparkl1.fit_many(TRAIN, "y ~ x", quantiles=[0.5, 0.9]), LATER)


@seeds(6, 30)
def test_calibration_follows_the_fits_weights(seed, monkeypatch):
    monkeypatch.setattr(order_statistics, "SAMPLE", 50 + 5000 * (seed % 2))
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {"y": rng.normal(size=3000).round(1 + seed % 3 * 4), "w": rng.lognormal(size=3000)}
    )
    quantile = rng.choice([0.1, 0.5, 0.9]).item()
    model = sparkl1.fit(rows[:99], "y ~ 1", quantile=quantile, weight="w")
    count, ordered = rows.w.sum() ** 2 / (rows.w**2).sum(), rows.sort_values("y")
    share = (np.ceil if quantile >= 0.5 else np.floor)(quantile * (count + 1)) / count
    expected = ordered.y[ordered.w.cumsum() >= share * rows.w.sum()].iloc[0]
    assert sparkl1.calibrate(model, rows).intercept == pytest.approx(expected, abs=1e-9)
    with pytest.raises(sparkl1.InputError, match="weight"):
        sparkl1.calibrate(model, rows[["y"]])


def test_one_cluster_is_refused():
    with pytest.raises(sparkl1.InputError, match="one cluster"):
        sparkl1.challenge(POOR, GOOD, LATER.assign(day=1), cluster="day")
