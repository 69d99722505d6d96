import os

import numpy as np
import pytest

import sparkl1
from sparkl1._data.tables.sessions import is_connect
from sparkl1._engines.base import fan_in
from sparkl1._engines.runner import PassRunner
from tests import problems, tables
from tests.problems import steps, vector

pytestmark = pytest.mark.runtime
ROWS, OPTIONS = 400_000, {"sample_size": 10_000}


def saved(spark, folder, drift=0):
    table = problems.plain(np.random.default_rng(0), ROWS).table()
    table["y"] += np.linspace(0, drift, ROWS)
    return table, through_spark(table, spark, folder)


def through_spark(table, spark, folder):
    """Return a DataFrame that Spark itself must read."""
    for part in range(2):
        table[part * ROWS // 2 :][: ROWS // 2].to_parquet(folder / f"{part}.parquet", index=False)
    return spark.read.parquet(folder.as_uri()).where("y < 1e300")


def assert_as_in_process(model, table):
    expected = sparkl1.fit(table, "y", sketch="fct1")
    assert model.certified and model.objective == pytest.approx(expected.objective, rel=1e-12)
    np.testing.assert_allclose(vector(model), vector(expected), 1e-10)


@pytest.mark.parametrize(("drift", "passes"), [(0, 1), (5, 2)])
def test_a_dataframe_is_read_once_or_if_it_drifts_twice(drift, passes, spark, tmp_path):
    table, frame = saved(spark, tmp_path, drift)
    model = sparkl1.fit(frame, "y", **OPTIONS)
    assert model.passes == passes and (drift or "refine in the kept rows" in model.summary())
    assert_as_in_process(model, table)


@pytest.mark.parametrize(("last", "passes"), [("b", 1), ("a", 2)])
def test_a_small_factor_costs_a_read_only_if_the_preview_missed_a_level(
    last, passes, spark, tmp_path
):
    table = problems.plain(np.random.default_rng(0), ROWS).table()
    table["g"] = np.select([table["x1"] > 0, table.index < ROWS - 9], ["c", "b"], last)
    model = sparkl1.fit(through_spark(table, spark, tmp_path), "y ~ x0 + g")
    expected = sparkl1.fit(table, "y ~ x0 + g", sample_size=ROWS)
    assert model.certified and model.passes == passes and model.rows == ROWS
    assert model.objective == pytest.approx(expected.objective, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("drift", "most_reads"), [(0, 1.25), (5, 2.3)])
def test_the_rows_read_and_the_bytes_kept_are_few(drift, most_reads, spark, tmp_path, monkeypatch):
    features = (f"randn({k}) as x{k}" for k in range(3))
    frame = spark.range(0, ROWS, 1, 8).selectExpr(
        *features, f"randn(99) + {drift / ROWS} * id as y"
    )
    ledger, close, kept = str(tmp_path / "ledger"), PassRunner.close, []

    def counting(batches):
        for batch in batches:
            with open(ledger, "a") as file:
                print(len(batch), file=file)
            yield batch

    def measured(runner):
        kept.append(sum(each.diskSize() for each in spark._jsc.sc().getRDDStorageInfo()))
        close(runner)

    if is_classic := not is_connect(frame):  # Connect does not tell what it stores
        monkeypatch.setattr(PassRunner, "close", measured)
    elif spark.version.startswith("4.0"):  # its `limit` reads from each of these short partitions
        most_reads += 1
    model = sparkl1.fit(frame.mapInArrow(counting, frame.schema), "y", **OPTIONS)
    assert model.certified and ROWS < np.loadtxt(ledger).sum() <= most_reads * ROWS
    if is_classic:
        assert 0 < max(kept) <= 8 * len(frame.columns) * ROWS / 4
        assert not spark._jsc.getPersistentRDDs()


@pytest.mark.classic
@pytest.mark.slow
def test_a_small_dataframe_of_thin_partitions_is_collected_once(spark):
    frame = spark.range(0, 3000, 1, 30).selectExpr("id as x", "2 * id + id % 3 as y")
    model = sparkl1.fit(frame, "y")
    assert (model.rows, model.passes, model.certified) == (3000, 1, True)
    assert steps(model) == ["collect"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Arrow")
@pytest.mark.parametrize("errors", [False, True])
def test_rows_that_differ_from_read_to_read_are_read_once_or_from_a_copy(errors, spark):
    names = ["y", "x"]

    def noisy(batches):
        import pyarrow as pa

        rng = np.random.default_rng(int.from_bytes(os.urandom(8)))
        for batch in batches:
            yield pa.record_batch(list(rng.normal(3, 1, (len(names), len(batch)))), names)

    frame = spark.range(0, 40_000, 1, 2).mapInArrow(noisy, " double, ".join(names) + " double")
    model = sparkl1.fit(frame, "y", standard_errors=errors, sample_size=2000)
    at_the_centre = model.intercept + 3 * sum(model.coefficients.values())
    assert model.certified and at_the_centre == pytest.approx(3, abs=0.05)
    assert model.passes == (4 if errors else 1)


@pytest.mark.connect
@pytest.mark.parametrize(("options", "passes"), [({}, 1), (OPTIONS, 2)])
def test_without_a_cache_the_kept_rows_come_to_the_driver_if_they_fit(
    options, passes, spark, tmp_path, monkeypatch
):
    from pyspark.errors import AnalysisException

    def refuse(*_):
        raise AnalysisException("as on serverless compute")

    table, frame = saved(spark, tmp_path)
    monkeypatch.setattr(type(frame), "persist", refuse)
    model = sparkl1.fit(frame, "y", **options)
    assert model.passes == passes and "kept" not in model.summary()
    assert_as_in_process(model, table)


@pytest.mark.connect
@pytest.mark.parametrize(("drift", "may_cache"), [(0, False), (5, True)])
def test_the_read_knows_the_partitions_that_a_count_or_a_sample_has_shown(
    drift, may_cache, spark, tmp_path, monkeypatch
):
    """Or its large results would go through the shuffles of a tree for a thousand."""
    from sparkl1._engines.connect.engine import ConnectEngine

    merge_tree, planned = ConnectEngine._merge_tree, []

    def spy(engine, work, states):
        planned.append((work.name, engine.leaves, fan_in(work)))
        return merge_tree(engine, work, states)

    monkeypatch.setattr(ConnectEngine, "_merge_tree", spy)
    monkeypatch.setattr(ConnectEngine, "room", float(may_cache))
    table, frame = saved(spark, tmp_path, drift)
    assert_as_in_process(sparkl1.fit(frame, "y"), table)
    name, leaves, merged_at_once = planned[-1]
    assert (name, leaves) == ("refine", 2) and (drift or merged_at_once >= 16)


@pytest.mark.filterwarnings("ignore:.*Arrow")
def test_sorted_rows_with_rare_levels_are_sampled_in_the_jvm_and_read_once(spark, tmp_path):
    rng = np.random.default_rng(0)
    table = tables.panel(rng, ROWS, [300, 5], skew=1.6).frame.sort_values("g1", ignore_index=True)
    table["y"] += np.linspace(0, 3, ROWS)
    frame, formula = through_spark(table, spark, tmp_path), "y ~ bs(x0, df=4) + x1 + g0 + g1"
    model, expected = (sparkl1.fit(rows, formula, sample_size=30_000) for rows in (frame, table))
    found = steps(model)
    assert [name.split()[0] for name in found[:4]] == ["preview", "sample", "knots", "refine"]
    assert model.certified and model.passes == 3 and model.rows == ROWS
    assert list(model.coefficients) == list(expected.coefficients)
    assert model.objective == pytest.approx(expected.objective, rel=1e-12)


def test_a_fit_sees_the_rows_that_its_session_sees(spark, tmp_path):
    """Without this setting, the CSV reader takes the year 60 for 2060."""
    years = np.arange(20_000) % 30
    (tmp_path / "d.csv").write_text("".join(f"01/02/{60 + k},{k}\n" for k in years))
    spark.conf.set("spark.sql.legacy.timeParserPolicy", "LEGACY")
    try:
        frame = spark.read.csv(str(tmp_path / "d.csv"), "d date, y double", dateFormat="MM/dd/yy")
        models = [sparkl1.fit(frame, "y ~ d", sample_size=size) for size in (None, 1000)]
    finally:
        spark.conf.unset("spark.sql.legacy.timeParserPolicy")
    assert [model.intercept for model in models] == pytest.approx([10, 10], abs=0.01)  # in 1970


@pytest.mark.connect
def test_lines_that_spark_drops_as_malformed_are_no_change_of_the_data(spark, tmp_path):
    (tmp_path / "d.csv").write_text("1,2\noops,3\n2,4\n" * 300)
    frame = spark.read.csv(str(tmp_path / "d.csv"), "x double, y double", mode="DROPMALFORMED")
    model = sparkl1.fit(frame, "y ~ x", sample_size=100)
    assert (model.rows, model.coefficients) == (600, {"x": pytest.approx(2)})
    assert sparkl1.evaluate(model, frame).first().rows == 600
