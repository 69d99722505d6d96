import os

import numpy as np
import pytest

import sparkl1
from sparkl1._data.tables.sessions import is_connect
from sparkl1._engines.runner import PassRunner
from tests import problems
from tests.problems import vector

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
def test_thin_partitions_are_not_previewed_again_and_again(spark):
    frame = spark.range(0, 3000, 1, 30).selectExpr("id as x", "2 * id + id % 3 as y")
    model = sparkl1.fit(frame, "y")
    assert (model.rows, model.passes, model.certified) == (3000, 1, True)
    assert "sketch" in model.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Arrow")
@pytest.mark.parametrize("features", [0, 30])  # with many, the second read has begun a copy
def test_rows_that_differ_from_read_to_read_are_fitted_from_a_copy(features, spark):
    names = ["y", *(f"x{j}" for j in range(features))]

    def noisy(batches):
        import pyarrow as pa

        rng = np.random.default_rng(int.from_bytes(os.urandom(8)))
        for batch in batches:
            yield pa.record_batch(list(rng.normal(3, 1, (len(names), len(batch)))), names)

    frame = spark.range(0, 40_000, 1, 2).mapInArrow(noisy, " double, ".join(names) + " double")
    model = sparkl1.fit(frame, "y", standard_errors=not features, sample_size=2000)
    at_the_centre = model.intercept + 3 * sum(model.coefficients.values())
    assert model.certified and at_the_centre == pytest.approx(3, abs=0.05)
    assert "sketch" in model.summary()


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
