"""Column types, names, files and models on Spark."""

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._cli.output import TableOutput
from sparkl1._data.files.listing.spark_stores import SparkStore
from sparkl1._data.tables import opening
from tests.data.forms import CLEAN, FEATURES, FORMS, assert_clean_model

NAMES = [
    "a.b",
    "with space",
    "back`tick",
    "é",
    "it's",
    'say "x"',
    "'); drop table t; --",
    "Flag",
    "t",
    "ntz",
]


@pytest.mark.parametrize("ansi", [pytest.param("true", marks=pytest.mark.runtime), "false"])
def test_odd_names_and_every_type_are_fitted_and_predicted_natively(ansi, spark, capsys):
    before = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", ansi)
    try:
        frame = (
            spark.range(0, 200, 1, 1)
            .selectExpr(
                "cast(id % 7 as byte)",
                "id * id",
                "cast(rand(1) * 9 as decimal(20, 4))",
                "cast(rand(2) as float)",
                "date_add(date'2024-01-01', cast(id * 37 % 101 as int))",
                "if(id % 3 = 0, 'it''s', '`')",
                "cast(id % 5 as double)",
                "id % 2 = 0",
                "timestamp_seconds(1710000000 + id * 7919 % 1009 * 100)",
                "timestamp_ntz'2024-03-10 00:00:00' + make_dt_interval(0, 0, id * 89 % 307, 0.5)",
                "rand(3)",
            )
            .toDF(*NAMES, "y")
        )
        model = sparkl1.fit(frame, "y", NAMES, categorical=[NAMES[6]])
        scored = model.predict(frame)
        residuals = np.array(
            [row.y - row.prediction for row in scored.select("y", "prediction").collect()]
        )
        scored.explain()
    finally:
        spark.conf.set("spark.sql.ansi.enabled", before)
    assert model.certified and scored.columns == [*NAMES, "y", "prediction"]
    assert np.abs(residuals).sum() / 2 == pytest.approx(model.objective, rel=1e-9)
    plan = capsys.readouterr().out
    assert "Project" in plan and "Python" not in plan and "Arrow" not in plan


def test_unseen_levels_missing_values_and_sorting_match_the_local_prediction(spark):
    models = sparkl1.fit_many(CLEAN, "y", FEATURES, quantiles=[0.4, 0.5, 0.6])
    table = CLEAN.assign(city=["Oslo", None, *CLEAN.city[2:]], rate=[*CLEAN.rate[1:] * 50, np.nan])
    frame, options = spark.createDataFrame(table), {"sort": True, "unseen": "null"}
    here, there = (
        sparkl1.predict_many(models, table, **options),
        sparkl1.predict_many(models, frame, **options),
    )
    np.testing.assert_allclose(there.toPandas().iloc[:, -3:], here.iloc[:, -3:])
    with pytest.raises(Exception, match="'city' has the level 'Oslo'"):
        models[0].predict(frame).collect()


@pytest.mark.parametrize("direct", [pytest.param(True, marks=pytest.mark.classic), False])
@pytest.mark.slow
def test_every_csv_form_is_read_by_the_same_rules(direct, spark, tmp_path, monkeypatch):
    if not direct:
        monkeypatch.setattr(opening, "store_for", lambda _, spark: SparkStore(spark))
    for form, content in FORMS.items():
        (tmp_path / f"{form}.csv").write_bytes(content)
    # Twelve copies of each row make the gap at one city's median many standard errors wide.
    with pytest.warns(sparkl1.Sparkl1Warning, match="far from unique.*São Paulo"):
        model = sparkl1.fit(tmp_path, "y", FEATURES, sample_size=300)
    assert model.rows == 40 * len(FORMS)
    assert model.coefficients == pytest.approx(sparkl1.fit(CLEAN, "y", FEATURES).coefficients)
    (tmp_path / "stray.csv").write_text("größe,rate,city,y\n1,oops,Köln,2\n")
    with pytest.raises(sparkl1.InputError, match=r"stray\.csv.*'rate'.*'oops'"):
        sparkl1.fit(tmp_path, "y", FEATURES)


@pytest.mark.parametrize("form", ["parquet", "orc", "json"])
def test_what_spark_writes_in_partition_folders_is_read(form, spark, tmp_path):
    table = CLEAN.assign(part=np.arange(40) % 2)
    spark.createDataFrame(table).write.partitionBy("part").format(form).save(str(tmp_path / "t"))
    model = sparkl1.fit(tmp_path / "t", "y", [*FEATURES, "part"])
    assert model.objective == pytest.approx(sparkl1.fit(table, "y", [*FEATURES, "part"]).objective)


def test_a_catalog_table_is_read_by_name(spark):
    spark.createDataFrame(CLEAN).write.saveAsTable("cities")
    assert_clean_model(sparkl1.fit("default.cities", "y", FEATURES))
    with pytest.raises(sparkl1.InputError, match="no file"):
        sparkl1.fit("default.towns", "y")


def test_a_csv_is_scored_and_written_with_its_text_intact(spark, tmp_path):
    (tmp_path / "in.csv").write_bytes(FORMS["german excel"])
    model = sparkl1.fit(CLEAN, "y", FEATURES)
    for _ in range(2):
        output = TableOutput.named(str(tmp_path / "out.csv"), is_folder=True)
        output.write(model.predict(tmp_path / "in.csv"), spark)
    written = pd.concat(map(pd.read_csv, (tmp_path / "out.csv").glob("part-*")))
    assert written["note"].tolist() == CLEAN["note"].tolist()
    np.testing.assert_allclose(written["prediction"], model.predict(CLEAN)["prediction"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out.csv"]


def test_a_model_is_saved_and_replaced_through_sparks_file_system(spark, mounted, tmp_path):
    path = mounted(tmp_path / "model.json")
    models = sparkl1.fit_many(CLEAN, "y", FEATURES, quantiles=[0.2, 0.8])
    for model in models:
        model.save(path)
        assert sparkl1.load(path) == model
    with pytest.raises(FileNotFoundError, match="cannot be read"):
        sparkl1.load(path + ".absent")
    assert sparkl1.load(tmp_path / "model.json") == models[1]
    assert [each.name for each in tmp_path.glob("[!.]*")] == ["model.json"]
