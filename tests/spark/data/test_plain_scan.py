"""A DataFrame is read from its files only if they hold exactly its rows."""

import numpy as np
import pandas as pd
import pytest

import sparkl1

pytestmark = pytest.mark.classic


def is_plain(frame):
    from sparkl1._data.tables.plain_scan import plain_scan

    return plain_scan(frame) is not None


@pytest.fixture
def folder(tmp_path, rng):
    for day in (1, 2):
        x, group = rng.normal(size=50), rng.choice(list("ab"), 50)
        table = pd.DataFrame({"x": x, "n": rng.integers(9, size=50), "g": group, "y": x + day})
        table["t"] = pd.to_datetime(table.n, unit="D")
        table.loc[0, "x"], table["y"] = np.nan, table.y + rng.laplace(size=50)
        (place := tmp_path / f"a b%20c/day={day}").mkdir(parents=True)
        table.to_parquet(place / "part.parquet", coerce_timestamps="us")
    return str(tmp_path / "a b%20c")


@pytest.mark.runtime
@pytest.mark.filterwarnings("ignore:dropped")
def test_renamed_and_swapped_columns_give_the_model_of_sparks_own_rows(spark, folder):
    frame = spark.read.parquet(folder).selectExpr("y as x", "x as y", "n", "g")
    assert is_plain(frame)
    ours, sparks = (sparkl1.fit(each, "y ~ .") for each in (frame, frame.toPandas()))
    assert ours.coefficients == pytest.approx(sparks.coefficients) and ours.dropped_rows == 2


@pytest.mark.runtime
def test_whatever_could_change_the_rows_is_left_to_spark(spark, folder, mounted):
    frame, read = spark.read.parquet(folder), lambda: spark.read
    assert is_plain(frame.select("x", "y"))
    for other in [
        frame.where("n > 0").select("y"),
        frame.where("day = 1").select("y"),
        frame.limit(5).select("y"),
        frame.sample(0.5).select("y"),
        frame.union(frame).select("y"),
        frame.selectExpr("-y as y"),
        frame.selectExpr("y", "y as z"),
        frame.select("day", "y"),
        frame.select("t", "y"),
        read().schema("y double, z double").parquet(folder).select("y", "z"),
        read().schema("n double").parquet(folder).select("n"),
        read().schema("Y double").parquet(folder).select("Y"),
        read().option("ignoreCorruptFiles", "true").parquet(folder).select("y"),
        read().parquet(mounted(folder)).select("y"),
    ]:
        assert not is_plain(other), other.columns


def test_a_cache_a_setting_and_a_rewritten_file_are_left_to_spark(spark, folder):
    frame = spark.read.parquet(folder).select("x", "y")
    assert not is_plain(frame.cache().select("y"))
    assert is_plain(frame.unpersist(blocking=True).select("y"))
    spark.conf.set("spark.sql.files.ignoreMissingFiles", "true")
    try:
        assert not is_plain(frame.select("y"))
    finally:
        spark.conf.unset("spark.sql.files.ignoreMissingFiles")
    pd.DataFrame({"x": [1.0], "y": [2.0]}).to_parquet(f"{folder}/day=1/part.parquet")
    assert not is_plain(frame.select("y"))
