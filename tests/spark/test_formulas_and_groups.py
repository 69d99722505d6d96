import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkl1
from tests import tables

FORMULA = "log(y) ~ bs(x, df=5) + poly(z, 2):b + a * C(k) + I((z > 0) / x^2) + `my x`"


def is_native(frame, capsys):
    frame.explain()
    plan = capsys.readouterr().out
    return "Python" not in plan and "InArrow" not in plan


@pytest.mark.runtime
def test_a_formula_is_fitted_and_predicted_as_in_process(spark, capsys):
    frame = tables.mixed(2000)
    data, options = spark.createDataFrame(frame), {"quantile": 0.3712, "standard_errors": True}
    model, expected = (sparkl1.fit(each, FORMULA, **options) for each in (data, frame))
    np.testing.assert_allclose(model.table()["estimate"], expected.table()["estimate"], 1e-8)
    rows = frame[:50].assign(x=np.linspace(0.01, 9, 50))
    rows.loc[0, "z"], rows.loc[1, "a"], rows.loc[2, "b"] = np.nan, "new", None
    scored = model.predict(spark.createDataFrame(rows), interval=0.9, unseen="null")
    found, wanted = scored.toPandas(), model.predict(rows, interval=0.9, unseen="null")
    assert list(found) == list(wanted) and is_native(scored, capsys)
    pd.testing.assert_frame_equal(found.iloc[:, -3:], wanted.iloc[:, -3:], rtol=1e-9)
    with pytest.raises(Exception, match="divides by zero"):
        model.predict(spark.createDataFrame(frame[:1].assign(x=0.0))).collect()


@pytest.mark.runtime
@pytest.mark.slow
def test_groups_small_large_and_bad_are_fitted_saved_and_joined(spark, tmp_path, mounted):
    frame = tables.mixed(2500).assign(store=np.minimum(np.arange(2500) // 50, 12) / 2)
    frame.loc[60, "x"], frame.loc[:49, "store"] = np.inf, np.nan
    arguments, options = ("store", "y ~ x + b"), {"quantiles": [0.31, 0.77], "sample_size": 900}
    with pytest.warns(sparkl1.Sparkl1Warning, match="1 of 13 groups failed, as store=0.5"):
        groups, expected = (
            sparkl1.fit_by(each, *arguments, **options)
            for each in (spark.createDataFrame(frame), frame)
        )
    expected.save(mounted(tmp_path / "groups"))
    groups.save(tmp_path / "groups")
    loaded = sparkl1.load_groups(tmp_path / "groups")
    loaded.save(mounted(tmp_path / "groups"))
    found, wanted = (
        each.sort_values(["store", "quantile", "term"])
        for each in (loaded.table().toPandas(), expected.table())
    )
    np.testing.assert_allclose(
        found[["store", "estimate", "rows"]], wanted[["store", "estimate", "rows"]], 1e-9
    )
    rows = frame[::20].reset_index().assign(x=1.5)
    rows.loc[5, "store"], rows.loc[6, "b"] = 99, "new"
    wanted = expected.predict(rows, unseen="null").iloc[:, -2:]
    scored = loaded.predict(spark.createDataFrame(rows), unseen="null").toPandas()
    np.testing.assert_allclose(scored.sort_values("index").iloc[:, -2:], wanted, 1e-9)
    np.testing.assert_allclose(groups.predict(rows, unseen="null").iloc[:, -2:], wanted, 1e-9)
    with pytest.raises(Exception, match="in a row with store=99"):
        expected.predict(spark.createDataFrame(rows[:6])).collect()


@pytest.mark.ml
@pytest.mark.slow
def test_the_lasso_penalises_every_position_of_a_one_hot_run(spark, rng):
    from pyspark.ml.linalg import Vectors

    from sparkl1.ml import QuantileRegression
    from sparkl1.sklearn import QuantileRegressor

    codes, x = rng.integers(40, size=801), rng.normal(size=801)
    y, matrix = x + codes % 3 + rng.normal(size=801), np.c_[x, np.eye(40)[codes]]
    rows = [(Vectors.dense(row), float(label)) for row, label in zip(matrix, y)]
    estimator = QuantileRegression(quantile=0.37)
    model = estimator.fit(
        spark.createDataFrame(rows, ["features", "label"]), {estimator.regParam: 0.003}
    )
    expected = QuantileRegressor(0.37, 0.003).fit(matrix, y)
    assert model.model.objective == pytest.approx(expected.model_.objective, 1e-10)
    assert 0 < np.count_nonzero(model.coefficients.toArray()) < 41


def test_keys_of_groups_are_the_same_text_on_spark_and_in_process(spark):
    from sparkl1._groups import keys
    from sparkl1._groups.spark.keys import joined_key, key_texts

    numbers = [0.0005, 1e-7, 12345678.5, 1e22, -0.0, 0.1, 0.001, 3.0, np.nan, -np.inf]
    texts = ["True", "1.0", "01.0", "é", "", "FALSE", "-2.00", "1.5", None, "0.0"]
    frame = pd.DataFrame({"d": numbers, "f": np.float32(numbers), "t": texts})
    data = spark.createDataFrame(frame)
    found = data.select(joined_key(key_texts(data, data.columns))).collect()
    expected = keys.group_keys([keys.key_text(pa.array(frame[name])) for name in frame])
    assert [row[0] for row in found] == expected.to_pylist()
