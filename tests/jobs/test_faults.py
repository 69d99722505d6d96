"""Real faults on executor processes. Each fit must still end at the same certified optimum."""

import os
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import sparkl1
from sparkl1._engines.classic import ClassicEngine
from tests import problems
from tests.conftest import SETTINGS

pytestmark = pytest.mark.cluster
PROBLEM = problems.ties_in_one_group(np.random.default_rng(0), 20_000)
OPTIONS = {"sample_size": 2000}


def start(master):
    import pyspark

    os.environ["SPARK_HOME"] = os.path.dirname(pyspark.__file__)
    builder = pyspark.sql.SparkSession.builder.master(master).config(map=SETTINGS)
    return builder.config(
        "spark.executorEnv.PYTHONPATH", str(Path(__file__).parents[2])
    ).getOrCreate()


@pytest.fixture(scope="module")
def cluster():
    session = start("local-cluster[2,1,1024]")
    yield session
    session.stop()


@pytest.fixture(scope="module")
def frame(cluster):
    return cluster.createDataFrame(PROBLEM.table()).repartition(4)


def assert_optimal(model):
    assert model.certified
    np.testing.assert_allclose(
        problems.vector(model), problems.vector(sparkl1.fit(PROBLEM.table(), "y")), atol=1e-12
    )


def before_each_pass(monkeypatch, action):
    def wrapped(run):
        return lambda engine, work: (action(engine, work), run(engine, work))[1]

    for name in ("_reduce", "keep"):
        monkeypatch.setattr(ClassicEngine, name, wrapped(getattr(ClassicEngine, name)))


def kill_own_executor():
    """Runs in a Python worker, whose parent is the daemon that this test's executor started."""
    status = Path(f"/proc/{os.getppid()}/stat").read_text()
    executor = int(status.rpartition(")")[2].split()[1])
    assert b"CoarseGrainedExecutorBackend" in Path(f"/proc/{executor}/cmdline").read_bytes()
    os.kill(executor, signal.SIGKILL)
    os._exit(1)


def fail_task():
    raise OSError("a passing fault")


class Sabotaged:
    """An opener that strikes once, in the middle of a partition."""

    def __init__(self, opener, marker, fault):
        self.opener, self.marker, self.fault = getattr(opener, "opener", opener), marker, fault

    def __call__(self, number, partition):
        for item in self.opener(number, partition):
            yield item
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                continue
            self.fault()


@pytest.mark.parametrize(
    "fault", [pytest.param(fail_task, marks=pytest.mark.sweep), kill_own_executor]
)
def test_a_fault_in_each_kind_of_pass_changes_nothing(fault, frame, tmp_path, monkeypatch):
    def sabotage(engine, work):
        engine.opener = Sabotaged(engine.opener, tmp_path / work.name, fault)

    before_each_pass(monkeypatch, sabotage)
    assert_optimal(sparkl1.fit(frame, "y", categorical=["x0"], standard_errors=True, **OPTIONS))
    rough = sparkl1.fit(frame, "y", method="coreset", **OPTIONS)
    assert rough.objective == pytest.approx(PROBLEM.loss(rough))
    struck = {path.name for path in tmp_path.iterdir()}
    assert struck == {"sketch", "sample", "refine", "standard errors", "bootstrap", "evaluate"}


def executor_of_worker(_):
    yield int(Path(f"/proc/{os.getppid()}/stat").read_text().rpartition(")")[2].split()[1])


@pytest.mark.parametrize("change", [0, 1e-3])
def test_kept_rows_are_read_again_and_checked_if_the_executors_die(
    change, cluster, tmp_path, monkeypatch
):
    table = problems.plain(np.random.default_rng(0), 100_000).table()
    table.to_parquet(tmp_path / "rows.parquet")
    (shift := tmp_path / "shift").write_text("0")

    def shifted(batches):
        for batch in batches:
            yield batch.assign(y=batch.y + float(shift.read_text()))

    def kill_executors(engine, work):
        if "kept" in engine.title and not killed:
            tasks = cluster.sparkContext.parallelize(range(8), 8)
            killed.extend(set(tasks.mapPartitions(executor_of_worker).collect()))
            shift.write_text(str(change))
            for each in killed:
                assert b"CoarseGrainedExecutor" in Path(f"/proc/{each}/cmdline").read_bytes()
                os.kill(each, signal.SIGKILL)

    killed, rows = [], cluster.read.parquet(str(tmp_path / "rows.parquet")).repartition(4, "x0")
    before_each_pass(monkeypatch, kill_executors)
    with pytest.raises(sparkl1.DataChangedError, match="lost rows") if change else nullcontext():
        model = sparkl1.fit(rows.mapInPandas(shifted, rows.schema), "y", sample_size=4000)
        assert model.certified and model.passes == 1
        assert model.objective == pytest.approx(sparkl1.fit(table, "y").objective, rel=1e-12)
    assert killed


def evict(engine, _):
    if engine.rdd.is_cached:
        level = engine.rdd.getStorageLevel()
        engine.rdd.unpersist(blocking=True).persist(level)


def test_evicted_blocks_that_come_back_in_another_order_change_nothing(frame, monkeypatch):
    from pyspark.sql.functions import udf

    before_each_pass(monkeypatch, evict)
    assert_optimal(sparkl1.fit(frame, "y", **OPTIONS))
    unseeded = udf(lambda: os.urandom(4).hex()).asNondeterministic()
    shuffled = frame.withColumn("k", unseeded()).sortWithinPartitions("k").drop("k")
    assert shuffled.take(5) != shuffled.take(5)
    assert_optimal(sparkl1.fit(shuffled, "y", **OPTIONS))


def test_a_source_that_changes_is_reported(frame, monkeypatch):
    from pyspark.sql.functions import udf

    before_each_pass(monkeypatch, evict)
    with pytest.raises(sparkl1.DataChangedError):
        sparkl1.fit(
            frame.withColumn("y", udf(time.time, "double").asNondeterministic()()), "y", **OPTIONS
        )


def leftovers(spark):
    context = spark.sparkContext
    settings = sorted(map(tuple, spark.sql("set").collect()))
    broadcasts = os.listdir(context._temp_dir)
    return len(context._jsc.getPersistentRDDs()), broadcasts, context.getJobTags(), settings


def test_fifty_fits_and_their_failures_leak_nothing(cluster):
    frame = cluster.range(0, 300, 1, 1).selectExpr("id as x", "id % 7 as y")
    before = leftovers(cluster)
    for number in range(50):
        if number % 10:
            assert sparkl1.fit(frame, "y").certified
        else:
            with pytest.raises(sparkl1.InputError):
                sparkl1.fit(frame.selectExpr("x", "y", "-1 as w"), "y", weight="w")
    assert leftovers(cluster) == before


def test_an_interrupt_cancels_the_job_and_frees_the_cache(cluster, frame):
    from pyspark.sql.functions import udf

    before, tracker = leftovers(cluster), cluster.sparkContext.statusTracker()
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(6)
    try:
        with pytest.raises(KeyboardInterrupt):
            sparkl1.fit(frame.withColumn("y", udf(lambda y: time.sleep(600), "double")("y")), "y")
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)
    assert_optimal(sparkl1.fit(frame, "y"))  # it would wait for ten minutes behind a live job
    assert not tracker.getActiveJobsIds() and leftovers(cluster) == before


def test_a_thousand_partitions_work(cluster):
    frame = cluster.range(0, 3000, 1, 1000).selectExpr(
        "id as x", "3 * id + if(id % 4 = 0, id, 0) as y"
    )
    model = sparkl1.fit(frame, "y")
    assert (model.coefficients, model.rows, model.passes, model.certified) == (
        {"x": 3},
        3000,
        1,
        True,
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_command_and_spares_the_old_model(number, tmp_path):
    problems.plain(np.random.default_rng(0), 300_000).table().to_parquet(tmp_path / "data.parquet")
    (old := sparkl1.fit(pa.table({"y": [1]}), "y ~ 1")).save(tmp_path / "model.json")
    arguments = "fit data.parquet --label y --master local[1] --sample-size 100 --output model.json"
    command = [sys.executable, "-m", "sparkl1", *arguments.split()]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert "preview" in process.stderr.readline()
        process.send_signal(number)
        rest = process.stderr.read()
    assert (
        process.returncode == 1
        and rest.endswith("error: interrupted\n")
        and "Traceback" not in rest
    )
    assert sorted(os.listdir(tmp_path)) == ["data.parquet", "model.json"]
    assert sparkl1.load(tmp_path / "model.json") == old
