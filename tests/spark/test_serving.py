"""Evaluation, calibration and SQL on Spark, against the same in process."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import sparkl1
from sparkl1._groups.spark import fitting as on_spark
from sparkl1._passes import order_statistics
from tests.evaluation.test_evaluate import MODELS, TRAIN, held_out
from tests.results.awkward import awkward_case, awkward_groups

slow = pytest.mark.slow


def read(spark, table, path):
    """Spark's Arrow conversion does not take every name."""
    parquet.write_table(table.rename_columns(list(map(str, range(table.num_columns)))), path)
    return spark.read.parquet(str(path)).toDF(*table.column_names)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(0, marks=pytest.mark.runtime),
        *(pytest.param(k, marks=[slow, pytest.mark.runtime]) for k in range(1, 4)),
        *(pytest.param(k, marks=pytest.mark.sweep) for k in range(4, 14)),
    ],
)
def test_the_sql_equals_predict(seed, spark, tmp_path):
    model, table, rules = awkward_case(seed)
    found = read(spark, table, tmp_path / "t.parquet").selectExpr(model.to_sql(**rules)).collect()
    expected = model.predict(table, **rules)["prediction"].to_numpy()
    np.testing.assert_allclose(np.array(found, float).ravel(), expected, 1e-10)
    found = model.predict(read(spark, table, tmp_path / "t.parquet"), **rules).select("prediction")
    np.testing.assert_allclose(np.array(found.collect(), float).ravel(), expected, 1e-10)


@slow
@pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.sweep) for k in range(2, 14))]
)
def test_groups_predict_as_their_own_models_do(seed, spark, tmp_path):
    groups, table, rules, expected = awkward_groups(seed)
    found = groups.predict(read(spark, table, tmp_path / "t.parquet"), **rules).select("prediction")
    np.testing.assert_allclose(np.array(found.collect(), float).ravel(), expected, 1e-9)


@slow
@pytest.mark.classic
@pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
@pytest.mark.parametrize(("numbers", "quantiles"), [(60, [0.5]), (4, np.arange(1, 10) / 10)])
def test_no_java_method_is_too_long_for_the_jvm_to_compile(numbers, quantiles, spark, tmp_path):
    cells = np.random.default_rng(0).normal(size=(numbers, len(TRAIN)))
    rows = TRAIN.assign(**{f"n{k}": own for k, own in enumerate(cells)})
    formula = "y ~ bs(x, df=5) + a + C(k) + " + " + ".join(f"n{k}" for k in range(numbers))
    frame = read(spark, pa.Table.from_pandas(rows), tmp_path / "t.parquet")
    models = sparkl1.fit_many(rows, formula, quantiles=quantiles)
    groups = sparkl1.fit_by(rows, "flag", formula, quantiles=quantiles)
    for predict in (partial(sparkl1.predict_many, models), groups.predict):
        scored = predict(frame)
        found = scored.toPandas().filter(like="prediction")
        np.testing.assert_allclose(found, predict(rows).filter(like="prediction"), 1e-9)
        code = scored._sc._jvm.PythonSQLUtils.explainString(scored._jdf.queryExecution(), "codegen")
        assert 0 < max(map(int, re.findall(r"maxMethodCodeSize:(\d+)", code))) < 8000


@slow
@pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
def test_unidentified_rows_fallbacks_and_sorting_are_as_in_process(spark, cli, tmp_path):
    quantiles, train = [0.45, 0.5], TRAIN.assign(b=np.where(TRAIN.a == "p", "w", TRAIN.b))
    models = sparkl1.fit_many(train, "y ~ z + a + b", quantiles=quantiles)
    groups = sparkl1.fit_by(train, "k", "y ~ z + a + b", quantiles=quantiles)
    simpler = sparkl1.fit_many(train, "y ~ log(x)", quantiles=quantiles)
    rows = TRAIN.assign(z=TRAIN.z * 99, x=TRAIN.x * (TRAIN.a == "p"))  # log(0) is never needed
    frame = spark.createDataFrame(rows)
    for predict in (partial(sparkl1.predict_many, models), groups.predict):
        for options in ({"unseen": "null"}, {"fallback": simpler}):
            found, expected = predict(frame, **options).toPandas(), predict(rows, **options)
            np.testing.assert_allclose(
                *(k.sort_values("z").iloc[:, -2:] for k in (found, expected))
            )
        with pytest.raises(Exception, match="cannot identify"):
            predict(frame).collect()
    sparkl1.save_many(models, path := tmp_path / "m.json")
    found = frame.selectExpr(*cli("sql", path, "--unseen", "null")[1].split(",\n")).toPandas()
    np.testing.assert_allclose(
        found, sparkl1.predict_many(models, rows, unseen="null").iloc[:, -2:]
    )


@slow
def test_the_sql_raises_as_predict_does_and_reads_fields(spark):
    trips = pa.array([{"km": x, "van": a} for x, a in zip(TRAIN.x, TRAIN.a)])
    table = pa.table({"trip": trips, "y": TRAIN.y})
    frame = spark.createDataFrame(TRAIN).selectExpr("struct(x as km, a as van) as trip", "y")
    model = sparkl1.fit(frame, "y ~ log(trip.km) + trip.van")
    found = model.predict(frame).selectExpr("*", f"{model.to_sql()} as sql").toPandas()
    assert list(found) == ["trip", "y", "prediction", "sql"]
    np.testing.assert_allclose(found.iloc[:, 2:].T, [model.predict(table)["prediction"]] * 2)
    for trip, cause in (("0 as km, 'p'", "the term log"), ("1 as km, 's'", "level 's', which")):
        with pytest.raises(Exception, match=cause):
            spark.sql(
                f"select {model.to_sql()} from (select struct({trip} as van) as trip)"
            ).first()


@pytest.mark.runtime
@pytest.mark.parametrize("source", ["frame", pytest.param("paths", marks=slow)])
@pytest.mark.filterwarnings("ignore:left out")
def test_evaluation_and_calibration_are_as_in_process(
    source, spark, tmp_path, mounted, monkeypatch
):
    monkeypatch.setattr(order_statistics, "SAMPLE", 100)
    rows = held_out()
    data = spark.createDataFrame(
        rows.astype(object).where(rows.notna(), None).values.tolist(), list(rows)
    )
    if source == "paths":
        data = [mounted(tmp_path / f"{k}.csv") for k in (0, 1)]
        for k in (0, 1):
            rows[k::2].to_csv(tmp_path / f"{k}.csv", index=False)
    found, expected = (sparkl1.evaluate(MODELS, each, "b", "w") for each in (data, rows))
    assert [row["b"] for row in found.collect()] == [*"uuvv", None, None]
    np.testing.assert_allclose(found.toPandas().iloc[:, 3:], expected.iloc[:, 3:], 1e-12)
    found, expected = (sparkl1.calibrate(MODELS[1], each) for each in (data, rows))
    assert found.calibration == pytest.approx(expected.calibration)


@slow
def test_labels_of_every_kind_are_read_as_in_process(spark):
    rows = TRAIN.assign(at=pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(TRAIN.k, "D"))
    rows = rows.assign(day=rows["at"].dt.date)
    models = sparkl1.fit_many(rows, ["flag", "at", "day", "k"], ["x"], quantiles=[0.4])
    models += sparkl1.fit_many(rows, "flag + day + log(y) ~ x", quantiles=[0.4])
    found = sparkl1.evaluate(models, spark.createDataFrame(rows)).toPandas().loss
    np.testing.assert_allclose(found, [each.objective / len(rows) for each in models], 1e-9)


@slow
@pytest.mark.filterwarnings("ignore:the standard errors")
def test_the_terms_and_errors_of_a_paper_are_as_in_process(spark):
    rows = TRAIN.assign(firm=np.arange(600) % 40, year=np.arange(600) // 17)
    formula = "y ~ ns(x, df=3) + I(a == 'p' & z > 0) + asinh(-1e9 * z) + offset(pmax(z, 0)) | b"
    options = {"quantile": 0.371, "standard_errors": "nid", "cluster": ["firm", "year"]}
    frame = spark.createDataFrame(rows)
    for size in (None, 300):
        found, expected = (
            sparkl1.fit(each, formula, sample_size=size, **options) for each in (frame, rows)
        )
        np.testing.assert_allclose(found.covariance, expected.covariance, 1e-6)
    scored = found.predict(frame, interval=0.9).toPandas().iloc[:, -3:]
    np.testing.assert_allclose(scored, expected.predict(rows, interval=0.9).iloc[:, -3:], 1e-6)

    arguments, options = ("k", "y ~ x + offset(z)"), {"quantiles": [0.371], "standard_errors": True}
    found, expected = (sparkl1.fit_by(each, *arguments, **options) for each in (frame, rows))
    table = found.table().toPandas().sort_values(["k", "term"])
    np.testing.assert_allclose(table.std_error, expected.table().std_error)
    scored = found.predict(frame).toPandas().prediction
    np.testing.assert_allclose(sorted(scored), sorted(expected.predict(rows).prediction))


@slow
@pytest.mark.filterwarnings("ignore:.* groups came with a warning")
def test_small_and_large_groups_have_no_slope_for_a_level_that_they_lacked(spark):
    rows = TRAIN.assign(large=TRAIN.k > 0, w=1.0 * (TRAIN.a != np.where(TRAIN.k > 0, "p", "q")))
    groups = sparkl1.fit_by(
        frame := spark.createDataFrame(rows), "large", "y ~ a:x", weight="w", sample_size=300
    )
    found = groups.predict(frame, unseen="null").toPandas()
    assert (found.prediction.isna() == (found.w == 0)).all()


@slow
@pytest.mark.parametrize("stay", [False, True])
@pytest.mark.filterwarnings("ignore:the groups have more than")
def test_groups_are_looked_up_sorted_judged_and_released(stay, spark, monkeypatch):
    if stay:
        monkeypatch.setattr(on_spark, "MOST_ON_DRIVER", 5)
    arguments, rows = ("k", "y ~ x + z"), TRAIN.assign(k=TRAIN.k + 1, x=TRAIN.z * 99)
    groups, expected = (
        sparkl1.fit_by(each, *arguments, quantiles=[0.1, 0.9])
        for each in (spark.createDataFrame(TRAIN), TRAIN)
    )
    assert groups[2][1].objective == pytest.approx(expected[2][1].objective) and 3 not in groups
    options, frame = {"fallback": MODELS, "sort": True}, spark.createDataFrame(rows)
    found = groups.predict(frame, **options).toPandas().sort_values("z").iloc[:, -2:]
    np.testing.assert_allclose(
        found, expected.predict(rows, **options).sort_values("z").iloc[:, -2:]
    )
    found = sparkl1.evaluate(groups, frame).toPandas()
    pd.testing.assert_frame_equal(found, sparkl1.evaluate(expected, rows), check_dtype=False)
    groups.release()
    if stay:
        with pytest.raises(sparkl1.InputError, match="were released"):
            groups.table()
    else:
        assert groups.table().count() == 18
