"""Streams, pandas on Spark and local tables are Spark's frames too."""

from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest

import sparkl1
from tests.data.lakes import put

FRAME = pd.DataFrame({"g": [f"g{k % 120}" for k in range(360)], "x": np.arange(360.0)})
FRAME["y"] = 2 * FRAME.x + FRAME.index % 120 % 7


@pytest.mark.runtime
@pytest.mark.slow
def test_a_stream_is_scored_by_models_and_groups_but_not_fitted(spark, tmp_path):
    put(tmp_path / "in/p.parquet", FRAME)
    stream = spark.readStream.schema("g string, x double, y double").parquet(str(tmp_path / "in"))
    models = sparkl1.fit_many(FRAME, "y ~ x + g", quantiles=[0.4, 0.6])
    scored = sparkl1.predict_many(models, stream, sort=True)
    scored = sparkl1.fit_by(FRAME, "g", "y ~ x").predict(scored)
    writer = scored.writeStream.option("checkpointLocation", str(tmp_path / "state"))
    writer.trigger(availableNow=True).start(str(tmp_path / "out")).awaitTermination()
    found = pd.read_parquet(tmp_path / "out")
    np.testing.assert_allclose(found.iloc[:, 3:].T, [FRAME.y] * 3, atol=1e-9)
    for fit in (lambda: sparkl1.fit(stream, "y ~ x"), lambda: sparkl1.fit_by(stream, "g", "y ~ x")):
        with pytest.raises(sparkl1.InputError, match="foreachBatch"):
            fit()


@pytest.fixture
def pandas_on_spark(spark, monkeypatch):
    if pd.__version__ >= "3":
        pytest.skip("pandas on Spark needs an earlier pandas, which the runtimes have")
    monkeypatch.setenv("PYARROW_IGNORE_TIMEZONE", "1")
    module = pytest.importorskip("pyspark.pandas", exc_type=(ImportError, AttributeError))
    spark.conf.set("spark.sql.ansi.enabled", "false")
    yield module
    spark.conf.unset("spark.sql.ansi.enabled")


@pytest.mark.runtime
def test_pandas_on_spark_stays_there_and_keeps_its_index(spark, pandas_on_spark, monkeypatch):
    data = spark.createDataFrame(FRAME.assign(id=FRAME.index + 7)).coalesce(1).pandas_api("id")
    with monkeypatch.context() as patch:
        patch.setattr(pandas_on_spark.DataFrame, "_to_internal_pandas", None)
        model, groups = sparkl1.fit(data, "y ~ x + g"), sparkl1.fit_by(data, "g", "y ~ x")
        results = [model.predict(data), groups.predict(data)]
        results += [groups.table(), sparkl1.coreset(data, ["x"])]
    assert all(type(each) is pandas_on_spark.DataFrame for each in results)
    for scored in (each.to_pandas().sort_index() for each in results[:2]):
        assert (scored.index.name, scored.index[0]) == ("id", 7)
        assert list(scored) == [*FRAME, "prediction"]
        np.testing.assert_allclose(scored.prediction, FRAME.y, atol=1e-9)


@pytest.mark.runtime
@pytest.mark.parametrize("levels", [["hi", "lo", "mid"], [10, 20, 30]])
def test_categories_of_pandas_on_spark_are_levels_and_not_codes(levels, pandas_on_spark):
    frame = pd.DataFrame({"x": np.arange(30.0), "c": pd.Categorical(levels * 10)})
    frame["y"] = 2 * frame.x + np.tile([0, 5, 1], 10)
    new = frame[:3].assign(c=pd.Categorical([None, *levels[1:]]))
    data, new_data = map(pandas_on_spark.from_pandas, (frame, new))
    model = sparkl1.fit(data, "y", ["x", "c"])
    assert model.coefficients == pytest.approx(sparkl1.fit(frame, "y", ["x", "c"]).coefficients)
    for fitted in (model, sparkl1.fit_by(data, "c", "y ~ x")):
        scored = fitted.predict(new_data, unseen="null").to_pandas().sort_index()
        if version("pyspark") < "4":  # on Connect it gives plain values
            scored = scored.astype({"c": new.c.dtype})
        pd.testing.assert_frame_equal(scored, new.assign(prediction=[np.nan, 7, 5]))


def test_durations_are_levels_and_keys_on_either_engine(spark):
    frame = pd.DataFrame({"k": pd.to_timedelta(np.arange(30) % 3 * 1.5, "s"), "x": range(30)})
    frame["y"] = frame.x + np.tile([0.0, 5, 1], 10)
    data = spark.createDataFrame(frame)
    on_spark = sparkl1.fit_by(data, "k", "y ~ x")
    np.testing.assert_allclose(on_spark.predict(frame).prediction, frame.y, atol=1e-9)
    for fitted in (sparkl1.fit_by(frame, "k", "y ~ x"), sparkl1.fit(data, "y ~ x + C(k)")):
        assert fitted.predict(data).where("abs(prediction - y) < 1e-9").count() == 30


def test_a_key_that_is_not_text_is_named(spark):
    data = spark.range(9).selectExpr("unhex('ff') k", "id x", "id y")
    for each in (data, data.toPandas()):
        with pytest.raises(sparkl1.InputError, match="'k' holds bytes that are not UTF-8"):
            sparkl1.fit_by(each, "k", "y ~ x")


def test_arrays_of_literals_are_folded_before_a_local_table_is_scored(spark, capsys, rng):
    """Had Spark computed the projection first, the plan would be that local table alone."""
    frame = pd.DataFrame(
        {
            "a": rng.choice(["p", "q"], 400),
            "b": rng.choice(["u", "v"], 400),
            "y": rng.normal(size=400),
        }
    )
    local = spark.sql("select * from values ('p', 'u') t(a, b)")
    for sign in "+:":
        model = sparkl1.fit(frame, f"y ~ a {sign} b", quantile=0.41, standard_errors=True)
        scored = model.predict(local, interval=0.9)
        scored.explain()
        assert "Project" in (plan := capsys.readouterr().out) and "split(" not in plan
