"""A file or a column means to sparkl1 what it means to Spark."""

import datetime as dt
from contextlib import contextmanager
from importlib.metadata import version

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkl1
from sparkl1._data.files.columnar.formats import Parquet
from tests.data.lakes import databricks_jobs, line, put

PARQUET = "spark.sql.parquet."


@contextmanager
def setting(spark, values):
    for key, value in values.items():
        spark.conf.set(key, value)
    try:
        yield
    finally:
        for key in values:
            spark.conf.unset(key)


def assert_fits(model, data, spark):
    scored = model.predict(data, spark=spark)
    rows = (
        scored.select("y", "prediction").toPandas()
        if spark
        else scored.select(["y", "prediction"]).to_pandas()
    )
    np.testing.assert_allclose(rows.prediction, rows.y, atol=1e-4)


@pytest.mark.runtime
@pytest.mark.parametrize("form", ["parquet", "orc"])
@pytest.mark.slow
def test_intervals_are_read_by_spark_alone(form, spark, reach, tmp_path):
    cells = "make_dt_interval(0, 0, id) as wait", "make_ym_interval(0, id) as age", "120d * id as y"
    spark.range(0, 9, 1, 1).selectExpr(*cells).write.format(form).save(path := str(tmp_path / "t"))
    model = sparkl1.fit(reach(path), "y", ["wait"], spark=spark)
    assert model.coefficients == pytest.approx({"wait": 2})
    assert_fits(model, reach(path), spark)
    with pytest.raises(sparkl1.InputError, match="'age' has the type"):
        sparkl1.fit(reach(path), "y", ["age"], spark=spark)
    with pytest.raises(sparkl1.InputError, match="only Spark reads truly"):
        sparkl1.fit(path, "y", ["wait"], spark=False)


@pytest.mark.classic
@pytest.mark.parametrize("form", ["parquet", "orc"])
@pytest.mark.slow
def test_the_old_calendar_is_read_as_spark_reads_it(form, spark, tmp_path):
    days = "date_from_unix_date(int(-719162 + 997 * id))"
    rows = spark.range(0, 740, 1, 1).selectExpr(f"{days} as day", f"double(unix_date({days})) as y")
    rows = rows.selectExpr("*", "timestamp_seconds(86400 * y + 40000) as t")
    legacy = {f"{PARQUET}{each}RebaseModeInWrite": "LEGACY" for each in ("datetime", "int96")}
    with setting(spark, legacy):
        rows.write.format(form).save(path := str(tmp_path / "t"))
    model = sparkl1.fit(path, "y", ["day"], spark=spark)
    assert (model.objective, model.coefficients) == (0, {"day": 1})
    for name in ("day", "t"):
        with pytest.raises(sparkl1.InputError, match=r"old calendar|out of range"):
            sparkl1.fit(path, "y", [name], spark=False)
    frame = spark.read.format(form).load(path)
    assert sparkl1.fit(path, "y", ["t"], spark=spark).objective == pytest.approx(
        sparkl1.fit(frame, "y", ["t"]).objective, abs=1e-6
    )


@pytest.mark.classic
@pytest.mark.slow
def test_a_setting_for_another_writers_old_dates_leaves_the_read_to_spark(spark, tmp_path):
    put(tmp_path / "t/p.parquet", {"day": [dt.date(1000, 1, 6), dt.date(2000, 1, 1)], "y": [0, 1]})
    with setting(spark, {f"{PARQUET}datetimeRebaseModeInRead": "LEGACY"}):
        assert_fits(
            sparkl1.fit(tmp_path / "t", "y", spark=spark),
            spark.read.parquet(str(tmp_path / "t")),
            spark,
        )
        assert sparkl1.fit(tmp_path / "t", "y", spark=spark) != sparkl1.fit(
            tmp_path / "t", "y", spark=False
        )


@pytest.mark.slow
def test_nanoseconds_that_spark_takes_for_integers_stay_times(spark, reach, tmp_path):
    put(
        tmp_path / "t.parquet",
        {"t": pa.array(np.arange(9) * 10**9, pa.timestamp("ns")), "y": range(9)},
    )
    with setting(spark, {"spark.sql.legacy.parquet.nanosAsLong": "true"}):
        model = sparkl1.fit(reach(tmp_path / "t.parquet"), "y", spark=spark)
        assert model.coefficients == pytest.approx({"t": 1})
        assert_fits(model, reach(tmp_path / "t.parquet"), spark)


@pytest.mark.runtime
@pytest.mark.slow
def test_a_folders_time_is_in_the_sessions_zone(spark, reach, tmp_path):
    rows = spark.range(0, 3, 1, 1).selectExpr("timestamp_seconds(1e7 * id) as t", "1e3d * id as y")
    rows.write.partitionBy("t").parquet(str(tmp_path / "t"))
    model = sparkl1.fit(reach(tmp_path / "t"), "y", spark=spark)
    for data in (rows, reach(tmp_path / "t")):
        assert_fits(model, data, spark)


@pytest.mark.slow
def test_partitions_need_not_sparks_first_api_for_sources(spark, reach, tmp_path):
    put(tmp_path / "t/k=1/p.parquet", line(5))
    with setting(spark, {"spark.sql.sources.useV1SourceList": ""}):
        assert_fits(sparkl1.fit(pa.table(line(5)), "y"), reach(tmp_path / "t"), spark)


def test_databricks_markers_are_refused_behind_a_scheme(spark, mounted, tmp_path):
    databricks_jobs(tmp_path / "t")
    with pytest.raises(sparkl1.InputError, match="only Databricks reads commit markers"):
        sparkl1.fit(mounted(tmp_path / "t"), "y", spark=spark)


@pytest.mark.classic
@pytest.mark.slow
def test_groups_that_spark_saved_in_its_old_calendar_open_without_it(spark, tmp_path):
    keys = "date'0001-01-01' as d", "timestamp'1000-01-01' as t", "make_dt_interval(0, 1) as w"
    legacy = {f"{PARQUET}{each}RebaseModeInWrite": "LEGACY" for each in ("datetime", "int96")}
    with setting(spark, legacy):
        zone = spark.conf.get("spark.sql.session.timeZone")
        spark.conf.set("spark.sql.session.timeZone", "UTC")
        try:
            frame = spark.range(0, 3, 1, 1).selectExpr(*keys, "id as y")
            sparkl1.fit_by(frame, ["d", "t", "w"], "y ~ 1").save(
                f"viewfs://lake/mount/{tmp_path.name}/g"
            )
        finally:
            spark.conf.set("spark.sql.session.timeZone", zone)
    (row,) = sparkl1.load_groups(tmp_path / "g", spark=False).table().to_pylist()
    expected = dt.date(1, 1, 1), dt.datetime(1000, 1, 1, tzinfo=dt.UTC), dt.timedelta(hours=1)
    assert (row["d"], row["t"], row["w"]) == expected


@pytest.mark.classic
def test_files_that_only_spark_can_decode_are_left_to_it_after_an_empty_one(
    spark, tmp_path, monkeypatch
):
    rows = spark.range(0, 20, 1, 2).where("id >= 10").selectExpr("id as x", "2 * id as y")
    rows.write.parquet(str(tmp_path / "t"))
    read = Parquet.read

    def without_a_key(self, file, parts, columns):
        if any(self.parts(file)):
            raise OSError("the column is encrypted")
        return read(self, file, parts, columns)

    monkeypatch.setattr(Parquet, "read", without_a_key)
    monkeypatch.setattr("sparkl1._engines.classic.ClassicEngine.on_shards", None)
    assert sparkl1.fit(spark.read.parquet(str(tmp_path / "t")), "y").rows == 10


@pytest.mark.runtime
@pytest.mark.slow
def test_padding_bytes_and_a_decimal_zero_are_known_levels(spark):
    frame = pd.DataFrame({"c": ["a", "bb"] * 6, "b": ["x", "y", "z"] * 4, "m": [0] * 6 + [1] * 6})
    frame["y"] = 1.0 * (frame.c == "a") + 2 * (frame.b == "y") + 4 * frame.m
    spark.sql(
        "create table padded (c char(4), b binary, m decimal(38, 10), y double) using parquet"
    )
    rows = spark.createDataFrame(frame).selectExpr("c", "binary(b)", "m", "y").coalesce(1)
    rows.write.insertInto("padded")
    with setting(spark, {"spark.sql.ansi.enabled": "true"}):
        sources = frame, spark.table("padded")
        fits = [sparkl1.fit(each, "y ~ c + b + C(m)") for each in sources]
        for fit in fits + [sparkl1.fit_by(each, ["c", "m"], "y ~ b") for each in sources]:
            assert_fits(fit, sources[1], spark)
            np.testing.assert_allclose(fit.predict(frame).prediction, frame.y, atol=1e-9)
    spark.sql("drop table padded")


@pytest.mark.slow
def test_a_collation_that_merges_levels_is_pointed_out_and_changes_no_prediction(spark):
    if version("pyspark") < "4":
        pytest.skip("collations came with Spark 4")
    frame = spark.range(0, 12, 1, 1).selectExpr(
        "collate(if(id % 2 = 0, 'e', 'é'), 'UNICODE_AI') as g", "id % 2 as y"
    )
    for fit in (lambda: sparkl1.fit(frame, "y ~ g"), lambda: sparkl1.fit_by(frame, "g", "y ~ 1")):
        with pytest.warns(sparkl1.Sparkl1Warning, match="collation of 'g' holds 'e', 'é' equal"):
            assert_fits(fit(), frame, spark)
