"""Streams, pandas on Spark and local tables are Spark's frames too."""

import numpy as np
import pandas as pd
import pytest

import sparkl1
from tests.data.lakes import put

FRAME = pd.DataFrame({"g": [f"g{k % 120}" for k in range(360)], "x": np.arange(360.0)})
FRAME["y"] = 2 * FRAME.x + FRAME.index % 120 % 7


@pytest.mark.runtime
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


@pytest.mark.runtime
def test_pandas_on_spark_stays_there_and_keeps_its_index(spark, monkeypatch):
    if pd.__version__ >= "3":
        pytest.skip("pandas on Spark needs an earlier pandas, which the runtimes have")
    monkeypatch.setenv("PYARROW_IGNORE_TIMEZONE", "1")
    module = pytest.importorskip("pyspark.pandas", exc_type=(ImportError, AttributeError))
    spark.conf.set("spark.sql.ansi.enabled", "false")
    try:
        data = spark.createDataFrame(FRAME.assign(id=FRAME.index + 7)).coalesce(1).pandas_api("id")
        monkeypatch.setattr(module.DataFrame, "_to_internal_pandas", None)
        model, groups = sparkl1.fit(data, "y ~ x + g"), sparkl1.fit_by(data, "g", "y ~ x")
        results = [
            model.predict(data),
            groups.predict(data),
            groups.table(),
            sparkl1.coreset(data, ["x"]),
        ]
        monkeypatch.undo()
        assert all(type(each) is module.DataFrame for each in results)
        for scored in (each.to_pandas().sort_index() for each in results[:2]):
            assert (scored.index.name, scored.index[0], list(scored)) == (
                "id",
                7,
                [*FRAME, "prediction"],
            )
            np.testing.assert_allclose(scored.prediction, FRAME.y, atol=1e-9)
    finally:
        spark.conf.unset("spark.sql.ansi.enabled")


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
    additive, crossed = (
        sparkl1.fit(frame, f"y ~ a {sign} b", quantile=0.41, standard_errors=True) for sign in "+:"
    )
    for scored in (additive.predict(local, interval=0.9), crossed.predict(local)):
        scored.explain()
        assert "Project" in (plan := capsys.readouterr().out) and "split(" not in plan
