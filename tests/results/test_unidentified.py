"""Rows that a fit cannot identify, fallbacks, and quantiles in order."""

import numpy as np
import pandas as pd
import pytest

import sparkl1
from tests.seeds import seeds
from tests.tables import mixed

pytestmark = pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
TRAIN = mixed(600)


def explicit(rows):
    a, b = (np.eye(5)[rows[name]] for name in "ab")
    return np.column_stack([a, b, b * rows[["x"]].to_numpy(), rows.flag, rows.t - 1.7e9])


@seeds(8, 40)
def test_a_row_is_predicted_if_and_only_if_the_fitted_rows_span_it(seed, tmp_path):
    rng = np.random.default_rng(seed)
    every = pd.DataFrame(rng.integers(5, size=(400, 2)), columns=["a", "b"])
    every = every.assign(x=rng.normal(size=400), flag=rng.random(400) < 0.5, y=rng.normal(size=400))
    every = every.assign(t=1.7e9 + 86_400.0 * every.a, k=0)
    is_fitted = ((every.a < 2) == (every.b < 2)) & (every.flag == (every.a == seed % 7))
    rank = np.linalg.matrix_rank(known := explicit(train := every[is_fitted]))
    spanned = [np.linalg.matrix_rank(np.vstack([known, row])) == rank for row in explicit(every)]
    formula = "y ~ " + " + ".join(rng.permutation(["C(a)", "C(b) * x", "flag", "t"]))
    sparkl1.fit(train, formula).save(tmp_path / "m.json")
    model, groups = sparkl1.load(tmp_path / "m.json"), sparkl1.fit_by(train, "k", formula)
    for scorer in (model, groups, groups[0][0]):
        assert scorer.predict(every, unseen="null").prediction.notna().tolist() == spanned
        with pytest.raises(sparkl1.InputError, match="fallback"):
            scorer.predict(every)
    as_dicts = model.predict(every.to_dict("records"), unseen="null")
    assert [row["prediction"] is not None for row in as_dicts] == spanned


@pytest.mark.parametrize("formula", ["y ~ store + region", "y ~ region + store"])
def test_a_new_levels_median_does_not_rest_on_what_was_aliased(formula):
    store = np.arange(90) % 9
    sales = pd.DataFrame(
        {"store": [f"s{k}" for k in store], "region": np.where(store < 7, "n", "s")}
    )
    model = sparkl1.fit(sales.assign(y=store**2), formula)
    assert model.predict({"store": "new", "region": "n"}, unseen="median")[
        "prediction"
    ] == pytest.approx(9)
    with pytest.raises(sparkl1.InputError, match="fallback"):
        model.predict({"store": "new", "region": "s"}, unseen="median")


def test_a_number_that_was_constant_may_change():
    model = sparkl1.fit(TRAIN.assign(year=2013), "y ~ a + x + year")
    assert model.predict(TRAIN.assign(year=2014)).prediction.notna().all()


def test_a_fallback_scores_the_rows_that_the_model_cannot():
    model = sparkl1.fit(TRAIN, "y ~ log(x) + a + z", quantile=0.1 + 0.2)
    simpler, rows = sparkl1.fit(TRAIN, "y ~ b", quantile=0.3), TRAIN[:4].copy()
    rows.loc[0, "x"], rows.loc[1, "a"], rows.loc[2, "z"], rows.loc[3, "b"] = 0, "new", None, "new"
    expected = [*simpler.predict(rows[:3]).prediction, *model.predict(rows[3:]).prediction]
    assert model.predict(rows, fallback=simpler).prediction.tolist() == pytest.approx(expected)
    dicts = [row.dropna().to_dict() for _, row in rows.iterrows()]
    found = [row["prediction"] for row in model.predict(dicts, fallback=simpler)]
    assert found == pytest.approx(expected)
    assert sparkl1.evaluate(model, rows, fallback=simpler).unscored[0] == 0


def test_quantiles_and_their_intervals_are_sorted_and_judged_as_served():
    models = sparkl1.fit_many(TRAIN, "y ~ x + z", quantiles=[0.45, 0.5], standard_errors=True)
    rows = TRAIN.assign(z=TRAIN.z * 99)
    plain, served = (
        sparkl1.predict_many(models, rows, interval=0.9, sort=k).iloc[:, -6:] for k in (False, True)
    )
    expected = np.sort(plain.to_numpy().reshape(-1, 2, 3), axis=1).reshape(-1, 6)
    assert (served.to_numpy() == expected).all() and not served.equals(plain)
    coverage = [(rows.y <= served[f"prediction_q{k}"]).mean() for k in (45, 50)]
    assert sparkl1.evaluate(models, rows).coverage.tolist() == pytest.approx(coverage)


def test_a_level_is_found_by_an_iso_time_or_without_its_padding():
    times = pd.to_datetime(["2024-03-04 00:00", "2024-03-04 10:30"])
    model = sparkl1.fit(pd.DataFrame({"at": times, "y": [1, 5]}), "y ~ C(at)")
    texts = ["2024-03-04T00:00:00", "2024-03-04T11:30+01:00", "2024-03-04  ", "2024-13-04"]
    found = model.predict([{"at": text} for text in texts], unseen="null")
    assert [row["prediction"] for row in found] == [1, 5, 1, None]


def test_calls_that_users_try_first_work_or_name_their_cause(tmp_path):
    named = dict(zip(["low", "high"], sparkl1.fit_many(TRAIN, "y ~ x + a", quantiles=[0.1, 0.9])))
    row = sparkl1.predict_many(named, TRAIN.iloc[0])
    assert row["low"] == pytest.approx(named["low"].predict(TRAIN).prediction[0])
    with pytest.raises(sparkl1.InputError, match="not dict"):
        sparkl1.save_many(named, tmp_path / "m.json")
    with pytest.raises(sparkl1.InputError, match="the data comes first"):
        sparkl1.fit("y ~ x", TRAIN)
