"""A path means the same rows on every engine and file system, for a fit and for a prediction."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkl1
from sparkl1._cli.guards import check_file_output, check_table_output
from tests.data.files.test_delta import rewritten
from tests.data.lakes import line, put, random_lake

FEATURES = ["x", "k"]


def predictions(model, path, spark, key):
    table = model.predict(path, spark=spark)
    table = table.select(key, "prediction").toPandas() if spark else table.to_pandas()
    return table.iloc[np.argsort(table[key].astype(float))].prediction.to_numpy(float)


@pytest.mark.filterwarnings("ignore:.*far from unique")
@pytest.mark.parametrize(
    ("seed", "reach"),
    [pytest.param(seed, "local", marks=pytest.mark.classic) for seed in range(9)]
    + [pytest.param(seed, "viewfs", marks=pytest.mark.sweep) for seed in (1, 2, 7)]
    + [pytest.param(seed, "viewfs", marks=pytest.mark.runtime) for seed in (0, 4)],
    indirect=["reach"],
)
@pytest.mark.slow
def test_random_layouts_give_the_same_rows_and_predictions(seed, spark, reach, tmp_path):
    path, rows = random_lake(tmp_path, seed)
    truth = sparkl1.fit(rows, "y", FEATURES)
    for where, session in ((path, False), (reach(path), spark)):
        model = sparkl1.fit(where, "y", FEATURES, spark=session)
        assert (model.rows, list(model.coefficients)) == (len(rows), list(truth.coefficients))
        assert model.objective == pytest.approx(truth.objective, rel=1e-9)
        if session and rows.k.dtype.kind == "M":  # it names folders by its own clock
            rows = rows.assign(
                k=rows.k.dt.tz_localize("America/New_York", nonexistent=pd.Timedelta("1h"))
            )
        found = predictions(truth, where, session, "id")
        np.testing.assert_allclose(found, truth.predict(rows).prediction, atol=1e-6)


@pytest.mark.runtime
@pytest.mark.slow
def test_orc_times_are_sparks_in_a_session_and_else_the_writers_clock(spark, reach, tmp_path):
    """The test session and its JVM have two zones, and neither is UTC."""
    spark.range(40).selectExpr(
        "timestamp_seconds(1704067200 + 3600 * id) as t",
        "timestamp_ntz'2024-03-10 00:00:00' + make_dt_interval(0, 0, id * id) as ntz",
        "double(id + id * id) as y",
    ).write.orc(str(tmp_path / "t"))
    here = sparkl1.fit(tmp_path / "t", "t", [], spark=False, quantile=0.01)
    assert here.intercept == 1704067200 + 9 * 3600  # Tokyo's hours
    with pytest.raises(sparkl1.InputError, match="'ntz' has Spark's type timestamp_ntz"):
        sparkl1.fit(tmp_path / "t", "y", ["ntz"], spark=False)
    there = sparkl1.fit(reach(tmp_path / "t"), "y", ["t", "ntz"], spark=spark)
    assert there.coefficients == pytest.approx({"t": 1 / 3600, "ntz": 1 / 60})
    for data in (reach(tmp_path / "t"), spark.read.orc(str(tmp_path / "t"))):
        found = predictions(there, data, spark, "y")
        np.testing.assert_allclose(found, np.arange(40) * np.arange(1, 41), atol=1e-3)


@pytest.mark.runtime
@pytest.mark.slow
def test_files_that_spark_cannot_merge_are_read_by_our_rules(spark, reach, tmp_path):
    days = [dt.datetime(2024, 1, k) for k in range(1, 7)]
    put(tmp_path / "t/0.parquet", {"x": [day.date() for day in days[:3]], "y": [1, 2, 3]})
    times = pa.array(days[3:], pa.timestamp("ns", "UTC"))
    put(tmp_path / "t/1.parquet", {"x": times, "y": [4.0, 5, 6], "n": np.uint8([1, 2, 255])})
    model = sparkl1.fit(path := reach(tmp_path / "t"), "y", ["x"], spark=spark)
    scored = model.predict(path, spark=spark).orderBy("y").select("n", "prediction").collect()
    assert [row.n for row in scored] == [None, None, None, 1, 2, 255]
    assert [row.prediction for row in scored] == pytest.approx(range(1, 7))


@pytest.mark.slow
def test_one_wider_file_among_many_is_not_rounded(spark, mounted, tmp_path):
    for number in range(34):
        labels = np.full(99, 123456789.25) if number == 1 else np.float32([number])
        put(tmp_path / f"t/{number:02}.parquet", {"y": labels})
    assert sparkl1.fit(mounted(tmp_path / "t"), "y", [], spark=spark).intercept == 123456789.25


@pytest.mark.runtime
@pytest.mark.slow
def test_without_delta_lake_a_session_reads_only_a_local_delta_table(spark, reach, tmp_path):
    rewritten(str(tmp_path / "t"))
    with pytest.raises(sparkl1.InputError, match=r"Delta table .* must be read alone"):
        sparkl1.fit(reach(tmp_path), "y", spark=spark)
    if reach is not str:
        with pytest.raises(sparkl1.InputError, match="needs a session with Delta Lake"):
            sparkl1.fit(reach(tmp_path / "t"), "y", spark=spark)
        return
    model = sparkl1.fit(tmp_path / "t", "y", FEATURES, spark=spark)
    assert (model.rows, list(model.coefficients)) == (60, ["x", "k=a/b %41", "k=c"])
    assert sparkl1.fit(tmp_path / "t/k=NA", "y", spark=spark).rows == 10
    assert model.predict([tmp_path / "t/k=NA", tmp_path / "t/k=c"], spark=spark).count() == 40


def test_a_sessions_own_delta_lake_is_asked_for_one_version(spark, reach, tmp_path, monkeypatch):
    """Its jars are not on PyPI, so a DataFrame stands in for what it returns."""
    rewritten(str(tmp_path / "t"))
    frame = spark.range(60).selectExpr("id as x", "2 * id as y", "if(id < 20, 'a/b', 'c') as k")
    asked = []

    class Delta:
        def option(self, *setting):
            asked.append(setting)
            return self

        def load(self, path):
            asked.append(path.rpartition("/")[2])
            return frame

    choose = type(spark.read).format
    monkeypatch.setattr(
        type(spark.read),
        "format",
        lambda self, name: Delta() if name == "delta" else choose(self, name),
    )
    for inner, count in (("k=a%2Fb", 20), ("k=c", 40)):
        assert sparkl1.fit(reach(tmp_path / "t" / inner), "y", ["x"], spark=spark).rows == count
    assert asked == [("versionAsOf", 1), "t"] * 2


def test_other_tables_with_a_log_are_refused_from_within(spark, reach, tmp_path):
    for name, log in {"Hudi": ".hoodie/a", "Iceberg": "metadata/v1.metadata.json"}.items():
        put(tmp_path / name / "data/k=1/p.parquet", line(5))
        put(tmp_path / name / log, line(1), "json")
        with pytest.raises(sparkl1.InputError, match=f"{name} table"):
            sparkl1.fit(reach(tmp_path / name / "data/k=*"), "y", spark=spark)


@pytest.mark.slow
def test_a_streaming_sink_gives_its_committed_rows(spark, reach, tmp_path):
    put(tmp_path / "in/p.parquet", line(40))
    stream = spark.readStream.schema("x double, y double").parquet(str(tmp_path / "in"))
    writer = stream.selectExpr("*", "int(x) % 2 as k").writeStream.partitionBy("k")
    writer = writer.option("checkpointLocation", str(tmp_path / "state")).trigger(availableNow=True)
    writer.start(str(tmp_path / "t")).awaitTermination()
    put(tmp_path / "t/k=1/part-uncommitted.parquet", line(300, 9))
    assert sparkl1.fit(reach(tmp_path / "t"), "y", ["x"], spark=spark).rows == 40
    with pytest.raises(sparkl1.InputError, match="streaming query's output"):
        sparkl1.fit(reach(tmp_path / "t/k=1"), "y", ["x"], spark=spark)


@pytest.mark.slow
def test_an_output_that_meets_an_input_is_refused_however_it_is_spelled(spark, mounted, tmp_path):
    put(tmp_path / "lake/raw/p.parquet", line(5))
    put(tmp_path / "lake/old/p.parquet", line(6))
    put(tmp_path / "models/m.json", line(1))
    lake, model = mounted(tmp_path / "lake"), mounted(tmp_path / "models/m.json")
    spark.sql(f"create table raw using parquet location '{lake}/raw'")
    for source, output in [
        (f"{lake}/raw", lake),
        (f"{lake}/raw/", f"{lake}/old/../raw"),
        (f"{lake}/raw", f"{lake}/raw/scored"),
        (f"{lake}/*/p.parquet", f"{lake}/raw"),
        (f"{lake}/raw", str(tmp_path / "lake")),
        ("../" * 30 + str(tmp_path / "lake/raw"), f"file://{tmp_path}/lake"),
        (f"{lake}/raw", mounted(tmp_path / "models")),
        ("raw", lake),
    ]:
        with pytest.raises(sparkl1.InputError, match="change the input"):
            check_table_output(output, source, None, [model], True, spark)
    spark.sql("drop table raw")
    with pytest.raises(sparkl1.InputError, match="overwrite or change the input"):
        check_file_output(f"{lake}/raw/p.parquet", f"{lake}/raw", None, [], spark)
    check_table_output(f"{lake}/old", f"{lake}/raw", None, [model], True, spark)
    with pytest.raises(sparkl1.InputError, match="--overwrite replaces it"):
        check_table_output(f"{lake}/old", f"{lake}/raw", None, [model], False, spark)


@pytest.mark.classic
def test_a_model_is_not_saved_on_a_driver_that_is_discarded(spark, tmp_path):
    model = sparkl1.fit(pa.table(line(5)), "y")
    spark.conf.set(key := "spark.kubernetes.submitInDriver", "true")
    try:
        with pytest.raises(sparkl1.InputError, match="cluster deploy mode discards"):
            model.save(tmp_path / "m.json", spark=spark)
        model.save(f"file:{tmp_path}/m.json", spark=spark)
    finally:
        spark.conf.unset(key)
    assert sparkl1.load(tmp_path / "m.json") == model


@pytest.mark.classic
def test_a_cluster_default_for_paths_is_explained(spark, tmp_path):
    put(tmp_path / "cluster/data/p.parquet", line(5))
    put(tmp_path / "local.parquet", line(5))
    link = "fs.viewfs.mounttable.site.link./data"
    spark.conf.set(link, (tmp_path / "cluster/data").as_uri())
    spark.conf.set("fs.defaultFS", "viewfs://site/")
    try:
        model = sparkl1.fit("/data", "y", spark=spark)
        with pytest.raises(sparkl1.InputError, match=r"viewfs://site.*This machine has one"):
            sparkl1.fit(tmp_path / "local.parquet", "y", spark=spark)
        with pytest.warns(sparkl1.Sparkl1Warning, match="driver's own disk.*viewfs://site"):
            model.save(tmp_path / "m.json", spark=spark)
        model.save("viewfs://site/data/_m/m.json", spark=spark)
        with pytest.raises(sparkl1.InputError, match="write viewfs://site/data/_m/m"):
            sparkl1.load("/data/_m/m.json", spark=spark)
        assert sparkl1.fit(f"file:{tmp_path}/local.parquet", "y", spark=spark).rows == 5
    finally:
        spark.conf.unset("fs.defaultFS")
        spark.conf.unset(link)
    assert sparkl1.load(tmp_path / "m.json") == sparkl1.load(tmp_path / "cluster/data/_m/m.json")


@pytest.mark.classic
@pytest.mark.slow
def test_finding_the_header_of_remote_files_shuffles_nothing(spark, mounted, tmp_path):
    for number in range(8):
        put(tmp_path / f"t/{number}.csv", line(5))
    model, context = sparkl1.fit(pd.DataFrame(line(5)), "y"), spark.sparkContext
    context.setJobGroup("header", "")
    model.predict(mounted(tmp_path / "t"), spark=spark)
    context.setLocalProperty("spark.jobGroup.id", None)
    tracker = context.statusTracker()
    stages = [len(tracker.getJobInfo(job).stageIds) for job in tracker.getJobIdsForGroup("header")]
    assert set(stages) == {1}


def test_spark_lists_by_its_own_globs(spark, mounted, tmp_path):
    for name in ("a", "b", "c", "_temporary"):
        put(tmp_path / f"t/{name}/p.parquet", line(5))
    rows = [sparkl1.fit(mounted(tmp_path / "t" / k), "y", spark=spark).rows for k in ("{a,b}", "*")]
    assert rows == [10, 15]
    with pytest.raises(sparkl1.InputError, match=r"no \*\*"):
        sparkl1.fit(mounted(tmp_path / "t/**/*.parquet"), "y", spark=spark)


@pytest.mark.connect
def test_an_absolute_path_needs_no_relative_one(spark, tmp_path, monkeypatch):
    """Databricks refuses relative paths."""
    load, asked = type(spark.read).load, []

    def noting(reader, paths):
        asked.extend([paths] if isinstance(paths, str) else paths)
        return load(reader, paths)

    monkeypatch.setattr(type(spark.read), "load", noting)
    put(tmp_path / "t.parquet", line(5))
    assert sparkl1.fit(tmp_path / "t.parquet", "y", spark=spark).rows == 5
    assert all(each.startswith(("/", "file:/")) for each in asked)
