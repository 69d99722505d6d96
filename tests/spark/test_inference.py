import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._inference import kernel
from tests import sandwiches, tables
from tests.spark.test_formulas_and_groups import is_native


def errors(model):
    return np.array(list(model.standard_errors.values()))


@pytest.mark.runtime
@pytest.mark.parametrize("method", [True, "bootstrap"])
def test_errors_by_cluster_agree_with_those_in_process(method, spark):
    frame = sandwiches.shops(6000).astype({"firm": str})
    options = {"standard_errors": method, "cluster": "firm"}
    options |= {"replicates": 12} if method == "bootstrap" else {}
    data = spark.createDataFrame(frame).repartition(3)
    model = sparkl1.fit(data, "y", ["x", "z"], sample_size=3000, **options)
    assert "80 clusters" in model.summary()
    expected = sparkl1.fit(frame, "y", ["x", "z"], **options)
    np.testing.assert_allclose(errors(model), errors(expected), 0.03)


@pytest.mark.runtime
def test_intervals_are_native_and_equal_those_in_process(spark, rng, monkeypatch, capsys):
    monkeypatch.setattr(kernel, "FEW_COLUMNS", 0)
    table = tables.panel(rng, 12_000, [110, 4])
    model, rows = table.fit(standard_errors=True), table.frame[:200].copy()
    rows.loc[0, "x0"], rows.loc[1, "g0"], rows.loc[2, "g1"] = np.nan, "new", None
    scored = model.predict(spark.createDataFrame(rows), interval=0.9, unseen="null")
    expected = model.predict(rows, interval=0.9, unseen="null")
    assert scored.columns == list(expected) and scored.where("prediction_low is null").count() == 3
    pd.testing.assert_frame_equal(scored.toPandas().iloc[:, -3:], expected.iloc[:, -3:], rtol=1e-10)
    assert is_native(scored, capsys)


@pytest.mark.ml
def test_the_estimator_gives_errors_by_position_and_keeps_them(spark, tmp_path):
    from pyspark.ml.linalg import Vectors

    from sparkl1.ml import QuantileRegression, QuantileRegressionModel

    frame = sandwiches.shops()
    rows = [(Vectors.dense(each.x, each.z), each.y, each.firm) for each in frame.itertuples()]
    data = spark.createDataFrame(rows, ["features", "label", "firm"])
    QuantileRegression(standardErrors=True, clusterCol="firm").fit(data).save(str(tmp_path / "m"))
    model = QuantileRegressionModel.load(str(tmp_path / "m")).model
    expected = sparkl1.fit(frame, "y", ["x", "z"], cluster="firm")
    np.testing.assert_allclose(model.covariance, expected.covariance, 1e-8)
    assert f"{expected.standard_errors['z']:.4g}" in model.summary()
