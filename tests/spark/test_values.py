"""What was fitted or saved stays as it is, whatever becomes of its source."""

import datetime as dt
import pickle
import shutil
import zlib
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.errors import PySparkException

import sparkl1
from sparkl1._cli.output import TableOutput
from sparkl1._data.tables import spark_frames
from sparkl1._data.tables.sessions import is_connect
from sparkl1._groups import saving
from sparkl1._groups.spark import fitting as on_spark
from tests import tables
from tests.data.lakes import line
from tests.results.models import FORMAT_2, RELEASED_2


def day(spark, slope):
    return spark.range(0, 20, 1, 1).selectExpr("id % 2 as g", "id as x", f"{slope}d * id as y")


def slopes(groups):
    return {row.estimate for row in groups.table().where("term = 'x'").collect()}


def refuse(*_):
    raise PySparkException("serverless compute refuses")


@pytest.mark.runtime
@pytest.mark.parametrize("may_cache", [True, False])
def test_groups_outlive_their_table(may_cache, spark, monkeypatch):
    day(spark, 2).write.saveAsTable("sales")
    if not may_cache:
        monkeypatch.setattr(type(spark.table("sales")), "persist", refuse)
    groups = sparkl1.fit_by("sales", "g", "y ~ x", spark=spark)
    day(spark, 7).union(day(spark, 7)).write.insertInto("sales")
    assert slopes(groups) == {2}
    spark.sql("drop table sales")
    assert groups.predict(day(spark, 2)).where("prediction != y").count() == 0
    assert pickle.loads(pickle.dumps(groups)).table()["estimate"].to_pylist() == [0, 2, 0, 2]


@pytest.mark.slow
def test_loaded_groups_outlive_the_next_save_which_may_have_other_keys(spark, mounted, tmp_path):
    path = mounted(tmp_path / "g")
    sparkl1.fit_by(day(spark, 2), "g", "y ~ x").save(path)
    yesterday = sparkl1.load_groups(path, spark=spark)
    rows = day(spark, 7).selectExpr("string(g) as g", "'a' as h", "x", "y")
    sparkl1.fit_by(rows, ["g", "h"], "y ~ x").save(path)
    spark.catalog.clearCache()
    assert (slopes(yesterday), slopes(sparkl1.load_groups(path, spark=spark))) == ({2}, {7})
    assert sparkl1.load_groups(tmp_path / "g", spark=False).table()["h"].to_pylist() == ["a"] * 4


@pytest.mark.slow
def test_groups_too_many_for_the_driver_say_how_they_are_kept(spark, tmp_path, monkeypatch):
    for module in (on_spark, saving):
        monkeypatch.setattr(module, "MOST_ON_DRIVER", 3)
    day(spark, 2).write.parquet(str(tmp_path / "t"))
    with pytest.warns(sparkl1.Sparkl1Warning, match="too many for the driver") as caught:
        groups = sparkl1.fit_by(spark.read.parquet(str(tmp_path / "t")), "g", "y ~ x")
        groups.save(tmp_path / "g")
        loaded = sparkl1.load_groups(tmp_path / "g", spark=spark)
    if "lost with any executor" in str(caught.pop(sparkl1.Sparkl1Warning).message):
        shutil.rmtree(tmp_path)
    assert slopes(groups) == slopes(loaded) == {2}
    assert loaded.predict(pa.table({"g": [1], "x": [3]}))["prediction"].to_pylist() == [6]
    assert groups.predict(day(spark, 2)).where("prediction != y").count() == 0


@pytest.mark.runtime
@pytest.mark.parametrize("most_listed", [1, 100])
def test_keys_of_every_type_come_back_as_they_were(most_listed, spark, tmp_path, monkeypatch):
    monkeypatch.setattr(spark_frames, "LISTED_ROWS", most_listed)
    keys = {
        "t": "timestamp_seconds(3600 * (id % 2))",
        "n": "timestamp_ntz'2024-03-10 02:30:00'",
        "d": "date'1500-01-01'",
        "m": "cast(id % 2 as decimal(20, 10))",
        "i": "if(id % 2 = 0, null, 1y)",
    }
    frame = spark.range(0, 6, 1, 1).selectExpr(
        *(f"{v} as {k}" for k, v in keys.items()), "id % 2 as y"
    )
    sparkl1.fit_by(frame, list(keys), "y ~ 1").save(tmp_path / "g")
    groups = sparkl1.load_groups(tmp_path / "g", spark=spark)
    own = groups.table().select(*keys)
    assert own.dtypes == frame.drop("y").dtypes and own.intersect(frame.drop("y")).count() == 2
    row = {
        "t": [dt.datetime(1970, 1, 1)],
        "n": [dt.datetime(2024, 3, 10, 2, 30)],
        "d": [dt.date(1500, 1, 1)],
    }
    row |= {"m": [Decimal("0E-10")], "i": pa.array([None], pa.int8())}
    assert groups.predict(pa.table(row))["prediction"].to_pylist() == [0]


@pytest.mark.filterwarnings("ignore:.*differ only in", "ignore:.*each number is one level")
def test_spark_makes_the_groups_that_the_process_makes(spark):
    rows = [
        (k, each, float(y))
        for k, pair in enumerate(tables.SPELLINGS)
        for each, y in zip(pair, (1, 5))
    ]
    frame = pd.DataFrame(rows, columns=["pair", "k", "y"]).astype({"k": "category"})
    here = sparkl1.fit_by(frame, ["pair", "k"], "y ~ 1", quantiles=[0.3])
    data = spark.createDataFrame(rows, list(frame)).coalesce(1)
    found = sparkl1.fit_by(data, ["pair", "k"], "y ~ 1", quantiles=[0.3]).predict(data).collect()
    assert [row.prediction for row in found] == list(here.predict(frame).prediction)


def test_what_the_second_release_saved_scores_on_spark(spark, mounted, tmp_path):
    rows = spark.createDataFrame(pd.DataFrame(RELEASED_2["rows"])).coalesce(1)
    shutil.copytree(FORMAT_2 / "groups", tmp_path / "g")
    scored = sparkl1.load_groups(mounted(tmp_path / "g"), spark=spark).predict(rows).toPandas()
    np.testing.assert_allclose(scored.iloc[:, 3:], pd.DataFrame(RELEASED_2["groups"]), 1e-9)


@pytest.mark.connect
def test_hadoops_compression_spoils_no_saved_model(spark, mounted, tmp_path):
    path, model = mounted(tmp_path / "m"), sparkl1.fit(pa.table(line(5)), "y")
    spark.conf.set(key := "mapreduce.output.fileoutputformat.compress", "true")
    try:
        model.save(path, spark=spark)
    finally:
        spark.conf.unset(key)
    (version,) = (tmp_path / "m").glob("part-*.txt")
    later = (
        version.read_bytes()
        .replace(b'"saved": 1', b'"saved": 2')
        .replace(b'label\\":\\"y', b'label\\":\\"z')
    )
    (tmp_path / "m/part-1.txt.deflate").write_bytes(zlib.compress(later))  # as Hadoop would
    assert [sparkl1.load(each, spark=spark).label for each in (path, tmp_path / "m")] == ["z", "z"]


def test_a_table_that_fails_half_way_keeps_the_old_one(spark, mounted, tmp_path):
    output = TableOutput.named(mounted(tmp_path / "out.parquet"), is_folder=True)
    output.write(day(spark, 2), spark)
    with pytest.raises(Exception, match="a bad row"):
        output.write(day(spark, 7).selectExpr("if(x < 9, x, raise_error('a bad row')) as x"), spark)
    before = spark.conf.get(key := "spark.sql.parquet.datetimeRebaseModeInWrite")
    spark.conf.set(key, "EXCEPTION")
    try:
        with pytest.raises(Exception, match="1582"):  # only the real writer refuses this
            output.write(day(spark, 7).selectExpr("date'0001-01-01' as y"), spark)
    finally:
        spark.conf.set(key, before)
    assert pd.read_parquet(tmp_path / "out.parquet").y.max() == 38
    output.write(day(spark, 7), spark)
    assert not [
        each for each in tmp_path.rglob("*") if each.is_dir() and each.name != "out.parquet"
    ]


@pytest.mark.connect
def test_a_save_that_is_cut_short_leaves_the_last_whole_version(spark, tmp_path, monkeypatch):
    assert is_connect(spark)
    for slope in (7, 2, 9):
        groups = sparkl1.fit_by(day(spark, slope), "g", "y ~ x")
        with monkeypatch.context() as patch:
            if slope == 2:
                groups.save(tmp_path / "g")
                continue
            patch.setattr(saving, "_stamps", refuse)
            with pytest.raises(sparkl1.InputError, match="was not written"):
                groups.save(tmp_path / "g")
    assert slopes(sparkl1.load_groups(tmp_path / "g", spark=spark)) == {2}
