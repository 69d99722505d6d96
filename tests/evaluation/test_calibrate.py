"""`calibrate`, against sorted residuals and MAPIE."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sparkl1
from benchmarks import calibration
from sparkl1._data.tables import memory
from sparkl1._passes import order_statistics
from sparkl1.sklearn import QuantileRegressor
from tests.seeds import seeds
from tests.tables import mixed

TRAIN = mixed(600)


@pytest.mark.parametrize(
    ("quantile", "rows", "k"),
    [(0.9, 9, 9), (0.1, 9, 1), (0.5, 1, 1), (0.55, 99, 55), (0.29, 99, 29), (0.37, 5000, 1850)],
)
@pytest.mark.parametrize("formula", ["y ~ x + a", "log(y) ~ 0 + x"])
def test_the_shift_is_the_kth_smallest_residual(formula, quantile, rows, k, monkeypatch):
    monkeypatch.setattr(order_statistics, "SAMPLE", 200)
    monkeypatch.setattr(memory, "BATCH_ROWS", 1024)
    model, held_out = sparkl1.fit(TRAIN, formula, quantile=quantile), mixed(rows)
    labels = held_out.y if model.label == "y" else np.log(held_out.y)
    shift = np.sort(labels - model.predict(held_out).prediction)[k - 1]
    found = sparkl1.calibrate(model, held_out)
    assert found.calibration == {"shift": pytest.approx(shift, abs=1e-15), "rows": rows}
    moved = found.predict(TRAIN).prediction - model.predict(TRAIN).prediction
    np.testing.assert_allclose(moved, shift, atol=1e-13)
    assert found.table()["estimate"][0].as_py() == pytest.approx(model.intercept + shift)


@pytest.mark.parametrize("rows", [99, 500, 1234])
def test_a_pair_of_quantiles_gives_mapies_interval(rows):
    regression = pytest.importorskip("mapie.regression")
    columns, held_out = ["x", "z"], mixed(rows)
    fitted = [QuantileRegressor(q, 0).fit(TRAIN[columns], TRAIN.y) for q in (0.1, 0.9, 0.5)]
    theirs = regression.ConformalizedQuantileRegressor(fitted, confidence_level=0.8, prefit=True)
    _, expected = theirs.conformalize(held_out[columns], held_out.y).predict_interval(
        TRAIN[columns]
    )
    models = sparkl1.calibrate(
        sparkl1.fit_many(TRAIN, "y", columns, quantiles=[0.1, 0.9]), held_out
    )
    found = sparkl1.predict_many(models, TRAIN).iloc[:, -2:]
    np.testing.assert_allclose(found, expected[:, :, 0], atol=1e-9)


@seeds(4, 10)
@pytest.mark.parametrize("step", [1, 0.1])
def test_rounding_does_not_uncover_labels_that_are_tied(seed, step):
    rng = np.random.default_rng(seed)
    codes = rng.integers(6, size=3000)
    rows = pd.DataFrame({"g": codes.astype(str), "y": step * (7 * codes + rng.poisson(2, 3000))})
    models = sparkl1.fit_many(rows, "y ~ g", quantiles=[0.1, 0.9])
    later = rows.assign(y=rows.y + 3 * step)
    scored = sparkl1.predict_many(sparkl1.calibrate(models, later), later)
    assert (later.y <= scored.prediction_q90).mean() >= 0.9
    assert (later.y >= scored.prediction_q10).mean() >= 0.9


def test_a_calibrated_model_says_so_claims_no_proof_and_is_saved(tmp_path):
    model = sparkl1.fit(TRAIN, "y ~ x + a", quantile=0.9, standard_errors=True)
    found = sparkl1.calibrate(sparkl1.calibrate(model, mixed(50)), mixed(100))
    assert model.certified and not found.certified and found.method == "calibrated"
    assert found.objective is found.lower_bound is found.standard_errors is found.covariance is None
    assert found.calibration["shift"] == pytest.approx(found.intercept - model.intercept)
    assert "on 100 held-out rows" in found.summary() and "not claimed" in found.summary()
    found.save(tmp_path / "m.json")
    assert sparkl1.load(tmp_path / "m.json") == found == pickle.loads(pickle.dumps(found))
    with pytest.raises(sparkl1.InputError, match="has no intervals"):
        found.predict(TRAIN, interval=0.9)


def test_rows_that_cannot_be_scored_are_left_out_with_a_warning():
    model, rows = sparkl1.fit(TRAIN, "y ~ log(x) + a"), mixed(100)
    rows.loc[0, "x"], rows.loc[1, "a"], rows.loc[2, "y"] = 0, "new", None
    with pytest.warns(sparkl1.Sparkl1Warning, match="left out 3 of 100"):
        assert sparkl1.calibrate(model, rows) == sparkl1.calibrate(model, rows[3:])
    assert sparkl1.calibrate(model, rows[1:2], unseen="median").calibration["rows"] == 1


@pytest.mark.parametrize(
    ("quantile", "least"), [(0.9, 9), (0.01, 99), (0.5, 1), (0.7, 3), (0.3, 3)]
)
def test_too_few_rows_are_refused_and_one_more_is_not(quantile, least):
    model = sparkl1.fit(TRAIN, "y ~ x", quantile=quantile)
    assert sparkl1.calibrate(model, TRAIN[:least]).calibration["rows"] == least
    with pytest.raises(sparkl1.InputError, match=f"at least {least} rows .* has {least - 1}"):
        sparkl1.calibrate(model, TRAIN[: least - 1])


def test_what_has_no_one_quantile_is_refused():
    with pytest.raises(sparkl1.InputError, match="no quantile"):
        sparkl1.calibrate(sparkl1.fit_lp(TRAIN, "y ~ x", p=2), TRAIN)
    with pytest.raises(sparkl1.InputError, match="a Model or a list"):
        sparkl1.calibrate(sparkl1.fit_by(TRAIN, "a", "y ~ x"), TRAIN)


@pytest.mark.filterwarnings("ignore:dropped", "ignore:left out", "ignore:the solution")
def test_flights_are_covered_within_a_point_after_calibration():
    flights = calibration.daily_flights()
    earlier, week = (flights[flights.number.between(*days)] for days in [(133, 160), (161, 167)])
    models = sparkl1.fit_many(earlier, calibration.FORMULA, quantiles=[0.1, 0.9])
    week = week.sample(frac=1, random_state=0)
    both = {"as fitted": models, "calibrated": sparkl1.calibrate(models, week[::2])}
    found = sparkl1.evaluate(both, week[1::2])
    worst = (found.coverage - found["quantile"]).abs().groupby(found.model).max()
    assert worst["calibrated"] < 0.01 < worst["as fitted"]
