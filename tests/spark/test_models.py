"""Models with many levels, and models of format 1, on Spark."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkl1
from sparkl1._data.design.terms import BOOLEAN_LEVELS, Term
from sparkl1._results.storage import document
from tests.results.models import FORMAT_1, RELEASED, X, factor, looked_up, model_of


def predictions(frame):
    return np.array([row["prediction"] for row in frame.collect()], float)


def test_format_1_predicts_as_released(spark):
    frame = spark.createDataFrame(pa.table(RELEASED["rows"]).to_pylist())
    for name, expected in RELEASED["on_spark"].items():
        scored = sparkl1.predict_many(sparkl1.load_many(FORMAT_1 / f"{name}.json"), frame).collect()
        assert {column: [row[column] for row in scored] for column in expected} == expected


@pytest.mark.ml
def test_an_ml_model_of_format_1_predicts_as_released(spark):
    from sparkl1.ml import QuantileRegressionModel

    model = QuantileRegressionModel.load(str(FORMAT_1 / "ml"))
    frame = spark.createDataFrame([(each,) for each in RELEASED["ml"]["features"]], ["features"])
    assert predictions(model.transform(frame)).tolist() == RELEASED["ml"]["prediction"]
    assert model.getQuantile() == 0.7 and model.model.certified and model.model.rows == 200


@pytest.mark.slow
def test_many_levels_are_joined_natively_once_for_each_set_and_outside_the_plan(spark, capsys):
    shops, flag = factor("shop", 100_000), Term("flag", "boolean", BOOLEAN_LEVELS, False)
    models = [
        model_of(X, shops, quantile=0.1),
        model_of(flag, shops, factor("g", 3), quantile=0.5),
        model_of(Term("shop", "text", ("other", *shops.levels[:500]), False), quantile=0.9),
    ]
    cells = ["L0", "L99999", "L99998", "L99998", None, "other", "l0", " L0", ""]
    rows = [(shop, k / 3, k % 2 == 0, f"L{k % 3}") for k, shop in enumerate(cells)]
    table = pd.DataFrame(rows, columns=["shop", "x", "flag", "g"])
    frame = spark.createDataFrame(rows, list(table))
    expected = np.transpose([looked_up(model, table) for model in models])
    for sort in (False, True):
        scored = sparkl1.predict_many(models, frame, unseen="null", sort=sort)
        found = scored.collect()
        assert [row[:4] for row in found] == rows
        values = np.array([row[4:] for row in found], float)
        for row in expected if sort else ():
            row[~np.isnan(row)] = np.sort(row[~np.isnan(row)])
        np.testing.assert_allclose(values, expected)
    sparkl1.predict_many(models, frame).explain()
    plan = capsys.readouterr().out
    assert plan.count("BroadcastHashJoin") == 2 and "Python" not in plan and len(plan) < 20_000
    assert np.isnan(predictions(models[0].predict(frame.limit(5)))).tolist() == [0, 0, 0, 0, 1]
    with pytest.raises(Exception, match="'shop' has the level 'other'"):
        models[0].predict(frame.limit(6)).collect()


def test_a_join_keeps_odd_and_repeated_names_and_the_order_of_sorted_rows(spark):
    names = ["c0", "a.b `c`", "twice", "twice", "number"]
    frame = (
        spark.range(0, 300, 1, 3)
        .selectExpr("id", "concat('L', id % 200)", "1", "2", "cast(id as double)")
        .orderBy("id", ascending=False)
        .toDF(*names)
    )
    model = model_of(factor(names[1], 200), Term("number", "text", tuple(map(str, range(300)))))
    scored = model.predict(frame, column="p.q")
    rows = scored.collect()
    assert scored.columns == [*names, "p.q"] and [row[0] for row in rows] == [*range(299, -1, -1)]
    table = pd.DataFrame({names[1]: [row[1] for row in rows], "number": range(299, -1, -1)})
    np.testing.assert_allclose([row[-1] for row in rows], looked_up(model, table))
    assert model.predict(scored).where("prediction = `p.q`").count() == 300


def test_levels_match_exactly_in_a_column_that_ignores_case(spark):
    if spark.version.startswith("3."):
        pytest.skip("collations came with Spark 4")
    frame = spark.sql("select collate(g, 'UTF8_LCASE') g from values ('L1'), ('l1') t(g)")
    for count in (3, 300):
        scored = model_of(factor("g", count)).predict(frame, unseen="null")
        assert np.isnan(predictions(scored)).tolist() == [False, True]


@pytest.mark.ml
def test_a_large_model_goes_through_sparks_file_system_and_an_ml_param(spark, tmp_path, mounted):
    from sparkl1.ml import QuantileRegressionModel

    model, path = model_of(factor("shop", 50_000)), mounted(tmp_path / "model.json")
    model.save(path)
    assert sparkl1.load(path) == model
    QuantileRegressionModel()._set(_document=document.dumps([model])).save(str(tmp_path / "ml"))
    assert QuantileRegressionModel.load(str(tmp_path / "ml")).model == model
