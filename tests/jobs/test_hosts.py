"""A master and two workers with their own disks, whose Python lacks sparkl1. See hosts.py."""

import os
import re
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._engines.classic import ClassicEngine
from tests import problems
from tests.data.lakes import put
from tests.jobs import hosts
from tests.jobs.commands import ROOT, run
from tests.jobs.test_examples import DEMO_OPTIMUM
from tests.jobs.test_faults import before_each_pass

pytestmark = pytest.mark.hosts
SMALL = {"spark.executor.cores": "1", "spark.executor.memory": "700m", "spark.ui.enabled": "false"}
IMPATIENT = {
    "spark.network.timeout": "20s",
    "spark.network.timeoutInterval": "2s",
    "spark.executor.heartbeatInterval": "3s",
    "spark.shuffle.io.maxRetries": "0",
}
RNG = np.random.default_rng(0)
SALES = pd.DataFrame({"shop": RNG.choice(list("abcde"), 20_001), "x": RNG.normal(size=20_001)})
SALES["y"] = 2 * SALES.x + (SALES.shop == "b") + RNG.standard_t(3, len(SALES))
MODEL = sparkl1.fit(SALES, "y ~ x + shop", quantile=0.37)
GROUPS = sparkl1.fit_by(SALES, "shop", "y ~ x", quantiles=[0.37])
FIT_BY = ["--by", "shop", "--formula", "y ~ x", "--quantile", "0.37"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    import pyspark

    assert hosts.INSIDE in os.environ, "run these with `make test-hosts`"
    cluster = hosts.Cluster(tmp_path_factory.mktemp("hosts"), Path(pyspark.__file__).parent)
    shutil.make_archive(cluster.root / "dist/sparkl1", "zip", ROOT, "sparkl1")
    for number, part in enumerate(np.array_split(np.arange(len(SALES)), 4)):
        put(cluster.shared / f"sales/{number}.parquet", SALES.iloc[part].reset_index(drop=True))
    MODEL.save(cluster.shared / "model.json")
    return cluster


def test_the_documented_spark_submit(cluster):
    (command,) = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/spark.md").read_text(), re.DOTALL)
    small = " ".join(f"--conf {key}={value}" for key, value in SMALL.items())
    command = command.replace("yarn --deploy-mode cluster", hosts.URL)
    command = command.replace("hdfs://", str(cluster.shared)).replace("--py-", f"{small} --py-")
    for name in ("conf", "jobs"):
        shutil.copytree(ROOT / name, cluster.root / name)
    put(cluster.shared / "data/flights/p.parquet", problems.flights())
    path = f"{cluster.spark_home / 'bin'}{os.pathsep}{os.environ['PATH']}"
    run("sh", "-c", command, folder=cluster.root, PATH=path, **cluster.variables("master"))
    model = sparkl1.load(cluster.shared / "models/flights.json")
    assert model.certified and model.objective == pytest.approx(DEMO_OPTIMUM, rel=1e-12)


@pytest.fixture(scope="module")
def classic(cluster):
    from pyspark.sql import SparkSession

    os.environ.update({name: str(value) for name, value in cluster.variables("master").items()})
    settings = SMALL | IMPATIENT | {
        "spark.log.level": "OFF",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.files.openCostInBytes": "128m",  # a task for each file
        "spark.sql.warehouse.dir": str(cluster.shared / "warehouse"),
        "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
        "spark.connect.grpc.binding.address": "127.0.0.1",
    }  # fmt: skip
    session = SparkSession.builder.master(hosts.URL).config(map=settings).getOrCreate()
    session.sparkContext.addPyFile(str(cluster.root / "dist/sparkl1.zip"))
    await_both_workers(session)
    yield session
    session.stop()


@pytest.fixture
def connect(classic, monkeypatch):
    from pyspark.sql.connect.session import SparkSession

    await_both_workers(classic)
    monkeypatch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")
    session = SparkSession("sc://127.0.0.1:15002")
    yield session
    session.client.close()


def await_both_workers(session):
    def names(_):
        time.sleep(0.2)
        return [os.uname().nodename]

    names.__qualname__ = "<locals>"  # so that it travels by value
    tasks = session.sparkContext.parallelize(range(4), 4).mapPartitions(names)
    hosts.wait_for(lambda: set(tasks.collect()) == {"one", "two"})


@pytest.fixture
def command(classic, cli, monkeypatch):
    """Runs in the module's session, which it must not stop."""
    monkeypatch.setattr(classic, "stop", lambda: None)
    monkeypatch.setenv("PYSPARK_GATEWAY_PORT", "0")
    return lambda *words: cli(*words, "--engine", "spark")


def assert_as_in_process(groups):
    found = groups.table().toPandas().sort_values(["shop", "term"]).estimate
    np.testing.assert_allclose(found, GROUPS.table().estimate, 1e-9)


def contents(path):
    return {each: each.read_bytes() for each in path.rglob("*") if each.is_file()}


def test_every_output_reaches_a_shared_folder(cluster, classic, command):
    out, sales = cluster.shared / "out", cluster.shared / "sales"
    files = ["--output", out / "m.json", "--table", out / "m.xlsx", "--plot", out / "m.png"]
    assert command("fit", sales, "--formula", "y ~ x + shop", "--quantile", "0.37", *files)[0] == 0
    assert sparkl1.load(out / "m.json").objective == pytest.approx(MODEL.objective, 1e-12)
    assert len(pd.read_excel(out / "m.xlsx")) == 6 and b"PNG" in (out / "m.png").read_bytes()[:8]
    assert (
        command("fit-by", sales, *FIT_BY, "--output", out / "g", "--table", out / "g.csv")[0] == 0
    )
    assert_as_in_process(sparkl1.load_groups(out / "g"))
    assert classic.read.csv(str(out / "g.csv"), header=True).count() == 10
    for name, saved in {"parquet": "g", "orc": "m.json", "json.gz": "m.json"}.items():
        assert command("predict", out / saved, sales, "--output", out / f"p.{name}")[0] == 0
        scored = classic.read.format(name.removesuffix(".gz")).load(str(out / f"p.{name}"))
        expected = (GROUPS if saved == "g" else MODEL).predict(SALES).prediction
        np.testing.assert_allclose(sorted(scored.toPandas().prediction), sorted(expected), 1e-9)
    for name, rows in {"coreset": 100, "leverage": len(SALES)}.items():
        options = "--columns", "x,y", "--sample-size", 100, "--output", out / name
        assert command(name, sales, *options)[0] == 0
        assert 0.7 * rows <= len(pd.read_parquet(out / name)) <= rows


@pytest.mark.parametrize("place", ["private", "partly"])
def test_a_table_that_would_be_lost_fails_and_keeps_the_old_one(place, cluster, command):
    out, sales = getattr(cluster, place) / "tables", cluster.shared / "sales"
    put(out / "p/part-0.parquet", SALES[:3])
    before = contents(out)
    code, _, said = command(
        "predict", cluster.shared / "model.json", sales, "--output", out / "p", "--overwrite"
    )
    assert code == 2 and "must share that folder" in said and contents(out) == before


def test_what_the_driver_writes_works_in_its_own_folder(cluster, command):
    out, sales = cluster.private / "models", cluster.shared / "sales"
    code, _, said = command(
        "fit-by", sales, *FIT_BY, "--output", out / "g", "--table", out / "t.csv"
    )
    assert code == 2 and "t.csv was not written" in said and os.listdir(out) == ["g"]
    assert_as_in_process(sparkl1.load_groups(out / "g"))
    assert command("fit", sales, "--label", "y", "--features", "x", "--output", out / "m")[0] == 0
    assert sparkl1.load(out / "m").certified


def test_a_pipeline_model_is_saved_whole_or_refused(cluster, classic):
    from sparkl1.ml import QuantileRegression, QuantileRegressionModel

    frame = classic.range(9).selectExpr("array(double(id)) as features", "2d * id as label")
    model = QuantileRegression().fit(frame)
    model.save(str(cluster.shared / "ml"))
    assert list(QuantileRegressionModel.load(str(cluster.shared / "ml")).coefficients) == [2]
    shutil.copytree(cluster.shared / "ml", cluster.private / "ml")
    before = contents(cluster.private / "ml")
    with pytest.raises(sparkl1.InputError, match="must share that folder"):
        model.write().overwrite().save(str(cluster.private / "ml"))
    assert contents(cluster.private / "ml") == before


def test_each_worker_may_have_its_own_copy_of_a_file_but_no_other(cluster, classic):
    source, copy = cluster.shared / "sales", cluster.private / "copy"
    for host in hosts.ADDRESSES:
        hosts.shell(f"cp -r {source} {copy}", *cluster.on(host))
    options = {"spark": classic, "sample_size": 2000}  # or the driver would read all the rows
    model = sparkl1.fit(copy, "y ~ x + shop", quantile=0.37, **options)
    assert model.objective == pytest.approx(MODEL.objective, 1e-12)
    for host in ("one", "two"):
        hosts.shell(f"cp {source}/1.parquet {copy}/2.parquet", *cluster.on(host))
    with pytest.raises(sparkl1.DataChangedError, match="another copy"):
        sparkl1.fit(copy, "y ~ x", **options)


def test_a_finished_fit_does_not_wait_for_a_frozen_worker(cluster, classic, monkeypatch):
    close, frame = ClassicEngine.close, classic.read.parquet(str(cluster.shared / "sales"))

    def freeze_and_close(engine):
        cluster.signal("two", signal.SIGSTOP)
        close(engine)

    monkeypatch.setattr(ClassicEngine, "close", freeze_and_close)
    try:
        assert sparkl1.fit(frame.where("x < 99"), "y ~ x", sample_size=2000).certified
        assert len(classic._jsc.sc().statusTracker().getExecutorInfos()) == 3  # none has timed out
    finally:
        cluster.signal("two", signal.SIGCONT)


FAULTS = {
    "killed": lambda cluster: cluster.signal("two", signal.SIGKILL),
    "cut off": lambda cluster: cluster.link("two", "down"),
    "frozen": lambda cluster: cluster.signal("two", signal.SIGSTOP),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_lost_worker_changes_neither_a_fit_nor_fitted_groups(
    fault, cluster, classic, monkeypatch
):
    await_both_workers(classic)
    shutil.copytree(cluster.shared / "sales", folder := cluster.shared / fault)
    frame, struck = classic.read.parquet(str(folder)).where("x < 99"), []
    groups = sparkl1.fit_by(frame, "shop", "y ~ x", quantiles=[0.37])

    def strike(engine, _):
        if "kept" in engine.title and not struck:
            struck.append(engine.title)
            FAULTS[fault](cluster)

    before_each_pass(monkeypatch, strike)
    try:
        model = sparkl1.fit(frame, "y ~ x + shop", quantile=0.37, sample_size=2000)
        assert struck and model.certified
        assert model.objective == pytest.approx(MODEL.objective, 1e-12)
        shutil.rmtree(folder)
        assert_as_in_process(groups)
    finally:
        cluster.replace_worker("two")


# This stands last. Its upload of the package also joins the classic jobs of the same JVM, whose
# new executors then cannot fetch it.
def test_connect_saves_to_a_shared_folder_and_refuses_a_private_one(cluster, connect):
    groups = sparkl1.fit_by(
        cluster.shared / "sales", "shop", "y ~ x", quantiles=[0.37], spark=connect
    )
    groups.save(cluster.shared / "connect")
    assert_as_in_process(sparkl1.load_groups(cluster.shared / "connect", spark=connect))
    with pytest.raises(sparkl1.InputError, match="must share that folder"):
        groups.save(cluster.private / "connect")
