"""Tomorrow's rows: new levels, undefined terms, dicts, fields of structs and lists of paths."""

import datetime as dt
import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import sparkl1
from sparkl1.sklearn import QuantileRegressor
from tests.results.awkward import awkward_case, awkward_groups
from tests.seeds import seeds
from tests.tables import mixed

TRAIN = mixed(600)


def test_a_new_level_gets_the_median_effect_or_the_references():
    model, row = sparkl1.fit(TRAIN, "y ~ x + a + b"), TRAIN[:1]
    known = [model.predict(row.assign(a=each)).prediction[0] for each in "pqr"]
    for unseen, expected in (("median", np.median(known)), ("reference", known[0])):
        found = model.predict(row.assign(a="new"), unseen=unseen).prediction[0]
        assert found == pytest.approx(expected)
        assert model.predict(row.assign(a=None), unseen=unseen).prediction.isna().all()


def test_a_new_level_gets_the_median_slope_too():
    model, row = sparkl1.fit(TRAIN, "y ~ a * x"), TRAIN[:1].assign(a="new", x=3.0)
    own = model.coefficients
    effect, slope = (np.median([0, own[f"a=q{end}"], own[f"a=r{end}"]]) for end in ("", ":x"))
    base = model.intercept + 3 * own["x"]
    assert model.predict(row, unseen="reference").prediction[0] == pytest.approx(base)
    found = model.predict(row, unseen="median").prediction[0]
    assert found == pytest.approx(base + effect + 3 * slope)


def test_an_undefined_term_is_an_error_or_null():
    model, rows = sparkl1.fit(TRAIN, "y ~ log(x) + I(1 / z)"), TRAIN[:3].copy()
    rows.loc[0, "x"], rows.loc[1, "z"] = 0, 0
    with pytest.raises(sparkl1.InputError, match="undefined='null'"):
        model.predict(rows)
    assert model.predict(rows, undefined="null").prediction.isna().tolist() == [True, True, False]


def test_a_batch_in_which_a_date_or_a_flag_is_always_missing_gives_nulls():
    days = [dt.date(2024, 1, 1 + k) for k in TRAIN.k]
    model = sparkl1.fit(TRAIN.assign(day=days), "y", ["day", "flag"])
    for missing in (None, np.nan):
        assert model.predict(TRAIN[:2].assign(day=missing, flag=missing)).prediction.isna().all()


@seeds(12, 40)
def test_dicts_are_predicted_as_a_table_is(seed):
    model, table, rules = awkward_case(seed)
    expected = model.predict(table, **rules)["prediction"].to_numpy()
    found = model.predict(rows := table.to_pylist(), **rules)
    np.testing.assert_allclose([np.float64(row["prediction"]) for row in found], expected, 1e-11)
    assert model.predict(rows[-1], **rules) == rows[-1] | {"prediction": found[-1]["prediction"]}


@seeds(6, 30)
@pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
def test_groups_predict_as_their_own_models_do(seed):
    groups, table, rules, expected = awkward_groups(seed)
    np.testing.assert_allclose(groups.predict(table, **rules)["prediction"], expected, 1e-9)
    found = [np.float64(row["prediction"]) for row in groups.predict(table.to_pylist(), **rules)]
    np.testing.assert_allclose(found, expected, 1e-9)


def test_dicts_have_intervals_sorted_quantiles_and_clear_errors():
    models = sparkl1.fit_many(TRAIN, "y ~ x + a", quantiles=[0.49, 0.5], standard_errors=True)
    row = {"x": -40, "a": "q"}
    for options in ({"sort": True}, {"interval": 0.9}):
        (expected,) = sparkl1.predict_many(
            models, pa.Table.from_pylist([row]), **options
        ).to_pylist()
        assert sparkl1.predict_many(models, row, **options) == pytest.approx(expected)
    assert models[0].predict([]) == []
    for bad, cause in [
        ({"x": 1}, "no column 'a'"),
        (row | {"a": "new"}, "did not see"),
        (row | {"x": "far"}, "'x' is text here"),
        (row | {"x": [1, 2]}, "must be one number"),
        (row | {"prediction": 0}, "already has"),
    ]:
        with pytest.raises(sparkl1.InputError, match=cause):
            models[0].predict(bad)


def test_fields_of_structs_are_columns(tmp_path):
    trips = pa.array([{"km": x, "van": {"size": a}} for x, a in zip(TRAIN.x, TRAIN.a)])
    parquet.write_table(table := pa.table({"trip": trips, "y": TRAIN.y}), tmp_path / "t.parquet")
    (tmp_path / "t.jsonl").write_text("\n".join(map(json.dumps, table.to_pylist())))
    flat = sparkl1.fit(TRAIN, "y ~ log(x) + a")
    for data in (table, table.to_pandas(), tmp_path / "t.parquet", tmp_path / "t.jsonl"):
        model = sparkl1.fit(data, "y ~ log(trip.km) + trip.van.size", spark=False)
        scored = model.predict(data, spark=False)
        np.testing.assert_allclose(scored["prediction"], flat.predict(TRAIN).prediction)
        assert scored.shape == (600, 3)
        found = sparkl1.evaluate(model, data, "trip.van.size", spark=False)
        np.testing.assert_allclose(found["loss"], sparkl1.evaluate(flat, TRAIN, "a").loss)
    assert model.predict(table.to_pylist()[0])["prediction"] == pytest.approx(scored[2][0].as_py())


def test_a_missing_struct_gives_null_and_a_time_may_be_iso_text():
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(TRAIN.z, "h")
    model = sparkl1.fit(
        TRAIN.assign(trip=[{"km": x} for x in TRAIN.x], at=times), "y ~ trip.km + at"
    )
    row = {"trip": {"km": 1}, "at": dt.datetime(2024, 1, 1, 2)}
    rows = [row, row | {"at": "2024-01-01T03:00+01:00"}, row | {"trip": None}]
    first, second, third = (each["prediction"] for each in model.predict(rows))
    assert first == second and third is None
    assert model.predict(pd.DataFrame(rows[2:])).prediction.isna().all()


def test_a_list_of_paths_is_a_table(tmp_path):
    for k, own in TRAIN.groupby("k"):
        (tmp_path / f"k={k}").mkdir()
        own.drop(columns="k").to_parquet(tmp_path / f"k={k}/part,{{1}}.parquet", index=False)
    model = sparkl1.fit([tmp_path / "k=0", str(tmp_path / "k=2")], "y ~ x + k", spark=False)
    assert model.objective == pytest.approx(sparkl1.fit(TRAIN[TRAIN.k != 1], "y ~ x + k").objective)
    with pytest.raises(sparkl1.InputError, match=r"no file or folder .*k=3"):
        sparkl1.fit([tmp_path / "k=0", tmp_path / "k=3"], "y ~ x", spark=False)


def test_a_file_records_the_version_and_the_time_of_the_fit(tmp_path):
    start = dt.datetime.now(dt.UTC).replace(microsecond=0)
    sparkl1.fit(TRAIN, "y ~ x").save(tmp_path / "m.json")
    sparkl1.fit_by(TRAIN, "a", "y ~ x").save(tmp_path / "groups", spark=False)
    (own,) = sparkl1.load_groups(tmp_path / "groups", spark=False)["p"]
    for model in (sparkl1.load(tmp_path / "m.json"), own):
        assert start <= dt.datetime.fromisoformat(model.fitted_at) <= dt.datetime.now(dt.UTC)
        assert model.version == sparkl1.__version__


def test_a_model_too_large_for_an_expression_is_refused():
    rows = pd.DataFrame({"g": (np.arange(30_006) // 3).astype(str), "y": np.arange(30_006.0)})
    with pytest.raises(sparkl1.InputError, match="too large for one SQL expression"):
        sparkl1.fit(rows, "y ~ C(g)").to_sql()


def test_the_scikit_learn_class_is_pickled_with_no_private_type():
    fitted = QuantileRegressor(alpha=0).fit(TRAIN[["x", "z"]], TRAIN.y)
    assert b"sparkl1._" not in (pickled := pickle.dumps(fitted))
    assert pickle.loads(pickled).model_ == fitted.model_


def test_a_rival_in_a_dict_leaves_the_other_quantiles_sorted():
    rows = pa.table({"x": [0.0, 0, 0, 1, 1, 1], "y": [-3.0, 0, 3, -1, 0, 1]})
    low, high = sparkl1.fit_many(rows, "y ~ x", quantiles=[0.1, 0.9])
    rival = sparkl1.fit(rows, "y ~ 1", quantile=0.9)
    scored = sparkl1.predict_many({"low": low, "high": high, "rival": rival}, {"x": 3.0})
    assert [scored[name] for name in ("low", "high", "rival")] == pytest.approx([-3, 3, 3])


@pytest.mark.parametrize("unseen", ["median", "reference"])
def test_no_stand_in_rests_on_the_order_of_interactions(unseen):
    rows = pd.DataFrame(list(itertools.product("pq", "uv", "km")), columns=[*"abc"])
    rows, new = rows.assign(y=np.arange(8.0) ** 2), {"a": "new", "b": "v", "c": "m"}
    with pytest.raises(sparkl1.InputError, match="order of the interactions"):
        sparkl1.fit(rows, "y ~ a:b + b:c").predict(new, unseen=unseen)
    rows = rows.assign(y=(rows.b == "v") * (1.0 + 2 * (rows.c == "m")))
    for formula in ("y ~ b + a:b + b:c", "y ~ b + b:c + a:b"):
        found = sparkl1.fit(rows, formula).predict(new, unseen=unseen)["prediction"]
        assert found == pytest.approx(3)
